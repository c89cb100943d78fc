"""The virtual power plant (Alahäivälä, 2017, section 3.1): the technical coordinator of the fleets.

It knows only what the grid agents pass up and the frequency that it measures. It is in **restoration** while it
delivers an accepted balancing bid; otherwise in **emergency** from when frequency leaves the normal band until it has
been calm for a while; and otherwise **normal**.
"""

from collections.abc import Sequence

import numpy as np

from gridflock.agents.protocol import (
    Activation,
    Award,
    BalancingBid,
    Command,
    Consumption,
    DayAhead,
    FromMeters,
    Instruction,
    Mains,
    Offer,
    OfferRequest,
    Plan,
    Portfolio,
    Position,
    Reading,
    Regulation,
    Report,
    merge,
)
from gridflock.agents.strategy import CentralControl, Feedback, Fleet
from gridflock.engine.agent import Agent
from gridflock.engine.clock import HOUR_MS, Moment
from gridflock.engine.errors import RunError
from gridflock.engine.host import Host
from gridflock.engine.messages import Message
from gridflock.engine.parameters import Duration, Parameters, parameter, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Commitment, Ramp

STATES = ("normal", "emergency", "restoration")
NORMAL, EMERGENCY, RESTORATION = range(3)
TRACE = ("vpp_state",)


class VppSettings(Parameters):
    """The virtual power plant."""

    band_hz: float = parameter(0.1, "Deviation beyond which it declares an emergency", unit="Hz", low=0.001, high=5)
    calm: Duration = parameter("5min", "How long frequency must stay in the band for an emergency to end")


class _Desk:
    """One fleet as the VPP knows it, in kW of the simulated fleet."""

    def __init__(self, fleet: Fleet, calendar: Calendar) -> None:
        self.fleet = fleet
        self.central = fleet.strategy.Central(fleet.strategy_parameters, fleet.size, calendar)
        self.commitment = Commitment(calendar, fleet.strategy.product)
        self.feedback: Feedback | None = None
        self.instructed_kw: float | None = None


