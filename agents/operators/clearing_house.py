"""The settlement of each period: reserves and their penalties, imbalances, the customers' bills and the contracts."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from gridflock.agents.operators.balancing import BalancingMarket
from gridflock.agents.operators.books import Books
from gridflock.agents.operators.capacity import CapacityAuctions
from gridflock.agents.operators.exchange import Exchange
from gridflock.agents.protocol import Consumption, RegulatingPrices
from gridflock.markets.delivery import Verdict
from gridflock.markets.products import AFRR
from gridflock.markets.settlement import (
    CONVENTIONAL,
    CUSTOMERS,
    NETWORK,
    TSO,
    Payment,
    PeriodPrices,
    energy_received_mwh,
    purchase,
)
from gridflock.markets.sharing import Service, SharingTerms, share_out


class ClearingHouse:
    """It books every payment of a run, the aggregators' own among them."""

    def __init__(
        self,
        books: Books,
        exchange: Exchange,
        auctions: CapacityAuctions,
        balancing: BalancingMarket,
        sharing: SharingTerms | None,
    ) -> None:
        self.books, self.exchange, self.auctions, self.balancing = books, exchange, auctions, balancing
        self.sharing = sharing

    def settle(self, used: Sequence[Consumption], reserves: Mapping[str, tuple[float, Verdict]]) -> None:
        """Close a period. `reserves` has what each fleet held, and how it delivered."""
        books, period = self.books, used[0].period
        start_ms, hours = books.calendar.start_ms(period), books.calendar.simulated_h(period)
        bought_mwh = {
            one.aggregator: np.multiply(self.exchange.bought_mw(one.aggregator, period), hours) for one in used
        }
        prices, payments = self.balancing.close(period)
        payments += self._reserves(period, prices, reserves)
        sold_mwh = {one.aggregator: -energy_received_mwh(payments, one.aggregator) for one in used}
        payments += self.exchange.close(period)
        for one in used:
            name, (day_ahead_mwh, intraday_mwh) = one.aggregator, bought_mwh[one.aggregator].tolist()
            short_mwh = one.mwh - day_ahead_mwh - intraday_mwh + sold_mwh[name]
            price = prices.one_price() if books.rules.imbalance == "one-price" else prices.two_price(short_mwh)
            payments.append(purchase(name, TSO, "imbalance", short_mwh * price, short_mwh))
            for item, eur in one.charges_eur:
                payments.append(purchase(CUSTOMERS, NETWORK if item == "network fee" else name, item, eur))
            energy = day_ahead_mwh, intraday_mwh, sold_mwh[name] + 0.0, one.mwh, short_mwh
            books.tso.record("settlement", start_ms, name, *prices, price, *energy)
        for payment in payments:
            if payment.eur or payment.mwh:
                books.tso.record("ledger", start_ms, *payment)
        books.publish(RegulatingPrices(period, np.array([prices.one_price() - prices.spot_eur_mwh])))

    def _reserves(
        self, period: int, prices: PeriodPrices, reserves: Mapping[str, tuple[float, Verdict]]
    ) -> Iterator[Payment]:
        books, incomes = self.books, self.auctions.income_eur.pop(period, {})
        for (product, name), eur in incomes.items():
            seller = books.fleets[name].aggregator if name else CONVENTIONAL
            yield purchase(TSO, seller, f"{product.value} capacity", eur)
        sold = self.auctions.sold_mw.pop(period, {})
        for name, (held_mw, as_held) in reserves.items():
            sold_mw = sold.get(name, 0.0)  # what a fleet holds beyond this, nobody has ordered
            verdict = Verdict(*(value * sold_mw / held_mw if held_mw else 0.0 for value in as_held))
            fleet = books.fleets[name]
            assert fleet.product is not None
            capacity_eur = incomes.get((fleet.product, name), 0.0)
            penalty_eur = verdict.penalty_eur(capacity_eur, books.rules.delivery.penalty)
            yield purchase(fleet.aggregator, TSO, "non-delivery penalty", penalty_eur)
            paid_mwh = (verdict.up, verdict.down) if fleet.product is AFRR else ()
            for mwh in paid_mwh:
                yield purchase(TSO, fleet.aggregator, "afrr energy", mwh * prices.regulating(mwh), mwh)
            if self.sharing is not None:
                hours = books.calendar.simulated_h(period)
                service = Service(
                    hours,
                    capacity_eur - penalty_eur + math.fsum(mwh * prices.regulating(mwh) for mwh in paid_mwh),
                    sold_mw * hours * abs(prices.spot_eur_mwh - self.sharing.fuel_eur_mwh),
                    (verdict.up - verdict.down) / 2,
                    fleet.size * fleet.represents,
                    name in self.sharing.stores,
                    fleet.new_share,
                )
                yield from share_out(self.sharing, fleet.aggregator, service)
