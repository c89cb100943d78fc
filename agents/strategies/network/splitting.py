"""Real time: a target is split among buses within the network's limits, and at each among devices.

Vrettos (2016), section 7.3.2. Each fleet's wish is what it would do without a network. If an AC power flow of all
wishes keeps the limits and their margins, that is the dispatch. Otherwise a one-step optimal power flow (equation 7.13)
moves power between buses, then gives up schedules, then curtails PV, and only then fails a reserve.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from gridflock.agents.strategies.network.confirming import Case, Checker, Load, within_limits
from gridflock.agents.strategies.network.flexibility import Range
from gridflock.agents.strategies.planning.solver import Programme
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray

Rounding = Literal["trimmed", "nearest", "down", "up"]
_ROUNDINGS: tuple[Rounding, ...] = ("trimmed", "nearest", "down", "up")
_SWAPPABLE = 8  # devices on each side of the merit order's threshold
_NEGLIGIBLE_KW = 1e-6
# For a kW.
_MOVING_COST, _SCHEDULE_COST, _HURRYING_COST, _CURTAILING_COST, _RESERVE_COST = 0.01, 0.1, 0.2, 2.0, 100.0
_MARGIN_OVER_DEAREST = 5.0


class Party(NamedTuple):
    """A fleet's devices in one area."""

    buses: IntArray
    range: Range
    switches: bool  # each draws its least or its most
    generates: bool
    firm: bool  # its total is owed to the TSO
    kvar_per_kw: float


class Dispatch(NamedTuple):
    """Each device's power, fleet by fleet."""

    power_kw: list[FloatArray]
    excess: FloatArray  # of its AC power flow
    solved: bool = True


def climb(levels: Sequence[FloatArray], groups: IntArray, totals: FloatArray) -> FloatArray:
    """Values that add up to each group's total, or come nearest. All go from one rising level to the next in step."""
    values = np.array(levels[0], dtype=float)
    for level in levels[1:]:
        rise, missing = level - values, totals - np.bincount(groups, values, len(totals))
        values += rise * np.clip(missing / np.maximum(np.bincount(groups, rise, len(totals)), 1e-12), 0, 1)[groups]
    return values


def switch(span: Range, groups: IntArray, totals: FloatArray, rounding: Rounding = "trimmed") -> FloatArray:
    """Each on/off device's power: the emptiest of each group run, as many as its total takes.

    What rounding leaves over in one group goes to the next. Trimming then makes the one swap that helps most.
    """
    size_kw, order = span.most_kw - span.least_kw, np.lexsort((span.charge, groups))
    order = order[size_kw[order] > 0]
    sizes_kw, labels = size_kw[order], groups[order]
    room_kw = np.bincount(labels, sizes_kw, len(totals))
    wanted_kw = np.clip(totals - np.bincount(groups, span.least_kw, len(totals)), 0, room_kw)
    left_kw = (np.cumsum(room_kw) - room_kw + wanted_kw)[labels] - (np.cumsum(sizes_kw) - sizes_kw)  # at its turn
    runs = left_kw > (_NEGLIGIBLE_KW if rounding == "up" else sizes_kw - _NEGLIGIBLE_KW)
    if rounding in ("trimmed", "nearest"):
        carried_kw = 0.0
        for place in np.flatnonzero(~runs & (left_kw > _NEGLIGIBLE_KW)):
            carried_kw += left_kw[place]
            runs[place] = carried_kw >= sizes_kw[place] / 2
            carried_kw -= sizes_kw[place] * runs[place]
        if rounding == "trimmed":
            _trim(runs, sizes_kw, np.abs(left_kw), carried_kw)
    power_kw = np.array(span.least_kw, dtype=float)
    power_kw[order[runs]] = span.most_kw[order[runs]]
    return power_kw


def _trim(runs: BoolArray, sizes_kw: FloatArray, distance: FloatArray, missing_kw: float) -> None:
    nearest = np.argsort(distance, kind="stable")
    stops, starts = (nearest[runs[nearest] == state][:_SWAPPABLE] for state in (True, False))
    gained_kw = np.append(0, sizes_kw[starts]) - np.append(0, sizes_kw[stops])[:, None]
    stop, start = divmod(int(np.argmin(np.round(np.abs(gained_kw - missing_kw), 6))), len(starts) + 1)
    runs[stops[stop - 1 : stop]], runs[starts[start - 1 : start]] = False, True


def share_out(party: Party, groups: IntArray, totals: FloatArray, rounding: Rounding = "trimmed") -> FloatArray:
    """Each device's part of its group's total."""
    if party.switches:
        return switch(party.range, groups, totals, rounding)
    return climb((party.range.least_kw, party.range.pace_kw, party.range.most_kw), groups, totals)


def loaded(other: Load, parties: Sequence[Party], powers_kw: Sequence[FloatArray]) -> Load:
    """The load with these devices on top."""
    time_ms, p_kw, q_kvar = other
    for party, power_kw in zip(parties, powers_kw, strict=True):
        added_kw = np.bincount(party.buses, power_kw, len(p_kw))
        p_kw, q_kvar = p_kw + added_kw, q_kvar + party.kvar_per_kw * added_kw
    return Load(time_ms, p_kw, q_kvar)


