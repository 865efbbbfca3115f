"""Run the study in `studies/accuracy.py`."""

from studies.accuracy import main

if __name__ == "__main__":
    main()
