"""Eigenvalues of a form in its parameter."""
