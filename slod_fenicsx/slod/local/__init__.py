"""From a patch to its responses and their boundary fluxes, by either of two local solvers."""
