"""What a load goes through in a basis: local solutions, the coarse system, and the extension."""
