"""Predictive control on the bin model (Koch, 2012, equation 4.12; Liu, 2016, chapters 3 and 4).

    min sum_l  W (y_l - target)^2 + u_l' R u_l + price sum(u_l) + weight |S x_(l+1) - goal|^2        0 <= u_l <= F x_l

Everything is a share of the installed power, so the problem is the same for a fleet of any size. The states are
eliminated: the matrices are built once per model, and a control step changes only the vectors.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from gridflock.agents.strategies.tracking.bins import Bins, Model, Motion, model_of, stationary
from gridflock.agents.strategies.tracking.quadratic import minimise
from gridflock.engine.arrays import FloatArray

Cost = Literal["constant", "preference", "state", "edges"]

TRACKING_WEIGHT = 3e6  # Liu's weights for 1,000 units of 3 kW; as with Koch's, tracking comes before all else
_FAR_WEIGHT, _INNER_WEIGHT = 1000.0, 0.1
_TIE_BREAK = 1e-3  # on the inputs, where the source has no weight and so no unique optimum
_SCALE, _COST_SCALE = 1000.0, 0.01  # the solver's tolerances suit thousandths, and a smaller cost
_SETTLED = 1e-6


class Aim(NamedTuple):
    """What a plan is judged by, beside tracking."""

    cost: Cost
    horizon: int
    state_weight: float = 1.0
    price: float = 0.0  # of each share that is switched, and so locked


def input_weights(cost: Cost, bins: Bins) -> FloatArray:
    """The diagonal of R. "preference" makes it cheap to switch a device that is about to switch anyway."""
    if cost != "preference":
        return np.full(2 * bins.cells, _TIE_BREAK if cost == "state" else 1.0)
    near = (bins.charge + 1) // 2
    to_start = np.append(1.0 + np.arange(near), np.full(bins.charge - near, _FAR_WEIGHT))
    return np.concatenate([np.tile(to_start, bins.mass), np.tile(to_start[::-1], bins.mass)])


def _state_term(cost: Cost, model: Model, motion: Motion, step_s: float) -> tuple[Any, FloatArray]:
    """S and the goal."""
    bins, states = model.bins, model.drift.shape[0]
    if cost == "state":  # whatever the lockouts
        over_locks = sparse.kron(sparse.eye(2), np.ones((1, bins.lock_steps + 1)))
        goal = stationary(model_of(motion, bins._replace(lock_steps=0), step_s))
        return sparse.csr_array(sparse.kron(over_locks, sparse.eye(bins.cells))), goal
    if cost == "edges":
        weights = np.full(bins.charge, _INNER_WEIGHT)
        weights[[0, -1]] = 1
        return sparse.csr_array(sparse.diags(np.resize(np.sqrt(weights), states))), np.zeros(states)
    return sparse.csr_array((0, states)), np.zeros(0)


def _stacked(blocks: list[Any]) -> Any:
    """The effect of each step's inputs on each step, from their effect 0, 1, ... steps later."""
    steps = range(len(blocks))
    return sparse.csr_array(sum(sparse.kron(sparse.eye(len(blocks), k=-k), blocks[k], "csr") for k in steps))


