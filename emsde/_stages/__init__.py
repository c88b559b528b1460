"""Stages: the things that happen in a step. A run is an ordered list of them, compiled into one stepper."""
