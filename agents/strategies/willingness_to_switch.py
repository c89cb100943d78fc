"""Secondary control by an auction of switchings (Koch, 2012, chapter 2).

A device bids the less for switching now, the nearer it is to switching anyway (equation 2.28):

    bid = its highest bid x time left in its present state / that state's full length

The bids go up as two curves, for starting and for stopping, and two clearing prices come down. A device whose bid is
within the price switches, and is paid its own bid. One whose thermostat would act before the next broadcast switches at
once, so that nothing else changes in between. Near empty or full, all bands shift to make room.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices.cycling import charge_of, temperature_of
from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.broadcasting import depth_for
from gridflock.agents.strategies.tracking import ranking
from gridflock.agents.strategies.tracking.ranking import UNRANKED, Threshold
from gridflock.agents.strategies.tracking.twins import BOOST, IDLE, lumped_model
from gridflock.agents.strategy import Feedback, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Period, Spread, parameter, spread, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Demand

ITEM = "switching"  # in the ledger
BINS = 1024  # of price; so many that in a small fleet the marginal one mostly holds one device
_CALM = 0.2, 0.8  # the fleet's states of charge between which bands stay
_SHIFT_LAG_STEPS = 50
_SHIFT_GRAIN = 0.005  # of a band: each change wakes every device
_WATTS, _COUNT, _DUE = range(3)  # layers of a `Curves.bids`


class WillingnessParameters(ranking.TrackingParameters):
    every: Period = parameter("36s", "Time between broadcasts; keep it under a fifth of the shortest time on or off")
    bid_eur_kw: Spread = spread(
        (0.001, 0.001), "What a device asks for switching just after it has switched", unit="EUR/kW", low=1e-9, high=100
    )
    most_shift: float = parameter(0.3, "How far bands may shift, over their width; 0 keeps them", low=0, high=1)
    price_floors: bool = parameter(
        False, "Whether devices that are about to switch set a floor for all prices, in place of switching on their own"
    )


class Curves(NamedTuple):
    """What a block bids. Devices that are due to switch count as switched."""

    expected_w: int
    bids: IntArray  # by layer, then starting or stopping, then bin of price
    stored_j: int  # against the owners' bands
    capacity_j: int


class Prices(NamedTuple):
    """The clearing prices, in bins. Of the devices in the last bin, its fraction switch."""

    start: float
    stop: float
    shift: float  # added to every state of charge, by moving the bands


@kernel
def _log_ratio(gap: float, beyond: float) -> float:
    """log(1 + gap / beyond). The series is within 1e-6 of it where it is used, and several times quicker."""
    z = gap / (2 * beyond + gap)
    square = z * z
    return math.log1p(gap / beyond) if z > 0.2 else z * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@kernel
def dwell(charge: float, goal: float, leak: float, on: bool) -> tuple[float, float]:
    """The time to the thermostat's next switching (equation 2.16), and that over the whole time in this state.

    The charge tends to `goal` at the rate `leak`. If it would never arrive, the share is that of the distance.
    """
    left, beyond = (1 - charge, goal - 1) if on else (charge, -goal)
    if beyond <= 0:
        return math.inf, left
    time = _log_ratio(left, beyond)
    return time / leak, time / _log_ratio(1.0, beyond)


@kernel
def _look(
    index: int,
    cools: bool,
    shift: FloatArray,
    steps: float,
    step_s: float,
    rows: Any,
    on: BoolArray,
    free: BoolArray,
    view: FloatArray,
) -> None:
    """`_Local._view` of a `Thermostatic`."""
    for i in range(len(on)):
        row = rows[i]
        charge = charge_of(temperature_of(row, index), row.low_c, row.high_c, cools)
        goal = charge_of(row.goal_c, row.low_c, row.high_c, cools)
        time, share = dwell(min(max(charge + shift[i], 0.0), 1.0), goal + shift[i], row.leak, on[i])
        view[0, i], view[1, i], view[2, i], view[3, i] = charge, share, time - steps, row.rating_w
        view[4, i] = (row.high_c - row.low_c) * row.rating_w * step_s / (row.leak * abs(row.drive_k))
        free[i] = row.free_at <= index


@kernel
def _bid(
    shift: FloatArray,
    view: FloatArray,
    highest: FloatArray,
    on: BoolArray,
    free: BoolArray,
    heard: BoolArray,
    power_w: FloatArray,
    places: IntArray,
    due: BoolArray,
    bid: FloatArray,
    bids: IntArray,
) -> tuple[int, float, float]:
    """Place every device by its bid, and sum up those that are heard. Bids are shares of the fleet's highest."""
    expected_w, stored_j, capacity_j = 0, 0.0, 0.0
    for i in range(len(on)):
        level, watts = view[0, i] + shift[i], int(view[3, i] + 0.5)
        listed = free[i] & (level > 0) & (level < 1)
        bid[i], due[i] = highest[i] * view[1, i], listed & (view[2, i] < 0)
        place = min(max(int(bid[i] * BINS), 0), BINS - 1) + BINS * on[i]
        places[i] = place if listed & (not due[i]) else UNRANKED
        counts = listed & heard[i] & (not due[i])
        bids[_WATTS, place] += watts * counts
        bids[_COUNT, place] += counts
        bids[_DUE, place] += due[i] & heard[i]
        switches = due[i] | (free[i] & ((on[i] & (level >= 1)) | ((not on[i]) & (level <= 0))))
        expected_w += heard[i] * (watts * (not on[i]) if switches else int(power_w[i] + 0.5))
        stored_j, capacity_j = stored_j + heard[i] * view[0, i] * view[4, i], capacity_j + heard[i] * view[4, i]
    return expected_w, stored_j, capacity_j


