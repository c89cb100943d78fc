"""The two halves of a strategy that controls a fleet through the bin model.

Each control step the meters send power per state, and the VPP answers with a probability per input; or they send a row
each, and it names those that switch. Now and then it asks how the devices move, and builds the model again.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np

from gridflock.agents.devices.on_off import OFF, ON
from gridflock.agents.strategies.broadcasting import depth_for
from gridflock.agents.strategies.tracking import census
from gridflock.agents.strategies.tracking.bin_plans import Aim, Planner
from gridflock.agents.strategies.tracking.bins import Bins, Motion
from gridflock.agents.strategies.tracking.lockouts import control_step_ms, ends_control_step
from gridflock.agents.strategies.tracking.ranking import Pacer, TrackingParameters, reserve_of
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, Fleet, LocalControl
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.messages import Columns
from gridflock.engine.parameters import Period, parameter, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Demand


class BinParameters(TrackingParameters):
    bins: int = parameter(20, "Bins across the band; the sources count twice as many, off and on", low=2, high=100)
    lock_steps: int = parameter(
        30, "Control steps of a lockout that are told apart; 1 knows only who is locked now, 0 nothing", low=0, high=300
    )
    state_weight: float = parameter(1.0, "Weight on where the devices lie in their bands", low=0, high=1000)
    measured_share: float = parameter(
        1.0, "Share of the meters that tell their bin as well as their power", low=0.001, high=1
    )
    dispatch: Literal["broadcast", "addressed"] = parameter(
        "broadcast", "A probability for each bin, or a command to each of the devices that have been free the longest"
    )
    model_every: Period = parameter("15min", "How often the meters say how their devices move")

    def layout(self) -> Bins:
        """The states that are told apart."""
        return Bins(self.bins, 1, self.lock_steps)

    def aim(self) -> Aim:
        """What a plan is judged by."""
        raise NotImplementedError

    def solve(self, planner: Planner, shares: FloatArray, change: float) -> FloatArray | None:
        """The plan."""
        return planner.centralised(shares, change)


def bin_problems(fleet: Fleet) -> Iterable[str]:
    """What `Strategy.problems` says of the keys that all bin controllers have."""
    parameters: Any = fleet.strategy_parameters
    if parameters.dispatch == "addressed" and parameters.measured_share < 1:
        yield 'dispatch = "addressed" needs the bin of every device; set measured_share = 1, or broadcast'


class Census(NamedTuple):
    """Whole watts, of the meters that are heard."""

    expected_w: int  # power in the next step if nothing is commanded
    installed_w: int
    counted_w: IntArray  # installed power by state, of the meters that tell theirs
    rows: Columns | None  # to be addressed: household, input, rating, and since when it is free


class BinLocal(LocalControl):
    device: census.Binned
    report_bytes = 6  # power, rating and state
    offer_bytes = 4 * (1 + len(Motion._fields))

    def __init__(self, parameters: BinParameters, device: census.Binned, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._control_ms = control_step_ms(parameters, calendar.clock.step_ms)
        self._sorter = census.Sorter(device, parameters.layout(), self._control_ms, parameters.measured_share)

    def describe(self) -> float:
        return float(self.device.rating_w.sum(dtype=float))

    def offer(self, now: Moment, period: int) -> FloatArray:
        return census.motion_sums(self.device, now, self._sorter.bins.mass > 1)

    def reports_at(self, now: Moment) -> bool:
        return ends_control_step(now, self._control_ms)

    def report(self, now: Moment, heard: BoolArray) -> Census:
        device, sums = self.device, self._sorter.count(now, heard)
        if self.parameters.dispatch == "broadcast":
            return Census(*sums, None)
        columns = device.cohort.ids, self._sorter.places, device.rating_w.astype(np.float32), device.free_at
        return Census(*sums, Columns(column[heard] for column in columns))

    def receive(self, now: Moment, content: Any, heard: BoolArray) -> None:
        device = self.device
        if isinstance(content, Columns):
            _, ours, theirs = np.intersect1d(device.cohort.ids, content[0], assume_unique=True, return_indices=True)
            device.request[ours] = content[1][theirs] * heard[ours]
        else:
            self._sorter.obey(now, content, heard)


def shares_of(counted: Census, bins: Bins) -> FloatArray:
    """The state. A sample is weighted so that as much of it runs as the measured power says."""
    shares = counted.counted_w.reshape(bins.shape) / counted.installed_w
    if counted.counted_w.sum() < counted.installed_w:
        running = min(counted.expected_w / counted.installed_w, 1.0)
        shares *= (np.array([1 - running, running]) / np.maximum(shares.sum(axis=(1, 2)), 1e-30))[:, None, None]
    return shares


def nearest_first(free: FloatArray, change: float, bins: Bins) -> FloatArray:
    """The fallback: switch those that are nearest to switching anyway. `free` and the result have a row per status."""
    status, order = int(change < 0), slice(None, None, -1 if change < 0 else 1)
    by_charge, moves = free[status].reshape(bins.mass, bins.charge).sum(axis=0), np.zeros_like(free)
    taken = np.clip(depth_for(by_charge[order], abs(change)) - np.arange(bins.charge), 0, 1)[order]
    moves[status] = free[status] * np.tile(taken, bins.mass)
    return moves


def name_devices(rows: Columns, quota_w: FloatArray) -> Columns:
    """Fill each input's quota with those that have been free the longest. What rounding leaves goes to the next."""
    order = np.lexsort((rows[0], rows[3], rows[1]))
    ids, places, rating_w = (column[order] for column in rows[:3])
    starts, wishes, owed_w = np.searchsorted(places, np.arange(len(quota_w) + 1)), np.zeros(len(ids), np.int8), 0.0
    for place in np.flatnonzero(quota_w > 1e-3):
        wish = ON if place < len(quota_w) // 2 else OFF
        reached_w = np.append(0.0, np.cumsum(rating_w[starts[place] : starts[place + 1]], dtype=float))
        taken = int(np.argmin(np.abs(reached_w - quota_w[place] - wish * owed_w)))
        wishes[starts[place] : starts[place] + taken] = wish
        owed_w += wish * (quota_w[place] - reached_w[taken])
    return Columns((ids, wishes))


