"""The virtual power plant (Alahäivälä, 2017, section 3.1): the technical coordinator of one aggregator's fleets.

It knows only what the grid agents pass up, what its aggregator tells it, the weather forecast and the frequency that it
measures. It is in **restoration** while it delivers an accepted balancing bid; otherwise in **emergency** from when
frequency leaves the normal band until it has been calm for a while; and otherwise **normal**.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gridflock.agents import protocol as say
from gridflock.agents.desk import Desk, Outlook
from gridflock.agents.needs import sends_commands
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, Fleet
from gridflock.agents.surroundings import Surroundings
from gridflock.engine.agent import Agent
from gridflock.engine.clock import Moment
from gridflock.engine.errors import RunError
from gridflock.engine.host import Host
from gridflock.engine.links import Window
from gridflock.engine.messages import Message
from gridflock.engine.parameters import Duration, Parameters, parameter, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.pooling import Pool, PoolTerms
from gridflock.markets.products import Commitment, Products, Ramp
from gridflock.markets.rules import MarketRules
from gridflock.markets.tariffs import Tariff

STATES = ("normal", "emergency", "restoration")
NORMAL, EMERGENCY, RESTORATION = range(3)
TRACE = ("vpp_state",)
_BEATS = 4  # in a time-out, so that a meter may miss some


class VppSettings(Parameters):
    """The virtual power plant of each aggregator."""

    band_hz: float = parameter(0.1, "Deviation beyond which it declares an emergency", unit="Hz", low=0.001, high=5)
    calm: Duration = parameter("5min", "How long frequency must stay in the band for an emergency to end")


class _Unit:
    """One fleet, with the central half of its strategy."""

    def __init__(self, fleet: Fleet, desk: Desk, calendar: Calendar) -> None:
        self.fleet, self.desk = fleet, desk
        self.central = fleet.strategy.Central(fleet.strategy_parameters, fleet.size, calendar)
        self.central.desk, self.central.fleet = desk, fleet
        desk.commitment.ramps = fleet.strategy.ramps
        self.commands = type(self.central).command is not CentralControl.command
        self.feedback: Feedback | None = None
        self.instructed_kw: float | None = None
        self.steers = sends_commands(fleet.strategy)
        self.spoke_ms = 0  # from the start, when it last sent a command or a heartbeat
        self.newest_ms: int | None = None  # when the latest report was measured


class Vpp(Agent):
    """Runs the central half of every strategy. `trades_intraday` tells it that a gap at that gate will be closed.

    During its `outages` it takes and sends nothing in real time, and goes on with planning and billing. Unless it is
    `wired`, it has no real-time link to the meters.
    """

    commitment: ClassVar[type[Commitment]] = Commitment  # what turns a fleet's promises into its demand

    def __init__(
        self,
        model: Host,
        address: str,
        *,
        aggregator: str,
        settings: VppSettings,
        fleets: tuple[Fleet, ...],
        calendar: Calendar,
        represents: float,
        products: Products,
        pools: tuple[PoolTerms, ...],
        rules: MarketRules | None,
        tariff: Tariff | None,
        surroundings: Surroundings,
        trades_intraday: bool,
        outages: tuple[Window, ...],
        wired: bool,
        timeout_ms: int | None,
    ) -> None:
        super().__init__(model, address)
        self.aggregator, self.settings, self.calendar = aggregator, settings, calendar
        self._mw_per_kw, self._trades_intraday = represents / 1000, trades_intraday
        self._outlook = outlook = Outlook(calendar, rules, tariff, surroundings, self._mw_per_kw)
        outlook.trades_after_bidding = (
            trades_intraday and rules is not None and rules.intraday.gate < rules.balancing.gate
        )
        self._units: dict[str, _Unit] = {}
        for fleet in fleets:
            if fleet.size:
                terms = None if fleet.product is None else products.terms(fleet.product)
                stream = model.stream.of("fleet").of(fleet.name).of("central")
                outlook.desks[fleet.name] = desk = Desk(fleet.name, terms, outlook, stream, fleet.represents / 1000)
                desk.commitment = self.commitment(calendar, terms)
                self._units[fleet.name] = _Unit(fleet, desk, calendar)
        commitments = {name: desk.commitment for name, desk in outlook.desks.items()}
        scales = {name: desk.mw_per_kw for name, desk in outlook.desks.items()}
        self._pools = [Pool(pool, commitments, scales, calendar.clock.step_ms) for pool in pools]
        peers: dict[type, list[CentralControl]] = {}
        for unit in self._units.values():
            unit.central.peers = peers.setdefault(unit.fleet.strategy, [])
            unit.central.peers.append(unit.central)
        self._merges = {fleet.name: fleet.strategy.merge for fleet in fleets}
        self._commanding = [unit for unit in self._units.values() if unit.commands]
        self._state = NORMAL
        self._alert_until_ms = 0
        self._signal, self._signal_ms = 0.0, 0
        self._outages, self._wired, self._timeout_ms = outages, wired, timeout_ms
        self._online = True
        self._period = -1
        self._asked: dict[int, say.DayAhead] = {}  # by day: the request that the meters are answering
        self._gates: set[int] = set()  # the periods whose balancing gate they are answering
        self._offered_until = -1

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        mains = None
        if self._outages:
            self._online = not any(outage.holds(now.elapsed_ms) for outage in self._outages)
        for message in mail:
            if isinstance(message, say.Mains):
                mains = message
            elif isinstance(message, say.Regulation):
                if self._online:
                    self._signal, self._signal_ms = message.signal, now.elapsed_ms
            else:
                self._hear(message)
        if mains is None:
            return
        if self._timeout_ms and now.elapsed_ms - self._signal_ms >= self._timeout_ms:
            self._signal = 0.0
        self._outlook.now_ms = now.time_ms
        period = self.calendar.period_at(now.time_ms)
        if period != self._period:
            self._period = period
            self._instruct(now, period)
        for pool in self._pools:
            pool.split(period, self._signal)
        restoring = False
        for unit in self._commanding:
            desk, unit.central.deviation_hz = unit.desk, mains.deviation_hz
            demand = desk.commitment.demand(now.time_ms, now.step_ms, mains.deviation_hz, self._signal)
            restoring |= demand.ordered != 0
            content = unit.central.command(now, demand, unit.feedback)
            unit.feedback = None
            if desk.mail or desk.figures or desk.warnings:
                self._clear(now, desk)
            if not (self._online and self._wired):
                continue
            if content is not None:
                unit.spoke_ms = now.elapsed_ms
                self.send("grid", say.Command(desk.fleet, content))
            elif self._timeout_ms and unit.steers and _BEATS * (now.elapsed_ms - unit.spoke_ms) >= self._timeout_ms:
                unit.spoke_ms = now.elapsed_ms
                self.send("grid", say.Heartbeat(desk.fleet))
        self._update_state(now, mains, restoring)

    def _hear(self, message: Message) -> None:
        outlook, everyone = self._outlook, tuple(self._units)
        if isinstance(message, say.Award):
            desk = outlook.desks[message.fleet]
            desk.commitment.hold(message.day, message.mw / desk.mw_per_kw, message.tilt)
        elif isinstance(message, say.Activation):
            desk = outlook.desks[message.fleet]
            first_kw, last_kw = message.first_mw / desk.mw_per_kw, message.last_mw / desk.mw_per_kw
            desk.commitment.order = Ramp(message.start_ms, message.ramp_ms, first_kw, last_kw)
        elif isinstance(message, say.Holdings):
            outlook.bought_kw[message.first :][: len(message.mw)] = message.mw / self._mw_per_kw
        elif isinstance(message, say.RegulatingPrices):
            outlook.premium_eur_mwh[message.first :][: len(message.premium_eur_mwh)] = message.premium_eur_mwh
        elif isinstance(message, say.DayAhead):
            self._asked[message.day], prices = message, message.prices
            outlook.enter(prices)
            self.send("grid", say.PlanRequest(message.day, everyone, prices.first, prices.price_eur_mwh))
        elif isinstance(message, say.Request):
            if isinstance(message, say.OfferRequest):
                self._gates.add(message.about)
                self._offered_until = message.about
            elif isinstance(message, say.PriceNotice):
                outlook.take_notice(message.about, message.notice)
            self.send("grid", replace(message, fleets=everyone))

    def _clear(self, now: Moment, desk: Desk) -> None:
        """Send and record what a strategy has left on its desk."""
        time_ms = max(now.time_ms, self.calendar.clock.start_ms)
        for message in desk.mail:
            self.send("aggregator" if isinstance(message, say.Declaration) else "grid", message)
        for name, value in desk.figures:
            self.record("figures", time_ms, desk.fleet, name, value)
        for text in desk.warnings:
            self.record("log", time_ms, self.address, "warning", f"fleet {desk.fleet} {text}")
        desk.mail, desk.figures, desk.warnings = [], [], []

    def _instruct(self, now: Moment, period: int) -> None:
        for unit in self._units.values():
            reserve_kw = float(unit.desk.commitment.reserve[period])
            if reserve_kw != unit.instructed_kw:
                unit.instructed_kw = reserve_kw
                if (content := unit.central.instruct(reserve_kw)) is not None:
                    unit.desk.instruct(content)
                self._clear(now, unit.desk)

    def _update_state(self, now: Moment, mains: say.Mains, restoring: bool) -> None:
        if abs(mains.deviation_hz) > self.settings.band_hz:
            self._alert_until_ms = now.elapsed_ms + to_ms(self.settings.calm) + 1
        state = RESTORATION if restoring else EMERGENCY if now.elapsed_ms < self._alert_until_ms else NORMAL
        if state != self._state:
            self.record("log", now.time_ms, self.address, "state", f"{STATES[self._state]} to {STATES[state]}")
            if state == EMERGENCY and self._period <= self._offered_until:
                self.send("grid", say.OfferRequest(self._period, tuple(self._units)))  # what is left now
            self._state = state
        self.trace((state,))

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        assured = []
        for message in say.merge([m for m in mail if isinstance(m, say.FromMeters)], self._merges):
            if isinstance(message, say.Report):
                unit = self._units[message.fleet]
                if self._online and (unit.newest_ms is None or message.about > unit.newest_ms):  # else it is stale
                    unit.newest_ms = message.about
                    unit.feedback = Feedback(message.content, message.meters / unit.fleet.size, message.about)
            elif isinstance(message, say.Status):  # two plans in one tick bring it twice
                unit = self._units[message.fleet]
                unit.desk.status = tuple(value * unit.fleet.size / message.meters for value in message.content)
            else:
                assured.append(message)
        if not assured:
            return
        # Plans come first, as the others build on them.
        for kinds, take in (
            (say.Plan, self._plan),
            (say.Update, self._update),
            (say.Offer, self._bid),
            (say.Reading | say.Charge, self._read),
        ):
            for about in sorted({message.about for message in assured if isinstance(message, kinds)}):
                take(now, about, [m for m in assured if isinstance(m, kinds) and m.about == about])
        self._gates.clear()
        for unit in self._units.values():
            self._clear(now, unit.desk)

    def _plan(self, now: Moment, day: int, plans: list[say.FromMeters]) -> None:
        periods, asked, outlook = self.calendar.periods_of(day), self._asked.pop(day), self._outlook
        outlook.planned_until = max(outlook.planned_until, periods.stop)
        for plan in plans:
            outlook.desks[plan.fleet].enter(periods.start, plan.content.milliwatts / 1e6)
        reserves = []
        for plan in plans:
            unit = self._units[plan.fleet]
            unit.central.planning = periods.start, len(periods)
            if asked.ordering:
                unit.central.schedule(day, plan.content.description)
            baseline_kw = unit.desk.fix_baseline(periods.start, len(periods))
            if unit.fleet.product is not None:
                capacity = unit.central.capacity(baseline_kw, plan.content.description)
                reserves.append(self._reserve(unit, day, capacity or (0.0, np.inf), asked.published))
        wanted_mw = outlook.wanted_kw(periods.start, len(periods)) * self._mw_per_kw
        self.send("aggregator", say.Portfolio(day, wanted_mw, tuple(reserves)))

    def _reserve(self, unit: _Unit, day: int, given: Sequence[object], warn: bool) -> say.ReserveBid:
        periods, fixed_kw, capacity = self.calendar.periods_of(day), unit.fleet.reserve_kw, Capacity(*given)  # type: ignore[arg-type]
        if any(np.shape(part) not in ((), (len(periods),)) for part in capacity[:2]):
            raise RunError(f"the Capacity of fleet {unit.fleet.name!r} must hold one value per period, or one for all")
        wanted_kw = np.zeros(len(periods)) + (capacity.offer_kw if fixed_kw is None else fixed_kw)
        reserve_kw = np.minimum(wanted_kw, capacity.limit_kw)
        if warn and (cut := np.isin(periods, self.calendar.simulated_periods) & (reserve_kw < wanted_kw)).any():
            unit.desk.warn(
                f"cannot hold its reserve of {wanted_kw[cut].max():,.0f} kW in {cut.sum()} "
                f"period(s); it is cut, to {reserve_kw[cut].min():,.0f} kW at the least"
            )
        costs = np.zeros(1) if capacity.cost_eur_mw_h is None else capacity.cost_eur_mw_h
        mw = reserve_kw * unit.desk.mw_per_kw
        return say.ReserveBid(unit.fleet.name, day, mw, costs, fixed_kw is not None, capacity.tilt)

    def _update(self, now: Moment, period: int, updates: list[say.FromMeters]) -> None:
        outlook = self._outlook
        for update in updates:
            outlook.desks[update.fleet].enter(self.calendar.running(now.time_ms), update.content / 1e6)
            outlook.desks[update.fleet].fix_baseline(period, 1)
        wanted_kw = float(outlook.wanted_kw(period, 1)[0])
        if self._trades_intraday:  # until it hears what came of the order
            outlook.bought_kw[period] = wanted_kw
        self.send("aggregator", say.Need(period, wanted_kw * self._mw_per_kw))

    def _bid(self, now: Moment, period: int, offers: list[say.FromMeters]) -> None:
        for offer in offers:
            curves = self._units[offer.fleet].central.bids(period, offer.content)
            if curves is not None and period in self._gates:
                for direction, curve in zip((1, -1), curves, strict=True):
                    mw = curve.mw * self._outlook.desks[offer.fleet].mw_per_kw
                    self.send("aggregator", say.BalancingBid(offer.fleet, period, direction, curve.price_eur, mw))

    def _read(self, now: Moment, period: int, messages: list[say.FromMeters]) -> None:
        microjoules, charges = 0.0, dict[str, float]()
        for message in messages:
            unit = self._units[message.fleet]
            if isinstance(message, say.Charge):
                charges[message.item] = charges.get(message.item, 0.0) + message.content / 1e9 * unit.fleet.represents
            else:
                microjoules += message.content * unit.desk.weight
                mean_kw = message.content / self.calendar.simulated(period)[1] / 1e6
                unit.desk.metered_kw[period] = mean_kw
        mwh = microjoules / 3.6e12 * self._mw_per_kw
        self.send("aggregator", say.Consumption(self.aggregator, period, mwh, tuple(sorted(charges.items()))))
