"""Moving-horizon estimation of devices' charges and modes from their total power (Vrettos, 2016, equations 8.31-8.40).

Over the last few steps k, find each device's charge x, mode u and process noise w, and the measurement noise v, that

    minimise    sum |w| / sd_w + sum |v| / sd_v + sum |x - last estimate| / sd_w + sum |mean w| / sd_w + |mean v| / sd_v
    subject to  x[k+1] = a x[k] + idle + boost u[k] + w[k],     sum of rating x u[k] + v[k] = measured power[k],

and that obey each step's band: a device runs at or below its bottom, rests at or above its top, and switches nowhere
else. Those four implications need one binary per device and step, where the source has four.

Only devices in doubt enter the programme: those whose last estimate comes so near a limit that noise could change a
mode. A device's modes before that step stay as they were estimated.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridflock.agents.strategies.planning.solver import Programme, solve
from gridflock.agents.strategies.tracking.limits import Band
from gridflock.agents.strategies.tracking.twins import BAND_K, BOOST, IDLE, LEAK, Twins
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray

MOST_DEVICES = 20  # in one programme, as in the source
_DEVIATIONS = 3  # how much noise is thought possible since a device's last packet
_LEAST_GAIN = 0.5  # an estimate that explains the measurements to within this cost stands
_NODES, _GAP = 20, 0.02


class Window(NamedTuple):
    """The last estimate and what was measured. Arrays have a row per step and a column per device, or one of these."""

    charge: FloatArray  # at the start of the step
    on: BoolArray
    before: BoolArray  # the modes before the first step
    free: BoolArray
    low: FloatArray  # a column, as is the next
    high: FloatArray
    keep: FloatArray  # a, idle and boost
    idle: FloatArray
    boost: FloatArray
    rating_w: FloatArray
    noise: FloatArray  # sd_w, as a charge
    age: IntArray  # steps since the device's last packet
    measured_w: FloatArray
    noise_w: float  # sd_v


class _Rows:
    """Gathers constraints, many alike at a time."""

    def __init__(self) -> None:
        self.entries: list[list[Any]] = []
        self.bounds: list[list[Any]] = []
        self.count = 0

    def add(self, lowest: Any, highest: Any, *terms: tuple[Any, IntArray]) -> None:
        """A row per entry of the bounds. Each term is (factors, variables); leading axes beyond those are summed."""
        lowest, highest = np.broadcast_arrays(lowest, highest)
        rows = self.count + np.arange(lowest.size).reshape(lowest.shape)
        self.entries += [[one.ravel() for one in np.broadcast_arrays(*term, rows)] for term in terms]
        self.bounds.append([lowest.ravel(), highest.ravel()])
        self.count += lowest.size

    def finish(self, variables: int) -> tuple[Any, FloatArray, FloatArray]:
        factors, columns, rows = map(np.concatenate, zip(*self.entries, strict=True))
        lowest, highest = map(np.concatenate, zip(*self.bounds, strict=True))
        return sparse.csc_array((factors.astype(float), (rows, columns)), (self.count, variables)), lowest, highest


def _misfit(window: Window) -> FloatArray:
    """v / sd_v of the last estimate."""
    return (window.measured_w - np.sum(window.on * window.rating_w, axis=1)) / window.noise_w


def _doubts(window: Window) -> tuple[IntArray, BoolArray, FloatArray]:
    """The devices in doubt, which of their modes are, and by how many sd_w noise may move their charges."""
    misfit = _misfit(window)
    gain = np.abs(misfit).sum() + abs(misfit.mean())  # moving a charge by sd_w costs at least 1
    reach = np.minimum(_DEVIATIONS * np.sqrt(window.age - 1), gain) * (gain > _LEAST_GAIN)
    limit = np.where(np.vstack([window.before, window.on[:-1]]), window.high, window.low)
    distance = np.where(window.free, np.abs(window.charge - limit) / window.noise, np.inf)
    nearest = np.argsort(distance.min(axis=0), kind="stable")
    members = np.sort(nearest[(distance.min(axis=0) < reach)[nearest]][:MOST_DEVICES])
    return members, np.logical_or.accumulate(distance < reach)[:, members], reach[members]


def _programme(window: Window, members: IntArray, open_: BoolArray, reach: FloatArray) -> tuple[Programme, Any]:
    """In terms of d = (x - last estimate) / sd_w. Also returns the variables of d's two signs, and of the modes."""
    steps, size = open_.shape
    fields: Any = window.charge, window.on, window.free, window.keep, window.idle, window.boost, window.noise
    charge, on, free, keep, idle, boost, noise = (one[..., members] for one in fields)
    shapes = (2, steps, size), (2, steps - 1, size), (2, steps), (2, size), (2,), (steps + 1, size)
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    d, w, v, mean_w, mean_v, modes = (
        np.arange(end - np.prod(shape), end).reshape(shape) for end, shape in zip(ends, shapes, strict=True)
    )
    u, before, rows = modes[1:], modes[:-1], _Rows()

    def signed(factor: Any, pair: IntArray) -> list[tuple[Any, IntArray]]:
        return [(factor, pair[0]), (-factor, pair[1])]

    offset, push = ((keep * charge + idle)[:-1] - charge[1:]) / noise, boost / noise
    rows.add(offset, offset, *signed(1, d[:, 1:]), *signed(-keep[:-1], d[:, :-1]), *signed(-1, w), (-push[:-1], u[:-1]))
    share = window.rating_w[members] / window.noise_w
    left = _misfit(window) + np.sum(on * share, axis=1)
    rows.add(left, left, (share[:, None], u.T), *signed(1, v))
    rows.add(np.zeros(size), 0, *signed(1 / steps, w), *signed(-1, mean_w))
    rows.add(0, 0, *signed(1 / steps, v), *signed(-1, mean_v))

    pinned = window.age[members] <= steps  # the window begins with its packet
    bound = reach + np.cumsum(open_ * push, axis=0) - open_ * push
    bound[0, pinned] = 0
    low, high = (window.low - charge) / noise, (window.high - charge) / noise
    slack, moved = np.where(free & open_, 0, np.inf), signed(1, d)
    big = np.maximum([bound + low, bound - high, bound - low, bound + high], 0)
    rows.add(low - slack, np.inf, *moved, (big[0], u))  # it rests only above the bottom
    rows.add(-np.inf, high + big[1] + slack, *moved, (big[1], u))  # it runs only below the top
    rows.add(-np.inf, low + big[2] + slack, *moved, (big[2], u), (-big[2], before))  # it starts only at the bottom
    rows.add(high - big[3] - slack, np.inf, *moved, (big[3], u), (-big[3], before))  # it stops only at the top
    rows.add(np.where(free, -np.inf, 0), np.where(free, np.inf, 0), (1, u), (-1, before))

    cost, lowest, highest = np.ones(ends[-1]), np.zeros(ends[-1]), np.full(ends[-1], np.inf)
    cost[modes] = cost[d[:, -1]] = cost[d[..., pinned]] = 0
    highest[d], lowest[u], highest[u] = bound, on & ~open_, on | open_
    lowest[modes[0]] = highest[modes[0]] = window.before[members]
    whole = np.arange(ends[-1]) >= modes[0, 0]
    return Programme(cost, *rows.finish(ends[-1]), lowest, highest, whole), (d, u)


