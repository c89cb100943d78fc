"""How much more or less load a network bears, and how that is shared among those who claim it.

Loads are complex here: kW + j kvar at each load bus. Every answer is a load for which an AC power flow was solved.
"""

from typing import Literal

import numpy as np

from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.grid.circuit import ComplexArray
from gridflock.grid.limits import Limits
from gridflock.grid.powerflow import PowerFlow

Sharing = Literal["pro-rata", "equal"]
_PRECISION, _MOST_HALVINGS = 0.005, 16
_ROUNDING_POINTS = 1e-6


def shares(claims_kw: FloatArray, owners: IntArray, sharing: Sharing, level: float) -> FloatArray:
    """The part of each claim that is granted, as `level` rises from 0 (nothing) to 1 (everything).

    Pro rata, all get the same part. Shared equally, all owners get the same power, but none more than it claims.
    """
    if sharing == "pro-rata":
        return np.where(claims_kw > 0, level, 1.0)
    totals_kw = np.bincount(owners, claims_kw)[owners]
    return np.minimum(np.divide(level * totals_kw.max(), totals_kw, out=np.ones(len(owners)), where=claims_kw > 0), 1.0)


class Headroom:
    """The room about one load. A limit that this load already breaks may be relieved, but not broken further.

    `over` tells whether it breaks the network's `limits`. The room is what is left within `kept`, which may be tighter.
    """

    def __init__(
        self,
        power_flow: PowerFlow,
        limits: Limits,
        kept: Limits,
        load: ComplexArray,
        time_ms: int,
        dead: BoolArray | None = None,
    ) -> None:
        self._power_flow, self._kept, self._load, self._time_ms, self._dead = power_flow, kept, load, time_ms, dead
        flow = power_flow.solve(load.real, load.imag, time_ms, dead)
        self.over, self._solvable = not limits.hold(flow), flow.converged
        self._allowed = np.fmax(kept.excess(flow.vm_pu, flow.loading_percent), 0) + _ROUNDING_POINTS

    def _bears(self, more: ComplexArray) -> bool:
        load = self._load + more
        flow = self._power_flow.solve(load.real, load.imag, self._time_ms, self._dead)
        return flow.converged and not (self._kept.excess(flow.vm_pu, flow.loading_percent) > self._allowed).any()

    def reserve(self, more: ComplexArray) -> None:
        """Set room aside for a change of load that is already promised, whether or not there is room for it."""
        self._load = self._load + more

    def allot(self, changes: ComplexArray, owners: IntArray, sharing: Sharing) -> FloatArray:
        """The part that is granted of each of some changes of load, which are rows. It is then set aside.

        The largest level of `shares` that the network bears is found by halving, to half a percent.
        """
        claims_kw = np.abs(changes.real.sum(axis=1))
        low, high, level = 0.0, 1.0, 1.0
        for _ in range(_MOST_HALVINGS if self._solvable and claims_kw.any() else 0):
            bears = self._bears((shares(claims_kw, owners, sharing, level)[:, None] * changes).sum(axis=0))
            low, high = (level, high) if bears else (low, level)
            if high - low <= _PRECISION * high:
                break
            level = (low + high) / 2
        granted = shares(claims_kw, owners, sharing, low)
        self.reserve((granted[:, None] * changes).sum(axis=0))
        return granted
