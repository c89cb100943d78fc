"""What all market operators share: the prices that they are given, and the books that they write in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gridflock.agents.strategy import Fleet
from gridflock.engine.agent import Agent
from gridflock.engine.messages import Message
from gridflock.engine.series import Series
from gridflock.markets.calendar import Calendar
from gridflock.markets.gates import Gates
from gridflock.markets.products import Product
from gridflock.markets.rules import MarketRules


@dataclass(frozen=True, eq=False)
class GivenPrices:
    """The day-ahead reference, from a day before the run's first; and prices that take the place of a clearing."""

    day_ahead: Series
    intraday: Series | None = None
    balancing: Series | None = None
    regulating_premium: Series | None = None  # over the day-ahead price; synthetic, for want of a `balancing`
    reserve: Mapping[Product, Series] = field(default_factory=dict)


class Trade(NamedTuple):
    """A bid and its outcome."""

    placed_ms: int
    market: str
    direction: str
    bidder: str
    fleet: str
    price_eur: float
    mw: float
    accepted_mw: float
    energy_mwh: float
    cleared_eur: float
    outcome: str


class Books:
    """Without markets the rules are the default ones, and nothing is written."""

    rebuilt = ("fleets", "given")

    def __init__(
        self, tso: Agent, rules: MarketRules | None, calendar: Calendar, given: GivenPrices, fleets: tuple[Fleet, ...]
    ) -> None:
        self.tso, self.calendar, self.given = tso, calendar, given
        self.rules, self.trading = rules or MarketRules(), rules is not None
        self.gates = Gates(calendar, self.rules)
        self.fleets = {fleet.name: fleet for fleet in fleets}
        self.aggregators = sorted({fleet.aggregator for fleet in fleets})
        self.spot_eur_mwh = [math.nan] * calendar.periods  # once published

    def mean(self, series: Series, period: int) -> float:
        """A given price in a period."""
        return series.mean(self.calendar.start_ms(period), self.calendar.period_ms)

    def tell(self, aggregator: str, message: Message) -> None:
        """Send to one aggregator."""
        self.tso.send(f"to {aggregator}", message)

    def publish(self, message: Message) -> None:
        """Send to all aggregators."""
        for aggregator in self.aggregators:
            self.tell(aggregator, message)

    def note(self, period: int, trade: Trade) -> None:
        """Record a bid, if the run covers its period."""
        if self.trading and period in self.calendar.simulated_periods:
            self.tso.record("trades", self.calendar.start_ms(period), *trade)

    def warn(self, period: int, text: str) -> None:
        """Log a warning, likewise."""
        if self.trading and period in self.calendar.simulated_periods:
            self.tso.record("log", self.calendar.simulated(period)[0], self.tso.address, "warning", text)
