"""Devices: the physics of what households own."""
