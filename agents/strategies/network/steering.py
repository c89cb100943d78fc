"""The grid agent's part of `network-aware`: it schedules its area a day ahead, and dispatches it in real time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.area_control import AreaControl
from gridflock.agents.devices.pv import Pv
from gridflock.agents.devices.water_heater import WaterHeater
from gridflock.agents.network_view import NetworkView
from gridflock.agents.protocol import Forecast, PlanRequest, Report
from gridflock.agents.strategies.network import scheduling, splitting
from gridflock.agents.strategies.network.confirming import Load, excess_of
from gridflock.agents.strategies.network.flexibility import Range, Room, control_ms, horizon_ms
from gridflock.agents.strategies.network.watching import Margins, OtherLoad, worst_limit
from gridflock.agents.strategy import Fleet
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Moment, to_datetime
from gridflock.engine.messages import Columns
from gridflock.markets.calendar import Calendar

_HEATERS_RESERVE_SHARE = 0.4
_CATCH_UP_H = 1.0  # in which a zone makes up for its distance from the schedule
_FORGET_H = 12.0  # a distance that lasts is an error of the forecast
_MARGINS = ("margin_pu", "margin_percent", "margin_deviations")
_COUNTS = ("infeasible_dispatch_count", "unforeseen_breach_count", "infeasible_hour_count")


def stale_ms(every_ms: int) -> int:
    """After how long a silence what was last heard no longer counts."""
    return 3 * every_ms + MINUTE_MS


class Offer(NamedTuple):
    """What a grid agent adds to a fleet's plan."""

    reserve_kw: FloatArray  # in each period
    leeway: Columns


class _Hour(NamedTuple):
    """Of a schedule; an entry per zone."""

    power_kw: FloatArray
    first_kwh: FloatArray
    last_kwh: FloatArray


