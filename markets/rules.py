"""Market rules as data. Minimum sizes and gates follow Alahäivälä (2017), section 2; the offers are stand-ins."""

from typing import Self

from pydantic import model_validator

from gridflock.engine.parameters import Parameters, Period, parameter


class CapacityRules(Parameters):
    """An auction for symmetric reserve capacity, cleared at one price per period."""

    minimum_mw: float = parameter(1.0, "Smallest bid that is admitted", unit="MW", low=0)
    bid_eur_mw_h: float = parameter(5.0, "The aggregator's bid price", unit="EUR/MW/h", low=0)
    cheapest_eur_mw_h: float = parameter(10.0, "Cheapest conventional offer", unit="EUR/MW/h", low=0)
    dearest_eur_mw_h: float = parameter(37.0, "Dearest conventional offer", unit="EUR/MW/h", low=0)
    conventional_share: float = parameter(1.5, "Conventional offers over the TSO's need", low=0, high=100)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.cheapest_eur_mw_h > self.dearest_eur_mw_h:
            raise ValueError("cheapest_eur_mw_h must not be above dearest_eur_mw_h")
        return self


class SecondaryRules(CapacityRules):
    """The auction for aFRR capacity, cleared at one price per period."""

    minimum_mw: float = parameter(5.0, "Smallest bid that is admitted", unit="MW", low=0)


class BalancingRules(Parameters):
    """The balancing market (mFRR): bids per period, activated in merit order, paid the marginal price."""

    gate: Period = parameter("45min", "How long before a period its bids close")
    minimum_mw: float = parameter(10.0, "Smallest bid that is admitted", unit="MW", low=0)
    every: Period = parameter("5min", "How often the TSO decides; also the length of the ramp to a new volume")
    threshold_mw: float = parameter(
        240.0, "Lasting imbalance at which activation begins; it ends below half of this", unit="MW", low=0
    )
    margin_eur_mwh: float = parameter(5.0, "What the aggregator adds to the loads' cost", unit="EUR/MWh", low=0)
    conventional_mw: float = parameter(2000.0, "Conventional offers in each direction", unit="MW", low=0)
    spread_eur_mwh: float = parameter(
        100.0, "How far the last conventional offer lies from the day-ahead price", unit="EUR/MWh", low=0
    )


class MarketRules(Parameters):
    """The markets. Without this table there are none: no bids, no balancing and no money."""

    period: Period = parameter("1h", "Length of a delivery and settlement period; must divide an hour")
    day_ahead_gate: Period = parameter("12h", "How long before local midnight the next day is planned and traded")
    fcr: CapacityRules = parameter({}, "Frequency containment reserve")
    afrr: SecondaryRules = parameter({}, "Automatic frequency restoration reserve")
    balancing: BalancingRules = parameter({}, "The balancing market")

    def capacity(self, product: str) -> CapacityRules:
        """The auction of a reserve product."""
        return getattr(self, product)
