"""Run the study in `studies/localization.py`."""

from studies.localization import main

if __name__ == "__main__":
    main()
