"""Links and the wiring of agents: who can send to whom, and how well."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Link:
    """The quality of one level of communication, in simulated time."""

    level: str
    latency_ticks: int = 0
    loss: float = 0.0
    # True where one message stands for many real ones. The engine then only delays it, and the agent that holds the
    # many senders or receivers draws their losses and counts them.
    bundled: bool = False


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
