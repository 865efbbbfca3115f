"""From a UFL form to condensed blocks and their sources, and between those and DOLFINx's vectors.

`scope` tells whether SLOD can take a problem. `elements` lists its cells
and facets, and `kernels` computes their matrices. `parcels` and `rounds` bring those to the owners
of their blocks, and `blocks` sums them, with the `sources`. `condensed` eliminates the interior of
each block, which `interior` keeps. `skeleton` numbers the unknowns that remain, and `layout` maps
all of them to DOLFINx's vectors. Nothing here knows how patch problems are solved.
"""
