"""Run the study in `studies/campaign.py`."""

from studies.campaign import main

if __name__ == "__main__":
    main()
