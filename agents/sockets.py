"""Where a block's households are connected, and the voltage there."""

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray


class Sockets:
    """Without a network every voltage is 1, and so it is before the first power flow."""

    rebuilt = ("_bus_starts",)

    def __init__(self, substation: int = 0, first_bus: int = 0, bus_starts: IntArray | None = None) -> None:
        self.substation = substation  # the number of the block's grid agent
        self._first_bus = first_bus
        self._bus_starts = np.array([0, 2**31]) if bus_starts is None else bus_starts
        self._vm_pu: FloatArray = np.ones(len(self._bus_starts) - 1)
        self.readings = 0  # how many power flows it has felt

    def _own(self, ids: IntArray) -> IntArray:
        return np.searchsorted(self._bus_starts, ids, "right") - 1

    def buses(self, ids: IntArray) -> IntArray:
        """Each household's position among the load buses of its grid agent's area."""
        return self._first_bus + self._own(ids)

    def voltage_pu(self, ids: IntArray) -> FloatArray:
        """At each household, in the latest power flow; NaN on an open feeder, or if that did not converge."""
        return self._vm_pu[self._own(ids)]

    def feel(self, area_vm_pu: FloatArray) -> None:
        """Take the voltages at all load buses of the area."""
        self._vm_pu = area_vm_pu[self._first_bus :][: len(self._vm_pu)].copy()
        self.readings += 1
