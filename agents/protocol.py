"""Every message that the roles exchange. Consumption is positive; positive regulation is less consumption."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.messages import HEADER_BYTES, Message, Service, add_up, is_whole, size_bytes
from gridflock.markets.tariffs import Notice

Merge = Callable[[Sequence[Any]], Any]


@dataclass(frozen=True)
class Physical(Message):
    """Something that the power system itself carries."""

    service: ClassVar[Service] = Service.PHYSICAL


@dataclass(frozen=True)
class Assured(Message):
    """Planning, trade and billing."""

    service: ClassVar[Service] = Service.ASSURED


@dataclass(frozen=True)
class Mains(Physical):
    """What anyone can measure at a socket."""

    deviation_hz: float  # from the nominal frequency


@dataclass(frozen=True)
class Draw(Physical):
    """Mean power over a tick, per fleet. Whole milliwatts, so that sums do not depend on their order."""

    milliwatts: tuple[int, ...]

    def __post_init__(self) -> None:
        """Made by every block in every tick, and already immutable."""

    @property
    def sum_key(self) -> Hashable:
        return Draw

    @classmethod
    def total(cls, messages: Sequence[Self]) -> Self:
        if len(messages) == 1:
            return messages[0]
        return cls(tuple(map(sum, zip(*[draw.milliwatts for draw in messages], strict=True))))


@dataclass(frozen=True)
class BusLoad(Physical):
    """A block's load on a run of its area's load buses."""

    first_bus: int
    milliwatts: IntArray
    millivars: IntArray


@dataclass(frozen=True)
class Voltages(Physical):
    """At each of an area's load buses, in its latest power flow."""

    vm_pu: FloatArray


@dataclass(frozen=True)
class Blackout(Physical):
    """From now on, these of an area's load buses are on open feeders."""

    dead: BoolArray


@dataclass(frozen=True)
class LostInfeed(Physical):
    """What the network's own generators on open feeders would feed in during this tick."""

    milliwatts: int


@dataclass(frozen=True)
class Regulation(Message):
    """The TSO's secondary signal, from -1 to 1."""

    periodic: ClassVar[bool] = True
    signal: float


@dataclass(frozen=True)
class Prices(Assured):
    """Day-ahead prices from a period on, and the supply curve that they came from."""

    first: int
    price_eur_mwh: FloatArray
    reference_eur_mwh: FloatArray  # the curve's price where the aggregators buy nothing
    others_mw: FloatArray  # what the other aggregators bought


@dataclass(frozen=True)
class DayAhead(Assured):
    """A day's prices: from the exchange when they are published, and from the aggregator when it wants a plan."""

    day: int
    prices: Prices
    published: bool
    ordering: bool = False  # the plan is for the day-ahead order


@dataclass(frozen=True)
class Holdings(Assured):
    """What an aggregator has bought in all, for the periods from `first` on."""

    first: int
    mw: FloatArray


@dataclass(frozen=True)
class RegulatingPrices(Assured):
    """How far the regulating price lay above the day-ahead price, in the periods from `first` on."""

    first: int
    premium_eur_mwh: FloatArray


@dataclass(frozen=True)
class Award(Assured):
    """The reserve that a fleet is to hold in each period of a day."""

    fleet: str
    day: int
    mw: FloatArray
    tilt: FloatArray | None = None  # as it was bid


@dataclass(frozen=True)
class Activation(Assured):
    """Accepted balancing power, as a ramp."""

    fleet: str
    start_ms: int
    ramp_ms: int
    first_mw: float
    last_mw: float


@dataclass(frozen=True)
class Request(Assured):
    """Asks the meters of some fleets about a day or a period. The VPP fills in the fleets."""

    about: int
    fleets: tuple[str, ...]

    @property
    def size_bytes(self) -> int:
        return super().size_bytes - size_bytes(self.fleets)  # which only address it


@dataclass(frozen=True)
class PlanRequest(Request):
    """Asks for a day's plan, and gives the day-ahead prices as far as they are published or foreseen."""

    first: int
    price_eur_mwh: FloatArray


@dataclass(frozen=True)
class PriceNotice(Request):
    """Makes known the change of the retail price that has the number `about`. It needs no answer."""

    notice: Notice


@dataclass(frozen=True)
class UpdateRequest(Request):
    """Asks what is expected now, from the running period to this one at least."""


@dataclass(frozen=True)
class OfferRequest(Request):
    """Asks what balancing power there is in a period."""


@dataclass(frozen=True)
class Command(Message):
    """From a strategy's central half to all of its local halves, in real time."""

    fleet: str
    content: Any

    @property
    def topic(self) -> str:
        return f"Command/{self.fleet}"

    @property
    def size_bytes(self) -> int:
        return HEADER_BYTES + size_bytes(self.content)


@dataclass(frozen=True)
class Instruction(Command):
    """A command that must arrive: the terms on which a fleet holds its reserve."""

    service: ClassVar[Service] = Service.ASSURED


@dataclass(frozen=True)
class Heartbeat(Command):
    """Keeps a fleet's meters from timing out while its strategy has nothing to say."""

    content: None = None


