"""Run the study in `studies/inclusions.py`."""

from studies.inclusions import main

if __name__ == "__main__":
    main()
