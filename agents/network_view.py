"""What a grid agent knows of its network, and offers to the strategies that work in it."""

import numpy as np

from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.grid.areas import Area
from gridflock.grid.limits import Limits
from gridflock.grid.powerflow import Flow, PowerFlow


class NetworkView:
    """`p_kw` and `q_kvar` are the households' load on each of `area.load_buses`, as last measured."""

    rebuilt = ("area", "power_flow")

    def __init__(self, area: Area, limits: Limits) -> None:
        self.area, self.limits, self.power_flow = area, limits, PowerFlow(area)
        self.p_kw: FloatArray = np.zeros(len(area.load_buses))
        self.q_kvar: FloatArray = np.zeros(len(area.load_buses))
        self.flow: Flow | None = None  # of that load
        self.measured_ms: int | None = None  # the start of its tick
        self.dead: BoolArray | None = None  # the nodes on open feeders then, if there were any

    def measure(self, p_kw: FloatArray, q_kvar: FloatArray, time_ms: int, dead: BoolArray | None) -> Flow:
        """Take the load of this tick, and solve for it."""
        self.p_kw, self.q_kvar, self.flow = p_kw, q_kvar, self.power_flow.solve(p_kw, q_kvar, time_ms, dead)
        self.measured_ms, self.dead = time_ms, dead
        return self.flow

    def at_loads(self, per_bus: FloatArray) -> FloatArray:
        """The load buses' entries of something that has one for each of `area.buses`."""
        return per_bus[np.searchsorted(self.area.buses, self.area.load_buses)]
