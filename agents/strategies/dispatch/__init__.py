"""Dispatch of a portfolio of power nodes."""
