"""Traceable stand-ins for the functions and objects of other libraries that need plain numbers."""
