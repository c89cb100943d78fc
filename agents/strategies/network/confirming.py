"""A linear programme under AC network limits, by sequential linearisation.

The programme is solved, and an AC power flow is run on the result. The limits that are broken join the programme as
tangents, and those that joined earlier are linearised anew, until tangents and power flow agree. Results that leap from
one set of buses to another never would, so each round after the first few may move only a part of the last one's way. A
limit is soft at two prices: one for using up the margin that is kept before it, and a far higher one for breaking it.
So there is always a result, and where the limits cannot be kept it is the one that breaks them least.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridflock.agents.network_view import NetworkView
from gridflock.agents.strategies.planning.solver import Programme, Solution, solve
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.grid.powerflow import Flow
from gridflock.grid.sensitivity import Sensitivity

_ROUNDS, _FREE_ROUNDS = 12, 2
_NARROWING = 0.3  # of the largest move in a round, for the next
_NEGLIGIBLE_KW = 1e-6
_CANDIDATES = 150  # of the broken limits, how many of the worst are looked at in a round
_PARALLEL = 0.98  # the cosine above which one tangent stands for another
_LEAST_MARGIN = 2e-4  # percentage points
_AGREEMENT = 0.25  # of the margin
_BREACH_OVER_MARGIN = 1000.0


class Load(NamedTuple):
    """On each load bus at one time."""

    time_ms: int
    p_kw: FloatArray
    q_kvar: FloatArray


class Case(NamedTuple):
    """A load that depends on a programme's variables. Each entry of the arrays adds one variable to one bus."""

    fixed: Load
    variables: IntArray
    buses: IntArray
    kw: FloatArray  # per unit of the variable
    kvar: FloatArray

    def at(self, x: FloatArray) -> Load:
        """The load for these values."""
        (time_ms, p_kw, q_kvar), values = self.fixed, x[self.variables]
        added_kw, added_kvar = (np.bincount(self.buses, unit * values, len(p_kw)) for unit in (self.kw, self.kvar))
        return Load(time_ms, p_kw + added_kw, q_kvar + added_kvar)


class Checker(NamedTuple):
    """A network with a margin before each entry of `Limits.excess`, in percentage points."""

    network: NetworkView
    margin: FloatArray
    dead: BoolArray | None = None

    def flow(self, load: Load) -> Flow:
        """The AC power flow."""
        return self.network.power_flow.solve(load.p_kw, load.q_kvar, load.time_ms, self.dead)

    def excess(self, load: Load) -> FloatArray:
        """How far each limit is broken: infinitely without a solution, and NaN on an open feeder."""
        return excess_of(self.network, self.flow(load))


def excess_of(network: NetworkView, flow: Flow) -> FloatArray:
    """As `Checker.excess`, of a flow that is solved."""
    excess = network.limits.excess(flow.vm_pu, flow.loading_percent)
    return excess if flow.converged else np.full(len(excess), np.inf)


class _Tangents:
    """The limits of one case that are in the programme."""

    def __init__(self, checker: Checker, case: Case) -> None:
        self.checker, self.case, self.margin = checker, case, checker.margin + _LEAST_MARGIN
        self.rows: IntArray = np.zeros(0, dtype=np.int64)
        self.variables, self._places = np.unique(case.variables, return_inverse=True)
        self.slopes = np.zeros((0, len(self.variables)))  # of the excess, which is slopes @ x + offsets
        self.offsets = self.per_kw = np.zeros(0)  # the second at the bus that matters most

    def _linearised(self, load: Load, flow: Flow) -> tuple[Sensitivity, FloatArray] | None:
        """Where a load has no solution, the tangents are taken at a part of it."""
        checker = self.checker
        for share in (1.0, 0.6, 0.3, 0.1, 0.0):
            if share < 1:
                flow = checker.flow(Load(load.time_ms, share * load.p_kw, share * load.q_kvar))
            try:
                sensitivity = Sensitivity(checker.network.power_flow, flow)
            except ValueError:
                continue
            excess = excess_of(checker.network, flow)
            if share < 1:
                excess += sensitivity.change((1 - share) * load.p_kw, (1 - share) * load.q_kvar).excess
            return sensitivity, excess
        return None

    def watch(self, x: FloatArray, rows: IntArray) -> None:
        """Take in limits that hold, to which load may yet be moved."""
        load = self.case.at(x)
        if (linearised := self._linearised(load, self.checker.flow(load))) is not None:
            rows = rows[~np.isnan(linearised[1][rows])]
            self._enter(x, rows, *linearised[0].gradients(rows), linearised[1])

    def renew(self, x: FloatArray) -> bool:
        """Check a result by a power flow. Returns whether the tangents had to change."""
        margin = self.margin
        flow = self.checker.flow(load := self.case.at(x))
        over = excess_of(self.checker.network, flow) + margin
        expected = np.einsum("rv,v->r", self.slopes, x[self.variables]) + self.offsets + margin[self.rows]
        tolerance = _AGREEMENT * margin
        matter = np.maximum(expected, over[self.rows]) > -tolerance[self.rows]
        agree = not (matter & (np.abs(over[self.rows] - expected) > tolerance[self.rows])).any()
        if agree and not len(np.setdiff1d(np.flatnonzero(over > tolerance), self.rows)):
            return False
        if (linearised := self._linearised(load, flow)) is None:
            return False
        sensitivity, excess = linearised
        broken = np.setdiff1d(np.flatnonzero(excess + margin > tolerance), self.rows)
        rows = np.append(self.rows, broken[np.argsort(-(excess + margin)[broken], kind="stable")[:_CANDIDATES]])
        per_kw, per_kvar = sensitivity.gradients(rows)
        kept = _distinct(per_kw, len(self.rows), expected > tolerance[self.rows])
        if agree and len(kept) == len(self.rows):
            return False
        self._enter(x, rows[kept], per_kw[kept], per_kvar[kept], excess)
        return True

    def _enter(
        self, x: FloatArray, rows: IntArray, per_kw: FloatArray, per_kvar: FloatArray, excess: FloatArray
    ) -> None:
        case, self.rows = self.case, rows
        self.slopes = np.zeros((len(rows), len(self.variables)))
        np.add.at(
            self.slopes.T, self._places, (per_kw[:, case.buses] * case.kw + per_kvar[:, case.buses] * case.kvar).T
        )
        self.offsets = excess[self.rows] - np.einsum("rv,v->r", self.slopes, x[self.variables])
        self.per_kw = np.maximum(np.abs(per_kw).max(axis=1, initial=0), 1e-9)


