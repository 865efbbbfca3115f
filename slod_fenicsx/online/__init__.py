"""The coarse system, source correction, and all else that a load goes through."""