class Planner:
    """`lag` is the share of a step's thermostat switchings that shows in that step's mean power."""

    def __init__(self, motion: Motion, bins: Bins, step_s: float, aim: Aim, lag: float = 0.0) -> None:
        self.motion, self.aim = motion, aim
        self.model = model = model_of(motion, bins, step_s)
        self._running = np.repeat([0.0, 1.0], model.drift.shape[0] // 2)
        self._output = sparse.csr_array([(1 - lag) * self._running + lag * (model.drift.T @ self._running)])
        judged, self._goal = _state_term(aim.cost, model, motion, step_s)
        self._judged = judged
        later = [model.switch]
        for _ in range(aim.horizon):
            later.append(model.drift @ later[-1])
        self._inputs = inputs = 2 * bins.cells
        size = inputs * aim.horizon
        self._power = _stacked([self._output @ effect for effect in later[:-1]])
        self._taken = _stacked([sparse.eye(inputs), *(-model.free @ effect for effect in later[1:-1])])
        moved = _stacked([judged @ effect for effect in later[1:]])
        self._pull = sparse.csr_array(2 * aim.state_weight * moved.T)
        own = sparse.diags(np.tile(2 * input_weights(aim.cost, bins), aim.horizon))
        self._curvature = sparse.csr_array(self._pull @ moved + own)
        # The errors are variables of their own, which keeps the matrices sparse and well scaled.
        errors = sparse.eye(aim.horizon)
        self._whole_curvature = sparse.triu(
            _COST_SCALE * sparse.block_diag([self._curvature, 2 * errors]), format="csc"
        )
        rows = [[self._power, -errors / np.sqrt(TRACKING_WEIGHT)], [self._taken, None], [-sparse.eye(size), None]]
        self._whole_rows = sparse.bmat(rows, format="csc")
        self._parts: list[tuple[Any, Any, Any]] = []

    def _vectors(self, shares: FloatArray, change: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Of the uncontrolled course: the cost's slope, the power that is lacking, and what is free."""
        model, course = self.model, [_SCALE * shares.ravel()]
        for _ in range(self.aim.horizon):
            course.append(model.drift @ course[-1])
        states = np.column_stack(course)
        change = min(max(change, -shares[1, 0].sum()), shares[0, 0].sum())  # asking for more only upsets the solver
        lacking = _SCALE * change + np.sum(self._running * course[0]) - (self._output @ states)[0, :-1]
        slope = np.full(self._taken.shape[0], _SCALE * self.aim.price)
        if len(self._goal):
            slope += self._pull @ ((self._judged @ states).T[1:] - _SCALE * self._goal).ravel()
        return slope, lacking, (model.free @ states).T[:-1].ravel()

    def cost(self, shares: FloatArray, change: float, plan: FloatArray) -> float:
        """A plan's cost, less the state term of the uncontrolled course."""
        (slope, lacking, _), moves = self._vectors(shares, change), _SCALE * plan.ravel()
        tracking = TRACKING_WEIGHT * np.sum((self._power @ moves - lacking) ** 2)
        return float(tracking + np.sum(moves * (self._curvature @ moves / 2 + slope))) / _SCALE**2

    def centralised(self, shares: FloatArray, change: float) -> FloatArray | None:
        """The inputs, a row per step, that change the running share by `change` and keep it there. None on failure."""
        (slope, lacking, free), horizon = self._vectors(shares, change), self.aim.horizon
        curvature, rows, bins = self._whole_curvature, self._whole_rows, self.model.bins
        slope, bounds = np.append(slope, np.zeros(horizon)), np.concatenate([lacking, free, np.zeros(len(free))])
        used = np.ones(len(free), dtype=bool)
        if bins.mass > 1:  # the mass is slow, and most of its bins are empty
            held = shares.reshape(-1, bins.mass, bins.charge).any(axis=(0, 2))
            used = np.resize(np.repeat(held, bins.charge), len(free))
            always = np.ones(horizon, dtype=bool)
            columns, kept = np.append(used, always), np.concatenate([always, used, used])
            curvature, rows = curvature[:, columns][columns], rows[:, columns][kept]
            slope, bounds = slope[columns], bounds[kept]
        if (found := minimise(curvature, _COST_SCALE * slope, rows, bounds, horizon)) is None:
            return None
        moves = np.zeros(len(free))
        moves[used] = found[:-horizon]
        return moves.reshape(horizon, -1) / _SCALE

    def _split(self) -> Iterator[tuple[Any, Any, Any]]:
        """For each input: the curvature in its own moves, and the limits that they bear on."""
        power, taken = self._power.tocsc(), self._taken.tocsc()
        for one in range(self._inputs):
            own = slice(one, None, self._inputs)
            curvature = self._curvature[own][:, own] / TRACKING_WEIGHT + 2 * power[:, own].T @ power[:, own]
            touched = np.unique(taken[:, own].nonzero()[0])
            rows = sparse.vstack([taken[:, own][touched], -sparse.eye(self.aim.horizon)], format="csc")
            yield sparse.triu(curvature, format="csc"), rows, touched

    def iterative(self, shares: FloatArray, change: float, rounds: int) -> FloatArray | None:
        """The same by Liu's distributed method: each input finds its best moves against the others' last ones.

        The next plan is the mean of those answers. So every plan is feasible, and none costs more than the one before.
        """
        (slope, lacking, free), horizon = self._vectors(shares, change), self.aim.horizon
        self._parts = self._parts or list(self._split())
        moves, back = np.zeros(len(free)), self._power.T
        for _ in range(rounds):
            gradient = (slope + self._curvature @ moves) / TRACKING_WEIGHT + 2 * (
                back @ (self._power @ moves - lacking)
            )
            spare, steps = np.maximum(free - self._taken @ moves, 0), np.zeros(len(free))
            for one, (curvature, rows, touched) in enumerate(self._parts):
                own = slice(one, None, self._inputs)
                if (step := minimise(curvature, gradient[own], rows, np.append(spare[touched], moves[own]))) is None:
                    return None
                steps[own] = step
            moves = np.maximum(moves + steps / self._inputs, 0)
            if np.abs(steps).max() < _SCALE * _SETTLED:
                break
        return moves.reshape(horizon, -1) / _SCALE
