"""Sharing what a fleet earns with reserve (Koch, 2012, section 7.5, equations 7.8-7.24).

The fleet takes over a band that a power plant would have held. With S the fleet's income from that band, O what the
plant gains by selling the band's energy instead, and F the change in its fuel cost:

    plant: a fee of S - O + F, which leaves it as well off as before        supplier: beta S        customers: gamma S
    owner of a store: its cost of cycling + delta O        ICT provider: by the year        aggregator: the rest

The fee has +F where the source prints -F, which its own Table 7.5 does not bear out.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

from pydantic import model_validator

from gridflock.engine.parameters import Parameters, parameter
from gridflock.markets.settlement import CUSTOMERS, EXCHANGE, Payment, balances, purchase

PLANT, SUPPLIER, STORAGE_OWNER, ICT = "plant", "supplier", "storage owner", "ICT provider"
YEAR_H = 8760


class SharingTerms(Parameters):
    """Contracts that share the reserve income of each fleet that holds any. The defaults are Koch's."""

    supplier_share: float = parameter(0.02, "Of the income, to the customers' supplier (beta)", low=0, high=1)
    customers_share: float = parameter(0.4, "Of the income, to the devices' owners (gamma)", low=0, high=1)
    stores: list[str] = parameter([], 'Fleets, or "units", that belong to a storage owner, and not to customers')
    storage_share: float = parameter(0.775, "Of the plant's gain, to the storage owner (delta)", low=0, high=1)
    cycling_eur_mwh: float = parameter(50.0, "A store's wear per MWh in and out again", unit="EUR/MWh", low=0)
    plant: bool = parameter(True, "Whether a plant gave up the band; if not, delta is a share of the income")
    fuel_eur_mwh: float = parameter(40.0, "The plant's cost of fuel", unit="EUR/MWh")
    fuel_change_eur_year: float = parameter(0.0, "What each fleet adds to the plant's fuel bill", unit="EUR/year")
    ict_eur_year: float = parameter(10_000.0, "The ICT provider's fee per fleet", unit="EUR/year", low=0)
    ict_eur_device_year: float = parameter(10.0, "Its fee per customer's device", unit="EUR/year", low=0)
    ict_eur_store_year: float = parameter(10_000.0, "Its fee per fleet in `stores`", unit="EUR/year", low=0)

    @model_validator(mode="after")
    def _at_most_all(self) -> Self:
        if self.supplier_share + self.customers_share > 1:
            raise ValueError("supplier_share and customers_share must not add up to more than 1")
        return self


class Service(NamedTuple):
    """What one fleet did for some time."""

    hours: float
    income_eur: float  # for capacity and energy, less penalties
    plant_gain_eur: float  # the band, times the hours, times the distance of the day-ahead price from the fuel's
    cycled_mwh: float  # half of the energy up and down
    devices: float
    is_store: bool
    share: float = 1.0  # the part of all this that was taken over from a plant (alpha)


def share_out(terms: SharingTerms, aggregator: str, service: Service) -> list[Payment]:
    """The payments that follow from a service."""
    years, income_eur = service.hours / YEAR_H, service.share * service.income_eur
    gain_eur = service.share * service.plant_gain_eur if terms.plant else income_eur
    ict_eur_year = terms.ict_eur_store_year if service.is_store else terms.ict_eur_device_year * service.devices
    fees = {ICT: (terms.ict_eur_year + ict_eur_year) * years}
    if service.is_store:
        fees[STORAGE_OWNER] = (
            terms.cycling_eur_mwh * service.share * service.cycled_mwh + terms.storage_share * gain_eur
        )
    else:
        fees |= {SUPPLIER: terms.supplier_share * income_eur, CUSTOMERS: terms.customers_share * income_eur}
    if terms.plant:
        fees[PLANT] = income_eur - gain_eur + terms.fuel_change_eur_year * years
    payments = [purchase(aggregator, party, "profit sharing", eur) for party, eur in fees.items()]
    return payments + [purchase(EXCHANGE, PLANT, "freed band", gain_eur)] * terms.plant


def as_gains(accounts: Mapping[str, float], aggregator: str, income_eur: float) -> dict[str, float]:
    """What the payments of `share_out` leave each party, against the plant holding the band and getting its income."""
    moved = {aggregator: income_eur, PLANT: -income_eur}
    parties = aggregator, PLANT, SUPPLIER, ICT, CUSTOMERS, STORAGE_OWNER
    return {party: accounts.get(party, 0.0) + moved.get(party, 0.0) for party in parties}


def gains(terms: SharingTerms, service: Service) -> dict[str, float]:
    """The same for one service."""
    accounts = balances(share_out(terms, "aggregator", service))
    return as_gains(accounts, "aggregator", service.share * service.income_eur)
