"""The conductor: takes all hosts through each tick and carries letters between them."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from gridflock.engine.host import Blueprint, Host, Letter
from gridflock.engine.links import Wiring
from gridflock.engine.records import Records


class Handle(Protocol):
    """A host, wherever it runs. Calls are asked of several hosts first and answered after, so that they overlap."""

    def ask(self, method: str, *arguments: Any) -> None:
        """Begin a call of one of the host's methods."""

    def answer(self) -> Any:
        """Wait for that call's result."""

    def close(self) -> None:
        """End the host."""


class LocalHandle:
    """A host in this process. It works when the answer is wanted, by when the other hosts have been asked."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.host = Host(blueprint)

    def ask(self, method: str, *arguments: Any) -> None:
        self._call = (getattr(self.host, method), arguments)

    def answer(self) -> Any:
        method, arguments = self._call
        return method(*arguments)

    def close(self) -> None:
        self.host.close()


class Conductor:
    """Runs ticks over any placement of agents on hosts."""

    def __init__(self, wiring: Wiring, placement: Mapping[str, int], handles: Sequence[Handle]) -> None:
        self.handles, self.placement = handles, placement
        self._waiting: list[list[Letter]] = [[] for _ in handles]
        self._legs = []
        for leg in wiring.legs(placement):
            tiers = {min(stage, wiring.last_stage - stage) for stage in leg}
            hosts = sorted({placement[address] for address, tier in wiring.tiers.items() if tier in tiers})
            self._legs.append((leg.start, leg.stop, hosts))

    def run(self, ticks: range) -> None:
        """Run these ticks."""
        handles, waiting = self.handles, self._waiting
        for tick in ticks:
            for first, end, hosts in self._legs:
                for host in hosts:
                    handles[host].ask("run", tick, first, end, waiting[host])
                    waiting[host] = []
                for host in hosts:
                    for destination, letters in handles[host].answer().items():
                        waiting[destination] += letters

    def collect(self) -> Records:
        """Gather what all hosts recorded since the last call."""
        for handle, letters in zip(self.handles, self._waiting, strict=True):
            handle.ask("collect", letters)
        self._waiting = [[] for _ in self.handles]
        return Records.join([handle.answer() for handle in self.handles])

    def call(self, method: str, address: str, *arguments: Any) -> Any:
        """Call a method of the host that holds an agent, with the agent's address."""
        handle = self.handles[self.placement[address]]
        handle.ask(method, address, *arguments)
        return handle.answer()
