"""The day-ahead schedule: a multi-period AC optimal power flow (Vrettos, 2016, section 7.3.1, equation 7.11).

Each fleet in each zone is one store z with a continuous power p, and holds a part r of the fleet's reserve:

    z' = keep z + gain (p - loss)
    least <= p - r,   p + r <= most
    z' + 0.978 gain r <= highest,   z' - 0.962 gain r >= lowest
    sum r = share x sum (p - min(least, 0)) >= floor

The network's limits hold for p, and with all reserve called on either way, for which PV may be curtailed further.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridflock.agents.network_view import NetworkView
from gridflock.agents.strategies.network.confirming import Case, Checker, Load, within_limits
from gridflock.agents.strategies.network.flexibility import Room
from gridflock.agents.strategies.planning.solver import Programme, solve
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.grid.feeders import find_feeders
from gridflock.grid.sensitivity import Sensitivity

MOST_ZONES = 24
_WORST_MORE, _WORST_LESS = 0.978, 0.962  # the most energy in an hour of the Swiss signal of 2009, over the reserve
# For a kW in an hour, where the highest price is 1.
_DELAY_COST, _CURTAILING_COST, _LOST_RESERVE_COST, _MARGIN_COST = 1e-5, 2.0, 10.0, 100.0
_SHORTFALL_COSTS = (5.0, 10.0, 20.0, 40.0)  # of each quarter of the least reserve, so that hours fall short alike


class Candidate(NamedTuple):
    """A fleet that is to be scheduled."""

    room: Room  # a row per zone
    spread: FloatArray  # each bus's share of its zone's power: a row per bus, a column per interval
    generates: bool
    kvar_per_kw: float
    reserve_share: float = 0.0
    reserve_kw: float = 0.0  # wanted besides that share
    floor_kw: float = 0.0  # the least reserve


class Schedule(NamedTuple):
    """A row per zone and a column per interval."""

    power_kw: FloatArray
    reserve_kw: FloatArray
    stored_kwh: FloatArray  # at each interval's end


class Outcome(NamedTuple):
    """Of all fleets together."""

    schedules: list[Schedule]
    excess: list[FloatArray]  # of the AC power flow in each interval; none without a network
    solved: bool  # if not, the schedules ignore prices or limits


def zones_of(network: NetworkView) -> IntArray:
    """Each load bus's zone: its own, or where they are many, a stretch of its feeder."""
    area, power_flow = network.area, network.power_flow
    if (count := len(area.load_buses)) <= MOST_ZONES:
        return np.arange(count)
    feeders, none = find_feeders(area), np.zeros(count)
    try:
        drop = -network.at_loads(Sensitivity(power_flow, power_flow.solve(none, none, 0)).change(none + 1).vm_pu)
    except ValueError:
        drop = none
    stretch = np.argsort(np.lexsort((np.round(drop, 12), feeders.of_load_bus))) * MOST_ZONES // count
    apart = feeders.of_load_bus * (feeders.count <= MOST_ZONES)
    return np.unique(apart * MOST_ZONES + stretch, return_inverse=True)[1]


