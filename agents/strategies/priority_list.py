"""Secondary control by a priority list (Vrettos, 2016, sections 6.4.2 and 6.4.3, strategies C2 and C3).

To consume more, the emptiest idle devices start; to consume less, the fullest running ones stop. By default the ranking
goes up as power per bin and comes down as one threshold, and in the bin at the threshold each device switches with the
probability that meets the need. It can also go up as a row per device, and come down as a command to each.
"""

from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.devices.stratified_water_heater import StratifiedWaterHeater
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.tracking import ranking, twins
from gridflock.agents.strategies.tracking.limits import Keeper, LimitParameters, narrowed, readings
from gridflock.agents.strategy import Feedback, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.messages import Columns
from gridflock.engine.parameters import parameter, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Demand

_REPORT_BYTES = {"binned": 4, "exact": 8, "estimated": 1}
_WIDEST_BAND_K = 30.0  # taken for a device that declares no `band_k`


class PriorityListParameters(LimitParameters):
    rank_by: Literal["charge", "sensor", "outlet"] = parameter(
        "charge",
        "The state of charge; or the kelvin that a device can move before it reaches a limit, at its thermostat's "
        "sensor or at a layered tank's outlet",
    )
    states: Literal["binned", "exact", "estimated"] = parameter(
        "binned",
        "Meters report a bin and get one threshold; report their rank and are addressed one by one; or report only "
        "their mode and crossings of the band, from which the VPP estimates their charge",
    )

    @model_validator(mode="after")
    def _can_be_estimated(self) -> Self:
        if self.states == "estimated" and (self.rank_by, self.limits) != ("charge", "thermostat"):
            raise ValueError('states = "estimated" goes only with rank_by = "charge" and limits = "thermostat"')
        return self


class _Local(LocalControl):
    parameters: PriorityListParameters

    def __init__(self, parameters: PriorityListParameters, device: OnOff, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self.report_bytes = _REPORT_BYTES[parameters.states]
        self._every_ms, self._started = to_ms(parameters.every), False
        self._ranker, self._keeper = ranking.Ranker(device, "priority list"), Keeper(parameters, device)
        self._estimated = parameters.states == "estimated"
        plain = (parameters.rank_by, parameters.states) == ("charge", "binned") and parameters.limits != "charge"
        self._plain = plain and not isinstance(device, StratifiedWaterHeater)
        if self._estimated:
            self._zone = self._zones()
            self._crossed = np.zeros_like(self._zone)

    def describe(self) -> twins.Description:
        return twins.describe(self.device, self._estimated and not self._started)

    def _zones(self) -> IntArray:
        """-1 below the band, 0 in it and 1 above it."""
        level = self.device.charge()
        return (level >= 1).astype(np.int8) - (level <= 0)

    def _note_crossings(self) -> None:
        before, self._zone = self._zone, self._zones()
        self._crossed = np.where(before == self._zone, self._crossed, np.where(self._zone, self._zone, before))

    def control(self, now: Moment, mains: Mains) -> None:
        self._started = True
        self._keeper.keep(now)
        if self._estimated:
            self._note_crossings()

    def reports_at(self, now: Moment) -> bool:
        return now.begins(self._every_ms)

    def _positions(self, charge: FloatArray) -> FloatArray:
        """Equation 6.22."""
        device = self.device
        if self.parameters.rank_by == "charge":
            return ranking.position_by(charge, device.on)
        at_outlet = self.parameters.rank_by == "outlet" and isinstance(device, StratifiedWaterHeater)
        read_c = device.outlet_c if at_outlet else device.temperature_c
        room_k = np.where(device.on == device.cools, device.high_c - read_c, read_c - device.low_c)
        return 1 - room_k / getattr(device.parameters, "band_k", [_WIDEST_BAND_K])[-1]

    def report(self, now: Moment, heard: BoolArray) -> ranking.Ranking | Columns:
        if self._plain:
            return self._ranker.rank(now, heard)
        device, (level, charge) = self.device, readings(self.device)
        level, free = narrowed(level, charge, self.parameters.band), device.free(ranking.following(now))
        if self.parameters.states == "binned":
            return self._ranker.rank_by(self._positions(charge), level, free, heard)
        columns = [device.cohort.ids, device.on, ranking.will_run(device.on, free, level), ranking.movable(free, level)]
        if self._estimated:
            self._note_crossings()
            columns.append(self._crossed)
            self._crossed = np.zeros_like(self._zone)
        else:
            columns += [self._positions(charge).astype(np.float32), device.rating_w.astype(np.float32)]
        return Columns([column[heard] for column in columns])

    def receive(self, now: Moment, content: Any, heard: BoolArray) -> None:
        if isinstance(content, ranking.Threshold):
            self._ranker.obey(now, content, heard)
        else:
            (ids, wishes), own = content, self.device.cohort.ids
            places = np.minimum(np.searchsorted(own, ids), len(own) - 1)
            ours = (own[places] == ids) & heard[places]
            self.device.request[places[ours]] = wishes[ours]


class _Central(ranking.Follower):
    def __init__(self, parameters: PriorityListParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._twins: twins.Twins | None = None
        self._until_ms = calendar.clock.start_ms

    def schedule(self, day: int, description: twins.Description) -> None:
        if self._twins is None and description.packet is not None:
            self._twins = twins.twins_of(description)

    def installed_w(self, description: twins.Description) -> float:
        return description.installed_w

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Any:
        if feedback is not None and self._twins is not None:
            feedback = feedback._replace(content=self._estimate(self._twins, feedback))
        return super().command(now, demand, feedback)

    def _estimate(self, models: twins.Twins, feedback: Feedback) -> Columns:
        """Run the models up to a report, and give it the positions and ratings that it lacks."""
        ids, on, runs, movable, crossed = feedback.content
        places = np.searchsorted(models.ids, ids)
        models.on[places] = on
        models.run(self.calendar.clock.moment(self._until_ms, feedback.measured_ms - self._until_ms))
        self._until_ms = feedback.measured_ms
        models.cross(places[crossed > 0], upper=True)
        models.cross(places[crossed < 0], upper=False)
        position = ranking.position_by(models.readings()[1][places], on)
        return Columns((ids, on, runs, movable, position, models.rating_w[places]))

    def answer(self, now: Moment, demand: Demand, feedback: Feedback) -> tuple[Any, bool]:
        target_w = 1000 * demand.target * feedback.coverage
        if isinstance(feedback.content, ranking.Ranking):
            return ranking.threshold_for(feedback.content, target_w)
        ids, on, runs, movable, position, rating_w = feedback.content
        need_w = target_w - rating_w[runs].sum(dtype=float)
        listed = np.flatnonzero(movable & (on == (need_w <= 0)))
        chosen = listed[ranking.nearest_prefix(position[listed], rating_w[listed], abs(need_w))]
        wishes = np.full(len(chosen), ON if need_w > 0 else OFF, dtype=np.int8)
        return Columns((ids[chosen], wishes)), bool(abs(need_w) > rating_w[listed].sum(dtype=float))


@register
class PriorityList(Strategy):
    """A fleet follows the TSO's signal by switching the devices that are nearest to switching anyway."""

    name = "priority-list"
    suits = (OnOff,)
    products = ranking.PRODUCTS
    Parameters = PriorityListParameters
    Local = _Local
    Central = _Central
