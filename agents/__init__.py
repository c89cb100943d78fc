"""The roles of a run, their devices and their strategies."""
