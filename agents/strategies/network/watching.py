"""What a grid agent learns of the load that it does not steer, and of its own errors."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridflock.agents.network_view import NetworkView
from gridflock.agents.strategies.network.confirming import Checker, Load
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import MINUTE_MS
from gridflock.markets.calendar import Calendar

_WAITING = 64  # a measurement whose reports are this many power flows late is given up
_MEMORY = 30  # power flows over which errors are averaged


class OtherLoad:
    """The load on each bus but that of the steered fleets.

    A day ahead it is the other fleets' plans, shared among the buses as the households are. In real time it is the
    latest measurement less what the steered devices drew then, plus the change that the plans expect since.
    """

    def __init__(self, network: NetworkView, calendar: Calendar) -> None:
        self._network, self._calendar = network, calendar
        self._shares = network.area.load_weights / max(network.area.load_weights.sum(), 1e-12)
        self._plans: dict[str, dict[int, FloatArray]] = {}  # by fleet and day: kW and kvar in each minute
        self._waiting: dict[int, tuple[FloatArray, list[str]]] = {}  # measurements, and the fleets that are still in
        self._error = np.zeros((2, len(self._shares)))  # of the plans, when it was last measured

    def enter(self, fleet: str, day: int, by_minute_kw: FloatArray, kvar_per_kw: float) -> None:
        """Take a plan of a fleet that is not steered."""
        days = {known: plan for known, plan in self._plans.get(fleet, {}).items() if known >= day - 2}
        self._plans[fleet] = days | {day: np.outer([1.0, kvar_per_kw], by_minute_kw)}

    def _planned(self, start_ms: int, length_ms: int) -> FloatArray:
        """A day without a plan is taken to be like the nearest one that has one."""
        calendar, total = self._calendar, np.zeros(2)
        day = min(calendar.day_of(calendar.period_at(start_ms)), calendar.days)
        minute = (start_ms - calendar.start_ms(calendar.day_starts[day])) // MINUTE_MS
        for days in self._plans.values():
            plan = days[min(days, key=lambda known: abs(known - day))]
            total += plan[:, minute % plan.shape[1] :][:, : max(length_ms // MINUTE_MS, 1)].mean(axis=1)
        return np.outer(total, self._shares)

    def foreseen(self, edges_ms: IntArray) -> list[Load]:
        """In adjoining intervals, a day ahead."""
        spans = zip(edges_ms[:-1].tolist(), np.diff(edges_ms).tolist(), strict=True)
        return [Load(start + length // 2, *self._planned(start, length)) for start, length in spans]

    def expected(self, time_ms: int) -> Load:
        """In a coming tick."""
        return Load(time_ms, *(self._planned(time_ms, self._calendar.clock.step_ms) + self._error))

    def measure(self, time_ms: int, steered: Sequence[str]) -> None:
        """Note the network's load in this tick."""
        self._waiting[time_ms] = np.array([self._network.p_kw, self._network.q_kvar]), list(steered)
        if len(self._waiting) > _WAITING:
            del self._waiting[min(self._waiting)]

    def take_off(self, fleet: str, time_ms: int, on_buses_kw: FloatArray, kvar_per_kw: float) -> None:
        """Take what a steered fleet drew in a tick."""
        if time_ms not in self._waiting or fleet not in self._waiting[time_ms][1]:
            return
        load, fleets = self._waiting[time_ms]
        load -= np.outer([1.0, kvar_per_kw], on_buses_kw)
        fleets.remove(fleet)
        if not fleets:
            self._error = load - self._planned(time_ms, self._calendar.clock.step_ms)
            self._waiting = {later: entry for later, entry in self._waiting.items() if later > time_ms}


class Margins:
    """Before each limit: a fixed part, and some standard deviations of the error with which its value was foreseen."""

    def __init__(self, network: NetworkView, fixed: Mapping[str, float]) -> None:
        area, self._network, self._deviations = network.area, network, fixed["margin_deviations"]
        counts = 2 * len(area.buses), len(area.lines) + len(area.trafos) + len(area.trafos3w)
        self._fixed = np.repeat([100 * fixed["margin_pu"], fixed["margin_percent"]], counts)
        self._variance, self._seen = self._fixed**2, 1  # until there are errors, they are taken to be that large

    def learn(self, expected: FloatArray, measured: FloatArray) -> None:
        """Take the excess that a dispatch was confirmed with, and that which came of it."""
        if np.isinf(expected).any() or np.isinf(measured).any():
            return
        self._seen = min(self._seen + 1, _MEMORY)
        self._variance += np.nan_to_num((measured - expected) ** 2 - self._variance) / self._seen

    def checker(self, *, now: bool) -> Checker:
        """With the feeders that are open now, or with none."""
        margin = self._fixed + self._deviations * np.sqrt(self._variance)
        return Checker(self._network, margin, self._network.dead if now else None)


def worst_limit(network: NetworkView, excess: FloatArray) -> tuple[str, str]:
    """In words: the place of the limit that is broken most, and what is found there. Numbers are pandapower's."""
    area, limits, row = network.area, network.limits, int(np.nanargmax(excess))
    if np.isinf(excess[row]):
        return area.name, "has no power flow solution"
    if row < 2 * len(area.buses):
        high, bus = divmod(row, len(area.buses))
        vm_pu = limits.highest_pu + excess[row] / 100 if high else limits.lowest_pu - excess[row] / 100
        return f"bus {area.buses[bus]} of {area.name}", f"is at {vm_pu:.3f} pu"
    tables = {"line": area.lines, "trafo": area.trafos, "trafo3w": area.trafos3w}
    element = [f"{table} {index}" for table, indices in tables.items() for index in indices][row - 2 * len(area.buses)]
    return f"{element} of {area.name}", f"is loaded to {limits.loading_percent + excess[row]:.0f} %"