class _Steered:
    """One fleet's devices in the area, as last heard of."""

    def __init__(self, fleet: Fleet, rows: Columns, zones: IntArray, calendar: Calendar, connected: bool) -> None:
        self.fleet, self._calendar = fleet, calendar
        self.every_ms = control_ms(fleet.strategy_parameters, fleet.device, calendar.clock.step_ms)
        self.switches, self.generates = issubclass(fleet.device, WaterHeater), issubclass(fleet.device, Pv)
        self.ids, self.buses = np.sort(rows[0]), rows[1][np.argsort(rows[0])].astype(np.int64) * connected
        self.zones, self._zones = zones[self.buses], int(zones.max()) + 1
        self._rows, self._heard_ms = np.zeros((len(rows) - 2, len(self.ids))), np.zeros(len(self.ids), dtype=np.int64)
        self.take(rows, calendar.clock.start_ms)
        self.ordered_kw = self.drawn_kw.copy()
        self.hours: dict[int, _Hour] = {}  # counted from the calendar's origin
        self.days: dict[int, tuple[IntArray, FloatArray]] = {}  # the plan by the minute, and the reserve by the period
        self.capacity_kwh: FloatArray = np.zeros(self._zones)
        self._owed_kwh: FloatArray = np.zeros(self._zones)
        self.call: tuple[int, float] | None = None  # when the VPP last asked for a distance from the schedule, and what

    @property
    def drawn_kw(self) -> FloatArray:
        return self._rows[0]

    def take(self, rows: Columns, time_ms: int) -> None:
        places = np.searchsorted(self.ids, rows[0])
        fresh = self._heard_ms[places] <= time_ms
        self._rows[:, places[fresh]], self._heard_ms[places[fresh]] = np.array(rows[2:])[:, fresh], time_ms

    def hour_of(self, time_ms: Any) -> Any:
        return (time_ms - self._calendar.origin_ms) // HOUR_MS

    def planned(self, time_ms: int) -> tuple[FloatArray, FloatArray]:
        """Each zone's scheduled power, and what it is to have stored."""
        power_kw, first_kwh, last_kwh = self.hours[self.hour_of(time_ms)]
        return power_kw, first_kwh + (last_kwh - first_kwh) * ((time_ms - self._calendar.origin_ms) / HOUR_MS % 1)

    def party(self, time_ms: int) -> splitting.Party:
        """A device that has fallen silent is taken to go on as it was."""
        silent, rows = self._heard_ms < time_ms - stale_ms(self.every_ms), self._rows[1:].copy()
        rows[:3, silent] = self.drawn_kw[silent]
        span = Range(*rows)
        if self.switches:  # tanks are ranked by their distance from their zone's schedule
            planned = self.planned(time_ms)[1] / np.maximum(self.capacity_kwh, 1e-9)
            span = span._replace(charge=span.charge + 0.5 - planned[self.zones])
        firm = self.call is not None and self.call[0] >= time_ms - stale_ms(self.every_ms) and not self.generates
        return splitting.Party(self.buses, span, self.switches, self.generates, firm, self.fleet.device.kvar_per_kw)

    def _by_zone(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.zones, values, self._zones).astype(float, copy=False)

    def wish_kw(self, party: splitting.Party, time_ms: int) -> FloatArray:
        """Each zone follows its schedule and makes up for what it has missed, unless the VPP sets the total."""
        span, (planned_kw, planned_kwh), everyone = party.range, self.planned(time_ms), np.zeros_like(self.buses)
        if self.generates:
            return span.least_kw
        total_kw = np.array([planned_kw.sum() + (self.call[1] if self.call else 0.0)])
        if self.switches and party.firm:
            return splitting.switch(span, everyone, total_kw)
        owed_kwh = planned_kwh - self._by_zone(span.stored_kwh) if self.switches else self._owed_kwh
        zones_kw = planned_kw + owed_kwh / max(_CATCH_UP_H, self.every_ms / HOUR_MS)
        wish_kw = splitting.share_out(party, self.zones, np.maximum(zones_kw, self._by_zone(span.pace_kw)), "nearest")
        levels = span.least_kw, span.pace_kw, wish_kw, span.most_kw
        return splitting.climb(levels, everyone, total_kw) if party.firm else wish_kw

    def order(self, party: splitting.Party, power_kw: FloatArray, time_ms: int) -> Columns:
        """Note a dispatch, and put it as the meters take it: on or off, or watts, which for PV are NaN if unlimited."""
        hours, span, self.ordered_kw = self.every_ms / HOUR_MS, party.range, power_kw
        missed_kwh = (self.planned(time_ms)[0] - self._by_zone(power_kw)) * hours
        self._owed_kwh = self._owed_kwh * math.exp(-hours / _FORGET_H) + missed_kwh
        if self.switches:
            return Columns((self.ids, (power_kw == span.most_kw) & (power_kw > 0)))
        free = self.generates & (power_kw < span.least_kw + 1e-6)
        return Columns((self.ids, np.where(free, np.nan, 1000 * power_kw).astype(np.float32)))

    def candidate(self, rooms: Columns, edges_ms: IntArray, skipped: int, zones: IntArray) -> scheduling.Candidate:
        """The fleet from an interval on, when the earlier ones have run as they are scheduled."""
        fleet, hours = self.fleet, np.diff(edges_ms) / HOUR_MS
        parameters: Any = fleet.strategy_parameters
        on_buses = Room(*rooms[1:]).summed(np.minimum(rooms[0], len(zones) - 1), len(zones))
        room = on_buses.summed(zones, self._zones)
        earlier_kw = [self.hours[hour].power_kw for hour in self.hour_of(edges_ms[:skipped]).tolist()]
        room = scheduling.after(room, hours, np.reshape(earlier_kw, (skipped, self._zones)).T)
        self.capacity_kwh, spans_kw = room.capacity_kwh, room.most_kw - room.least_kw
        spread = (on_buses.most_kw - on_buses.least_kw)[:, skipped:] / np.maximum(spans_kw, 1e-9)[zones]
        counts = np.bincount(self.buses, minlength=len(zones)) / np.maximum(self._by_zone(self.ids * 0 + 1), 1)[zones]
        spread = np.where(spans_kw[zones] > 1e-6, spread, counts[:, None])
        candidate = scheduling.Candidate(room, spread, self.generates, fleet.device.kvar_per_kw)
        share = _HEATERS_RESERVE_SHARE * self.switches if parameters.reserve_share is None else parameters.reserve_share
        if self.generates or fleet.product is None or not (share if fleet.reserve_kw is None else fleet.reserve_kw):
            return candidate
        if not self.switches:  # a baseline that is owed must allow for errors of the corridor, as that of tanks does
            charges = parameters.lowest_charge, parameters.highest_charge
            least_kwh, most_kwh = (room.least_kwh + charge * (room.most_kwh - room.least_kwh) for charge in charges)
            candidate = candidate._replace(room=room._replace(least_kwh=least_kwh, most_kwh=most_kwh))
        if fleet.reserve_kw is not None:
            return candidate._replace(reserve_kw=fleet.reserve_kw * len(self.ids) / fleet.size)
        installed_kw = room.most_kw.sum(axis=0).max()
        return candidate._replace(reserve_share=share, floor_kw=parameters.least_reserve_share * installed_kw)

    def enter(self, day: int, edges_ms: IntArray, room: Room, plan: scheduling.Schedule, forecast: Forecast) -> None:
        """Keep a schedule. PV's baseline has the shape of its forecast, and the others' are level in each hour."""
        calendar, first = self._calendar, self.hour_of(int(edges_ms[0]))
        stored_kwh = np.column_stack([room.stored_kwh, plan.stored_kwh]).T
        self.hours = {hour: entry for hour, entry in self.hours.items() if hour >= first - 48}
        self.hours |= {first + t: _Hour(kw, stored_kwh[t], stored_kwh[t + 1]) for t, kw in enumerate(plan.power_kw.T)}
        periods, total_kw = calendar.periods_of(day), plan.power_kw.sum(axis=0)
        minutes_ms = calendar.start_ms(periods.start) + MINUTE_MS * np.arange(len(forecast.milliwatts))
        places = np.maximum(self.hour_of(minutes_ms) - first, 0)
        milliwatts = 1e6 * total_kw[places]
        if self.generates:
            curtailed = (total_kw - room.least_kw.sum(axis=0)) / np.maximum(-room.least_kw.sum(axis=0), 1e-9)
            milliwatts = forecast.milliwatts * (1 - curtailed[places])
        reserve_kw = np.round(plan.reserve_kw.sum(axis=0), 4)[places[:: calendar.period_minutes]] + 0.0
        self.days = {known: entry for known, entry in self.days.items() if known >= day - 2}
        self.days[day] = np.rint(milliwatts).astype(np.int64), reserve_kw


