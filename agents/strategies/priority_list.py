"""Secondary control by a priority list (Vrettos, 2016, section 6.3, strategy C2), merged as a histogram.

Devices are ranked by state of charge. To consume more, the emptiest idle ones start; to consume less, the fullest
running ones stop; a device outside its band obeys its thermostat. The ranking goes up as power per bin of charge and
comes down as one threshold. In the bin at the threshold each device switches with the probability that meets the need.
"""

from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices.cycling import charge_of, temperature_of
from gridflock.agents.devices.on_off import OFF, ON
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.registry import register
from gridflock.agents.strategies.broadcasting import depth_for
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Parameters, Period, parameter, to_ms
from gridflock.engine.streams import bits_below, bits_of, step_key
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import AFRR, Demand, Product

BINS = 256
_UNRANKED = -1


class PriorityListParameters(Parameters):
    every: Period = parameter("10s", "How often the meters report and are commanded")
    reserve_share: float = parameter(0.5, "Reserve on offer over the period's lowest baseline", low=0, high=1)


class Ranking(NamedTuple):
    """Whole watts."""

    expected_w: int  # power in the next step if nothing is commanded
    switchable_w: IntArray  # row 0: idle devices, emptiest first; row 1: running devices, fullest first


class Threshold(NamedTuple):
    """Devices whose place on the list is before `depth` switch, and the fractional part of those at it."""

    wish: int  # ON or OFF
    depth: float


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
    """Give every device its place on the lists, and return the power to expect from those heard."""
    expected_w = 0
    for i in range(len(on)):
        row = rows[i]
        charge, free = charge_of(temperature_of(row, index), row.low_c, row.high_c, cools), row.free_at <= index
        places[i] = _UNRANKED
        if free and 0 < charge < 1:
            places[i] = min(int((1 - charge if on[i] else charge) * BINS), BINS - 1) + BINS * on[i]
            switchable_w[places[i]] += int(row.rating_w + 0.5) * heard[i]
        if heard[i] and not (free and charge >= 1):
            expected_w += int((row.rating_w if free and charge <= 0 else power_w[i]) + 0.5)
    return expected_w


@kernel
def _obey(
    index: int, wish: int, depth: float, key: int, ids: IntArray, places: IntArray, heard: BoolArray, request: IntArray
) -> None:
    first = np.int16(0 if wish == ON else BINS)
    last = np.int16(first + int(depth))
    shared, bound = step_key(key, index), bits_below(depth % 1)
    for i in range(len(ids)):
        listed = (places[i] >= first) & ((places[i] < last) | ((places[i] == last) & (bits_of(shared, ids[i]) < bound)))
        request[i] = np.int8(wish) if listed & heard[i] else np.int8(0)


class _Local(LocalControl):
    device: Thermostatic
    report_bytes = 4  # state, bin and rating

    def __init__(self, parameters: PriorityListParameters, device: Thermostatic, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._every_ms = to_ms(parameters.every)
        self._key = device.cohort.stream.of("priority list").key
        self._places = np.full(len(device.on), _UNRANKED, dtype=np.int16)

    def describe(self) -> float:
        return float(self.device.rating_w.sum(dtype=float))

    def reports_at(self, now: Moment) -> bool:
        return now.begins(self._every_ms)

    def report(self, now: Moment, heard: BoolArray) -> Ranking:
        device = self.device
        switchable_w = np.zeros(2 * BINS, dtype=np.int64)
        state = device.index, device.cools, device.rows, device.on, device.power_w
        expected_w = _place(*state, heard, self._places, switchable_w)
        return Ranking(expected_w, switchable_w.reshape(2, BINS))

    def receive(self, now: Moment, content: Threshold, heard: BoolArray) -> None:
        device = self.device
        _obey(now.index, *content, self._key, device.cohort.ids, self._places, heard, device.request)


class _Central(CentralControl):
    def __init__(self, parameters: PriorityListParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._settled_ms = 0

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        limit_kw = np.maximum(np.minimum(baseline_kw.min(axis=1), description / 1000 - baseline_kw.max(axis=1)), 0)
        return Capacity(self.parameters.reserve_share * baseline_kw.min(axis=1), limit_kw)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Threshold | None:
        # Acting on a report that predates the last command's arrival would correct the same error twice.
        if feedback is None or feedback.measured_ms <= self._settled_ms:
            return None
        self._settled_ms = now.time_ms + (now.time_ms - feedback.measured_ms)  # down takes as long as up did
        ranking: Ranking = feedback.content
        need_w = 1000 * demand.target * feedback.coverage - ranking.expected_w
        return Threshold(ON if need_w > 0 else OFF, depth_for(ranking.switchable_w[int(need_w <= 0)], abs(need_w)))


@register
class PriorityList(Strategy):
    """A fleet follows the TSO's signal by switching the devices that are nearest to switching anyway."""

    name = "priority-list"
    suits = (Thermostatic,)
    products = (AFRR, *(product for product in Product if product is not AFRR))
    Parameters = PriorityListParameters
    Local = _Local
    Central = _Central
