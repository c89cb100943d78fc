"""The tables of a scenario, each key with its unit, range, default and meaning."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from gridflock.agents.aggregator import AggregatorSettings
from gridflock.agents.caps import CapSettings
from gridflock.agents.devices.power_node import UnitTable
from gridflock.agents.meter_errors import MeterErrors
from gridflock.agents.strategies.dispatch.settings import DispatchSettings
from gridflock.agents.surroundings import Forecasts
from gridflock.agents.vpp import VppSettings
from gridflock.engine.parameters import Instant, Parameters, Period, Zone, parameter
from gridflock.experiments.inputs.spec import Inputs
from gridflock.experiments.link_tables import Architecture, Links
from gridflock.experiments.profiles import Profile
from gridflock.experiments.signals import Signal
from gridflock.grid.frequency import Event, FrequencySettings
from gridflock.grid.limits import Limits
from gridflock.grid.relays import RelaySettings
from gridflock.markets.pooling import PoolTerms
from gridflock.markets.products import Products
from gridflock.markets.rules import MarketRules, ProductName
from gridflock.markets.sharing import SharingTerms
from gridflock.markets.tariffs import Tariff

FORMAT = 1


class Time(Parameters):
    """The simulated period."""

    start: Instant = parameter("2024-01-17T00:00:00Z", "When the run begins, with its offset from UTC")
    duration: Period = parameter("1h", "How long it lasts; a whole number of steps")
    step: Period = parameter(
        "1s", "From 10 ms to an hour. It divides a minute, or is whole minutes that divide an hour"
    )
    timezone: Zone = parameter("UTC", 'The clock of daily habits and market days, such as "Europe/Helsinki"')


class Network(Parameters):
    """The distribution network. Without this table there is none."""

    source: str = parameter("pandapower:mv_oberrhein", '"pandapower:NAME", "simbench:CODE", or a JSON or Excel file')
    copies: int = parameter(1, "The households are shared among this many copies of it", low=1, high=100_000)
    power_flow_every: Period = parameter("1min", "Time between power flows; at most one a step")
    lowest_pu: float = parameter(0.9, "The lowest voltage that is allowed", unit="pu", low=0.5, high=1)
    highest_pu: float = parameter(1.1, "The highest", unit="pu", low=1, high=1.5)
    loading_percent: float = parameter(
        100.0, "The most that a line or transformer may carry", unit="%", low=1, high=1000
    )
    caps: CapSettings | None = parameter(None, "")

    @model_validator(mode="after")
    def _margins_leave_room(self) -> Self:
        if self.caps:
            kept = self.caps.within(self.limits)
            if kept.lowest_pu >= kept.highest_pu:
                raise ValueError("caps.margin_pu leaves no room between lowest_pu and highest_pu")
            if kept.loading_percent <= 0:
                raise ValueError("caps.margin_percent must be below loading_percent")
        return self

    @property
    def limits(self) -> Limits:
        return Limits(self.lowest_pu, self.highest_pu, self.loading_percent)


class Households(Parameters):
    """The population."""

    count: int = parameter(
        1000, "Spread over the load buses in proportion to their load, which they replace", low=0, high=2**31 - 1
    )
    represents: float = parameter(
        1.0, "Real households behind each one, as the TSO and the markets see it", low=1e-6, high=1e9
    )
    base_load_kw: float | None = parameter(
        None, "Mean uncontrolled load of one; left out, 0.45 or that of `inputs.base_load`", unit="kW", low=0, high=1000
    )
    lost_load_eur_kwh: float = parameter(
        15.0, "Value of base load that is lost on an open feeder", unit="EUR/kWh", low=0, high=1e6
    )
    aggregator: str | None = parameter(
        None, "Supplies the base load, and has every fleet that names no other; left out, the first in [aggregators]"
    )
    block_size: int = parameter(
        65_536,
        "The most households that are stepped together; it changes last digits, and so the digest",
        low=1,
        high=2**24,
    )


class FleetTable(Parameters):
    """One kind of device under one strategy. Their parameters go in sub-tables that bear their names."""

    model_config = ConfigDict(extra="allow")

    device: str = parameter(..., "A name from `gridflock list`")
    share: float = parameter(1.0, "Share of the households that own one", low=0, high=1)
    homes_of: str | None = parameter(None, "Only homes with a device of this fleet own one; `share` is then of those")
    represents: float | None = parameter(
        None, "Real devices behind each one; left out, `households.represents`", low=1e-6, high=1e9
    )
    strategy: str = parameter("thermostat", "A name from `gridflock list`")
    reserve_kw: float | None = parameter(
        None, "Reserve of the simulated fleet; left out, the VPP and the reserve market decide", unit="kW", low=0
    )
    product: ProductName | None = parameter(
        None, "The reserve that it sells; left out, the first of its strategy's that the markets buy"
    )
    aggregator: str | None = parameter(None, "Controls it, buys its energy and sells its flexibility")
    lost_load_eur_kwh: float = parameter(
        0.0,
        "Value of its load that is shed or cut off; the cheapest fleet sheds first",
        unit="EUR/kWh",
        low=0,
        high=1e6,
    )


class Output(Parameters):
    """What is written."""

    every: Period | None = parameter(None, "Time between rows of the time series, which are means; left out, one step")
    checkpoint_every: Period | None = parameter(
        None, "Simulated time between checkpoints; left out, about a minute of computing"
    )
    sample: list[Annotated[int, Field(ge=0)]] = parameter(
        [], "Households, numbered from 0, whose devices are recorded one by one"
    )


class Tables(Parameters):
    """A whole scenario."""

    format: Literal[1] = parameter(FORMAT, "The version of this format")
    seed: int = parameter(1, "Decides every random draw", low=0, high=2**63 - 1)
    plugins: list[str] = parameter([], "Python files that register your own devices, households and strategies")
    time: Time = parameter({}, "")
    network: Network | None = parameter(None, "")
    households: Households = parameter({}, "")
    fleets: dict[str, FleetTable] = parameter({}, "")
    pools: dict[str, PoolTerms] = parameter({}, "")
    units: dict[str, UnitTable] = parameter({}, "")
    dispatch: DispatchSettings | None = parameter(None, "")
    meters: MeterErrors = parameter({}, "")
    frequency: FrequencySettings = parameter({}, "")
    relays: RelaySettings | None = parameter(None, "")
    regulation: Profile | None = parameter(None, "")
    signal: Signal | None = parameter(None, "")
    events: list[Event] = parameter([], "")
    products: Products = parameter({}, "")
    markets: MarketRules | None = parameter(None, "")
    aggregators: dict[str, AggregatorSettings] = parameter({}, "")
    forecasts: Forecasts = parameter({}, "")
    tariff: Tariff | None = parameter(None, "")
    sharing: SharingTerms | None = parameter(None, "")
    vpp: VppSettings = parameter({}, "")
    inputs: Inputs = parameter({}, "")
    architecture: Architecture = parameter({}, "")
    links: Links = parameter({}, "")
    output: Output = parameter({}, "")
