"""What a load goes through on the SLOD route: its assembly, the operator, the coarse system."""
