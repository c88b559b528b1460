"""Scheduling: jobs are cut into chunks, which run on threads or on an executor."""
