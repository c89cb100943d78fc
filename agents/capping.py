"""The grid agent and the meters of a run with `[network.caps]`: they find the room for flexibility, and share it out.

A fleet's load and its activation are taken to be spread evenly over its devices. Ahead of time the load is the sum of
the plans that pass through the grid agent. In real time it is the measured load less what is being activated.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from gridflock.agents import protocol as say
from gridflock.agents.caps import (
    ACTIVATION,
    BOTH,
    DIRECTIONS,
    Cap,
    CapSettings,
    Claim,
    Grant,
    Held,
    Shift,
    SiteRequest,
    Sites,
)
from gridflock.agents.grid_agent import GridAgent
from gridflock.agents.meter import MeterBlock
from gridflock.agents.needs import sends_commands
from gridflock.agents.strategy import Fleet
from gridflock.engine.agent import NEVER
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.host import Host
from gridflock.engine.messages import Message
from gridflock.grid.circuit import ComplexArray
from gridflock.grid.headroom import Headroom
from gridflock.markets.calendar import Calendar
from gridflock.markets.gates import BALANCING
from gridflock.markets.products import AFRR

_SIGNS = (-1, 1)  # of the change of load, up and down


class SitedMeters(MeterBlock):
    """They also tell their grid agent where their devices are."""

    def _answer(self, now: Moment, request: say.Request) -> None:
        if not isinstance(request, SiteRequest):
            super()._answer(now, request)
            return
        periods = self.calendar.periods_of(request.about)
        for circuit in (self.circuits[fleet] for fleet in request.fleets if fleet in self.circuits):
            cohort = circuit.device.cohort
            devices = np.bincount(self.households.sockets.buses(cohort.ids), minlength=request.buses).astype(np.int64)
            self._count(SiteRequest, len(cohort), request.size_bytes, len(cohort))
            content = devices, circuit.expected_milliwatts(now, periods, None)
            self._tell(circuit, Sites, request.about, content, 4 * len(periods))
        self.send("up", Sites("", request.about, 0, None))  # no meter says this; it ends the answer, be that empty


class CappingGridAgent(GridAgent):
    """Its arrays have a row for each fleet, in kW of the whole simulated fleet; only forecasts are of its own area."""

    def __init__(
        self,
        model: Host,
        address: str,
        *,
        caps: CapSettings,
        fleets: tuple[Fleet, ...],
        calendar: Calendar,
        **others: Any,
    ) -> None:
        super().__init__(model, address, fleets=fleets, calendar=calendar, **others)
        assert self._network is not None
        self._view, self._caps, self._calendar = self._network, caps, calendar
        self._mw_per_kw = {fleet.name: fleet.represents / 1000 for fleet in fleets}
        self._passed: list[say.FromMeters] = []  # the plans that have gone up in this tick
        self._rows = {fleet.name: row for row, fleet in enumerate(fleets)}
        self._owners = np.unique([fleet.aggregator for fleet in fleets], return_inverse=True)[1]
        self._per_device = np.array([(1 + 1j * fleet.device.kvar_per_kw) / max(fleet.size, 1) for fleet in fleets])
        self._capped = np.array([not (f.strategy.Area and f.strategy.Area.keeps_limits) for f in fleets], dtype=bool)
        self._steered = np.array([sends_commands(fleet.strategy) for fleet in fleets], dtype=bool) & self._capped
        self._follows_frequency = np.array([fleet.product not in (None, AFRR) for fleet in fleets], dtype=bool)
        # The load on each bus, for a kW of each fleet.
        self._spread: ComplexArray = np.zeros((len(fleets), len(self._view.p_kw)), dtype=complex)
        self._forecast_kw = np.zeros((len(fleets), calendar.periods * calendar.period_minutes))
        self._shift_kw = np.zeros((len(fleets), calendar.periods))
        self._reserve_kw, self._offered_kw = np.zeros((2, calendar.periods, 2, len(fleets)))  # up and down
        self._ordered_kw = np.zeros((2, len(fleets)))
        self._allowed_kw = np.full((2, len(fleets)), math.inf)  # by the latest caps
        self._planned: set[tuple[str, int]] = set()  # fleet and day
        self._asked: set[int] = set()  # the days for which the meters have been asked
        self._claims: list[Claim] = []
        self._measured_ms: int | None = None
        self._drawn_kw = np.zeros(len(fleets))  # then, in its own area
        self._capped_period = -1  # that of the latest caps, while they stand
        self._warned: set[str] = set()

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        others, periods = [], []
        for message in mail:
            if isinstance(message, Claim):
                self._claims.append(message)
            elif isinstance(message, Held):
                self._hold(message)
                periods.append(message.lot.first)
            elif isinstance(message, Shift):
                shift_kw = self._shift_kw[self._rows[message.fleet], message.first :]
                shift_kw[: len(message.mw)] = message.mw / self._mw_per_kw[message.fleet]
            else:
                others.append(message)
        super().down(now, others)
        periods += [claim.lot.first for claim in self._claims if claim.due_ms <= now.time_ms]
        for day in sorted({self._calendar.day_of(period) for period in periods}):
            unknown = [fleet for fleet in self._rows if not self._asked or (fleet, day) not in self._planned]
            self.send("meters", SiteRequest(day, () if day in self._asked else tuple(unknown), len(self._view.p_kw)))
            self._asked.add(day)
        self.wake_ms = min((claim.due_ms for claim in self._claims if claim.due_ms > now.time_ms), default=NEVER)

    def _one_way_kw(self, bid: Claim | Held, side: int) -> FloatArray:
        return bid.mw * (1 if bid.tilt is None else 1 - _SIGNS[side] * bid.tilt) / self._mw_per_kw[bid.lot.fleet]

    def _hold(self, held: Held) -> None:
        lot, row = held.lot, self._rows[held.lot.fleet]
        for side in (side for side in (0, 1) if lot.direction in (BOTH, DIRECTIONS[side])):
            kw = self._one_way_kw(held, side)
            if lot.market == ACTIVATION:
                self._ordered_kw[side, row] = kw[0]
            else:
                book = self._offered_kw if lot.market == BALANCING else self._reserve_kw
                book[lot.first : lot.first + len(kw), side, row] = kw
        self._capped_period = -1

    def send(self, channel: str, message: Message) -> None:
        if isinstance(message, say.Plan | say.Update):
            self._passed.append(message)
        super().send(channel, message)

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        super().up(now, [message for message in mail if not isinstance(message, Sites)])
        for message in say.merge((m for m in mail if isinstance(m, Sites) and m.fleet), {}) + self._passed:
            self._read_forecast(now, message)
        self._passed = []
        if due := [claim for claim in self._claims if claim.due_ms <= now.time_ms]:
            self._claims = [claim for claim in self._claims if claim.due_ms > now.time_ms]
            self._grant(now, [claim for claim in due if claim.lot.market != BALANCING])
            self._grant(now, [claim for claim in due if claim.lot.market == BALANCING])
        if any(isinstance(message, say.BusLoad) for message in mail):
            draw = say.Draw.total([message for message in mail if isinstance(message, say.Draw)])
            self._measured_ms, self._drawn_kw, self._capped_period = now.time_ms, np.array(draw.milliwatts) / 1e6, -1
        period = min(self._calendar.period_at(now.time_ms + now.step_ms), self._calendar.simulated_periods[-1])
        if self._measured_ms is not None and period != self._capped_period:
            self._capped_period = period
            self._cap(now, self._measured_ms, period)

    def _read_forecast(self, now: Moment, message: say.FromMeters) -> None:
        """Keep the own area's part of a fleet's baseline. Until it has a plan, that is what its devices expect."""
        calendar, minutes = self._calendar, self._calendar.period_minutes
        row, about = self._rows[message.fleet], message.about
        if isinstance(message, say.Update):  # the baselines of earlier periods are final
            first, milliwatts = about, message.content[(about - calendar.running(now.time_ms)) * minutes :]
        elif isinstance(message, say.Plan):
            first, milliwatts = calendar.day_starts[about], message.content.milliwatts
            self._planned.add((message.fleet, about))
        else:
            first, (devices, milliwatts) = calendar.day_starts[about], message.content
            self._spread[row] = devices * self._per_device[row]
            if (message.fleet, about) in self._planned:
                return
        coming_kw = self._forecast_kw[row, first * minutes :]
        coming_kw[: len(milliwatts)] = milliwatts[: len(coming_kw)] / 1e6

    def _load(self, kw: FloatArray) -> ComplexArray:
        return (kw[:, None] * self._spread).sum(axis=0)

    def _as_fleets(self, own_kw: FloatArray) -> FloatArray:
        """What each whole fleet would draw, if it did everywhere as it does in this area."""
        part = self._spread.real.sum(axis=1)
        return np.divide(own_kw, part, out=np.zeros(len(part)), where=part > 0)

    def _headroom(self, now: Moment, load: ComplexArray, time_ms: int, *, measured: bool) -> Headroom:
        view, how = self._view, "is" if measured else "is expected to be"
        room = Headroom(view.power_flow, view.limits, self._caps.within(view.limits), load, time_ms, self._dead)
        if room.over and how not in self._warned:
            self._warned.add(how)
            text = (
                f"the network of {view.area.name} {how} over its limits before any activation; "
                "the caps then allow only what does not make that worse"
            )
            self.record("log", max(now.time_ms, self._calendar.clock.start_ms), self.address, "warning", text)
        return room

    def _expected(self, now: Moment, period: int, side: int) -> Headroom:
        """The room in the period's minute of least load for up-regulation, and of most for down, less what is held."""
        start_ms, length_ms = self._calendar.simulated(period)
        first, end = ((ms - self._calendar.origin_ms) // MINUTE_MS for ms in (start_ms, start_ms + length_ms - 1))
        minute = first + int(np.argmax(_SIGNS[side] * self._forecast_kw[:, first : end + 1].sum(axis=0)))
        load = self._load(self._as_fleets(self._forecast_kw[:, minute]) + self._shift_kw[:, period])
        room = self._headroom(now, load, self._calendar.origin_ms + minute * MINUTE_MS, measured=False)
        room.reserve(_SIGNS[side] * self._load(self._reserve_kw[period, side] + self._offered_kw[period, side]))
        return room

    def _allot(self, room: Headroom, side: int, kw: FloatArray) -> FloatArray:
        return room.allot(self._spread * _SIGNS[side] * kw[:, None], self._owners, self._caps.sharing)

    def _grant(self, now: Moment, claims: list[Claim]) -> None:
        """Share the room that earlier bids have left. A symmetric reserve gets the smaller of its two parts.

        A strategy that keeps the limits itself has placed its reserve bus by bus. It is served first, and in full.
        """
        granted_mw = [claim.mw.copy() for claim in claims]
        over = [np.zeros(len(claim.mw), dtype=bool) for claim in claims]
        periods = {claim.lot.first + int(k) for claim in claims for k in np.flatnonzero(claim.mw)}
        for period, side in product(sorted(p for p in periods if p in self._calendar.simulated_periods), (0, 1)):
            places = [
                (number, self._rows[lot.fleet], period - lot.first)
                for number, claim in enumerate(claims)
                if (lot := claim.lot).direction in (BOTH, DIRECTIONS[side]) and 0 <= period - lot.first < len(claim.mw)
            ]
            claimed_kw = np.zeros(len(self._rows))
            for number, row, k in places:
                claimed_kw[row] = self._one_way_kw(claims[number], side)[k]
            if claimed_kw[self._capped].any():
                room = self._expected(now, period, side)
                room.reserve(_SIGNS[side] * self._load(claimed_kw * ~self._capped))
                parts = self._allot(room, side, claimed_kw * self._capped)
                for number, row, k in places:
                    over[number][k] |= room.over
                    granted_mw[number][k] = min(granted_mw[number][k], parts[row] * claims[number].mw[k])
        for claim, mw, over_limits in zip(claims, granted_mw, over, strict=True):
            self._hold(Held(claim.lot, mw, claim.tilt))
            grant = Grant(claim.lot, mw, over_limits, self._view.area.name, self.copy)
            self.send(self._channels[claim.lot.fleet], grant)

    def _cap(self, now: Moment, measured_ms: int, period: int) -> None:
        """Serve what cannot be capped, then reserve that follows the frequency, then aFRR, then balancing power."""
        reserve_kw, balancing_kw = self._reserve_kw[period], np.maximum(self._offered_kw[period], self._ordered_kw)
        held_kw, steered, calendar = reserve_kw + balancing_kw, self._steered, self._calendar
        if not held_kw[:, self._capped].any():
            return
        first, end = ((ms - calendar.origin_ms) // MINUTE_MS for ms in (measured_ms, measured_ms + now.step_ms - 1))
        above_kw = self._as_fleets(self._drawn_kw - self._forecast_kw[:, first : end + 1].mean(axis=1))
        above_kw -= self._shift_kw[:, calendar.period_at(measured_ms)]
        allowed_kw, over = np.zeros_like(held_kw), False
        for side in (side for side in (0, 1) if held_kw[side].any()):
            # What a fleet draws beyond its cap is no activation, so a fleet that overshoots here gets a lower cap.
            sign, most_kw = _SIGNS[side], np.minimum(self._allowed_kw[side], held_kw[side])
            active_kw = sign * np.minimum(sign * above_kw, most_kw) * held_kw.any(axis=0)
            load = self._view.p_kw + 1j * self._view.q_kvar - self._load(active_kw)
            room = self._headroom(now, load, measured_ms, measured=True)
            room.reserve(sign * self._load(held_kw[side] * ~steered))
            for kw in (
                reserve_kw[side] * self._follows_frequency,
                reserve_kw[side] * ~self._follows_frequency,
                balancing_kw[side],
            ):
                allowed_kw[side] += kw * self._allot(room, side, kw * steered)
            over |= room.over
        self._allowed_kw = np.where(steered & (allowed_kw < held_kw), allowed_kw, math.inf)
        for fleet, row in self._rows.items():
            if steered[row] and held_kw[:, row].any():
                up_mw, down_mw = (self._allowed_kw[:, row] * self._mw_per_kw[fleet]).tolist()
                cap = Cap(fleet, (up_mw, down_mw), over, self._view.area.name, self.copy, now.time_ms)
                for message in self._passing(now, [cap]):
                    self.send(self._channels[fleet], message)
