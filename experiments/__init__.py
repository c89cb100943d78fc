"""Scenarios, inputs, the assembly of a run, its results and its report."""
