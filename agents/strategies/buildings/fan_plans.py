"""A fan's reserve schedule and its MPC (Vrettos, 2016, problems 10.26 and 10.31).

A plan is a speed N for each quarter-hour, and the speeds N- and N+ at which the reserve is fully used. It minimises
sum g(N) - price ratio (g(N+) - g(N-)) / 2. The room must stay cool enough at the speed N - w_lim (N - N-), and warm
enough at N + w_lim (N+ - N), with a high price on each kelvin beyond. The problem is not convex; a sequence of
quadratic programmes finds a local optimum, and every iterate keeps the fan's limits.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridflock.agents.devices.air_handler import FASTEST, SLOWEST, Cell
from gridflock.agents.strategies.buildings.activations import tilt_of
from gridflock.agents.strategies.tracking.quadratic import minimise
from gridflock.engine.arrays import FloatArray, IntArray

SCHEDULED = (20.0, 80.0)  # the speeds that a schedule keeps to, in %; the MPC has the fan's whole range
_PENALTY = 200.0  # of a kelvin for a step, in steps at the highest power
_MOST_ROUNDS, _SETTLED = 25, 2e-3
# The weight that keeps a variable near its last value. It grows whenever that turns round, which stands in for the
# curvature that the linearised limits lack.
_FIRST_PULL, _TIGHTENING, _FIRMER = 0.05, 2.0, 3.0


class Task(NamedTuple):
    """Arrays have an entry for each quarter-hour, and the bounds hold at its end."""

    state_c: FloatArray
    push_k: FloatArray
    lowest_c: FloatArray
    highest_c: FloatArray
    energy_limit: float  # w_lim, the largest mean of the signal in a quarter-hour


class FanPlan(NamedTuple):
    speed: FloatArray
    up_w: FloatArray  # room for less consumption
    down_w: FloatArray
    warmest_c: FloatArray  # the room, if the signal stays at its limit
    coldest_c: FloatArray
    solved: bool  # if not, it is the last point that was reached


def path_c(cell: Cell, state_c: FloatArray, push_k: FloatArray, speed: FloatArray) -> FloatArray:
    """The state at the start, and at the end of each quarter-hour."""
    states = [np.asarray(state_c, dtype=float)]
    for flow, push in zip(cell.flow(speed).tolist(), push_k.tolist(), strict=True):
        states.append(cell.next_c(states[-1].tolist(), flow, push))
    return np.array(states)


class _Rows:
    """A sparse matrix and its bounds, gathered a family of rows at a time."""

    def __init__(self) -> None:
        self.count = 0
        self._entries: list[FloatArray] = []
        self._bounds: list[FloatArray] = []

    def add(self, bounds: FloatArray, *terms: tuple[IntArray, FloatArray | float]) -> None:
        """Each term has a column for each row, or a negative one for none, and its factor."""
        rows = self.count + np.arange(len(bounds))
        self._entries += [np.array(np.broadcast_arrays(rows, *term))[:, term[0] >= 0] for term in terms]
        self._bounds.append(bounds)
        self.count += len(bounds)

    def whole(self, columns: int) -> tuple[sparse.csc_array, FloatArray]:
        row, column, factor = np.hstack(self._entries)
        matrix = sparse.csc_array((factor, (row.astype(int), column.astype(int))), shape=(self.count, columns))
        return matrix, np.concatenate(self._bounds)


class _Search:
    """`room` is each step's reserve: `in_watts`, 1 + `tilt` times it up and 1 - `tilt` down; or else a margin of speed.

    Steps of one block share it, and those in block -1 keep what they are given.
    """

    def __init__(
        self, cell: Cell, task: Task, room: FloatArray, blocks: IntArray, in_watts: bool, tilt: FloatArray | float = 0.0
    ) -> None:
        self.cell, self.task, self.room, self.blocks, self.in_watts = cell, task, room, blocks, in_watts
        self.tilt = tilt
        self.free = int(blocks.max()) + 1
        self.limits = SCHEDULED if self.free else (SLOWEST, FASTEST)
        self.size_w = float(cell.power_w(FASTEST))
        self.unit = self.size_w if in_watts else 100.0  # of the room; speeds move in units of 100 %
        self._slope = np.polyder(cell.parameters.power_curve)
        self.speed = np.full(len(room), 40.0)
        self._keep_limits()

    def _watts(self, sign: int) -> FloatArray:
        """The reserve towards less (-1) or more (1) power."""
        return self.room * (1 - sign * self.tilt)

    def _keep_limits(self) -> None:
        cell, (slowest, fastest) = self.cell, self.limits
        if self.in_watts:
            least_w, most_w = cell.power_w(slowest), cell.power_w(fastest)
            self.room = np.clip(self.room, 0, (most_w - least_w) / 2)
            up_w, down_w = self._watts(-1), self._watts(1)
            self.speed = np.clip(self.speed, cell.speed_for(least_w + up_w), cell.speed_for(most_w - down_w))
        else:
            self.room = np.clip(self.room, 0, (fastest - slowest) / 2)
            self.speed = np.clip(self.speed, slowest + self.room, fastest - self.room)

    def _extreme(self, sign: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The speed at full activation, and how it moves with a unit of the speed and of the room."""
        if not self.in_watts:
            return self.speed + sign * self.room, np.full(len(self.room), 100.0), np.full(len(self.room), sign * 100.0)
        extreme = self.cell.speed_for(self.cell.power_w(self.speed) + sign * self._watts(sign))
        slope = np.polyval(self._slope, extreme)
        return extreme, 100 * np.polyval(self._slope, self.speed) / slope, sign * self.unit / slope

    def _worst(self, extreme: FloatArray) -> tuple[FloatArray, FloatArray]:
        speed = self.speed + self.task.energy_limit * (extreme - self.speed)
        return speed, path_c(self.cell, self.task.state_c, self.task.push_k, speed)

    def _change(self, price_ratio: float, pull: FloatArray) -> FloatArray | None:
        """Columns are changes of the speeds and the blocks' room; then of each worst case's states, and its excess."""
        cell, task, p, n = self.cell, self.task, self.cell.parameters, len(self.room)
        (a11, a12, a21, a22), limit, zeros = p.dynamics, task.energy_limit, np.zeros(n)
        speeds, rooms, held = np.arange(n), np.where(self.blocks < 0, -1, n + self.blocks), self.blocks >= 0
        columns, rows = 7 * n + self.free, _Rows()
        others: list[tuple[Any, ...]] = []
        cost, curvature = np.zeros(columns), np.zeros(columns)
        cost[:n] = 100 * np.polyval(self._slope, self.speed) / self.size_w
        curvature[:n] = 1e4 * np.maximum(np.polyval(np.polyder(self._slope), self.speed), 0) / self.size_w
        curvature[: n + self.free] += pull
        for first, sign, bound_c, most in (
            (n, -1, task.highest_c, self.limits[0]),
            (4 * n, 1, task.lowest_c, self.limits[1]),
        ):
            air, mass, excess = first + self.free + np.arange(3 * n).reshape(3, n)
            air_before, mass_before = np.append(-1, air[:-1]), np.append(-1, mass[:-1])
            extreme, by_speed, by_room = self._extreme(sign)
            speed, states_c = self._worst(extreme)
            warming = p.cooling * (p.supply_c - states_c[:-1, 0]) * p.flow_curve[0]
            inputs = (speeds, warming * (100 * (1 - limit) + limit * by_speed)), (rooms, warming * limit * by_room)
            rows.add(zeros, (air, -1.0), (air_before, a11 - p.cooling * cell.flow(speed)), (mass_before, a12), *inputs)
            rows.add(zeros, (mass, -1.0), (air_before, a21), (mass_before, a22))
            others += [
                (sign * (states_c[1:, 0] - bound_c), (air, -sign), (excess, -1.0)),
                (zeros, (excess, -1.0)),
                (sign * (most - extreme) / 100, (speeds, sign * by_speed / 100), (rooms, sign * by_room / 100)),
            ]
            earned = held * price_ratio / 2 * sign * np.polyval(self._slope, extreme) / self.size_w
            cost[:n] -= earned * by_speed
            np.subtract.at(cost, rooms[held], (earned * by_room)[held])
            cost[excess] = _PENALTY
        if not self.in_watts:  # the same power either way throughout a block leaves one speed for it
            tied = 1 + np.flatnonzero(held[1:] & (np.diff(self.blocks) == 0))
            rows.add(np.zeros(len(tied)), (tied, 1.0), (tied - 1, -1.0))
        equalities = rows.count
        for family in (*others, (self.room[held] / self.unit, (rooms[held], -1.0))):
            rows.add(*family)
        return minimise(sparse.diags_array(curvature, format="csc"), cost, *rows.whole(columns), equalities)

    def run(self, price_ratio: float) -> FanPlan:
        n, solved = len(self.room), True
        pull = np.full(n + self.free, _FIRST_PULL)
        last: FloatArray = np.zeros(n + self.free)
        for _ in range(_MOST_ROUNDS):
            if (change := self._change(price_ratio, pull)) is None:
                solved = False
                break
            self.speed = self.speed + 100 * change[:n]
            self.room = self.room + self.unit * np.append(change[n : n + self.free], 0.0)[self.blocks]
            self._keep_limits()
            turned, last = change[: len(last)] * last < 0, change[: len(last)]
            pull = np.where(turned, _TIGHTENING * pull + _FIRMER, pull)
            if np.abs(last).max() < _SETTLED:
                break
        slow, fast = self._extreme(-1)[0], self._extreme(1)[0]
        low_w, planned_w, high_w = (self.cell.power_w(speed) for speed in (slow, self.speed, fast))
        up_w, down_w = map(self._watts, (-1, 1)) if self.in_watts else (planned_w - low_w, high_w - planned_w)
        return FanPlan(self.speed, up_w, down_w, self._worst(slow)[1][1:, 0], self._worst(fast)[1][1:, 0], solved)


def schedule(cell: Cell, task: Task, blocks: IntArray, price_ratio: float, symmetric: bool = True) -> FanPlan:
    """Level 1: the reserve, which is the same throughout each of the blocks 0, 1..., and none in block -1.

    If it is not `symmetric`, the flow has the same room both ways, which gives more power upwards than downwards.
    """
    return _Search(cell, task, np.zeros(len(blocks)), blocks, symmetric).run(price_ratio)


def steer(cell: Cell, task: Task, reserve_w: FloatArray) -> FanPlan:
    """Level 2: the cheapest speeds that keep a given reserve, which has a row for up and one for down."""
    mean_w = reserve_w.mean(axis=0)
    return _Search(cell, task, mean_w, np.full(len(mean_w), -1), True, tilt_of(*reserve_w)).run(0.0)
