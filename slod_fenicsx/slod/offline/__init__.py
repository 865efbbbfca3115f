"""The passes that build a basis, with their cost and their error."""