def shift_for(charge: float, most: float) -> float:
    """The shift that brings a fleet's state of charge back to between 0.2 and 0.8, as far as it may."""
    return min(max(min(max(charge, _CALM[0]), _CALM[1]) - charge, -most), most)


def clear(bids: IntArray, need_w: float, surplus_j: float, floors: bool) -> tuple[list[float], bool]:
    """The two prices in bins, and whether the curve falls short of the need.

    The marginal device switches if that works against the energy consumed so far beyond the target.
    """
    prices = [float(np.max(np.flatnonzero(due), initial=-1) + 1) * floors for due in bids[_DUE]]
    below_w = [int(bids[_WATTS, side, : int(prices[side])].sum()) for side in (0, 1)]
    need_w -= below_w[0] - below_w[1]
    side = int(need_w <= 0)
    curve_w, wanted_w = bids[_WATTS, side], abs(need_w) + below_w[side]
    last, part = divmod(depth_for(curve_w, wanted_w), 1)
    if part:
        count, with_marginal = int(bids[_COUNT, side, int(last)]), (surplus_j > 0) == (need_w < 0)
        part = (math.ceil if with_marginal else math.floor)(part * count) / count
    prices[side] = max(last + part, prices[side])
    return prices, bool(wanted_w > curve_w.sum())


