"""Run the study in `studies/hard_cases.py`."""

from studies.hard_cases import main

if __name__ == "__main__":
    main()
