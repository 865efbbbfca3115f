"""The tests. Their folders mirror the package, and those at the top test what users call."""
