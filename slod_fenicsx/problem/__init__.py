"""The form, its parameter, its loads and its derivatives, as users give them. Nothing of SLOD."""
