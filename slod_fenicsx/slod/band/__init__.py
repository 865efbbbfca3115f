"""A basis over a band of values of a parameter: its nodes, and the interpolation between them."""