def _distinct(gradients: FloatArray, old: int, unmet: BoolArray) -> IntArray:
    """The first `old` rows, and each later one unless it is parallel to one just taken or to one that cannot be met."""
    size = np.sqrt(np.einsum("rb,rb->r", gradients, gradients))
    unit = gradients / np.maximum(size, 1e-30)[:, None]
    covered, kept = size == 0, list(range(old))
    for row in range(len(unit)):
        if unmet[row] if row < old else not covered[row]:
            covered |= np.einsum("rb,b->r", unit, unit[row]) > _PARALLEL
            kept += [row] * (row >= old)
    return np.array(kept, dtype=np.int64)


def _with_limits(programme: Programme, limits: Sequence[_Tangents], margin_cost: float) -> Programme:
    """Each limit is a row in kW at the bus that matters most, with two slacks: into the margin, and beyond it."""
    base = sparse.coo_array(programme.matrix)
    count, (first, size) = sum(len(one.rows) for one in limits), base.shape
    slack_rows = first + np.tile(np.arange(count), 2)
    entries = [(base.row, base.col, base.data), (slack_rows, size + np.arange(2 * count), np.full(2 * count, -1.0))]
    for one in limits:
        rows, columns = np.nonzero(np.abs(slopes := one.slopes / one.per_kw[:, None]) > 1e-6)
        entries.append((first + rows, one.variables[columns], slopes[rows, columns]))
        first += len(one.rows)
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    margins = np.concatenate([one.margin[one.rows] / one.per_kw for one in limits])
    bounds = np.concatenate([-one.offsets / one.per_kw for one in limits]) - margins
    return Programme(
        np.append(programme.cost, np.repeat([margin_cost, _BREACH_OVER_MARGIN * margin_cost], count)),
        sparse.coo_array((values, (rows, columns)), (first, size + 2 * count)),
        np.append(programme.lowest_rows, np.full(count, -np.inf)),
        np.append(programme.highest_rows, bounds),
        np.append(programme.lowest, np.zeros(2 * count)),
        np.concatenate([programme.highest, margins, np.full(count, np.inf)]),
    )


def _nearby(whole: Programme, x: FloatArray, loads: IntArray, reach: float) -> Solution | None:
    """The best result whose loads are within reach of the last, if that keeps the limits and their margins."""
    lowest, highest = whole.lowest.copy(), whole.highest.copy()
    lowest[loads], highest[loads] = (np.clip(x[loads] + way, lowest[loads], highest[loads]) for way in (-reach, reach))
    solution = solve(whole._replace(lowest=lowest, highest=highest))
    return None if solution is None or (solution.x[len(x) :] > _NEGLIGIBLE_KW).any() else solution


def within_limits(
    programme: Programme, x: FloatArray, checker: Checker, cases: Sequence[Case], margin_cost: float
) -> tuple[FloatArray, bool]:
    """From the programme's best `x` without a network to its best with all cases in limits; and if no solve failed.

    `margin_cost` is that of a kW inside a margin. After a failed solve the result is the one before it.
    """
    limits = [_Tangents(checker, case) for case in cases]
    loads, moved = np.unique(np.concatenate([one.variables for one in limits])), 0.0
    for number in range(_ROUNDS):
        if not sum(one.renew(x) for one in limits):
            break
        worst = np.unique(np.concatenate([one.rows[:1] for one in limits]))
        for one in limits:  # or else each round would only push the load into the next hour that has no tangent yet
            if len(worst) and not len(one.rows):
                one.watch(x, worst)
        whole = _with_limits(programme, limits, margin_cost)
        found = _nearby(whole, x, loads, _NARROWING * moved) if number >= _FREE_ROUNDS else None
        if (solution := found or solve(whole)) is None:
            return x, False
        moved, x = np.abs(solution.x[loads] - x[loads]).max(initial=0), solution.x[: len(x)]
    return x, True
