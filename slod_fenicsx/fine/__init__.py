"""From a UFL form to condensed blocks and their sources, and between those and DOLFINx's vectors.

`elements` computes the element matrices, `parcels` and `rounds` bring them to the owners of their
blocks, `blocks` sums them, and `condensed` eliminates the interior of each block. `skeleton`
numbers the unknowns that remain. Nothing here knows how patch problems are solved.
"""
