"""Run the study in `studies/pollution.py`."""

from studies.pollution import main

if __name__ == "__main__":
    main()
