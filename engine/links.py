"""Links and the wiring of agents: who can send to whom, and how well."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple


class Window(NamedTuple):
    """When an event holds, from the start of the run, and the share of links or households that it strikes."""

    start_ms: int
    end_ms: int
    share: float = 1.0
    number: int = 0  # tells apart the draws of different events

    def holds(self, elapsed_ms: int) -> bool:
        """Whether a time lies within it."""
        return self.start_ms <= elapsed_ms < self.end_ms


@dataclass(frozen=True, eq=False)
class Link:
    """The quality of one level of communication, in simulated time."""

    level: str
    latency_ticks: int = 0
    loss: float = 0.0
    # True where one message stands for many real ones. The engine then only delays it, and the agent that holds the
    # many senders or receivers draws their losses and counts them.
    bundled: bool = False
    latency_ms: int = 0  # before rounding; it counts where it is added to other delays
    jitter_ms: int = 0
    burst_loss: float = 0.0  # the chance that a link is dead throughout a slot of `burst_ms`
    burst_ms: int = 60_000
    kbit_s: float = 0.0  # 0 for no limit
    queue_ms: int = 0  # the longest wait for a turn
    shared_by: int = 1  # of bundled links, how many share one bandwidth
    period_ms: int = 0  # it carries one periodic message of a topic in each
    outages: tuple[Window, ...] = ()

    @property
    def plain(self) -> bool:
        """Whether a fixed latency and independent losses are all there is to it."""
        return not (self.jitter_ms or self.burst_loss or self.kbit_s or self.period_ms or self.outages)


@dataclass(frozen=True)
class Channel:
    """A named way from one agent to one or more others. Without a link it carries physical quantities only."""

    sender: str
    name: str
    recipients: tuple[str, ...]
    link: Link | None = None


@dataclass(frozen=True)
class Wiring:
    """Every agent's tier, from 0 at the top, and every channel.

    A tick is a sweep down the tiers and back up, one stage per tier and direction; the lowest tier has one stage.
    """

    tiers: Mapping[str, int]
    channels: tuple[Channel, ...]

    @property
    def last_stage(self) -> int:
        """The stage in which the top tier ends the tick."""
        return 2 * max(self.tiers.values())

    def legs(self, placement: Mapping[str, int]) -> list[range]:
        """Group the stages into the fewest runs within which no message has to cross between hosts."""
        last = self.last_stage
        crossings = set()
        for channel in self.channels:
            for recipient in channel.recipients:
                if placement[channel.sender] != placement[recipient]:
                    source, target = self.tiers[channel.sender], self.tiers[recipient]
                    arrival = target if target > source else last - target
                    crossings |= {(source, arrival), (last - source, arrival)}
        starts = [0]
        for stage in range(1, last + 1):
            if any(starts[-1] <= sent < arrival == stage for sent, arrival in crossings):
                starts.append(stage)
        return [range(first, end) for first, end in zip(starts, [*starts[1:], last + 1], strict=True)]
