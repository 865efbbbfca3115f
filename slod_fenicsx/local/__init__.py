"""From a patch to its responses and their boundary fluxes, by either of two routes.

*The paper* is Freese, Hauck and Peterseim, "Super-localized Orthogonal Decomposition for
high-frequency Helmholtz problems". The numbers of sections and equations are its own.
"""