def dynamics(room: Room, hours: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The share of its content that each store keeps through each interval, and the kWh that it gains by a kW."""
    exponent = np.maximum(room.leak_kw / np.maximum(room.capacity_kwh, 1e-9)[:, None] * hours, 1e-12)
    return np.exp(-exponent), -np.expm1(-exponent) / exponent * hours


def after(room: Room, hours: FloatArray, power_kw: FloatArray) -> Room:
    """What is left of a room once its first intervals have been run at some power, or as near to it as can be."""
    (keep, gain), stored_kwh, done = dynamics(room, hours), room.stored_kwh, power_kw.shape[1]
    tank = room.capacity_kwh > 0  # which may go beyond the bounds of a schedule
    for t in range(done):
        drawn_kw = np.clip(power_kw[:, t], room.least_kw[:, t], room.most_kw[:, t])
        bounds = np.where(tank, 0, room.least_kwh[:, t]), np.where(tank, room.capacity_kwh, room.most_kwh[:, t])
        stored_kwh = np.clip(keep[:, t] * stored_kwh + gain[:, t] * (drawn_kw - room.loss_kw[:, t]), *bounds)
    least_kw, most_kw, least_kwh, most_kwh, loss_kw, leak_kw = (part[:, done:] for part in room[:6])
    return Room(least_kw, most_kw, least_kwh, most_kwh, loss_kw, leak_kw, stored_kwh, room.capacity_kwh)


def _reachable(room: Room, keep: FloatArray, gain: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The bounds on the content, moved where no power reaches them."""
    lowest, highest = room.least_kwh.copy(), np.maximum(room.most_kwh, room.least_kwh)
    low = high = room.stored_kwh
    for t in range(keep.shape[1]):
        low = keep[:, t] * low + gain[:, t] * (room.least_kw[:, t] - room.loss_kw[:, t])
        high = keep[:, t] * high + gain[:, t] * (room.most_kw[:, t] - room.loss_kw[:, t])
        lowest[:, t], highest[:, t] = np.minimum(lowest[:, t], high), np.maximum(highest[:, t], low)
        low, high = np.maximum(low, lowest[:, t]), np.minimum(high, highest[:, t])
    return lowest - 1e-6, highest + 1e-6


class _Builder:
    """Collects a programme's variables and rows, in arrays of any shape."""

    def __init__(self) -> None:
        self._columns: list[FloatArray] = []
        self._bounds: list[FloatArray] = []
        self._entries: list[list[Any]] = []
        self._width = self._height = 0

    def variables(self, cost: Any, lowest: Any, highest: Any) -> IntArray:
        parts = np.array(np.broadcast_arrays(cost, lowest, highest), dtype=float)
        self._columns.append(parts.reshape(3, -1))
        self._width += parts[0].size
        return np.arange(self._width - parts[0].size, self._width).reshape(parts[0].shape)

    def rows(self, lowest: Any, highest: Any, *terms: tuple[Any, IntArray]) -> None:
        """Each term is factors and variables; one with more axes than the bounds is summed over its first."""
        bounds = np.array(np.broadcast_arrays(lowest, highest), dtype=float)
        numbers = self._height + np.arange(bounds[0].size).reshape(bounds[0].shape)
        self._bounds.append(bounds.reshape(2, -1))
        self._height += numbers.size
        self._entries += [[part.ravel() for part in np.broadcast_arrays(numbers, *term)] for term in terms]

    def programme(self) -> Programme:
        self.rows(np.zeros(0), 0.0, (0.0, np.zeros(0, dtype=np.int64)))  # PV alone has none
        rows, values, columns = map(np.concatenate, zip(*self._entries, strict=True))
        (cost, lowest, highest), (lowest_rows, highest_rows) = np.hstack(self._columns), np.hstack(self._bounds)
        matrix = sparse.coo_array((values, (rows, columns)), (self._height, self._width))
        return Programme(cost, matrix, lowest_rows, highest_rows, lowest, highest)


class _Variables(NamedTuple):
    power: IntArray
    reserve: IntArray | None = None
    stored: IntArray | None = None
    given_way: IntArray | None = None  # PV's power while the reserve takes load off


def _add_fleet(builder: _Builder, fleet: Candidate, cost: FloatArray, hours: FloatArray) -> _Variables:
    room = fleet.room
    if fleet.generates:
        usual, given_way = (builder.variables(c * hours, *room[:2]) for c in (_CURTAILING_COST, _DELAY_COST))
        return _Variables(usual, given_way=given_way)
    keep, gain = dynamics(room, hours)
    lowest, highest = _reachable(room, keep, gain)
    power, stored = builder.variables(cost * hours, room.least_kw, room.most_kw), builder.variables(0, lowest, highest)
    before = np.column_stack([builder.variables(0, room.stored_kwh, room.stored_kwh), stored[:, :-1]])
    builder.rows(-gain * room.loss_kw, -gain * room.loss_kw, (1.0, stored), (-keep, before), (-gain, power))
    if not (fleet.reserve_share or fleet.reserve_kw):
        return _Variables(power, None, stored)
    reserve = builder.variables(0, np.zeros(power.shape), np.inf)
    builder.rows(room.least_kw, np.inf, (1.0, power), (-1.0, reserve))
    builder.rows(-np.inf, room.most_kw, (1.0, power), (1.0, reserve))
    builder.rows(lowest, np.inf, (1.0, stored), (-_WORST_LESS * gain, reserve))
    builder.rows(-np.inf, highest, (1.0, stored), (_WORST_MORE * gain, reserve))
    cut = builder.variables(_LOST_RESERVE_COST * hours, 0, np.inf)
    short = builder.variables(np.outer(_SHORTFALL_COSTS, hours), 0, fleet.floor_kw / len(_SHORTFALL_COSTS))
    wanted_kw = fleet.reserve_kw - fleet.reserve_share * np.minimum(room.least_kw, 0).sum(axis=0)
    builder.rows(wanted_kw, wanted_kw, (1.0, reserve), (-fleet.reserve_share, power), (1.0, cut))
    builder.rows(np.full(len(hours), fleet.floor_kw), np.inf, (1.0, reserve), (1.0, short))
    return _Variables(power, reserve, stored)


def _case(
    fleets: Sequence[Candidate], variables: Sequence[_Variables], zones: IntArray, t: int, other: Load, call: float
) -> Case:
    """One interval's load, with `call` times the reserve on top."""
    entries = []
    for fleet, own in zip(fleets, variables, strict=True):
        buses = np.flatnonzero(fleet.spread[:, t])
        power = own.given_way if call < 0 and own.given_way is not None else own.power
        for numbers, factor in ((power, 1.0), (own.reserve, call)):
            if numbers is not None and factor:
                kw = factor * fleet.spread[buses, t]
                entries.append((numbers[zones[buses], t], buses, kw, kw * fleet.kvar_per_kw))
    return Case(other, *map(np.concatenate, zip(*entries, strict=True)))


def schedule(
    fleets: Sequence[Candidate],
    hours: FloatArray,
    prices: FloatArray,
    checker: Checker | None,
    zones: IntArray,
    others: Sequence[Load],
) -> Outcome:
    """The cheapest schedule for intervals of these lengths, on top of the other load in each.

    Limits come first, then the reserve, then the use of PV, and prices last.
    """
    builder = _Builder()
    cost = prices / max(float(np.abs(prices).max()), 1e-9) + _DELAY_COST * np.arange(len(hours))
    variables = [_add_fleet(builder, fleet, cost, hours) for fleet in fleets]
    programme = builder.programme()
    solved = (solution := solve(programme)) is not None
    x = _even(fleets, variables, hours, programme) if solution is None else solution.x
    excess = []
    if checker is not None:
        calls = (0.0, 1.0, -1.0) if any(own.reserve is not None for own in variables) else (0.0,)
        cases = [_case(fleets, variables, zones, t, other, call) for call in calls for t, other in enumerate(others)]
        if solved:
            x, solved = within_limits(programme, x, checker, cases, _MARGIN_COST)
        excess = [checker.excess(case.at(x)) for case in cases[: len(hours)]]
    schedules = [
        Schedule(*(np.zeros(own.power.shape) if part is None else x[part] for part in own[:3])) for own in variables
    ]
    return Outcome(schedules, excess, solved)


def _even(fleets: Sequence[Candidate], variables: Sequence[_Variables], hours: FloatArray, lp: Programme) -> FloatArray:
    """The fallback: all of the PV, every store along the middle of its bounds, and no reserve."""
    x = np.zeros(len(lp.cost))
    for fleet, own in zip(fleets, variables, strict=True):
        room = fleet.room
        x[own.power] = room.least_kw
        if own.stored is not None:
            x[own.stored] = middle_kwh = (room.least_kwh + room.most_kwh) / 2
            filling_kw = np.diff(middle_kwh, prepend=room.stored_kwh[:, None]) / hours
            x[own.power] = np.clip(filling_kw + room.loss_kw + room.leak_kw / 2, room.least_kw, room.most_kw)
    return x
