"""The base of every role: a Mesa agent that receives, sends and records."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mesa

from gridflock.engine.clock import Moment
from gridflock.engine.messages import Message

if TYPE_CHECKING:
    from gridflock.engine.host import Host

NEVER = sys.maxsize
ALWAYS = -sys.maxsize


class Agent(mesa.Agent):
    """Acts when it has mail, or on the way down from `wake_ms` on; otherwise it costs nothing."""

    model: "Host"

    def __init__(self, model: "Host", address: str) -> None:
        super().__init__(model)
        self.address = address
        self.wake_ms = NEVER

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        """Act on the way down the tiers, on what came from above."""

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        """Act on the way back up, on what came from below."""

    def send(self, channel: str, message: Message) -> None:
        """Send to every recipient of one of this agent's channels."""
        self.model.send(self.address, channel, message)

    def record(self, table: str, *row: Any) -> None:
        """Add a row to a table of the results. No agent ever reads it back."""
        self.model.records.rows.setdefault(table, []).append((self.model.tick, self.address, row))

    def trace(self, row: tuple[float, ...]) -> None:
        """Add this tick's row to the agent's own columns of the time series."""
        self.model.records.traces.setdefault(self.address, []).append(row)
