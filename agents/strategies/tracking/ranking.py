"""Who may switch, and who goes first (Vrettos, 2016, section 6.4.2): what strategies for on/off loads share.

A locked device stays as it is. A free one outside its band obeys its thermostat. The rest are on one of two lists: the
idle ones, which can start, and the running ones, which can stop. A *position* on a list runs from 0, for the first to
switch, to 1. The lists go up as power per bin of position, and the answer comes down as one threshold.
"""

from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices.cycling import charge_of, temperature_of
from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.strategies.broadcasting import depth_for
from gridflock.agents.strategy import Capacity, CentralControl, Feedback
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Parameters, Period, parameter
from gridflock.engine.streams import bits_below, bits_of, step_key
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import AFRR, Demand, Product

BINS = 256
UNRANKED = -1
PRODUCTS = (AFRR, *(product for product in Product if product is not AFRR))  # a fleet that follows a target sells any


class TrackingParameters(Parameters):
    every: Period = parameter("10s", "Time between commands")
    reserve_share: float = parameter(0.5, "Reserve on offer over the period's lowest baseline", low=0, high=1)


class Ranking(NamedTuple):
    """Whole watts."""

    expected_w: int  # power in the next step if nothing is commanded
    switchable_w: IntArray  # row 0: idle devices, row 1: running devices; a column per bin of position


class Threshold(NamedTuple):
    """Devices whose place on the list is before `depth` switch, and the fractional part of those at it."""

    wish: int  # ON or OFF
    depth: float


def following(now: Moment) -> Moment:
    """The step after this one, which is what a report looks ahead to."""
    return Moment(now.time_ms + now.step_ms, now.step_ms, now.elapsed_ms + now.step_ms, now.local_ms + now.step_ms)


def will_run(on: BoolArray, free: BoolArray, charge: FloatArray) -> BoolArray:
    """Which devices run in the next step if nothing is commanded. `charge` is 0 and 1 at the thermostat's limits."""
    return (on & ~(free & (charge >= 1))) | (free & (charge <= 0))


def movable(free: BoolArray, charge: FloatArray) -> BoolArray:
    """Which devices obey a request in the next step."""
    return free & (charge > 0) & (charge < 1)


def position_by(charge: FloatArray, on: BoolArray) -> FloatArray:
    """The emptiest idle devices start first, and the fullest running ones stop first."""
    return np.where(on, 1 - charge, charge)


def nearest_prefix(position: FloatArray, rating_w: FloatArray, need_w: float) -> IntArray:
    """The first entries of a list, in order, whose ratings add up nearest to a need (equations 6.18 and 6.19)."""
    order = np.argsort(position, kind="stable")
    reached_w = np.append(0.0, np.cumsum(rating_w[order], dtype=float))
    return order[: int(np.argmin(np.abs(reached_w - need_w)))]


def threshold_for(ranking: Ranking, target_w: float) -> tuple[Threshold, bool]:
    """The threshold that meets a target, and whether the list is too short for it."""
    need_w = target_w - ranking.expected_w
    listed_w = ranking.switchable_w[int(need_w <= 0)]
    return Threshold(ON if need_w > 0 else OFF, depth_for(listed_w, abs(need_w))), bool(abs(need_w) > listed_w.sum())


def reserve_of(baseline_kw: FloatArray, installed_w: float, share: float) -> Capacity:
    """A share of each period's lowest baseline, and at most the room to all off and to all on."""
    lowest_kw = baseline_kw.min(axis=1)
    limit_kw = np.maximum(np.minimum(lowest_kw, installed_w / 1000 - baseline_kw.max(axis=1)), 0)
    return Capacity(share * lowest_kw, limit_kw)


class Pacer:
    """Acting on a report that predates the last command's arrival would correct the same error twice."""

    def __init__(self) -> None:
        self._settled_ms = -(2**62)

    def admits(self, now: Moment, feedback: Feedback) -> bool:
        """Whether to act on this report. If so, a command is taken to leave now."""
        if feedback.measured_ms <= self._settled_ms:
            return False
        self._settled_ms = now.time_ms + (now.time_ms - feedback.measured_ms)  # down takes as long as up did
        return True


