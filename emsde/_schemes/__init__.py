"""Schemes. Each writes the code that moves the state over one step."""
