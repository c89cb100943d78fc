"""Scheduling and predictive control of commercial buildings."""