class Follower(CentralControl):
    """The central half of a strategy that answers each fresh report with one command."""

    def __init__(self, parameters: TrackingParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._pacer = Pacer()

    def installed_w(self, description: Any) -> float:
        """The sum of all ratings, from the meters' description."""
        return description

    def answer(self, now: Moment, demand: Demand, feedback: Feedback) -> tuple[Any, bool]:
        """The command, and whether the target is out of reach."""
        raise NotImplementedError

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        return reserve_of(baseline_kw, self.installed_w(description), self.parameters.reserve_share)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Any:
        if feedback is None or not self._pacer.admits(now, feedback):
            return None
        content, saturated = self.answer(now, demand, feedback)
        self.desk.record("saturated_percent", 100 * saturated)
        return content


@kernel
def _place(
    index: int,
    cools: bool,
    rows: Any,
    on: BoolArray,
    power_w: FloatArray,
    heard: BoolArray,
    places: IntArray,
    switchable_w: IntArray,
) -> int:
    """`Ranker.rank_by` in one pass over the rows of a `Thermostatic`. Returns the power to expect."""
    expected_w, bins = 0, len(switchable_w) // 2
    for i in range(len(on)):
        row = rows[i]
        charge, free = charge_of(temperature_of(row, index), row.low_c, row.high_c, cools), row.free_at <= index
        places[i] = UNRANKED
        if free and 0 < charge < 1:
            places[i] = min(int((1 - charge if on[i] else charge) * bins), bins - 1) + bins * on[i]
            switchable_w[places[i]] += int(row.rating_w + 0.5) * heard[i]
        if heard[i] and not (free and charge >= 1):
            expected_w += int((row.rating_w if free and charge <= 0 else power_w[i]) + 0.5)
    return expected_w


@kernel
def _obey(
    index: int,
    wish: int,
    begin: int,
    depth: float,
    key: int,
    ids: IntArray,
    places: IntArray,
    heard: BoolArray,
    request: IntArray,
) -> None:
    first, last = np.int16(begin), np.int16(begin + int(depth))
    shared, bound = step_key(key, index), bits_below(depth % 1)
    for i in range(len(ids)):
        listed = (places[i] >= first) & ((places[i] < last) | ((places[i] == last) & (bits_of(shared, ids[i]) < bound)))
        before = request[i]
        request[i] = np.int8(wish) if listed & heard[i] else before


class Ranker:
    """The two lists in one block of meters. `places` holds each device's bin, plus `bins` if it runs, or UNRANKED."""

    def __init__(self, device: OnOff, purpose: str, bins: int = BINS) -> None:
        self.device, self.bins = device, bins
        self.places = np.full(len(device.on), UNRANKED, dtype=np.int16)
        self._key = device.cohort.stream.of(purpose).key

    def rank(self, now: Moment, heard: BoolArray) -> Ranking:
        """Rank by state of charge at the end of the tick `now`. The sums are over the devices that are heard."""
        device = self.device
        if not isinstance(device, Thermostatic):
            charge = device.charge()
            return self.rank_by(position_by(charge, device.on), charge, device.free(following(now)), heard)
        switchable_w = np.zeros(2 * self.bins, dtype=np.int64)
        state = device.index, device.cools, device.rows, device.on, device.power_w
        return Ranking(_place(*state, heard, self.places, switchable_w), switchable_w.reshape(2, self.bins))

    def rank_by(self, position: FloatArray, charge: FloatArray, free: BoolArray, heard: BoolArray) -> Ranking:
        """Rank by any position. A device is on a list if it is free and its `charge` is between 0 and 1."""
        device, bins, listed = self.device, self.bins, movable(free, charge)
        places = np.minimum(np.maximum(position * bins, 0), bins - 1).astype(np.int16) + np.int16(bins) * device.on
        self.places[:] = np.where(listed, places, UNRANKED)
        rating_w = np.rint(device.rating_w)
        switchable_w = np.bincount(places, rating_w * (listed & heard), 2 * bins).astype(np.int64)
        expected_w = np.rint(expected_power_w(device, free, charge))[heard].sum(dtype=float)
        return Ranking(int(expected_w), switchable_w.reshape(2, bins))

    def obey(self, now: Moment, threshold: Threshold, heard: BoolArray) -> None:
        """Request of the devices that heard a threshold what it asks. Other requests stand."""
        device, (wish, depth) = self.device, threshold
        begin = self.bins * (wish != ON)
        _obey(now.index, wish, begin, float(depth), self._key, device.cohort.ids, self.places, heard, device.request)


def expected_power_w(device: OnOff, free: BoolArray, charge: FloatArray) -> FloatArray:
    """Each device's power in the next step if nothing is commanded."""
    return np.where(device.on, device.power_w, device.rating_w) * will_run(device.on, free, charge)
