"""Every message that the roles exchange. Consumption is positive; positive regulation is less consumption."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.messages import HEADER_BYTES, Message, Service, add_up, is_whole, size_bytes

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
class Regulation(Message):
    """The TSO's secondary signal, from -1 to 1."""

    signal: float


@dataclass(frozen=True)
class DayAhead(Assured):
    """A day's prices, on which the meters are asked to plan it."""

    day: int
    price_eur_mwh: FloatArray


@dataclass(frozen=True)
class Award(Assured):
    """The reserve that a fleet is to hold in each period of a day."""

    fleet: str
    day: int
    mw: FloatArray


@dataclass(frozen=True)
class Activation(Assured):
    """Accepted balancing power, as a ramp."""

    fleet: str
    start_ms: int
    ramp_ms: int
    first_mw: float
    last_mw: float


@dataclass(frozen=True)
class OfferRequest(Assured):
    """Asks the meters what balancing power they have in a period."""

    period: int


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
        return cls(first.fleet, first.about, sum(message.meters for message in messages), content, first.adds_up)


@dataclass(frozen=True)
class Report(FromMeters):
    """From a strategy's local halves to its central half, in real time. `about` is when it was measured."""


class Forecast(NamedTuple):
    """The content of a plan."""

    milliwatts: IntArray  # expected consumption in each minute of the day
    description: Any  # whatever else the strategy's central half needs to know of the devices


@dataclass(frozen=True)
class Plan(FromMeters):
    """A `Forecast` for the day `about`."""

    service: ClassVar[Service] = Service.ASSURED


@dataclass(frozen=True)
class Offer(FromMeters):
    """Balancing power in the period `about`, in the strategy's own terms."""

    service: ClassVar[Service] = Service.ASSURED


@dataclass(frozen=True)
class Reading(FromMeters):
    """Energy metered in the period `about`, in whole microjoules."""

    service: ClassVar[Service] = Service.ASSURED


class Position(NamedTuple):
    """One fleet's day, at the size that the markets see."""

    fleet: str
    baseline_mw: FloatArray  # per minute
    reserve_mw: FloatArray  # on offer, per period
    firm: bool  # held whether or not it is bought
    price_eur_mw_h: float = 0.0


@dataclass(frozen=True)
class Portfolio(Assured):
    """All fleets' positions for a day: from the VPP to the aggregator, and with prices on to the TSO."""

    day: int
    positions: tuple[Position, ...]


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
    """What all of the aggregator's customers used in a period, at the size that the markets see."""

    period: int
    mwh: float


def merge(messages: Iterable[FromMeters], report_merges: Mapping[str, Merge]) -> list[FromMeters]:
    """One message for each kind, fleet and subject. Reports merge by their strategy's rule, the rest add up."""
    groups: dict[tuple[str, str, int], list[FromMeters]] = {}
    for message in messages:
        groups.setdefault((type(message).__name__, message.fleet, message.about), []).append(message)
    return [
        group[0].total(group, add_up if group[0].adds_up else report_merges[fleet])
        for (_, fleet, _), group in sorted(groups.items())
    ]
