"""Scheduling and dispatch within the limits of a network."""
