"""The aggregator (Alahäivälä, 2017, section 3.1): the retailer that owns a VPP and trades for it.

It orders a day ahead what the fleets plan at its forecast of the prices: the last published day's, plus an error. When
the prices are out they plan again, and it offers the difference in the intraday market at the day-ahead price. At each
period's gate it trades what is still open, at a worse price if it must. It also bids their reserve and balancing power.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gridflock.agents import protocol as say
from gridflock.agents.surroundings import Forecasts
from gridflock.engine.agent import Agent
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import HOUR_MS, Moment
from gridflock.engine.host import Host
from gridflock.engine.messages import Message
from gridflock.engine.parameters import Parameters, parameter, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.clearing import Bids, bundle
from gridflock.markets.gates import BALANCING, DAY_AHEAD, INTRADAY, OPENING_TICKS, Agenda, Gates
from gridflock.markets.products import Product
from gridflock.markets.rules import MarketRules
from gridflock.markets.tariffs import Board, Tariff, notices


class AggregatorSettings(Parameters):
    """How one aggregator trades. Without such a table there is one, named `aggregator`."""

    buy_limit_eur_mwh: float | None = parameter(
        None, "The most that it pays a day ahead; left out, any price", unit="EUR/MWh"
    )
    sell_limit_eur_mwh: float | None = parameter(
        None, "The least for which it sells a surplus a day ahead; left out, any price", unit="EUR/MWh"
    )
    intraday: bool = parameter(True, "Whether it trades within the day; if not, every change is an imbalance")
    intraday_limit_eur_mwh: float = parameter(
        10.0, "How much worse than the day-ahead price it trades at the intraday gate", unit="EUR/MWh", low=0
    )
    reserve_bid_eur_mw_h: float = parameter(5.0, "What it adds to a fleet's cost of reserve", unit="EUR/MW/h", low=0)
    balancing_margin_eur_mwh: float = parameter(
        5.0, "What it adds to the loads' cost of balancing power", unit="EUR/MWh", low=0
    )


class Aggregator(Agent):
    """Without markets it still passes on prices, plans and reserves. `products` has what each of its fleets sells."""

    gates: ClassVar[type[Gates]] = Gates  # when it acts

    def __init__(
        self,
        model: Host,
        address: str,
        *,
        name: str,
        settings: AggregatorSettings,
        rules: MarketRules | None,
        forecasts: Forecasts,
        calendar: Calendar,
        products: Mapping[str, Product],
        tariff: Tariff | None,
    ) -> None:
        super().__init__(model, address)
        self.name, self.settings, self.calendar, self.products = name, settings, calendar, products
        self.rules, self._trading = rules or MarketRules(), rules is not None
        self._error_eur_mwh = 0.0 if forecasts.perfect_foresight else forecasts.price_error_eur_mwh
        self._stream = model.stream.of("price forecast").of(name)
        sold = sorted({product.value for product in products.values()})
        attended = [DAY_AHEAD, *sold, *(INTRADAY, BALANCING) * self._trading]
        self._agenda = Agenda(self.gates(calendar, self.rules), attended)
        self._notices = notices(tariff, calendar, calendar.clock.start_ms - OPENING_TICKS * calendar.clock.step_ms)
        self.wake_ms = self._next_ms()
        # The impact is how far the price lay above the reference.
        self._reference, self._impact, self._others_mw = (Board(calendar) for _ in range(3))
        self._bought_mw = np.zeros(calendar.periods)
        self._reserves: dict[int, tuple[say.ReserveBid, ...]] = {}
        self._waiting: dict[int, list[str]] = {}  # by day: the gates that wait for the plan that has been asked for

    def _next_ms(self) -> int:
        return min(self._agenda.next_ms, self._notices[-1][0]) if self._notices else self._agenda.next_ms

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        for message in mail:
            if isinstance(message, say.Prices):
                self._learn(message)
            elif isinstance(message, say.DayAhead):
                self._learn(message.prices)
                self._waiting.setdefault(message.day, []).append(INTRADAY)
            else:
                if isinstance(message, say.Holdings):
                    self._bought_mw[message.first :][: len(message.mw)] = message.mw
                self.send("vpp", message)
        requests: list[say.Request] = []
        if now.time_ms >= self.wake_ms:
            for gate, subject in self._agenda.due(now.time_ms):
                if gate in (INTRADAY, BALANCING):
                    requests.append((say.UpdateRequest if gate == INTRADAY else say.OfferRequest)(subject, ()))
                elif gate == DAY_AHEAD or subject in self._waiting or subject not in self._reserves:
                    self._waiting.setdefault(subject, []).append(gate)
                else:
                    self._bid_reserve(Product(gate), subject)
            while self._notices and self._notices[-1][0] <= now.time_ms:
                _, number, notice = self._notices.pop()
                self.send("vpp", say.PriceNotice(number, (), notice))
            self.wake_ms = self._next_ms()
        for day, gates in sorted(self._waiting.items()):
            self.send("vpp", say.DayAhead(day, self._expected(day), INTRADAY in gates, DAY_AHEAD in gates))
        for request in requests:
            self.send("vpp", request)

    def _learn(self, prices: say.Prices) -> None:
        self._reference.enter(prices.first, prices.reference_eur_mwh)
        known = ~np.isnan(prices.price_eur_mwh)  # foresight does not reach to what the aggregators will do
        self._impact.enter(prices.first, (prices.price_eur_mwh - prices.reference_eur_mwh)[known])
        self._others_mw.enter(prices.first, prices.others_mw[known])

    def _expected(self, day: int) -> say.Prices:
        """All that it knows and foresees from 24 hours before a day to 24 hours after it."""
        calendar, periods, margin = self.calendar, self.calendar.periods_of(day), self._reference.day
        first, count = periods.start - margin, len(periods) + 2 * margin
        errors = self._error_eur_mwh * self._stream.normal(calendar.starts_ms(first, count) // HOUR_MS)
        unpublished = np.arange(first, first + count) >= self._reference.known_until
        reference = self._reference.between(first, count) + errors * unpublished
        price = np.round(reference + self._impact.between(first, count), 9)
        return say.Prices(first, price, reference, self._others_mw.between(first, count))

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        for message in mail:
            if isinstance(message, say.Portfolio):
                self._trade_day(message)
            elif isinstance(message, say.Need):
                self._trade_intraday(
                    message.period, np.array([message.wanted_mw]), self.settings.intraday_limit_eur_mwh
                )
            elif isinstance(message, say.BalancingBid):
                curve = Bids(message.premium_eur_mwh + self.settings.balancing_margin_eur_mwh, message.mw)
                if len((bids := bundle(curve, self.rules.balancing.minimum_mw)).mw):
                    self.send("tso", replace(message, premium_eur_mwh=bids.price_eur, mw=bids.mw))
            else:
                self.send("tso", message)
        self._waiting.clear()

    def _trade_day(self, portfolio: say.Portfolio) -> None:
        day, wanted_mw, first = portfolio.day, portfolio.wanted_mw, self.calendar.day_starts[portfolio.day]
        self._reserves[day] = portfolio.reserves
        for gate in self._waiting[day]:
            if gate == INTRADAY:
                self._trade_intraday(first, wanted_mw, 0.0)
            elif gate != DAY_AHEAD:
                self._bid_reserve(Product(gate), day)
            elif self._trading:
                rules, buy, sell = (
                    self.rules.day_ahead,
                    self.settings.buy_limit_eur_mwh,
                    self.settings.sell_limit_eur_mwh,
                )
                limits = np.where(wanted_mw > 0, np.inf if buy is None else buy, -np.inf if sell is None else sell)
                if rules.clearing == "auction":
                    limits = np.clip(limits, rules.floor_eur_mwh, rules.cap_eur_mwh)
                self.send("tso", say.Orders(self.name, DAY_AHEAD, first, wanted_mw, limits))

    def _trade_intraday(self, first: int, wanted_mw: FloatArray, concession_eur_mwh: float) -> None:
        if self._trading and self.settings.intraday:
            count = len(wanted_mw)
            open_mw = wanted_mw - self._bought_mw[first : first + count]
            spot = np.round(self._reference.between(first, count) + self._impact.between(first, count), 9)
            self.send(
                "tso", say.Orders(self.name, INTRADAY, first, open_mw, spot + np.sign(open_mw) * concession_eur_mwh)
            )

    def _by_block(self, product: Product, day: int, mw: FloatArray) -> FloatArray:
        """A day's reserve as it can be sold: the same throughout each of the product's blocks."""
        if (length := self.rules.capacity(product).block) is None:
            return mw
        calendar = self.calendar
        blocks = calendar.clock.local_ms(calendar.starts_ms(calendar.day_starts[day], len(mw))) // to_ms(length)
        return np.array([mw[blocks == block].min() for block in blocks])

    def _bid_reserve(self, product: Product, day: int) -> None:
        """Reserve that is held in any case is offered for nothing, if it then takes the auction's price."""
        for bid in self._reserves[day]:
            if self.products[bid.fleet] is product:
                mw = self._by_block(product, day, bid.mw)
                price = bid.price_eur_mw_h + self.settings.reserve_bid_eur_mw_h
                free = bid.firm and self.rules.capacity(product).pricing == "marginal"
                self.send("tso", replace(bid, mw=mw, price_eur_mw_h=price * (not free)))
