"""Predictive control with every unit's own model (Liu, 2016, chapter 2).

    T_i(j+1) = A_i T_i(j) + (1 - A_i) (T_o + R_i u_i(j))
    min sum_j  q sum_i (T_i(j+1) - setpoint_i)^2 + (sum_i u_i(j) - target)^2

subject to the band, the lockouts, and u_i = 0 or lowest_i <= u_i <= full_i. The lockouts are met by listing each unit's
courses. The band is hard if the unit has a course that keeps to it; if not, the unit takes one that leaves it least.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridflock.agents.strategies.planning.solver import Programme, solve
from gridflock.agents.strategies.tracking.lockouts import allowed, sequences
from gridflock.agents.strategies.tracking.quadratic import minimise
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel

_MARGIN = 0.99  # of the band: at its very limit the thermostat would act
_SPEEDS = 3
_COMBINATIONS = 5000
_POLISHING_SWEEPS = 10


class Units(NamedTuple):
    """One entry per unit. Temperatures are from the setpoint, with the sign that makes power raise them."""

    temperature_k: FloatArray
    rest_k: FloatArray  # where it tends while the unit is off
    gain_k_w: FloatArray  # R
    memory: FloatArray  # A
    half_band_k: FloatArray
    lowest_w: FloatArray
    full_w: FloatArray
    on: BoolArray
    locked_for: IntArray  # control steps
    lockouts: IntArray  # two columns: the shortest pause and run

    def moved(self, temperature_k: FloatArray, watts: FloatArray | float) -> FloatArray:
        """The temperatures a step later. The last axis is that of the units."""
        return self.memory * temperature_k + (1 - self.memory) * (self.rest_k + self.gain_k_w * watts)

    def course_k(self, plan_w: FloatArray) -> FloatArray:
        """The temperatures after each step of a plan. Both have a row per unit."""
        course = [self.temperature_k]
        for watts in plan_w.T:
            course.append(self.moved(course[-1], watts))
        return np.column_stack(course[1:])

    @property
    def variable(self) -> bool:
        """Whether any unit has more speeds than one."""
        return bool(np.any(self.lowest_w < self.full_w))


class Options(NamedTuple):
    """The plans that the units can choose from, unit after unit."""

    starts: IntArray  # where each unit's begin, and the last one's end
    plan_w: FloatArray  # a column per step
    cost: FloatArray  # of discomfort


def options_of(units: Units, horizon: int, comfort_weight: float) -> Options:
    """Each course that the lockouts allow, at a few speeds, which give way where the band needs it."""
    courses, limit_k = sequences(horizon), _MARGIN * units.half_band_k
    fits = allowed(courses, units.on, units.locked_for, units.lockouts)
    courses, fits = courses[fits.any(axis=0)], fits[:, fits.any(axis=0)]
    speeds_w = np.linspace(units.full_w, units.lowest_w, _SPEEDS if units.variable else 1)[:, None]
    shape = len(speeds_w), len(courses), len(units.on)
    temperature_k, per_w = np.broadcast_to(units.temperature_k, shape), (1 - units.memory) * units.gain_k_w
    plan_w, cost, outside_k = np.empty((horizon, *shape)), np.zeros(shape), np.zeros(shape)
    for step, running in enumerate(courses.T):
        idle_k = units.moved(temperature_k, 0.0)
        watts = np.clip(speeds_w, (-limit_k - idle_k) / per_w, (limit_k - idle_k) / per_w)
        plan_w[step] = running[:, None] * np.clip(watts, units.lowest_w, units.full_w)
        temperature_k = idle_k + per_w * plan_w[step]
        cost += comfort_weight * temperature_k**2
        outside_k += np.maximum(np.abs(temperature_k) - limit_k, 0)
    outside_k[:, ~fits.T] = np.inf
    kept = (outside_k <= outside_k.min(axis=(0, 1)) + 1e-9).T
    return Options(np.append(0, np.cumsum(kept.sum(axis=(1, 2)))), plan_w.T[kept], cost.T[kept])


def reach_w(options: Options) -> tuple[FloatArray, FloatArray]:
    """The least and the most that each unit can draw in the first step."""
    first_w, starts = options.plan_w[:, 0], options.starts[:-1]
    return np.minimum.reduceat(first_w, starts), np.maximum.reduceat(first_w, starts)


@kernel
def take_turns(
    starts: IntArray,
    options_w: FloatArray,
    costs: FloatArray,
    groups: IntArray,
    errors_w: FloatArray,
    plan_w: FloatArray,
    most_sweeps: int,
    sweeps: IntArray,
) -> None:
    """Let the units of each group choose in turn, until none changes its mind. Fills in how many `sweeps` that took.

    `groups` says where each begins, and the last ends. `errors_w` has a row per group: its summed plans less its
    target. That row is all that passes from unit to unit; it and `plan_w` are kept up to date.
    """
    for group in range(len(sweeps)):
        error_w, changed, sweeps[group] = errors_w[group], True, 0
        while changed and sweeps[group] < most_sweeps:
            changed = False
            sweeps[group] += 1
            for unit in range(groups[group], groups[group + 1]):
                best, least = starts[unit], np.inf
                for option in range(starts[unit], starts[unit + 1]):
                    cost = costs[option]
                    for step in range(len(error_w)):
                        cost += (error_w[step] - plan_w[unit, step] + options_w[option, step]) ** 2
                    if cost < least:
                        best, least = option, cost
                for step in range(len(error_w)):
                    if options_w[best, step] != plan_w[unit, step]:
                        error_w[step] += options_w[best, step] - plan_w[unit, step]
                        plan_w[unit, step], changed = options_w[best, step], True


def in_turns(
    options: Options, plan_w: FloatArray, groups: IntArray, targets_w: FloatArray, most_sweeps: int
) -> tuple[FloatArray, IntArray]:
    """The plans that `take_turns` leads to from these, and the sweeps that each group took."""
    plan_w, sweeps = np.array(plan_w, dtype=float, order="C"), np.zeros(len(targets_w), dtype=np.int64)
    errors_w = np.add.reduceat(plan_w, groups[:-1]) - targets_w[:, None]
    take_turns(*options, groups, errors_w, plan_w, most_sweeps, sweeps)
    return plan_w, sweeps


def _mixed(options: Options, target_w: float, unit_w: float) -> FloatArray | None:
    """The best weights of each unit's options, with the squared error in straight pieces.

    Only one row per step ties the units together, so no more units than that are left between two options.
    """
    (count, horizon), units = options.plan_w.shape, len(options.starts) - 1
    edges = np.append(0, 2.0 ** np.arange(-4, np.log2(units) + 2))
    slopes, widths = np.tile(edges[1:] + edges[:-1], 2 * horizon), np.tile(np.diff(edges), 2 * horizon)
    each = sparse.csr_array((np.ones(count), np.arange(count), options.starts))
    pieces = sparse.kron(sparse.eye(horizon), np.repeat([[1.0, -1.0]], len(edges) - 1, axis=1))
    matrix = sparse.bmat([[each, None], [sparse.csr_array(options.plan_w.T / unit_w), pieces]])
    rows = np.append(np.ones(units), np.full(horizon, target_w / unit_w))
    cost = 1000 * np.append(options.cost / unit_w**2, slopes)  # so that comfort stays above the solver's tolerance
    found = solve(Programme(cost, matrix, rows, rows, np.zeros(len(cost)), np.append(np.ones(count), widths)))
    return None if found is None else found.x[:count]


def best_speeds(units: Units, plan_w: FloatArray, target_w: float, comfort_weight: float) -> FloatArray | None:
    """The best powers while the units run as in this plan, and leave their bands no further than in it."""
    (count, horizon), unit_w, running = plan_w.shape, float(np.mean(units.full_w)), plan_w.ravel() > 0
    if not (size := np.count_nonzero(running)):
        return plan_w
    lags = np.subtract.outer(np.arange(horizon), np.arange(horizon))
    per_unit_k = unit_w * (1 - units.memory) * units.gain_k_w
    blocks = per_unit_k[:, None, None] * units.memory[:, None, None] ** np.maximum(lags, 0) * (lags >= 0)
    warming = sparse.csc_array(sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsc()[:, running])
    warming.eliminate_zeros()
    idle_k, planned_k = units.course_k(0 * plan_w).ravel(), units.course_k(plan_w).ravel()
    limit_k = np.repeat(_MARGIN * units.half_band_k, horizon)
    lowest, full = (np.repeat(watts / unit_w, horizon)[running] for watts in (units.lowest_w, units.full_w))
    above_k, below_k = np.maximum(limit_k, planned_k) - idle_k + 1e-6, np.minimum(-limit_k, planned_k) - idle_k - 1e-6
    hot, cold = warming @ full > above_k, warming @ lowest < below_k  # the other limits cannot bind
    total = sparse.csc_array((np.ones(size), np.flatnonzero(running) % horizon, np.arange(size + 1)), (horizon, size))
    limits = sparse.vstack([warming[hot], -warming[cold], sparse.eye(size), -sparse.eye(size)])
    rows = sparse.bmat([[total, -np.sqrt(comfort_weight) / unit_w * sparse.eye(horizon)], [limits, None]], format="csc")
    bounds = np.concatenate([np.full(horizon, target_w / unit_w), above_k[hot], -below_k[cold], full, -lowest])
    curvature = sparse.triu(sparse.block_diag([warming.T @ warming, sparse.eye(horizon)]), format="csc")
    if (found := minimise(curvature, np.append(warming.T @ idle_k, np.zeros(horizon)), rows, bounds, horizon)) is None:
        return None
    watts = np.zeros(count * horizon)
    watts[running] = unit_w * np.clip(found[:size], lowest, full)
    return watts.reshape(count, horizon)


def _rounded(options: Options, chosen: IntArray, doubtful: IntArray, target_w: float) -> IntArray:
    """Better choices for on/off units: every combination is tried for as many of the doubtful as is quick."""
    counts = np.diff(options.starts)
    doubtful = doubtful[counts[doubtful] > 1]
    tried, chosen = doubtful[np.cumsum(np.log(counts[doubtful])) <= np.log(_COMBINATIONS)], chosen.copy()
    errors_w, costs = np.delete(options.plan_w[chosen], tried, axis=0).sum(axis=0) - target_w, np.zeros(())
    for unit in tried:
        own = slice(*options.starts[unit : unit + 2])
        errors_w, costs = errors_w[..., None, :] + options.plan_w[own], costs[..., None] + options.cost[own]
    best = np.unravel_index(np.argmin(costs + np.sum(errors_w**2, axis=-1)), costs.shape)
    chosen[tried] = options.starts[tried] + best
    return chosen


def stacked_plan(units: Units, options: Options, target_w: float, comfort_weight: float) -> tuple[FloatArray, bool]:
    """All units' powers, a row each, and whether every solve succeeded. If not, the units have chosen in turn.

    A linear programme settles who runs when. Then a quadratic one sets the speeds; or, for on/off units, trying and
    taking turns mend the rounding.
    """
    starts, count = options.starts, len(units.on)
    target_w = min(max(target_w, 0.0), float(units.full_w.sum()))
    weights = _mixed(options, target_w, float(np.mean(units.full_w)))
    owners = np.repeat(np.arange(count), np.diff(starts))
    chosen: IntArray = np.lexsort((options.cost if weights is None else -weights, owners))[starts[:-1]]
    if weights is not None and not units.variable:
        chosen = _rounded(options, chosen, np.argsort(weights[chosen], kind="stable"), target_w)
    elif weights is not None:
        speeds_w = best_speeds(units, options.plan_w[chosen], target_w, comfort_weight)
        if speeds_w is not None:
            return speeds_w, True
    plan_w, _ = in_turns(options, options.plan_w[chosen], np.array([0, count]), np.array([target_w]), _POLISHING_SWEEPS)
    return plan_w, weights is not None and not units.variable
