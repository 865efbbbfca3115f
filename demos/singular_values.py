"""Run the study in `studies/singular_values.py`."""

from studies.singular_values import main

if __name__ == "__main__":
    main()
