"""`simulate`, which keeps every path, and its result."""
