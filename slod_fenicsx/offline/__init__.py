"""The order of the offline steps, their cost, and the loop that repeats them until they suffice."""
