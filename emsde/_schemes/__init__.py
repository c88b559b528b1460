"""Schemes: each turns a model into the code for one step."""
