"""The limits within which a network is to be run, and the test of a power flow against them."""

from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray
from gridflock.grid.powerflow import Flow


class Limits(NamedTuple):
    """For every bus, and every line and transformer."""

    lowest_pu: float = 0.9
    highest_pu: float = 1.1
    loading_percent: float = 100.0

    def excess(self, vm_pu: FloatArray, loading_percent: FloatArray) -> FloatArray:
        """How far each limit is broken, in percentage points; negative where it holds, and NaN without a value.

        Along the last axis come the lowest voltage of each bus, then the highest, then the loading of each element.
        """
        low, high = 100 * (self.lowest_pu - vm_pu), 100 * (vm_pu - self.highest_pu)
        return np.concatenate([low, high, loading_percent - self.loading_percent], axis=-1)

    def hold(self, flow: Flow) -> bool:
        """Whether a power flow has converged, and all that is energised is within the limits."""
        return flow.converged and not (self.excess(flow.vm_pu, flow.loading_percent) > 0).any()
