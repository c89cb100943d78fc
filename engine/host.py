"""A host: the one Mesa model of a process, which holds some of a run's agents and delivers their mail."""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import mesa

from gridflock.engine.agent import Agent
from gridflock.engine.clock import Clock, Moment, to_datetime
from gridflock.engine.errors import InputError, RunError
from gridflock.engine.links import Link, Wiring
from gridflock.engine.messages import Message, Service
from gridflock.engine.records import Records
from gridflock.engine.streams import Stream, uniform_of

Builder = Callable[["Host", str], Agent]
# Tick, channel, serial number, message. The first three give the order of delivery, whatever the placement.
Letter = tuple[int, int, int, Message]


@dataclass(frozen=True)
class Blueprint:
    """All that a host needs to build its agents."""

    number: int
    seed: int
    clock: Clock
    wiring: Wiring
    placement: Mapping[str, int]
    builders: Mapping[str, Builder]  # of this host's agents


@dataclass(slots=True, eq=False)
class _Port:
    """One agent's mailbox for one direction."""

    agent: Agent
    downward: bool
    act: Callable[[Moment, Sequence[Message]], None]
    box: list[Letter] = field(default_factory=list)


class _Route(NamedTuple):
    """A channel as one host sees it."""

    link: Link | None
    ports: list[tuple[_Port, int]]  # recipients here, each with the key of its loss draws
    hosts: list[int]  # other hosts with recipients


class Host(mesa.Model):
    """Runs stages of a tick on its own agents. Links act where a message arrives, so a broadcast crosses once."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(rng=blueprint.seed)
        self.clock = blueprint.clock
        self.stream = Stream(blueprint.seed)
        self.records = Records()
        self.tick = 0
        self.by_address = {address: build(self, address) for address, build in sorted(blueprint.builders.items())}
        self._now: Moment | None = None
        self._serial = 0
        self._outgoing: dict[int, list[Letter]] = {}
        self._delayed: dict[int, list[tuple[_Port, Letter]]] = {}
        self._wire(blueprint)

    def _wire(self, blueprint: Blueprint) -> None:
        wiring, placement = blueprint.wiring, blueprint.placement
        last = wiring.last_stage
        self._stages: list[list[_Port]] = [[] for _ in range(last + 1)]
        self._ports: dict[tuple[str, bool], _Port] = {}
        for address, agent in self.by_address.items():
            tier = wiring.tiers[address]
            for downward, stage, act in ((True, tier, agent.down), (False, last - tier, agent.up)):
                if downward or stage != tier:
                    self._ports[address, downward] = _Port(agent, downward, act)
                    self._stages[stage].append(self._ports[address, downward])
        self._channels = {(channel.sender, channel.name): n for n, channel in enumerate(wiring.channels)}
        self._routes = []
        for channel in wiring.channels:
            losses = self.stream.of("loss").of(channel.sender)
            ports = [
                (self._ports[to, wiring.tiers[to] > wiring.tiers[channel.sender]], losses.of(to).key)
                for to in channel.recipients
                if to in self.by_address
            ]
            hosts = sorted({placement[to] for to in channel.recipients} - {blueprint.number})
            self._routes.append(_Route(channel.link, ports, hosts))

    def run(self, tick: int, first: int, end: int, letters: Iterable[Letter]) -> dict[int, list[Letter]]:
        """Take letters from other hosts, run the stages from `first` up to `end`, and return letters by host."""
        now = self._now
        if now is None or tick != self.tick:
            clock = self.clock
            self.tick = tick
            self._now = now = clock.moment(clock.start_ms + tick * clock.step_ms, clock.step_ms)
            for port, letter in self._delayed.pop(tick, ()):
                port.box.append(letter)
        for letter in letters:
            self._deliver(letter)
        time_ms = now.time_ms
        for ports in self._stages[first:end]:
            for port in ports:
                box = port.box
                if box or (port.downward and port.agent.wake_ms <= time_ms):
                    box.sort()
                    mail = [letter[3] for letter in box]
                    box.clear()
                    try:
                        port.act(now, mail)
                    except (InputError, RunError):
                        raise
                    except Exception as error:
                        error.add_note(f"raised in agent {port.agent.address} at {to_datetime(time_ms).isoformat()}")
                        raise
        outgoing, self._outgoing = self._outgoing, {}
        return outgoing

    def send(self, sender: str, channel: str, message: Message) -> None:
        """Post a message; `Agent.send` is the way to call this."""
        number = self._channels[sender, channel]
        self._serial += 1
        letter = (self.tick, number, self._serial, message)
        self._deliver(letter)
        for host in self._routes[number].hosts:
            self._outgoing.setdefault(host, []).append(letter)

    def _deliver(self, letter: Letter) -> None:
        sent, number, _, message = letter
        link, ports, _ = self._routes[number]
        if message.service is Service.PHYSICAL or link is None:
            for port, _ in ports:
                port.box.append(letter)
            return
        real_time = message.service is Service.REAL_TIME
        latency = link.latency_ticks if real_time else 0
        reached = ports
        if ports and not link.bundled:
            if real_time and link.loss:
                topic = zlib.crc32(message.topic.encode())
                reached = [(port, key) for port, key in ports if uniform_of(key, topic, sent) >= link.loss]
            copies, late = len(ports), len(reached) if latency else 0
            size_bytes = copies * message.size_bytes
            self.records.count(link.level, type(message).__name__, copies, size_bytes, copies - len(reached), late)
        for port, _ in reached:
            if sent + latency > self.tick:
                self._delayed.setdefault(sent + latency, []).append((port, letter))
            else:
                port.box.append(letter)

    def collect(self, letters: Iterable[Letter]) -> Records:
        """Take the letters still on their way, so that they are counted, and hand over what was recorded."""
        for letter in letters:
            self._deliver(letter)
        records, self.records = self.records, Records()
        return records

    def close(self) -> None:
        """Let go of the agents. Mesa 3.3 would otherwise keep every finished model alive."""
        self.remove_all_agents()
        getattr(mesa.Agent, "_ids", {}).pop(self, None)
        self.by_address, self._ports, self._stages, self._routes = {}, {}, [], []