class Vpp(Agent):
    """Runs the central half of every strategy."""

    def __init__(
        self,
        model: Host,
        address: str,
        *,
        settings: VppSettings,
        fleets: tuple[Fleet, ...],
        calendar: Calendar,
        represents: float,
    ) -> None:
        super().__init__(model, address)
        self.settings, self.calendar = settings, calendar
        self._mw_per_kw = represents / 1000
        self._desks = {fleet.name: _Desk(fleet, calendar) for fleet in fleets if fleet.size}
        self._merges = {fleet.name: fleet.strategy.merge for fleet in fleets}
        self._commanding = [
            name for name, desk in self._desks.items() if type(desk.central).command is not CentralControl.command
        ]
        self._state = NORMAL
        self._alert_until_ms = 0
        self._signal = 0.0
        self._period = -1
        self._offered_until = -1  # the last period whose balancing power has been bid

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        mains = None
        for message in mail:
            if isinstance(message, Mains):
                mains = message
            elif isinstance(message, Regulation):
                self._signal = message.signal
            elif isinstance(message, Award):
                self._desks[message.fleet].commitment.hold(message.day, message.mw / self._mw_per_kw)
            elif isinstance(message, Activation):
                first_kw, last_kw = message.first_mw / self._mw_per_kw, message.last_mw / self._mw_per_kw
                self._desks[message.fleet].commitment.order = Ramp(message.start_ms, message.ramp_ms, first_kw, last_kw)
            elif isinstance(message, DayAhead | OfferRequest):
                self.send("grid", message)
        if mains is None:
            return
        period = self.calendar.period_at(now.time_ms)
        if period != self._period:
            self._period = period
            self._instruct(period)
        restoring = False
        for name in self._commanding:
            desk = self._desks[name]
            demand = desk.commitment.demand(now.time_ms, now.step_ms, mains.deviation_hz, self._signal)
            restoring |= demand.ordered != 0
            content = desk.central.command(now, demand, desk.feedback)
            desk.feedback = None
            if content is not None:
                self.send("grid", Command(name, content))
        self._update_state(now, mains, restoring)

    def _instruct(self, period: int) -> None:
        for name, desk in self._desks.items():
            reserve_kw = float(desk.commitment.reserve[period])
            if reserve_kw != desk.instructed_kw:
                desk.instructed_kw = reserve_kw
                if (content := desk.central.instruct(reserve_kw)) is not None:
                    self.send("grid", Instruction(name, content))

    def _update_state(self, now: Moment, mains: Mains, restoring: bool) -> None:
        if abs(mains.deviation_hz) > self.settings.band_hz:
            self._alert_until_ms = now.elapsed_ms + to_ms(self.settings.calm) + 1
        state = RESTORATION if restoring else EMERGENCY if now.elapsed_ms < self._alert_until_ms else NORMAL
        if state != self._state:
            self.record("log", now.time_ms, self.address, "state", f"{STATES[self._state]} to {STATES[state]}")
            if state == EMERGENCY and self._period <= self._offered_until:
                self.send("grid", OfferRequest(self._period))  # what is left now, to dispatch by
            self._state = state
        self.trace((state,))

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        plans, readings, offers = [], [], []
        for message in merge([m for m in mail if isinstance(m, FromMeters)], self._merges):
            if isinstance(message, Report):
                desk = self._desks[message.fleet]
                desk.feedback = Feedback(message.content, message.meters / desk.fleet.size, message.about)
            elif isinstance(message, Plan):
                plans.append(message)
            elif isinstance(message, Offer):
                offers.append(message)
            elif isinstance(message, Reading):
                readings.append(message)
        for day in sorted({plan.about for plan in plans}):
            self.send("aggregator", Portfolio(day, tuple(self._position(now, p) for p in plans if p.about == day)))
        for offer in offers:
            self._bid(offer)
        self._offered_until = max([self._offered_until, *(offer.about for offer in offers)])
        if readings:
            kwh = sum(reading.content for reading in readings) / HOUR_MS / 1e6
            self.send("aggregator", Consumption(readings[0].about, kwh * self._mw_per_kw))

    def _position(self, now: Moment, plan: Plan) -> Position:
        desk, calendar = self._desks[plan.fleet], self.calendar
        baseline_kw = plan.content.milliwatts / 1e6
        desk.commitment.declare(plan.about, baseline_kw)
        by_period_kw = baseline_kw.reshape(-1, calendar.period_minutes)
        fixed_kw, reserve_kw = desk.fleet.reserve_kw, np.zeros(len(by_period_kw))
        if desk.fleet.strategy.product is not None:
            capacity = desk.central.capacity(by_period_kw, plan.content.description) or (0.0, np.inf)
            if any(np.shape(part) not in ((), reserve_kw.shape) for part in capacity):
                raise RunError(f"the Capacity of fleet {plan.fleet!r} must hold one value per period, or one for all")
            offer_kw, limit_kw = (reserve_kw + part for part in capacity)
            wanted_kw = offer_kw if fixed_kw is None else reserve_kw + fixed_kw
            reserve_kw = np.minimum(wanted_kw, limit_kw)
            simulated = np.array([calendar.simulated_h(period) > 0 for period in calendar.periods_of(plan.about)])
            if (cut := simulated & (reserve_kw < wanted_kw)).any():
                text = (
                    f"fleet {plan.fleet} cannot hold its reserve of {wanted_kw[cut].max():,.0f} kW in {cut.sum()} "
                    f"period(s); it is cut, to {reserve_kw[cut].min():,.0f} kW at the least"
                )
                self.record("log", max(now.time_ms, calendar.clock.start_ms), self.address, "warning", text)
        return Position(plan.fleet, baseline_kw * self._mw_per_kw, reserve_kw * self._mw_per_kw, fixed_kw is not None)

    def _bid(self, offer: Offer) -> None:
        curves = self._desks[offer.fleet].central.bids(offer.about, offer.content)
        if curves is not None and offer.about > self._offered_until:
            for direction, curve in zip((1, -1), curves, strict=True):
                bid = BalancingBid(offer.fleet, offer.about, direction, curve.price_eur, curve.mw * self._mw_per_kw)
                self.send("aggregator", bid)
