"""Run the study in `studies/bases.py`."""

from studies.bases import main

if __name__ == "__main__":
    main()