class BinCentral(CentralControl):
    rebuilt = ("_planner",)

    def __init__(self, parameters: BinParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._bins, self._control_ms = parameters.layout(), control_step_ms(parameters, calendar.clock.step_ms)
        self._pacer, self._motion = Pacer(), Motion()
        self._planner: Planner | None = None

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        return reserve_of(baseline_kw, description, self.parameters.reserve_share)

    def bids(self, period: int, offer: FloatArray) -> None:
        self._motion = Motion(*(offer[1:] / offer[0]).tolist())

    def _moves(self, shares: FloatArray, change: float) -> FloatArray:
        """The share to switch now: a row for the idle devices and one for the running, and a column per cell."""
        if self._planner is None or self._planner.motion != self._motion:
            lag = (1 - min(self.calendar.clock.step_ms / self._control_ms, 1)) / 2
            self._planner = Planner(self._motion, self._bins, self._control_ms / 1000, self.parameters.aim(), lag)
        if (plan := self.parameters.solve(self._planner, shares, change)) is None:
            self.desk.record("failed_solve_count", 1)
            return nearest_first(shares[:, 0], change, self._bins)
        moves = np.maximum(plan[0].reshape(2, -1), 0)
        return moves if self._planner.aim.cost == "edges" else moves - moves.min(axis=0)  # one signed input per cell

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Any:
        if now.begins(to_ms(self.parameters.model_every)):
            self.desk.ask_offers(self.calendar.period_at(now.time_ms))
        if feedback is None or not self._pacer.admits(now, feedback):
            return None
        counted: Census = feedback.content
        shares = shares_of(counted, self._bins)
        change = (1000 * demand.target * feedback.coverage - counted.expected_w) / counted.installed_w
        free = shares[:, 0]
        self.desk.record("saturated_percent", 100 * (abs(change) > free[int(change < 0)].sum()))
        self.desk.record("free_percent", 100 * free.sum())
        moves = self._moves(shares, change).ravel()
        if counted.rows is not None:
            return name_devices(counted.rows, moves * counted.installed_w)
        probabilities = np.divide(moves, free.ravel(), out=np.zeros(len(moves)), where=free.ravel() > 0)
        return np.rint(np.minimum(probabilities, 1) * census.CERTAIN).astype(np.uint16)