@dataclass(frozen=True)
class FromMeters(Message):
    """What many meters say about one fleet. Messages of one kind, fleet and `about` merge on the way up."""

    fleet: str
    about: int
    meters: int  # how many were heard
    content: Any
    adds_up: bool = True  # otherwise it merges by its strategy's own rule

    @property
    def topic(self) -> str:
        return f"{type(self).__name__}/{self.fleet}"

    @property
    def size_bytes(self) -> int:
        return HEADER_BYTES + size_bytes((self.meters, self.content))

    @property
    def sum_key(self) -> Hashable | None:
        return (self.topic, self.about) if self.adds_up and is_whole(self.content) else None

    @classmethod
    def total(cls, messages: Sequence[Self], join: Merge = add_up) -> Self:
        first = messages[0]
        if len(messages) == 1:
            return first
        content = join([message.content for message in messages])
        return replace(first, meters=sum(message.meters for message in messages), content=content)


@dataclass(frozen=True)
class Report(FromMeters):
    """From a strategy's local halves to its central half, in real time. `about` is when it was measured."""

    periodic: ClassVar[bool] = True


class Sheddable(NamedTuple):
    """The content of a report by appliances with under-frequency relays. Feeder relays are adapted to it."""

    milliwatts: int  # what they draw
    off: int  # how many have tripped


class Forecast(NamedTuple):
    """The content of a plan."""

    milliwatts: IntArray  # expected consumption in each minute of the day
    description: Any  # whatever else the strategy's central half needs to know of the devices


@dataclass(frozen=True)
class Plan(FromMeters):
    """A `Forecast` for the day `about`."""

    service: ClassVar[Service] = Service.ASSURED


@dataclass(frozen=True)
class Update(FromMeters):
    """Milliwatts by the minute from the running period's start, or none if the plan stands; at the gate of `about`."""

    service: ClassVar[Service] = Service.ASSURED


@dataclass(frozen=True)
class Offer(FromMeters):
    """Balancing power in the period `about`, in the strategy's own terms."""

    service: ClassVar[Service] = Service.ASSURED


@dataclass(frozen=True)
class Status(FromMeters):
    """What `Fleet.status` says of the devices at the time `about`."""

    service: ClassVar[Service] = Service.ASSURED


@dataclass(frozen=True)
class Reading(FromMeters):
    """Energy metered in the period `about`, in whole microjoules."""

    service: ClassVar[Service] = Service.ASSURED


@dataclass(frozen=True)
class Charge(FromMeters):
    """What households owe their aggregator for the period `about`, in billionths of a euro; negative if it owes."""

    service: ClassVar[Service] = Service.ASSURED
    item: str = ""

    @property
    def topic(self) -> str:
        return f"Charge/{self.fleet}/{self.item}"


# From here on, power is at the size that the markets see.


@dataclass(frozen=True)
class Declaration(Assured):
    """A fleet's baseline in each minute from the start of a period on."""

    fleet: str
    period: int
    baseline_mw: FloatArray


@dataclass(frozen=True)
class ReserveBid(Assured):
    """A fleet's reserve in each period of a day. It is made of equal slices, each with its price."""

    fleet: str
    day: int
    mw: FloatArray
    price_eur_mw_h: FloatArray  # from the VPP, what they cost; from the aggregator, what it asks
    firm: bool  # held whether or not it is bought
    tilt: FloatArray | None = None  # if the two ways differ: up is (1 + tilt) times `mw`, and down (1 - tilt)


@dataclass(frozen=True)
class Portfolio(Assured):
    """What the VPP needs in each period of a day, and the reserve that it has."""

    day: int
    wanted_mw: FloatArray
    reserves: tuple[ReserveBid, ...]


@dataclass(frozen=True)
class Need(Assured):
    """What the VPP needs in a period, as it stands at the intraday gate."""

    period: int
    wanted_mw: float


@dataclass(frozen=True)
class Orders(Assured):
    """An order for each period from `first` on: to buy at up to its limit, or if negative to sell at that or more."""

    aggregator: str
    market: str
    first: int
    mw: FloatArray
    limit_eur_mwh: FloatArray


@dataclass(frozen=True)
class BalancingBid(Assured):
    """A fleet's bids in one direction and period. Prices are distances from the day-ahead price, cheapest first."""

    fleet: str
    period: int
    direction: int  # +1 up, -1 down
    premium_eur_mwh: FloatArray
    mw: FloatArray


@dataclass(frozen=True)
class Consumption(Assured):
    """What all of an aggregator's customers used in a period, and what they owe it for each item."""

    aggregator: str
    period: int
    mwh: float
    charges_eur: tuple[tuple[str, float], ...]


def merge(messages: Iterable[FromMeters], report_merges: Mapping[str, Merge]) -> list[FromMeters]:
    """One message for each kind, fleet and subject. Reports merge by their strategy's rule, the rest add up."""
    groups: dict[tuple[str, int], list[FromMeters]] = {}
    for message in messages:
        groups.setdefault((message.topic, message.about), []).append(message)
    return [
        group[0].total(group, add_up if group[0].adds_up else report_merges[group[0].fleet])
        for _, group in sorted(groups.items())
    ]
