"""Coarse cells, their blocks and patches, and the batch of each rank. Knows nothing of forms."""
