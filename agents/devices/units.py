"""A scenario's units as one fleet: each member is a power node behind its own meter, at its real size."""

import math
from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.device import Cohort, Device
from gridflock.agents.devices.power_node import Node, Step, advance, conversion_loss
from gridflock.agents.protocol import Mains
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters as BaseParameters
from gridflock.engine.series import Series

UNITS = "units"  # the fleet's name
_ENERGY = (
    "fed",
    "drawn",
    "supplied",
    "demanded",
    "curtailed",
    "unserved",
    "conversion_loss",
    "standing_loss",
    "stored",
)
_RESERVE = ("up_kwh", "down_kwh", "cycling_eur", "ramping_eur", "fuel_eur")
_FIGURES = (*(f"{name}_kwh" for name in _ENERGY), "cost_eur", *(f"reserve_{name}" for name in _RESERVE))
_COST = len(_ENERGY)


class Profile(NamedTuple):
    """What a unit's supply or demand follows, from 0 to 1, and how well that is foreseen."""

    series: Series
    purpose: str  # units that share it share their errors
    error: float


class Sites(BaseParameters):
    """Every unit of a run, in the order of their numbers. The profiles are added when the inputs have been read."""

    nodes: Any  # of `Node`
    buses: Any  # of int or None
    profiles: Any = ()  # of `Profile` or None


class Units(Device):
    """`order_w` steers them, and NaN leaves one to itself. `scheduled_w` is the order before any reserve is called."""

    name = UNITS
    Parameters = Sites
    forecast_is_final = True

    rebuilt = ("nodes", "_profiles")

    def __init__(self, parameters: Sites, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        size, numbers = len(cohort), cohort.ids.tolist()
        self.nodes: list[Node] = [parameters.nodes[i] for i in numbers]
        self._profiles: list[Profile | None] = [parameters.profiles[i] for i in numbers]
        self.power_w = np.zeros(size)  # type: ignore[assignment]  # in double precision, for gigawatts
        self.order_w, self.scheduled_w = np.full(size, math.nan), np.full(size, math.nan)
        self.stored_mwh = [node.initial_mwh for node in self.nodes]
        self.external_mw = [0.0] * size  # each one's supply, or if negative its demand, in the last step
        self._before_mw, self._called_mw = [math.nan] * size, [0.0] * size
        self._sums = [[0.0] * len(_FIGURES) for _ in numbers]  # in MWh and EUR
        self._ended = False

    def step(self, now: Moment, mains: Mains) -> None:
        hours, orders_w, scheduled_w = now.step_ms / HOUR_MS, self.order_w.tolist(), self.scheduled_w.tolist()
        for i, (node, profile) in enumerate(zip(self.nodes, self._profiles, strict=True)):
            external_mw = node.peak_mw * profile.series.mean(now.time_ms, now.step_ms) if profile else 0.0
            step = advance(node, self.stored_mwh[i], self._before_mw[i], orders_w[i] / 1e6, external_mw, hours)
            self._count(i, node, step, hours)
            if node.band_mw:
                called_mw = scheduled_w[i] / 1e6 - step.power_mw
                self._count_reserve(i, node, 0.0 if math.isnan(called_mw + orders_w[i]) else called_mw, hours)
            self.stored_mwh[i], self.external_mw[i], self._before_mw[i] = step.stored_mwh, external_mw, step.power_mw
        self.power_w[:] = [1e6 * mw for mw in self._before_mw]
        self._ended = now.time_ms + now.step_ms == self.cohort.clock.end_ms

    def _count(self, i: int, node: Node, step: Step, hours: float) -> None:
        """The terms of the energy balance, and the costs of equation 6.32."""
        sums, (power_mw, external_mw, wasted_mw, stored_mwh, standing_mwh) = self._sums[i], step
        fed, drawn = (0.0, power_mw * hours) if power_mw > 0 else (-power_mw * hours, 0.0)
        sums[0] += fed
        sums[1] += drawn
        sums[2 + (external_mw < 0)] += abs(external_mw) * hours
        sums[4 + (wasted_mw < 0)] += abs(wasted_mw) * hours
        sums[6] += conversion_loss(fed, drawn, node.efficiency, node.charge_efficiency)
        sums[7] += standing_mwh
        sums[8] += stored_mwh - self.stored_mwh[i]
        sums[_COST] += node.cost_eur_mwh * fed + node.waste_eur_mwh * abs(wasted_mw) * hours
        if node.comfort_eur_h:
            sums[_COST] += node.comfort_eur_h * ((stored_mwh - node.final_mwh) / node.capacity_mwh) ** 2 * hours
        if node.ramp_eur_h_mw2 and not math.isnan(self._before_mw[i]):
            sums[_COST] += node.ramp_eur_h_mw2 * (power_mw - self._before_mw[i]) ** 2 / hours

    def _count_reserve(self, i: int, node: Node, called_mw: float, hours: float) -> None:
        """Koch's equations 7.4 to 7.6, from how much more it fed in than its schedule."""
        sums = self._sums[i]
        sums[_COST + 1 + (called_mw < 0)] += abs(called_mw) * hours
        if node.is_plant:
            sums[_COST + 4] += node.ramp_eur_h_mw2 * (called_mw - self._called_mw[i]) ** 2 / hours
            sums[_COST + 5] += node.cost_eur_mwh * called_mw * hours
        else:
            sums[_COST + 3] += node.cost_eur_mwh * abs(called_mw) / 2 * hours
        self._called_mw[i] = called_mw

    def milliwatts(self) -> int:
        return sum(round(1000 * watts) for watts in self.power_w.tolist())

    def expected_mw(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        """Each one's supply, or if negative its demand, in adjoining intervals, as it is foreseen now."""
        rows = np.zeros((len(self.nodes), count))
        for row, node, profile in zip(rows, self.nodes, self._profiles, strict=True):
            if profile is not None:
                span = now_ms, start_ms, length_ms, count
                off = self.cohort.surroundings.expected_factor(profile.purpose, profile.error, *span)
                row[:] = node.peak_mw * np.minimum(profile.series.means(*span[1:]) * off, 1.0)
        return rows

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        """Left to themselves, they draw what their profiles demand, less what those supply."""
        expected_mw = self.expected_mw(now_ms, int(minutes_ms[0]), MINUTE_MS, len(minutes_ms))
        free = [not (node.capacity_mwh and node.feed_mw) for node in self.nodes]
        return -1e6 * (expected_mw[free].sum(axis=0) + sum(node.least_mw for node in self.nodes))

    def tally(self) -> dict[str, float]:
        """Sums that are zero are left out, except at the end."""
        figures = {}
        for node, sums, stored_mwh in zip(self.nodes, self._sums, self.stored_mwh, strict=True):
            for name, value in zip(_FIGURES if node.band_mw else _FIGURES[: _COST + 1], sums, strict=False):
                if node.name and (value or self._ended):
                    figures[f"{node.name}.{name}"] = 1000 * value if name.endswith("_kwh") else value
            if node.capacity_mwh:
                figures[f"{node.name}.charge_percent"] = 100 * stored_mwh / node.capacity_mwh
            sums[:] = [0.0] * len(sums)
        return figures
