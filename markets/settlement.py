"""Imbalance prices (Alahäivälä, 2017, section 2) and double-entry bookkeeping."""

from collections.abc import Iterable
from typing import NamedTuple

# The accounts that every run with markets may have, beside the aggregators'.
CONVENTIONAL, CUSTOMERS, EXCHANGE, NETWORK, TSO = "conventional", "customers", "exchange", "network", "tso"
_MICRO = 1_000_000


class PeriodPrices(NamedTuple):
    """The prices of one settlement period, with up >= spot >= down."""

    spot_eur_mwh: float
    up_eur_mwh: float
    down_eur_mwh: float
    direction: int  # +1 when the system was regulated up on balance, -1 down, 0 neither

    def two_price(self, short_mwh: float) -> float:
        """An imbalance that burdened the system is settled at the regulating price, one that helped at spot."""
        if short_mwh > 0 and self.direction > 0:
            return self.up_eur_mwh
        if short_mwh < 0 and self.direction < 0:
            return self.down_eur_mwh
        return self.spot_eur_mwh

    def one_price(self) -> float:
        """Every imbalance is settled at the price of the direction in which the system was regulated."""
        return self.regulating(self.direction) if self.direction else self.spot_eur_mwh

    def regulating(self, up_mwh: float) -> float:
        """The price of energy that the TSO asked for."""
        return self.up_eur_mwh if up_mwh > 0 else self.down_eur_mwh


class Payment(NamedTuple):
    """One entry, which debits the payer and credits the payee by the same amount."""

    payer: str
    payee: str
    item: str
    eur: float  # never negative; in whole millionths
    mwh: float  # energy that the payer receives from the payee; negative when it pays to get rid of it


def purchase(buyer: str, seller: str, item: str, eur: float, mwh: float = 0.0) -> Payment:
    """The payment for a purchase. When the amount is negative the seller pays."""
    eur = round(eur * _MICRO) / _MICRO
    if eur < 0 or (eur == 0 and mwh < 0):
        return Payment(seller, buyer, item, abs(eur), -mwh)
    return Payment(buyer, seller, item, abs(eur), mwh)


def balances(payments: Iterable[Payment]) -> dict[str, float]:
    """Each account's income less its spending, in EUR."""
    micro: dict[str, int] = {}
    for payment in payments:
        amount = round(payment.eur * _MICRO)
        micro[payment.payer] = micro.get(payment.payer, 0) - amount
        micro[payment.payee] = micro.get(payment.payee, 0) + amount
    return {account: amount / _MICRO for account, amount in sorted(micro.items())}


def energy_received_mwh(payments: Iterable[Payment], account: str) -> float:
    """All the energy that an account was settled for: what it bought less what it sold."""
    return sum(p.mwh * ((p.payer == account) - (p.payee == account)) for p in payments)
