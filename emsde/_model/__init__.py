"""The model: a traced SDE with its parameters, and what is derived from it."""
