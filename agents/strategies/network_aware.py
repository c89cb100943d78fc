"""Scheduling and secondary control within a network's voltage and loading limits (Vrettos, 2016, chapter 7).

Each grid agent schedules and dispatches all the fleets in its area together, as only it knows the network. The meters
tell it what their devices can do, and the VPP shares the TSO's signal among the grid agents.
"""

from typing import Any, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.devices.on_off import OFF, ON
from gridflock.agents.devices.pv import Pv
from gridflock.agents.devices.steerable import Steerable
from gridflock.agents.devices.water_heater import WaterHeater
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.network.flexibility import Gauge, control_ms, horizon_ms, room_of
from gridflock.agents.strategies.network.splitting import climb
from gridflock.agents.strategies.network.steering import Offer, Steering, stale_ms
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.messages import Columns
from gridflock.engine.parameters import Parameters, Period, parameter
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import AFRR, Demand


class NetworkAwareParameters(Parameters):
    every: Period = parameter("10s", "Time between dispatches; it is rounded up to whole steps of the device")
    reserve_share: float | None = parameter(
        None,
        "Reserve over the scheduled power plus what batteries can give; left out, 0.4 for water heaters and else 0",
        low=0,
        high=1,
    )
    least_reserve_share: float = parameter(
        0.02, "Reserve to be offered in every hour, if any is, over the installed power", low=0, high=0.5
    )
    lowest_charge: float = parameter(
        0.2, "A schedule keeps water heaters, and any fleet with reserve, above this state of charge", low=0, high=1
    )
    highest_charge: float = parameter(0.8, "And below this one, also if all reserve is called on", low=0, high=1)
    hysteresis_charge: float = parameter(
        0.1, "By how much emptier an idle heater must be to take a running one's place", low=0, high=1
    )
    margin_pu: float = parameter(
        0.001, "Kept before each voltage limit; of all fleets' margins the widest holds", unit="pu", low=0, high=0.1
    )
    margin_percent: float = parameter(1.0, "Kept before each loading limit, in points", unit="%", low=0, high=50)
    margin_deviations: float = parameter(
        3.0, "Added to each margin: standard deviations of the error with which its value is foreseen", low=0, high=10
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lowest_charge >= self.highest_charge:
            raise ValueError("lowest_charge must be below highest_charge")
        return self


class _Local(LocalControl):
    parameters: NetworkAwareParameters
    report_bytes = 24

    def __init__(self, parameters: NetworkAwareParameters, device: Any, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._tick_ms = calendar.clock.step_ms
        self._every_ms = control_ms(parameters, type(device), self._tick_ms)
        self._gauge = Gauge(device, self._every_ms, parameters.hysteresis_charge)
        self._buses = device.cohort.sockets.buses(device.cohort.ids).astype(np.int32)
        self._edges_ms: IntArray = np.zeros(0, dtype=np.int64)  # of the plan that is being asked for
        # A report has the mean power in its control step's first tick, which is when a power flow is measured.
        self._drawn_w, self._counted = np.zeros(len(self._buses)), 0.0
        self._wishes, self._wishes_until_ms = np.zeros(len(self._buses), dtype=np.int8), 0

    def plan(self, now: Moment, day: int) -> None:
        self._edges_ms = horizon_ms(self.calendar, now, day)

    def describe(self) -> tuple[Columns, Columns]:
        charges, start_ms = (self.parameters.lowest_charge, self.parameters.highest_charge), int(self._edges_ms[0])
        buses, places = np.unique(self._buses, return_inverse=True)
        room = room_of(self.device, self._edges_ms, charges).summed(places, len(buses))
        return Columns((buses, *room)), self._rows(start_ms, self.device.power_w, slice(None))

    def _rows(self, time_ms: int, drawn_w: FloatArray, heard: BoolArray | slice) -> Columns:
        values = (column.astype(np.float32) for column in (drawn_w / 1000, *self._gauge.range(time_ms)))
        return Columns([column[heard] for column in (self.device.cohort.ids, self._buses, *values)])

    def receive(self, now: Moment, content: Any, heard: BoolArray) -> None:
        device, (ids, orders) = self.device, content
        orders = orders[np.searchsorted(ids, device.cohort.ids)]
        if isinstance(device, WaterHeater):
            self._wishes *= now.time_ms < self._wishes_until_ms
            self._wishes[heard], self._wishes_until_ms = np.where(orders, ON, OFF)[heard], now.time_ms + now.step_ms
        elif isinstance(device, Pv):
            device.limit_w[heard] = np.where(np.isnan(orders), np.inf, -orders)[heard]
        else:
            device.order_w[heard] = orders[heard]

    def control(self, now: Moment, mains: Mains) -> None:
        if now.time_ms < self._wishes_until_ms:
            self.device.request = self._wishes
        into_ms = now.elapsed_ms % self._every_ms
        if not into_ms:
            self._drawn_w[:] = 0
        elif self._counted:
            self._drawn_w += self._counted * self.device.power_w
        self._counted = min(now.step_ms / self._tick_ms, 1.0) * (into_ms < self._tick_ms)

    def reports_at(self, now: Moment) -> bool:
        return (now.elapsed_ms + now.step_ms) % self._every_ms == 0

    def report(self, now: Moment, heard: BoolArray) -> Columns:
        return self._rows(now.time_ms + now.step_ms, self._drawn_w + self._counted * self.device.power_w, heard)


def share_among_areas(leeway: FloatArray, distance_kw: float) -> FloatArray:
    """Each grid agent's distance from its schedule, from a row of `leeway` each.

    They share in proportion to what their networks bear, and beyond that to what their devices can do.
    """
    least, safe_least, safe_most, most = leeway.T
    levels = least, safe_least, np.clip(0, safe_least, safe_most), safe_most, most
    shares_kw = climb(levels, np.zeros(len(least), dtype=np.int64), np.array([distance_kw]))
    return shares_kw + (distance_kw - shares_kw.sum()) / len(shares_kw)


class _Central(CentralControl):
    def __init__(self, parameters: NetworkAwareParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._areas: dict[int, tuple[int, list[float]]] = {}  # by grid agent: when it was last heard, and its leeway

    def _enter(self, time_ms: int, leeway: Columns) -> None:
        for number, *row in zip(*(column.tolist() for column in leeway), strict=True):
            self._areas[number] = time_ms, row

    def capacity(self, baseline_kw: FloatArray, description: Offer) -> Capacity:
        if not self._areas:
            self._enter(self.calendar.clock.start_ms, description.leeway)
        return Capacity(description.reserve_kw, description.reserve_kw)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Any:
        if feedback is not None:
            self._enter(feedback.measured_ms, feedback.content)
        every_ms = control_ms(self.parameters, self.fleet.device, now.step_ms)
        if not now.begins(every_ms):
            return None
        if not (self._areas and (demand.reserve or demand.ordered)):
            return Columns((np.zeros(0, dtype=np.int64), np.zeros(0)))  # nothing is owed
        since_ms = max(time_ms for time_ms, _ in self._areas.values()) - stale_ms(every_ms)
        heard = {number: row for number, (time_ms, row) in self._areas.items() if time_ms >= since_ms}
        leeway, distance_kw = np.array(list(heard.values())), demand.target - demand.baseline
        self.desk.record("saturated_percent", 100 * (not leeway[:, 0].sum() <= distance_kw <= leeway[:, 3].sum()))
        return Columns((np.array(list(heard)), share_among_areas(leeway, distance_kw)))


@register
class NetworkAware(Strategy):
    """Grid agents schedule and steer all their fleets together within the network's limits, and curtail PV last."""

    name = "network-aware"
    suits = (WaterHeater, Pv, Steerable)
    products = (AFRR,)
    Parameters = NetworkAwareParameters
    Local = _Local
    Central = _Central
    Area = Steering
