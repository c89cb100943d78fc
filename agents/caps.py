"""The settings and messages by which grid agents cap what the VPPs sell and activate.

One tick before a gate the aggregator `Claim`s room for each bid. In the gate's own tick every grid agent answers with a
`Grant`, and the bid is cut to the smallest. In real time each power flow gives a `Cap` on what is `Held`.
Power is in MW at the size that the markets see.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from gridflock.agents.protocol import Assured, FromMeters, Request
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.messages import Message, Service
from gridflock.engine.parameters import Parameters, parameter
from gridflock.grid.headroom import Sharing
from gridflock.grid.limits import Limits

UP, DOWN, BOTH = "up", "down", "both"
DIRECTIONS = (UP, DOWN)
ACTIVATION = "activation"  # in the place of a market


class CapSettings(Parameters):
    """With this table, grid agents cap reserve, balancing bids and activations to what the network bears."""

    sharing: Sharing = parameter(
        "pro-rata", "Scarce room goes to the VPPs in proportion to their claims, or in equal parts up to their claims"
    )
    margin_pu: float = parameter(0.005, "How far from the voltage limits the caps keep", unit="pu", low=0, high=0.1)
    margin_percent: float = parameter(
        5.0, "How far from the loading limit they keep, in points", unit="%", low=0, high=50
    )

    def within(self, limits: Limits) -> Limits:
        """The limits less the margins."""
        loading_percent = limits.loading_percent - self.margin_percent
        return Limits(limits.lowest_pu + self.margin_pu, limits.highest_pu - self.margin_pu, loading_percent)


class Lot(NamedTuple):
    """What one bid is for."""

    fleet: str
    market: str  # a product's name, or "balancing"
    direction: str
    first: int  # period


@dataclass(frozen=True)
class Claim(Assured):
    """A bid's size in each of its periods. All claims that are due in one tick share the room."""

    lot: Lot
    mw: FloatArray
    due_ms: int
    tilt: FloatArray | None = None  # as in a `ReserveBid`


@dataclass(frozen=True)
class Grant(Assured):
    """How large a bid may be for the sake of one area, and whether that is over its limits before any activation."""

    lot: Lot
    mw: FloatArray
    over_limits: BoolArray
    grid_agent: str
    copy: int


@dataclass(frozen=True)
class Held(Assured):
    """What has become of a claim: the reserve that was awarded, the bid that stands, or the order that runs now."""

    lot: Lot
    mw: FloatArray
    tilt: FloatArray | None = None


@dataclass(frozen=True)
class Shift(Assured):
    """How far a strategy's own baseline lies above its meters' forecast, in the periods from `first` on."""

    fleet: str
    first: int
    mw: FloatArray


@dataclass(frozen=True)
class Cap(Message):
    """The most that may be activated up and down for the sake of one area; infinite if it bears all that is held."""

    periodic: ClassVar[bool] = True
    fleet: str
    mw: tuple[float, float]
    over_limits: bool
    grid_agent: str
    copy: int
    sent_ms: int

    @property
    def topic(self) -> str:
        return f"Cap/{self.fleet}"


@dataclass(frozen=True)
class SiteRequest(Request):
    """From a grid agent with this many load buses: where are the devices, and what do they expect of a day?"""

    buses: int


@dataclass(frozen=True)
class Sites(FromMeters):
    """The devices on each load bus, and the milliwatts that they would draw in each minute of the day if left alone."""

    service: ClassVar[Service] = Service.ASSURED
