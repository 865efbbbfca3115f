"""The interface of all that solves, and the one loop that chooses among it."""
