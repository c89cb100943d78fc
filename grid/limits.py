"""The limits within which a network is to be run."""

from typing import NamedTuple


class Limits(NamedTuple):
    """For every bus, and every line and transformer."""

    lowest_pu: float = 0.9
    highest_pu: float = 1.1
    loading_percent: float = 100.0
