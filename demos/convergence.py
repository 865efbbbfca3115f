"""Run the study in `studies/convergence.py`."""

from studies.convergence import main

if __name__ == "__main__":
    main()
