"""What work costs, in operations and in bytes, and the budget for it."""
