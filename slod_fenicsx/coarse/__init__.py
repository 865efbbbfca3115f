"""Coarse cells, their patches and groups, and their batches per rank. Knows no forms."""
