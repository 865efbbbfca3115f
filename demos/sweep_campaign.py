"""Run the study in `studies/sweep_campaign.py`."""

from studies.sweep_campaign import main

if __name__ == "__main__":
    main()
