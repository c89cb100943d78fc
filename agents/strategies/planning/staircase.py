"""Choosing stores and their trigger frequencies, so that together they follow a droop line (Biegel et al., 2013).

Each chosen store is a step, as high as its rating, of the staircase on one side. The paper's MILP has a binary for each
store and slot. As a store that bears a slot bears all further out, one for each store and side is enough: the stores
that bear slot j must together reach the bottom of the band there. The heuristic is that of appendix B, and also adds a
store while the staircase is below the band.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridflock.agents.strategies.planning.comfort_map import DOWN, UP, ComfortMap, Droop, innermost_slots
from gridflock.agents.strategies.planning.solver import Programme, solve
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel

UNUSED = -1
_SCANNED, _HALVINGS = 64, 8  # in the search for the largest volume
_ROUNDING = 1e-7  # of the volume


class Portfolio(NamedTuple):
    """What the meters tell of their devices, as ideal stores."""

    stored_kwh: FloatArray
    capacity_kwh: FloatArray
    rating_kw: FloatArray
    drain_kw: FloatArray
    fee_eur_h: FloatArray  # what its owner gets while it has a trigger
    on: BoolArray
    free: BoolArray  # neither locked nor broken

    def part(self, members: IntArray | slice) -> "Portfolio":
        """Some of the stores."""
        return Portfolio._make(column[members] for column in self)

    def drawn_kwh(self, hours: FloatArray | float) -> FloatArray:
        """What each draws from now on if it is left to its thermostat. A column of times gives a row for each."""
        duty, level = np.clip(self.drain_kw / self.rating_kw, 1e-6, 1 - 1e-6), self.stored_kwh / self.capacity_kwh
        on_h, level = self.capacity_kwh / (self.rating_kw * (1 - duty)), np.minimum(level, 1)
        phase_h = on_h * np.where(self.on | (level <= 0), level, level + (1 - level) / duty)

        def running_h(age_h: FloatArray) -> FloatArray:
            cycles = np.floor(np.maximum(age_h, 0) * duty / on_h)
            return cycles * on_h + np.minimum(age_h - cycles * on_h / duty, on_h)

        return self.rating_kw * (running_h(phase_h + hours) - running_h(phase_h))


class Allocation(NamedTuple):
    """Stores with their triggers."""

    volume_kw: float
    cost_eur_h: float
    places: IntArray  # for each store: its side times the number of slots, plus its slot; or UNUSED


@kernel
def _climb(
    first_place: int,
    goal_kw: FloatArray,
    least_kw: FloatArray,
    standing_kw: FloatArray,
    queue: IntArray,
    heads: IntArray,
    ends: IntArray,
    rating_kw: FloatArray,
    places: IntArray,
    reached_kw: FloatArray,
) -> None:
    """Build one side. Stores are numbered cheapest first, and `queue` has a rising run of them per innermost slot."""
    total_kw, none = 0.0, len(places)
    for slot in range(len(goal_kw)):
        total_kw += standing_kw[slot]
        while total_kw < max(goal_kw[slot], least_kw[slot]):
            best, source = none, 0
            for run in range(slot + 1):
                while heads[run] < ends[run] and places[queue[heads[run]]] != UNUSED:
                    heads[run] += 1
                if heads[run] < ends[run] and queue[heads[run]] < best:
                    best, source = queue[heads[run]], run
            if best == none or (total_kw >= least_kw[slot] and total_kw + rating_kw[best] / 2 >= goal_kw[slot]):
                break
            places[best] = first_place + slot
            heads[source] += 1
            total_kw += rating_kw[best]
        reached_kw[slot] = total_kw


class Stairs:
    """The stores that can bear a trigger, cheapest first, from which staircases of any volume are built.

    `share` is how much of the map's time they must last, and `headroom` the share of each store kept clear at each end.
    Whatever the map says, each must also last `endurance_h` with its trigger passed.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        comfort: ComfortMap,
        droop: Droop,
        share: float = 1.0,
        headroom: float = 0.0,
        endurance_h: float = 0.0,
    ) -> None:
        stored_kwh, capacity_kwh, rating_kw, drain_kw = portfolio[:4]
        self.droop, self._size, self._sides = droop, len(rating_kw), (UP, DOWN) if droop.symmetric else (UP,)
        self._line, (self._least, self._most) = droop.line, droop.band
        self._slots, clear_kwh = len(self._line), headroom * capacity_kwh
        hours = (capacity_kwh - stored_kwh - clear_kwh) / rating_kw, (stored_kwh - clear_kwh) / rating_kw
        inner = innermost_slots(comfort, *hours, duty := drain_kw / rating_kw, share)
        inner[UP, hours[1] < duty * endurance_h] = inner[DOWN, hours[0] < (1 - duty) * endurance_h] = self._slots
        inner = inner[: len(self._sides)]
        able = np.flatnonzero((inner.min(axis=0) < self._slots) & portfolio.free)
        self._members = members = able[np.argsort(portfolio.fee_eur_h[able], kind="stable")]
        self._inner, self._rating_kw, self._fee = inner[:, members], rating_kw[members], portfolio.fee_eur_h[members]
        self._queues = [np.argsort(row, kind="stable") for row in self._inner]
        self._runs = [np.append(0, np.cumsum(np.bincount(row, minlength=self._slots))) for row in self._inner]

    def _build(
        self, volume_kw: float, chosen: BoolArray | None = None, standing_kw: FloatArray | None = None
    ) -> tuple[IntArray, FloatArray]:
        """The candidates' places, and the height of each side at each slot. `chosen` limits who may serve a side."""
        places = np.full(len(self._members), UNUSED, dtype=np.int16)
        reached_kw, slots = np.zeros((len(self._sides), self._slots)), self._slots
        for side, queue, runs in zip(self._sides, self._queues, self._runs, strict=True):
            if chosen is not None:
                places[~chosen[side] & (places == UNUSED)] = UNUSED - 1
            shape = volume_kw * self._line, volume_kw * self._least
            base_kw = np.zeros(slots) if standing_kw is None else standing_kw[side]
            _climb(
                side * slots, *shape, base_kw, queue, runs.copy(), runs[1:], self._rating_kw, places, reached_kw[side]
            )
            np.maximum(places, UNUSED, out=places)
        return places, reached_kw

    def _allocation(self, volume_kw: float, places: IntArray) -> Allocation:
        everyone = np.full(self._size, UNUSED, dtype=np.int16)
        everyone[self._members] = places
        return Allocation(volume_kw, float(self._fee[places != UNUSED].sum()), everyone)

    def _checked(self, volume_kw: float, chosen: BoolArray | None = None) -> Allocation | None:
        if volume_kw <= 0:
            return self._allocation(0.0, np.full(len(self._members), UNUSED))
        places, reached_kw = self._build(volume_kw, chosen)
        shares = reached_kw / volume_kw
        fits = np.all((shares >= self._least - _ROUNDING) & (shares <= self._most + _ROUNDING))
        return self._allocation(volume_kw, places) if fits else None

    def _reach_kw(self, chosen: BoolArray) -> float:
        """The volume at which the stores of a side just reach the bottom of the band somewhere."""
        sums_kw = [
            np.bincount(row, self._rating_kw * mask, self._slots) for row, mask in zip(self._inner, chosen, strict=True)
        ]
        binding = self._least > 0
        return min(float(np.min(np.cumsum(kw)[: self._slots][binding] / self._least[binding])) for kw in sums_kw)

    def greedy(self, volume_kw: float) -> Allocation | None:
        """The heuristic's allocation, or None if it leaves the band."""
        return self._checked(volume_kw)

    def largest_greedy(self, most_kw: float = np.inf) -> Allocation:
        """The heuristic's largest allocation. It may fail at one volume and hold a larger one, so this scans."""
        bound_kw = self._reach_kw(self._inner < self._slots), float(self._rating_kw.sum()) / len(self._sides)
        step_kw = min(most_kw, *bound_kw) / _SCANNED
        found = next(filter(None, (self.greedy(k * step_kw) for k in range(_SCANNED, -1, -1))))
        for _ in range(_HALVINGS if 0 < found.volume_kw < _SCANNED * step_kw else 0):
            step_kw /= 2
            found = self.greedy(found.volume_kw + step_kw) or found
        return found

    def _choose(self, lowest_kw: float, highest_kw: float) -> BoolArray | None:
        """Solve the MILP: for the least cost if the volume is fixed, and otherwise for the largest volume."""
        widest_kw = highest_kw * np.min((self._most - np.maximum(self._least, 0))[self._least > 0])
        sides, stores = np.nonzero((self._inner < self._slots) & (self._rating_kw <= widest_kw * (1 + _ROUNDING)))
        inner, count, rows = self._inner[sides, stores], len(stores), []
        for side in self._sides:  # of slots that the same stores bear, only the last one binds
            for slot in np.unique(np.append(inner[(sides == side) & (inner > 0)] - 1, self._slots - 1)):
                rows.append(
                    np.append(self._rating_kw[stores] * ((sides == side) & (inner <= slot)), -self._least[slot])
                )
        once = sparse.csr_array((np.ones(count), (stores, np.arange(count))), shape=(len(self._members), count + 1))
        programme = Programme(
            np.append(self._fee[stores], 0.0) if lowest_kw == highest_kw else np.append(np.zeros(count), -1.0),
            sparse.vstack([sparse.csr_array(np.array(rows)), once]),
            np.zeros(len(rows) + len(self._members)),
            np.append(np.full(len(rows), np.inf), np.ones(len(self._members))),
            np.append(np.zeros(count), lowest_kw),
            np.append(np.ones(count), highest_kw),
            np.arange(count + 1) < count,
        )
        if (solution := solve(programme, gap=1e-3)) is None:
            return None
        chosen = np.zeros(self._inner.shape, dtype=bool)
        chosen[sides, stores] = solution.x[:count] > 0.5
        return chosen

    def optimal(self, volume_kw: float) -> Allocation | None:
        """The MILP's allocation, or None if it finds none."""
        chosen = self._choose(volume_kw, volume_kw) if volume_kw > 0 else self._inner < 0
        return None if chosen is None else self._checked(volume_kw, chosen)

    def largest_optimal(self, most_kw: float = np.inf) -> Allocation | None:
        """An allocation of the MILP's largest volume, whatever it costs."""
        most_kw = min(most_kw, self._reach_kw(self._inner < self._slots))
        chosen = self._choose(0.0, most_kw) if most_kw > 0 else self._inner < 0
        return None if chosen is None else self._checked(min(self._reach_kw(chosen), most_kw), chosen)

    def mend(self, volume_kw: float, standing_kw: FloatArray) -> tuple[Allocation, bool]:
        """Fill the gaps of a staircase that has this power in each side and slot; also whether it reaches the band."""
        places, reached_kw = self._build(volume_kw, standing_kw=standing_kw)
        return self._allocation(volume_kw, places), bool(np.all(reached_kw >= volume_kw * (self._least - _ROUNDING)))
