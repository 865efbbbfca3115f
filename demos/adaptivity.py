"""Run the study in `studies/adaptivity.py`."""

from studies.adaptivity import main

if __name__ == "__main__":
    main()