class _Local(LocalControl):
    report_bytes = 8  # state, bid, rating, and stored energy

    def __init__(self, parameters: WillingnessParameters, device: OnOff, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        size, self._every_ms = len(device.on), to_ms(parameters.every)
        self._shift, self._heard_shift = np.zeros(size, dtype=np.float32), np.zeros(size, dtype=np.float32)
        self._ranker = ranking.Ranker(device, "willingness to switch", BINS)
        self._highest = (device.cohort.uniform("bid", parameters.bid_eur_kw) / parameters.bid_eur_kw[1]).astype("f4")
        self._bid, self._owed_eur = np.zeros(size, dtype=np.float32), np.zeros(size)
        self._due, self._ran = np.zeros(size, dtype=bool), device.on.copy()
        self._asked: tuple[int, IntArray, BoolArray, FloatArray] | None = None  # when, who, for which mode, at what pay

    def describe(self) -> float:
        return float(self.device.rating_w.sum(dtype=float))

    def reports_at(self, now: Moment) -> bool:
        return now.begins(self._every_ms)

    def _view(self, now: Moment) -> tuple[FloatArray, BoolArray]:
        """Rows of charge, share of dwell left, spare time at the next broadcast, rating and store; who is free."""
        device, step_ms = self.device, self.device.cohort.step_ms
        ahead_ms = (-now.elapsed_ms % self._every_ms // now.step_ms + 1) * now.step_ms  # until the next report
        ahead_ms -= step_ms  # a thermostat that is met in the last step acts with the next broadcast
        if isinstance(device, Thermostatic):
            view, free = np.empty((5, len(device.on)), dtype=np.float32), np.empty(len(device.on), dtype=bool)
            timing = ahead_ms / step_ms, step_ms / 1000
            _look(device.index, device.cools, self._shift, *timing, device.rows, device.on, free, view)
            return view, free
        charge, model = device.charge(), lumped_model(device, now)
        left = np.where(device.on, 1 - self._shift - charge, charge + self._shift)
        speed = np.where(device.on, model[IDLE] + model[BOOST], -model[IDLE])
        rows = charge, left, left - speed * ahead_ms / 1000, device.rating_w, device.store_j()
        return np.array(rows, dtype=np.float32), device.free(now)

    def report(self, now: Moment, heard: BoolArray) -> Curves:
        device, bids = self.device, np.zeros((3, 2 * BINS), dtype=np.int64)
        if not np.array_equal(self._shift, self._heard_shift):  # only now, so that the bids allow for it
            self._shift[:] = self._heard_shift
            device.shift_c[:] = (device.high_c - device.low_c) * (self._shift if device.cools else -self._shift)
        view, free = self._view(ranking.following(now))
        self._ran[:] = device.on
        state = self._highest, device.on, free, heard, device.power_w
        expected_w, *energy_j = _bid(self._shift, view, *state, self._ranker.places, self._due, self._bid, bids)
        return Curves(expected_w, bids.reshape(3, 2, BINS), *map(round, energy_j))

    def receive(self, now: Moment, content: Prices, heard: BoolArray) -> None:
        device = self.device
        self._heard_shift[heard] = content.shift
        for wish, price in ((ON, content.start), (OFF, content.stop)):
            if price:
                self._ranker.obey(now, Threshold(wish, price), heard)
        due = np.flatnonzero(self._due & heard)
        device.request[due] = np.where(self._ran[due], OFF, ON)
        asked = np.flatnonzero(device.request != 0)
        asked = asked[device.on[asked] == self._ran[asked]]  # the others have switched since they bid
        eur = self._bid[asked] * device.rating_w[asked].astype(float) * self.parameters.bid_eur_kw[1] / 1000
        self._settle()
        self._asked = now.time_ms, asked, ~self._ran[asked], eur

    def _settle(self) -> None:
        """Book the bids of the devices that did switch."""
        if self._asked is not None:
            (_, asked, modes, eur), self._asked = self._asked, None
            self._owed_eur[asked] += eur * (self.device.on[asked] == modes)

    def control(self, now: Moment, mains: Mains) -> None:
        if self._asked is not None and now.time_ms > self._asked[0]:
            self._settle()

    def close(self, now: Moment, period: int) -> None:
        self._settle()
        if self._owed_eur.any():
            self.panel.reward(ITEM, self._owed_eur)
            self.panel.add("paid_eur", self._owed_eur.sum())
            self._owed_eur = np.zeros(len(self._owed_eur))


class _Central(ranking.Follower):
    def __init__(self, parameters: WillingnessParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._surplus_j = self._shift = 0.0

    def answer(self, now: Moment, demand: Demand, feedback: Feedback) -> tuple[Prices, bool]:
        parameters, curves = self.parameters, feedback.content
        need_w = 1000 * demand.target * feedback.coverage - curves.expected_w
        prices, saturated = clear(curves.bids, need_w, self._surplus_j, parameters.price_floors)
        accepted_w = np.sum(curves.bids[_WATTS] * np.clip(np.c_[prices] - np.arange(BINS), 0, 1), axis=1)
        if not saturated:  # rounding cannot make up for that
            self._surplus_j += float(accepted_w[0] - accepted_w[1] - need_w) * parameters.every.total_seconds()
        wanted = shift_for(curves.stored_j / max(curves.capacity_j, 1), parameters.most_shift)
        self._shift += (wanted - self._shift) / _SHIFT_LAG_STEPS
        shift = round(self._shift / _SHIFT_GRAIN) * _SHIFT_GRAIN
        for name, price in zip(("start", "stop"), prices, strict=True):
            self.desk.record(f"{name}_price_eur_kw", price / BINS * parameters.bid_eur_kw[1])
        self.desk.record("band_shift", shift)
        return Prices(prices[0], prices[1], shift), saturated


@register
class WillingnessToSwitch(Strategy):
    """A fleet follows the TSO's signal through an auction, in which each device bids for switching early."""

    name = "willingness-to-switch"
    suits = (OnOff,)
    products = ranking.PRODUCTS
    Parameters = WillingnessParameters
    Local = _Local
    Central = _Central
