"""The paper's figures and the accuracy studies. `python demos/NAME.py` runs the module NAME."""
