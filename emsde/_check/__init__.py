"""`check`: whether a model meets the assumptions of the paper."""
