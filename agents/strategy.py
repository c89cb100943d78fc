"""The strategy seam: a local half in the meters, a merge in the grid agents, and a central half in the VPP.

The halves share nothing but messages. Their content is a number, an array, `Columns`, or a (named) tuple of those.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from gridflock.agents.area_control import AreaControl
from gridflock.agents.desk import Desk
from gridflock.agents.device import Device
from gridflock.agents.network_view import NetworkView
from gridflock.agents.panel import Panel
from gridflock.agents.protocol import Mains
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.messages import add_up
from gridflock.engine.parameters import Parameters as BaseParameters
from gridflock.markets.calendar import Calendar
from gridflock.markets.clearing import Bids
from gridflock.markets.products import Demand, Product


class Feedback(NamedTuple):
    """A merged report as the central half gets it."""

    content: Any
    coverage: float  # the share of the fleet's meters that it speaks for
    measured_ms: int


class Capacity(NamedTuple):
    """Reserve in each period of a day."""

    offer_kw: FloatArray  # what the strategy would sell
    limit_kw: FloatArray  # the most that the fleet can hold
    cost_eur_mw_h: FloatArray | None = None  # what each of some equal slices of the offer adds, cheapest first
    tilt: FloatArray | None = None  # if the two ways differ: up is (1 + tilt) times the reserve, and down (1 - tilt)


class LocalControl:
    """Runs in the meters of one block. It may read and command its own devices, and knows nothing else."""

    report_bytes = 8  # what one real meter's report would hold
    offer_bytes = 16

    # The meters set these after `__init__`.
    panel: Panel
    peers: list[Any]  # the block's local halves of all fleets under this strategy, in the order in which they act

    def __init__(self, parameters: Any, device: Any, calendar: Calendar) -> None:
        self.parameters = parameters
        self.device = device
        self.calendar = calendar

    def plan(self, now: Moment, day: int) -> FloatArray | None:
        """The block's power in W in each period of a day; None leaves it to the device's forecast.

        It is asked for on forecast prices, and again when they are published.
        """
        return None

    def update(self, now: Moment, period: int) -> FloatArray | None:
        """The same as it stands now, from the running period to this one at least; None keeps the day's plan."""
        return None

    def describe(self) -> Any:
        """Sums over the devices that the central half needs to size its reserve. Sent with each day's plan."""
        return None

    def offer(self, now: Moment, period: int) -> Any:
        """Sums that tell the central half what balancing power there is in a period, or None."""
        return None

    def receive(self, now: Moment, content: Any, heard: BoolArray) -> None:
        """Take a message from the central half. Only the devices marked in `heard` got it."""

    def control(self, now: Moment, mains: Mains) -> None:
        """Act before each step of the devices. `mains` has the meters' delay; `panel.measured_hz` adds their errors."""

    def close(self, now: Moment, period: int) -> None:
        """A period, or the run, ends with this tick: the last chance to reward the households for it."""

    def outcomes(self) -> dict[str, FloatArray]:
        """Figures of the whole run, as in `Device.outcomes`."""
        return {}

    def reports_at(self, now: Moment) -> bool:
        """Whether the meters report at the end of this tick."""
        return False

    def report(self, now: Moment, heard: BoolArray) -> Any:
        """Sums over the devices marked in `heard`, whose reports get through."""
        return None


class SubstationControl:
    """Runs in each grid agent that has meters of the fleet, and takes the place of its merely passing reports on."""

    # The grid agent sets these after `__init__`.
    number: int  # as in the meters' `sockets.substation`
    network: NetworkView | None

    def __init__(self, parameters: Any, calendar: Calendar) -> None:
        self.parameters = parameters
        self.calendar = calendar

    def learn(self, description: Any) -> None:
        """Take what its own meters' `describe` gave, merged."""

    def overhear(self, now: Moment, content: Any) -> None:
        """Take a message that it passes down to the meters."""

    def report(self, now: Moment, load_kw: float, feedback: Feedback | None) -> Any:
        """What to report for all its meters, or None. `load_kw` is all its households' power in this tick."""
        return None


class CentralControl:
    """Runs in the VPP. All power is in kW of the simulated fleet."""

    # The VPP sets these after `__init__`.
    desk: Desk
    fleet: "Fleet"
    peers: list[Any]  # the central halves of all its fleets under this strategy, this one among them
    planning: tuple[int, int]  # before `schedule` and `capacity`: their day's first period, and how many it has
    deviation_hz: float  # before `command`: what it measures of the frequency

    def __init__(self, parameters: Any, size: int, calendar: Calendar) -> None:
        self.parameters = parameters
        self.size = size
        self.calendar = calendar

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity | None:
        """The reserve of a day whose baseline has a row per period and a column per minute."""
        return None

    def schedule(self, day: int, description: Any) -> None:
        """The day-ahead order is about to be placed: declare a baseline of its own, or buy beyond the baseline."""

    def instruct(self, reserve_kw: float) -> Any:
        """Terms for the local halves, sure to arrive; asked for at the start and whenever the reserve changes."""
        return None

    def bids(self, period: int, offer: Any) -> tuple[Bids, Bids] | None:
        """Up and down curves from the merged offers: kW against EUR/MWh of extra cost, cheapest first."""
        return None

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Any:
        """What to broadcast in this tick, or None. `feedback` is set when a report has come since the last."""
        return None


class Strategy:
    """Subclass, set `name`, and give it a `Local` half, a `Central` half, or both."""

    name: ClassVar[str]
    suits: ClassVar[tuple[type[Device], ...]] = (Device,)
    products: ClassVar[tuple[Product, ...]] = ()  # the reserves that it can sell, the usual one first
    ramps: ClassVar[bool] = False  # whether its baseline moves along straight lines, rather than minute by minute
    Parameters: ClassVar[type[BaseParameters]] = BaseParameters
    Local: ClassVar[type[LocalControl]] = LocalControl
    Central: ClassVar[type[CentralControl]] = CentralControl
    Substation: ClassVar[type[SubstationControl] | None] = None
    Area: ClassVar[type[AreaControl] | None] = None  # steers all its fleets together from each grid agent

    @classmethod
    def problems(cls, fleet: "Fleet", step_ms: int, period_ms: int) -> Iterable[str]:
        """Why it cannot control this fleet in a run with these ticks and market periods, and what to do about it."""
        return ()

    @staticmethod
    def merge(reports: Sequence[Any]) -> Any:
        """Join the reports of several blocks or grid agents. By default they add up."""
        return add_up(reports)


@dataclass(frozen=True)
class Fleet:
    """One kind of device under one strategy, in a share of the households."""

    name: str
    size: int
    device: type[Device]
    device_parameters: BaseParameters
    strategy: type[Strategy]
    strategy_parameters: BaseParameters
    reserve_kw: float | None = None  # fixed by the scenario
    product: Product | None = None
    aggregator: str = "aggregator"
    lost_load_eur_kwh: float = 0.0
    homes_of: str | None = None  # the fleet whose draw of owners it shares
    represents: float = 1.0  # real devices behind each one, as the TSO and the markets see it
    in_homes: bool = True  # if not, its members have sites and meters of their own
    new_share: float = 1.0  # the part of its reserve that it takes over from plants; the rest is on plants of its own
    status: Callable[[Any, Moment], Any] | None = None  # sums over devices that go up with each plan and reading
