"""Market rules as data.

The defaults and the Nordic preset take their gates, minimum sizes and pricing from Alahäivälä (2017), section 2. The
Continental preset is assumed, after German practice. All conventional offers are assumed.
"""

from typing import Any, Literal, Self

from pydantic import model_validator

from gridflock.engine.parameters import Duration, Parameters, Period, laid_over, parameter, tables_with_defaults
from gridflock.markets.products import Product

ProductName = Literal["fcr", "fcr-n", "fcr-d", "afrr", "load-shedding"]
_Pricing = Literal["marginal", "pay-as-bid"]
_Clearing = Literal["auction", "recorded"]

PRESETS: dict[str, dict[str, Any]] = {
    "nordic": {
        "products": ["fcr-n", "fcr-d", "afrr", "load-shedding"],
        "day_ahead": {"minimum_mw": 0.1},
        "intraday": {"minimum_mw": 0.1},
    },
    "continental": {
        "period": "15min",
        "products": ["fcr", "afrr"],
        "imbalance": "one-price",
        "day_ahead": {"minimum_mw": 0.1},
        "intraday": {"gate": "5min", "minimum_mw": 0.1},
        "fcr": {"gate": "16h", "block": "4h"},
        "afrr": {"gate": "15h", "block": "4h", "minimum_mw": 1.0, "pricing": "pay-as-bid"},
        "balancing": {"gate": "25min", "minimum_mw": 1.0},
    },
}


class DayAheadRules(Parameters):
    """The day-ahead auction: orders with a price and a quantity, and one price per period."""

    gate: Period = parameter("12h", "How long before local midnight the next day's orders close")
    results_after: Duration = parameter("45min", "How long after the gate the prices are published")
    minimum_mw: float = parameter(0.0, "Smallest order that is admitted", unit="MW", low=0)
    clearing: _Clearing | None = parameter(
        None,
        "Against the supply curve, or at the reference price whatever is bought; left out, the latter if there is "
        "an `inputs.day_ahead_price`",
    )
    impact_percent_gw: float = parameter(
        10.0, "How far the supply curve lies above the reference price, per GW bought", unit="%/GW", low=0, high=10_000
    )
    step_mw: float = parameter(20.0, "Width of each of the curve's steps", unit="MW", low=0.001)
    depth_mw: float = parameter(8000.0, "How much the aggregators together can buy, or sell", unit="MW", low=0)
    floor_eur_mwh: float = parameter(-500.0, "Lowest price of the auction", unit="EUR/MWh")
    cap_eur_mwh: float = parameter(4000.0, "Highest price of the auction", unit="EUR/MWh")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.floor_eur_mwh >= self.cap_eur_mwh:
            raise ValueError("floor_eur_mwh must be below cap_eur_mwh")
        if self.depth_mw > 10_000 * self.step_mw:
            raise ValueError("depth_mw must be at most 10,000 times step_mw")
        return self


class IntradayRules(Parameters):
    """Continuous trade: an order meets those that are waiting, at their prices."""

    gate: Period = parameter("1h", "How long before a period its trade closes, and its baselines are final")
    minimum_mw: float = parameter(0.0, "Smallest order that is admitted", unit="MW", low=0)
    near_eur_mwh: float = parameter(
        1.0, "How far the other traders' best quotes lie from the day-ahead price", unit="EUR/MWh", low=0.01
    )
    far_eur_mwh: float = parameter(28.0, "How far their last quotes lie from it", unit="EUR/MWh", low=0.01)
    depth_mw: float = parameter(500.0, "What they quote on each side", unit="MW", low=0)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.near_eur_mwh > self.far_eur_mwh:
            raise ValueError("near_eur_mwh must not be above far_eur_mwh")
        return self


class CapacityRules(Parameters):
    """An auction for reserve capacity, cleared per period."""

    gate: Period = parameter("330min", "How long before local midnight the next day's bids close")
    block: Period | None = parameter(None, "A bid is the same throughout blocks of this length; left out, a period")
    minimum_mw: float = parameter(1.0, "Smallest bid that is admitted", unit="MW", low=0)
    pricing: _Pricing = parameter("marginal", "What an accepted bid is paid")
    cheapest_eur_mw_h: float = parameter(10.0, "Cheapest conventional offer", unit="EUR/MW/h", low=0)
    dearest_eur_mw_h: float = parameter(37.0, "Dearest conventional offer", unit="EUR/MW/h", low=0)
    conventional_share: float = parameter(1.5, "Conventional offers over the TSO's need", low=0, high=100)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.cheapest_eur_mw_h > self.dearest_eur_mw_h:
            raise ValueError("cheapest_eur_mw_h must not be above dearest_eur_mw_h")
        return self


class DeliveryRules(Parameters):
    """How the delivery of reserve is judged, from metered power against the declared baseline. Assumed."""

    window: Period = parameter("1min", "Means over this long are compared; at least a step, at most a period")
    tolerance: float = parameter(0.1, "Shortfall that is let pass, over the reserve held", low=0, high=1)
    penalty: float = parameter(
        2.0, "Times the capacity income, times the share of the energy asked for that was missing", low=0, high=1000
    )


class BalancingRules(Parameters):
    """The balancing market (mFRR): bids per period, activated in merit order."""

    gate: Period = parameter("45min", "How long before a period its bids close")
    minimum_mw: float = parameter(10.0, "Smallest bid that is admitted", unit="MW", low=0)
    pricing: _Pricing = parameter("marginal", "What activated energy is paid")
    clearing: _Clearing | None = parameter(
        None,
        "By the simulated imbalance, or by given prices, synthetic if there is no file; left out, the latter if there "
        "is an `inputs.balancing_price`",
    )
    every: Period = parameter("5min", "How often the TSO decides; also the length of the ramp to a new volume")
    threshold_mw: float = parameter(
        240.0, "Lasting imbalance at which activation begins; it ends below half of this", unit="MW", low=0
    )
    conventional_mw: float = parameter(2000.0, "Conventional offers in each direction", unit="MW", low=0)
    spread_eur_mwh: float = parameter(
        100.0, "How far the last conventional offer lies from the day-ahead price", unit="EUR/MWh", low=0
    )


class MarketRules(Parameters):
    """The markets. Without this table there are none: no bids, no balancing and no money."""

    preset: Literal["nordic", "continental"] | None = parameter(None, "Other defaults for the keys of these tables")
    period: Period = parameter("1h", "Length of a delivery and settlement period; must divide an hour")
    products: list[ProductName] = parameter(
        ["fcr", "fcr-n", "fcr-d", "afrr", "load-shedding"], "The reserve products that are bought"
    )
    imbalance: Literal["two-price", "one-price"] = parameter("two-price", "How an imbalance is priced")
    day_ahead: DayAheadRules = parameter({}, "")
    intraday: IntradayRules = parameter({}, "")
    fcr: CapacityRules = parameter({}, "")
    fcr_n: CapacityRules = parameter({"minimum_mw": 0.1}, "")
    fcr_d: CapacityRules = parameter({}, "")
    afrr: CapacityRules = parameter({"minimum_mw": 5.0}, "")
    load_shedding: CapacityRules = parameter({"minimum_mw": 10.0}, "")
    delivery: DeliveryRules = parameter({}, "")
    balancing: BalancingRules = parameter({}, "")

    with_defaults = tables_with_defaults()

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, given: Any) -> Any:
        name = given.get("preset") if isinstance(given, dict) else None
        return laid_over(PRESETS[name], given) if isinstance(name, str) and name in PRESETS else given

    def capacity(self, product: Product) -> CapacityRules:
        """The auction of a reserve product."""
        return getattr(self, product.key)
