"""Strategies: how a fleet of devices is controlled."""