def _moves(party: Party, wish_kw: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """How far each bus can go up, down to its pace, and below that; and the cost of a kW of each."""
    span, buses = party.range, party.buses
    least, pace, wish, most = (np.bincount(buses, kw, count) for kw in (*span[:2], wish_kw, span.most_kw))
    charge = np.clip(np.bincount(buses, span.charge, count) / np.maximum(np.bincount(buses, minlength=count), 1), 0, 1)
    up_cost = np.full(count, _CURTAILING_COST) if party.generates else _MOVING_COST * (1 + charge)
    costs = np.array([up_cost, _MOVING_COST * (2 - charge), _HURRYING_COST * (2 - charge)])
    return np.maximum([most - wish, wish - pace, np.minimum(pace, wish) - least], 0), costs


def _redispatch(
    parties: Sequence[Party], wishes_kw: Sequence[FloatArray], checker: Checker, wished: Load
) -> tuple[list[FloatArray], FloatArray, bool]:
    """Each fleet's power on each bus, the excess of that, and whether no solve failed."""
    count, fleets = len(wished.p_kw), len(parties)
    moves = [_moves(party, wish_kw, count) for party, wish_kw in zip(parties, wishes_kw, strict=True)]
    room, costs = (np.array(part) for part in zip(*moves, strict=True))
    owner, kind, buses = places = np.nonzero(room > _NEGLIGIBLE_KW)
    signs, numbers = np.where(kind == 0, 1.0, -1.0), np.arange(len(owner))
    missing = [0.0 if party.generates else _RESERVE_COST if party.firm else _SCHEDULE_COST for party in parties]
    totals = np.hstack([(owner == np.arange(fleets)[:, None]) * signs, np.eye(fleets), -np.eye(fleets)])
    highest, none = np.append(room[places], np.full(2 * fleets, np.inf)), np.zeros(fleets)
    programme = Programme(np.append(costs[places], missing * 2), totals, none, none, np.zeros(len(highest)), highest)
    case = Case(wished, numbers, buses, signs, signs * np.array([party.kvar_per_kw for party in parties])[owner])
    margin_cost = _MARGIN_OVER_DEAREST * max(_CURTAILING_COST, *missing)
    x, solved = within_limits(programme, np.zeros(len(highest)), checker, [case], margin_cost)
    moved_kw = np.bincount(owner * count + buses, signs * x[numbers], fleets * count).reshape(fleets, count)
    on_buses: list[FloatArray] = [
        np.add(np.bincount(p.buses, wish, count), kw) for p, wish, kw in zip(parties, wishes_kw, moved_kw, strict=True)
    ]
    return on_buses, checker.excess(case.at(x)), solved


def dispatch(parties: Sequence[Party], wishes_kw: list[FloatArray], checker: Checker, other: Load) -> Dispatch:
    """The nearest to the wishes that keeps the limits, or else breaks them least, on top of the other load."""
    wished = loaded(other, parties, wishes_kw)
    if not ((excess := checker.excess(wished)) + checker.margin > 0).any():
        return Dispatch(wishes_kw, excess)
    on_buses, excess, solved = _redispatch(parties, wishes_kw, checker, wished)

    def harm(excess: FloatArray) -> tuple[float, float]:
        """Rounding to whole devices may use up half of a margin."""
        breach, near = (round(float(np.nansum(np.maximum(excess + part * checker.margin, 0))), 6) for part in (0, 0.5))
        return breach, near

    tried = []
    for rounding in _ROUNDINGS if any(party.switches for party in parties) else _ROUNDINGS[:1]:
        powers_kw = [share_out(party, party.buses, kw, rounding) for party, kw in zip(parties, on_buses, strict=True)]
        tried.append(Dispatch(powers_kw, checker.excess(loaded(other, parties, powers_kw)), solved))
        if harm(tried[-1].excess) <= harm(excess):
            return tried[-1]
    mended = [_around_switches(parties, one, checker, other) for one in tried[1:] or tried]
    return min(mended, key=lambda one: harm(one.excess))


def _around_switches(parties: Sequence[Party], rounded: Dispatch, checker: Checker, other: Load) -> Dispatch:
    """Leave the on/off devices as they are rounded, and let the others make up for that."""
    whole, free = ([k for k, party in enumerate(parties) if party.switches == kind] for kind in (True, False))
    if not (whole and free):
        return rounded
    other = loaded(other, [parties[k] for k in whole], [rounded.power_kw[k] for k in whole])
    mended = dispatch([parties[k] for k in free], [rounded.power_kw[k] for k in free], checker, other)
    changed = dict(zip(free, mended.power_kw, strict=True))
    powers_kw = [changed.get(k, power_kw) for k, power_kw in enumerate(rounded.power_kw)]
    return Dispatch(powers_kw, mended.excess, rounded.solved and mended.solved)


def safe_total_kw(party: Party, power_kw: FloatArray, bound_kw: FloatArray, checker: Checker, other: Load) -> float:
    """The total to which all of a fleet's devices can go in step, from some power towards a bound, within margins."""
    here, there = (checker.excess(loaded(other, [party], [kw])) + checker.margin for kw in (power_kw, bound_kw))
    binding = there > np.maximum(here, 0)
    way = np.min(np.maximum(-here[binding], 0) / (there[binding] - here[binding]), initial=1.0)
    return float(np.sum(power_kw + way * (bound_kw - power_kw)))
