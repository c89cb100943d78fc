"""The grid agent of a primary substation: it relays and merges messages, and solves its area's AC power flow."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gridflock.agents.protocol import BusLoad, Draw, FromMeters, Merge, merge
from gridflock.engine.agent import Agent
from gridflock.engine.clock import Moment
from gridflock.engine.host import Host
from gridflock.engine.messages import Message
from gridflock.grid.areas import Area
from gridflock.grid.powerflow import PowerFlow


class GridAgent(Agent):
    """Without an area, as in a run with no network, it only relays."""

    rebuilt = ("area", "merges", "_power_flow")

    def __init__(self, model: Host, address: str, *, area: Area | None, copy: int, merges: Mapping[str, Merge]) -> None:
        super().__init__(model, address)
        self.area, self.copy, self.merges = area, copy, merges
        self._power_flow = None if area is None else PowerFlow(area)

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        for message in mail:
            self.send("meters", message)

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        draws, loads, reports = [], [], []
        for message in mail:
            if isinstance(message, Draw):
                draws.append(message)
            elif isinstance(message, FromMeters):
                reports.append(message)
            elif isinstance(message, BusLoad):
                loads.append(message)
        if draws:
            self.send("system", Draw.total(draws))
        if reports:
            for merged in merge(reports, self.merges):
                self.send("vpp", merged)
        if loads:
            self._solve(now, loads)

    def _solve(self, now: Moment, loads: Sequence[BusLoad]) -> None:
        assert self.area is not None
        assert self._power_flow is not None
        total = np.zeros((2, len(self.area.load_buses)), dtype=np.int64)
        for load in loads:
            total[:, load.first_bus : load.first_bus + len(load.milliwatts)] += (load.milliwatts, load.millivars)
        p_kw, q_kvar = total / 1e6
        flow = self._power_flow.solve(p_kw, q_kvar, now.time_ms)
        loading = flow.loading_percent[np.isfinite(flow.loading_percent)]
        where = now.time_ms, self.area.name, self.copy
        self.record(
            "network",
            *where,
            flow.vm_pu.min(),
            flow.vm_pu.max(),
            loading.max() if len(loading) else math.nan,
            flow.losses_kw,
            flow.import_kw,
            flow.converged,
        )
        columns = p_kw, q_kvar, flow.vm_pu, flow.va_degree, flow.loading_percent
        self.record("buses", *where, *(column.tobytes() for column in columns))  # far quicker to send than arrays
