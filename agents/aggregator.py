"""The aggregator (Alahäivälä, 2017, section 3.1): the retailer that owns the VPP and trades for it.

It buys the fleets' planned consumption a day ahead, offers their reserve, and bids their balancing power. It is a
price-taker whose day-ahead orders depend on the price, so it ends up with the plan made at the published prices.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from gridflock.agents.protocol import BalancingBid, OfferRequest, Portfolio, Position
from gridflock.engine.agent import NEVER, Agent
from gridflock.engine.clock import Moment
from gridflock.engine.host import Host
from gridflock.engine.messages import Message
from gridflock.engine.parameters import to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.clearing import Bids, bundle
from gridflock.markets.products import Product
from gridflock.markets.rules import MarketRules


class Aggregator(Agent):
    """Without markets it only passes messages between the TSO and the VPP."""

    def __init__(
        self,
        model: Host,
        address: str,
        *,
        rules: MarketRules | None,
        calendar: Calendar,
        products: Mapping[str, Product | None],
    ) -> None:
        super().__init__(model, address)
        self.rules, self.calendar, self.products = rules, calendar, products
        self._next_period = calendar.period_at(calendar.clock.start_ms)
        self._set_alarm()

    def _set_alarm(self) -> None:
        """Wake for the next balancing gate. Those that closed before the run are held in its opening."""
        calendar = self.calendar
        self.wake_ms = NEVER
        if self.rules is not None and calendar.simulated_h(self._next_period):
            gate_ms = calendar.last_tick_before(calendar.start_ms(self._next_period) - to_ms(self.rules.balancing.gate))
            self.wake_ms = max(gate_ms, calendar.clock.start_ms - calendar.clock.step_ms)

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        for message in mail:
            self.send("vpp", message)
        while self.wake_ms <= now.time_ms:
            self.send("vpp", OfferRequest(self._next_period))
            self._next_period += 1
            self._set_alarm()

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        for message in mail:
            if isinstance(message, Portfolio):
                self.send("tso", Portfolio(message.day, tuple(map(self._priced, message.positions))))
            elif isinstance(message, BalancingBid):
                assert self.rules is not None
                rules = self.rules.balancing
                bids = bundle(Bids(message.premium_eur_mwh + rules.margin_eur_mwh, message.mw), rules.minimum_mw)
                if len(bids.mw):
                    self.send("tso", replace(message, premium_eur_mwh=bids.price_eur, mw=bids.mw))
            else:
                self.send("tso", message)

    def _priced(self, position: Position) -> Position:
        """Reserve that is held in any case is offered for nothing, and takes the auction's price."""
        product = self.products[position.fleet]
        if self.rules is None or product is None or position.firm:
            return position
        return position._replace(price_eur_mw_h=self.rules.capacity(product.value).bid_eur_mw_h)
