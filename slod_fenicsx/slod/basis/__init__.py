"""From responses to a basis: SLOD selection, the LOD baseline, and their storage in blocks."""
