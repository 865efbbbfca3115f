"""From responses to a basis: SLOD selection, the LOD baseline, and their storage in blocks.

*The paper* is Freese, Hauck and Peterseim, "Super-localized Orthogonal Decomposition for
high-frequency Helmholtz problems". The numbers of sections and equations are its own.
"""
