"""What a VPP knows and offers to the central half of a strategy. All power is in kW of the simulated fleets."""

from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.protocol import Declaration, Instruction, OfferRequest, Prices
from gridflock.agents.surroundings import Surroundings
from gridflock.engine.arrays import FloatArray
from gridflock.engine.messages import Message
from gridflock.engine.streams import Stream
from gridflock.markets.calendar import Calendar
from gridflock.markets.day_ahead import SupplyCurve, supply_curve
from gridflock.markets.products import Commitment, Terms
from gridflock.markets.rules import MarketRules
from gridflock.markets.tariffs import Board, Notice, Retail, Tariff

# Until it has seen regulating prices, a VPP expects a day's worth of these. Assumed.
_PRIOR_CHANCE, _PRIOR_PREMIUM_EUR_MWH = 0.3, 20.0
_MEMORY_DAYS = 7


class Regulating(NamedTuple):
    """What is expected of some periods' regulating prices. Row 0 is up-regulation, row 1 down."""

    chance: FloatArray
    premium_eur_mwh: FloatArray  # the mean distance from the day-ahead price, if it comes to that


class Outlook:
    """What a VPP knows of the markets, the weather and all its fleets. Arrays have one entry per period of the run.

    Its kW are at the scale of `households.represents`; divide them by a desk's `weight` for those of that fleet.
    """

    def __init__(
        self, calendar: Calendar, rules: MarketRules | None, tariff: Tariff | None, weather: Surroundings, scale: float
    ) -> None:
        self.calendar, self.rules, self.tariff, self._weather = calendar, rules, tariff, weather
        self.mw_per_kw = scale
        self.trades_after_bidding = False  # whether intraday trade can still close a gap after the balancing gate
        self.now_ms = calendar.clock.start_ms
        self.planned_until = 0  # the first period of the first day that has no plan
        self.bought_kw = np.zeros(calendar.periods)
        self.premium_eur_mwh = np.full(calendar.periods, np.nan)  # of the regulating price, once it is published
        self.desks: dict[str, Desk] = {}
        self._boards = [Board(calendar) for _ in range(3)]

    def enter(self, prices: Prices) -> None:
        """Take the aggregator's latest view of the day-ahead market."""
        columns = prices.price_eur_mwh, prices.reference_eur_mwh, prices.others_mw
        for board, values in zip(self._boards, columns, strict=True):
            board.enter(prices.first, values)

    def take_notice(self, number: int, notice: Notice) -> None:
        """Learn of a change of the retail price."""
        self._boards[0].notices[number] = notice

    def spot_eur_mwh(self, first: int, count: int) -> FloatArray:
        """Day-ahead prices: as published, and beyond that as foreseen."""
        return self._boards[0].between(first, count)

    def retail(self, first: int, count: int) -> Retail:
        """What the customers pay and get, likewise."""
        return self._boards[0].retail(self.tariff, first, count)

    def supply(self, period: int) -> SupplyCurve:
        """The day-ahead price against this VPP's own purchase in MW, likewise."""
        reference, others_mw = (float(board.between(period, 1)[0]) for board in self._boards[1:])
        if self.rules is None:
            return SupplyCurve(np.array([-np.inf, np.inf]), np.array([reference]))
        curve = supply_curve(reference, self.rules.day_ahead)
        return curve._replace(edges_mw=curve.edges_mw - others_mw)

    def regulating(self, first: int, count: int) -> Regulating:
        """As the last week's published prices have been, unless a period's own is known."""
        day, signs = self._boards[0].day, np.array([[1.0], [-1.0]])
        seen = self.premium_eur_mwh[max(first - _MEMORY_DAYS * day, 0) : first]
        seen = np.maximum(signs * seen[~np.isnan(seen)], 0)
        times = np.count_nonzero(seen, axis=1, keepdims=True) + _PRIOR_CHANCE * day
        mean = (seen.sum(axis=1, keepdims=True) + _PRIOR_CHANCE * day * _PRIOR_PREMIUM_EUR_MWH) / times
        known = signs * self.premium_eur_mwh[first : first + count]
        chance = np.where(np.isnan(known), times / (seen.shape[1] + day), known > 0)
        return Regulating(chance, np.where(np.isnan(known), mean, np.maximum(known, 0)))

    def imbalance_costs(self, first: int, count: int) -> FloatArray:
        """What a MWh short (row 0) or long (row 1) is expected to cost beyond the day-ahead price."""
        expected = np.prod(self.regulating(first, count), axis=0)
        return expected - expected[::-1] if self.rules and self.rules.imbalance == "one-price" else expected

    def weather(self, first: int, count: int) -> tuple[FloatArray, FloatArray]:
        """Outdoor temperature and irradiance in adjoining periods: as measured, and from now on as forecast."""
        span = self.now_ms, self.calendar.start_ms(first), self.calendar.period_ms, count
        return self._weather.expected_c(*span), self._weather.expected_w_m2(*span)

    def past_deviation_hz(self) -> FloatArray | None:
        """The frequency before the run, a value every 10 s, if the scenario has `inputs.frequency_history`."""
        return self._weather.past_deviation_hz

    def past_regulation(self) -> FloatArray | None:
        """The TSO's signal likewise, if it has `inputs.regulation_history`."""
        return self._weather.past_regulation

    def demand_error(self, first: int, count: int) -> FloatArray:
        """The standard deviation of a forecast of the base load made now, as a share of it."""
        span = self.now_ms, self.calendar.start_ms(first), self.calendar.period_ms, count
        return self._weather.forecasts.demand_error * self._weather.error_scale(*span)

    def expected_kw(self, first: int, count: int) -> FloatArray:
        """What all fleets together are expected to draw."""
        return np.sum([desk.weight * desk.expected_kw(first, count) for desk in self.desks.values()], axis=0)

    def wanted_kw(self, first: int, count: int) -> FloatArray:
        """What is to be bought for them."""
        beyond_kw = np.sum([d.weight * d.beyond_kw[first : first + count] for d in self.desks.values()], axis=0)
        return self.expected_kw(first, count) + beyond_kw


