"""The two ways to solve a problem, SLOD and the direct solver, and what is built on either."""