def estimate(window: Window) -> tuple[FloatArray, BoolArray] | None:
    """The charges and modes in each step that explain the measurements best; None if the solver finds none."""
    charge, on, (members, open_, reach) = window.charge.copy(), window.on.copy(), _doubts(window)
    if len(members):
        programme, (d, u) = _programme(window, members, open_, reach)
        if (solution := solve(programme, nodes=_NODES, gap=_GAP)) is None:
            return None
        charge[:, members] += (solution.x[d[0]] - solution.x[d[1]]) * window.noise[members]
        on[:, members] = solution.x[u] > 0.5
    return charge, on


class Estimator:
    """Keeps the window of some `Lumped` twins, and corrects them with each measurement."""

    def __init__(self, size: int, steps: int, process_noise_k: float, noise_w: float) -> None:
        self._length, self._process_noise_k, self._noise_w = steps, process_noise_k, noise_w
        self._age = np.zeros(size, dtype=np.int64)
        self._steps: list[list[Any]] = []  # charge, mode, mode before, free; the band's ends, seconds, measurement

    def restart(self, places: Any, age: int) -> None:
        """These devices have been set from a packet, this many steps ago."""
        self._age[places], self._steps = age, []

    def decide(self, twins: Twins, band: Band, seconds: float, measured_w: float) -> bool:
        """`Twins.decide`, knowing the power in that step. If the solve fails, the prediction stands: returns False."""
        before, free = twins.on.copy(), twins.wait_s <= 0
        twins.decide(band, seconds)
        self._age += 1
        limits = np.clip(band, 0.0, 1.0).tolist()  # either end is infinite while the target is out of reach
        newest = [twins.state[0].astype(float), twins.on.copy(), before, free, *limits, seconds, measured_w]
        self._steps = [*self._steps, newest][-self._length :]
        charge, on, before, free, low, high, lengths_s, measured = map(np.array, zip(*self._steps, strict=True))
        model = twins.model.astype(float)
        span_s = lengths_s[:, None] / (1 + model[LEAK] * lengths_s[:, None] / 2)
        dynamics = 1 - span_s * model[LEAK], span_s * model[IDLE], span_s * model[BOOST]
        devices = twins.rating_w.astype(float), self._process_noise_k / model[BAND_K], self._age
        past = charge, on, before[0], free, low[:, None], high[:, None]
        if (found := estimate(Window(*past, *dynamics, *devices, measured, self._noise_w))) is None:
            return False
        for step, *estimated in zip(self._steps, *found, np.vstack([before[0], found[1][:-1]]), strict=True):
            step[:3] = estimated
        twins.wait_s[twins.on != found[1][-1]] = 0
        twins.state[0], twins.on[:] = found[0][-1], found[1][-1]
        return True
