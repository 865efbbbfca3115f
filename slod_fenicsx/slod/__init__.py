"""The method itself: from blocks and patches to a basis, its coarse system, and their error.

*The paper* is Freese, Hauck and Peterseim, "Super-localized Orthogonal Decomposition for
high-frequency Helmholtz problems". The numbers of sections and equations are its own.
"""
