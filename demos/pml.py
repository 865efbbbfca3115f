"""Run the study in `studies/pml.py`."""

from studies.pml import main

if __name__ == "__main__":
    main()