class Desk:
    """One fleet as its VPP knows it."""

    def __init__(self, fleet: str, terms: Terms | None, outlook: Outlook, stream: Stream, scale: float) -> None:
        self.mw_per_kw, self.weight = scale, scale / outlook.mw_per_kw
        self.fleet, self.terms, self.outlook, self.stream = fleet, terms, outlook, stream
        self._calendar = calendar = outlook.calendar
        self.commitment = Commitment(calendar, terms)
        self.metered_kw = np.full(calendar.periods, np.nan)  # the mean of each period that is over
        self.beyond_kw = np.zeros(calendar.periods)  # what is bought beyond the baseline, on purpose
        self.status: tuple[float, ...] = ()  # the meters' latest sums, if the fleet has a `status`
        self._forecast_kw = np.zeros(calendar.periods * calendar.period_minutes)  # the meters', by the minute
        self._own_kw = np.full(calendar.periods, np.nan)
        self.mail: list[Message] = []  # the VPP empties all three
        self.figures: list[tuple[str, float]] = []
        self.warnings: list[str] = []

    def enter(self, first: int, by_minute_kw: FloatArray) -> None:
        """Take the meters' latest forecast."""
        coming_kw = self._forecast_kw[first * self._calendar.period_minutes :]
        coming_kw[: len(by_minute_kw)] = by_minute_kw[: len(coming_kw)]

    def forecast_kw(self, first: int, count: int) -> FloatArray:
        """What the meters expect to draw in adjoining periods."""
        return self._calendar.means(self._forecast_kw, first, count)

    def expected_kw(self, first: int, count: int) -> FloatArray:
        """The same, or what the strategy has declared in its place."""
        own_kw = self._own_kw[first : first + count]
        return np.where(np.isnan(own_kw), self.forecast_kw(first, count), own_kw)

    def fix_baseline(self, first: int, count: int) -> FloatArray:
        """Declare what is expected now as the baseline of these periods; returns it with a column per minute."""
        minutes = self._calendar.period_minutes
        own_kw = self._own_kw[first : first + count, None]
        forecast_kw = self._forecast_kw[first * minutes : (first + count) * minutes].reshape(count, minutes)
        baseline_kw = np.where(np.isnan(own_kw), forecast_kw, own_kw)
        if not np.array_equal(baseline_kw.ravel(), self.commitment.baseline[first * minutes :][: baseline_kw.size]):
            self.commitment.declare(first, baseline_kw.ravel())
            self.mail.append(Declaration(self.fleet, first, baseline_kw.ravel() * self.mw_per_kw))
        return baseline_kw

    def declare(self, first: int, kw: FloatArray | float) -> None:
        """Set the baseline of one or more periods, in place of the meters' forecast."""
        self._own_kw[first : first + np.size(kw)] = kw
        self.fix_baseline(first, np.size(kw))

    def instruct(self, content: Any) -> None:
        """Send the local halves something that is sure to arrive."""
        self.mail.append(Instruction(self.fleet, content))

    def ask_offers(self, period: int) -> None:
        """Have the local halves' `offer` called, outside the balancing market's gates. The answer comes to `bids`."""
        self.mail.append(OfferRequest(period, (self.fleet,)))

    def record(self, name: str, value: float) -> None:
        """Add a figure to the results. Its metric is the sum if it ends in `_kwh`, `_eur` or `_count`, or the mean."""
        self.figures.append((name, float(value)))

    def warn(self, text: str) -> None:
        """Put a warning in the log, the summary and the report. It follows the words "fleet NAME"."""
        self.warnings.append(text)