class Steering(AreaControl):
    """A day is scheduled once, when its plan is first asked for, as reserve may be sold on it from then on."""

    keeps_limits = True

    def __init__(
        self, own: Sequence[str], fleets: Sequence[Fleet], calendar: Calendar, number: int, network: NetworkView | None
    ) -> None:
        super().__init__(own, fleets, calendar, number, network)
        self._steered: dict[str, _Steered] = {}
        self._prices: tuple[int, FloatArray] = 0, np.zeros(1)  # from a period on
        self._zones = np.zeros(1, dtype=np.int64) if network is None else scheduling.zones_of(network)
        widest = {key: max(getattr(self.fleets[name].strategy_parameters, key) for name in own) for key in _MARGINS}
        self._other = None if network is None else OtherLoad(network, calendar)
        self._margins = None if network is None else Margins(network, widest)
        self._confirmed: FloatArray | None = None  # the excess that the latest dispatch was expected to have
        self._breach = ""  # the place that the log last named, while the limits stay broken
        self._warned: list[str] = []

    def asked(self, fleet: str, request: PlanRequest) -> None:
        self._prices = request.first, request.price_eur_mwh

    def plan(self, now: Moment, day: int, forecasts: dict[str, Forecast]) -> dict[str, Forecast]:
        own = {name: forecast for name, forecast in forecasts.items() if name in self.own}
        for name, forecast in forecasts.items():
            fleet = self.fleets[name]
            if name not in own and self._other:
                self._other.enter(name, day, forecast.milliwatts / 1e6, fleet.device.kvar_per_kw)
            elif name in own and name not in self._steered:
                rows = forecast.description[1]
                self._steered[name] = _Steered(fleet, rows, self._zones, self.calendar, self.network is not None)
                self.figures += [(name, count, 0.0) for count in _COUNTS if self.network]
        if due := {name: forecast for name, forecast in own.items() if day not in self._steered[name].days}:
            self._schedule(now, day, due)
        time_ms, planned = max(now.time_ms, self.calendar.clock.start_ms), {}
        for name in own:
            milliwatts, reserve_kw = (steered := self._steered[name]).days[day]
            planned[name] = Forecast(milliwatts, Offer(reserve_kw, self._leeway(steered, time_ms)))
        return planned

    def _schedule(self, now: Moment, day: int, due: dict[str, Forecast]) -> None:
        calendar, fleets = self.calendar, [self._steered[name] for name in due]
        begin_ms, end_ms = (calendar.start_ms(period) for period in calendar.day_starts[day : day + 2])
        horizon = horizon_ms(calendar, now, day)
        skipped = int(np.searchsorted(horizon[1:], begin_ms, "right"))
        edges_ms = horizon[skipped:]
        candidates = [
            one.candidate(due[one.fleet.name].description[0], horizon, skipped, self._zones) for one in fleets
        ]
        for room in (candidate.room for candidate in candidates):  # tanks end the day no emptier than half-way (7.11k)
            last, tanks = int(np.searchsorted(edges_ms, end_ms)) - 1, room.capacity_kwh > 0
            room.least_kwh[tanks, last] = (room.least_kwh[tanks, last] + room.most_kwh[tanks, last]) / 2
        first, eur_mwh = self._prices
        minutes_ms = edges_ms[:-1, None] + np.diff(edges_ms)[:, None] * np.arange(60) // 60
        prices = eur_mwh.take((minutes_ms - calendar.start_ms(first)) // calendar.period_ms, mode="clip").mean(axis=1)
        others = self._other.foreseen(edges_ms) if self._other else []
        for peer in (one for one in self._steered.values() if day in one.days and one not in fleets):
            others = [self._with_schedule(load, peer) for load in others]  # another VPP's, which was asked earlier
        checker = self._margins.checker(now=False) if self._margins else None
        outcome = scheduling.schedule(candidates, np.diff(edges_ms) / HOUR_MS, prices, checker, self._zones, others)
        for one, candidate, plan in zip(fleets, candidates, outcome.schedules, strict=True):
            one.enter(day, edges_ms, candidate.room, plan, due[one.fleet.name])
        if not outcome.solved:
            self._count("failed_solve_count")
        for start_ms, excess in zip(edges_ms.tolist(), outcome.excess, strict=False):
            if self.network and start_ms < min(end_ms, calendar.clock.end_ms) and (excess > 0).any():
                self._count("infeasible_hour_count")
                found, when = " ".join(worst_limit(self.network, excess)), f"{to_datetime(start_ms):%Y-%m-%d %H:%M} UTC"
                self.log.append(("limit", f"no schedule keeps all limits; in the best, from {when} {found}"))

    def _with_schedule(self, load: Load, peer: _Steered) -> Load:
        zones_kw = peer.planned(load.time_ms)[0] / np.maximum(
            np.bincount(peer.zones, minlength=self._zones.max() + 1), 1
        )
        return splitting.loaded(load, [peer.party(load.time_ms)], [zones_kw[peer.zones]])

    def hear(self, now: Moment, fleet: str, content: Any) -> None:
        if steered := self._steered.get(fleet):
            numbers, distances_kw = content
            ours = distances_kw[numbers == self.number]
            steered.call = (now.time_ms, float(ours[0])) if len(ours) else None

    def _rest(self, time_ms: int, left_out: Sequence[_Steered]) -> Load:
        """The other load, with the steered fleets as they were last ordered."""
        assert self._other is not None
        fleets = [one for one in self._steered.values() if one not in left_out]
        parties, powers_kw = [one.party(time_ms) for one in fleets], [one.ordered_kw for one in fleets]
        return splitting.loaded(self._other.expected(time_ms), parties, powers_kw)

    def command(self, now: Moment) -> dict[str, Any]:
        if not (due := [one for one in self._steered.values() if now.begins(one.every_ms)]):
            return {}
        parties = [one.party(now.time_ms) for one in due]
        powers_kw = [one.wish_kw(party, now.time_ms) for one, party in zip(due, parties, strict=True)]
        if self._margins:
            checker, rest = self._margins.checker(now=True), self._rest(now.time_ms, due)
            powers_kw, self._confirmed, solved = splitting.dispatch(parties, powers_kw, checker, rest)
            if not solved:
                self._count("failed_solve_count")
            if (self._confirmed > 0).any():
                self._tell("infeasible_dispatch_count", "no dispatch keeps the network's limits", self._confirmed)
        orders = {}
        for one, party, power_kw in zip(due, parties, powers_kw, strict=True):
            orders[one.fleet.name] = one.order(party, power_kw, now.time_ms)
        return orders

    def report(self, now: Moment, reports: Sequence[Report]) -> dict[str, Any]:
        if self.network and self.network.measured_ms == now.time_ms and self._steered:
            self._judge(now, self.network)
        answers, next_ms = {}, now.time_ms + now.step_ms
        for report in reports:
            steered = self._steered[report.fleet]
            steered.take(report.content, report.about)
            if self._other:
                drawn_kw = np.bincount(steered.buses, steered.drawn_kw, len(self._zones)).astype(float, copy=False)
                kvar_per_kw = steered.fleet.device.kvar_per_kw
                self._other.take_off(report.fleet, report.about - steered.every_ms, drawn_kw, kvar_per_kw)
        for name in dict.fromkeys(report.fleet for report in reports):
            answers[name] = self._leeway(self._steered[name], next_ms)
        return answers

    def _judge(self, now: Moment, network: NetworkView) -> None:
        """Compare the measured power flow with what the latest dispatch expected."""
        assert self._other is not None
        assert self._margins is not None
        assert network.flow is not None
        self._other.measure(now.time_ms, list(self._steered))
        if self._confirmed is None:
            return
        self._margins.learn(self._confirmed, measured := excess_of(network, network.flow))
        if (self._confirmed > 0).any():
            return
        if (measured > 0).any():
            what = "unforeseen load, or a command that is lost or late, breaks the network's limits"
            self._tell("unforeseen_breach_count", what, measured)
        elif self._breach:
            self._breach = ""
            self.log.append(("limit", "the network is within its limits again"))

    def _leeway(self, steered: _Steered, time_ms: int) -> Columns:
        """How far from its schedule a fleet can go: down, down within limits, up within limits, and up."""
        party = steered.party(time_ms)
        least_kw, most_kw = party.range.least_kw, party.range.most_kw
        totals_kw = np.repeat([least_kw.sum(), most_kw.sum()], 2)
        if self._margins and party.firm and len(steered.ids) < steered.fleet.size:  # else there is nothing to share
            state = self._margins.checker(now=True), self._rest(time_ms, [steered])
            power_kw = np.clip(steered.ordered_kw, least_kw, most_kw)
            totals_kw[1:3] = [splitting.safe_total_kw(party, power_kw, kw, *state) for kw in (least_kw, most_kw)]
        return Columns((np.array([self.number]), *(totals_kw - steered.planned(time_ms)[0].sum())[:, None]))

    def _count(self, name: str) -> None:
        self.figures += [(fleet, name, 1.0) for fleet in self._steered]

    def _tell(self, count: str, what: str, excess: FloatArray) -> None:
        """Count it, log it when it begins or moves, and warn of it the first time."""
        assert self.network is not None
        self._count(count)
        place, found = worst_limit(self.network, excess)
        if self._breach != count + place:
            self._breach = count + place
            self.log.append(("limit", f"{what}: {place} {found}"))
        if count not in self._warned:
            self._warned.append(count)
            self.log.append(("warning", f"at times {what} in {self.network.area.name}; log.parquet has when and where"))
