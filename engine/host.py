"""A host: the one Mesa model of a process, which holds some of a run's agents and delivers their mail."""

import zlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple, TypeGuard, TypeVar

import mesa

from gridflock.engine.agent import Agent
from gridflock.engine.clock import Clock, Moment, to_datetime
from gridflock.engine.errors import InputError, RunError, blame
from gridflock.engine.lines import Line
from gridflock.engine.links import Link, Wiring
from gridflock.engine.messages import Message, Service
from gridflock.engine.records import Records
from gridflock.engine.state import StateError, dump_state, load_state
from gridflock.engine.streams import Stream, uniform_of

_PHYSICAL = Service.PHYSICAL
_MESSAGE = itemgetter(3)
T = TypeVar("T")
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
    modules: frozenset[str] = frozenset()  # where a user's own classes come from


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
    only: tuple[str, int] | None  # the recipient and its key, if there is just one
    lines: list[Line]  # one for each port, if the link is not plain


def release(model: mesa.Model) -> None:
    """Free a finished model, which Mesa 3.3 would otherwise keep alive."""
    model.remove_all_agents()
    getattr(mesa.Agent, "_ids", {}).pop(model, None)


def _carries(link: Link | None, message: Message) -> TypeGuard[Link]:
    """Whether the engine, and not an agent, draws this message's losses and counts it."""
    return link is not None and not link.bundled and message.service is not Service.PHYSICAL


class Host(mesa.Model):
    """Runs stages of a tick on its own agents.

    A broadcast crosses to another host once, and its losses are drawn there. Messages to one agent have theirs drawn
    before they leave, so that those which only add up can cross as their sum.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(rng=blueprint.seed)
        self.clock = blueprint.clock
        self.stream = Stream(blueprint.seed)
        self.records = Records()
        self.tick = 0
        self.by_address: dict[str, Agent] = {}
        for address, build in sorted(blueprint.builders.items()):
            try:
                self.by_address[address] = build(self, address)
            except (InputError, RunError):
                raise
            except Exception as error:
                raise blame(error, f"{address} could not be built") from error
        self._modules = blueprint.modules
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
        self._lines: dict[str, list[Line]] = {address: [] for address in self.by_address}  # by recipient
        for channel in wiring.channels:
            losses = self.stream.of("loss").of(channel.sender)
            ports = [
                (self._ports[to, wiring.tiers[to] > wiring.tiers[channel.sender]], losses.of(to).key)
                for to in channel.recipients
                if to in self.by_address
            ]
            hosts = sorted({placement[to] for to in channel.recipients} - {blueprint.number})
            only = [(to, losses.of(to).key) for to in channel.recipients if len(channel.recipients) == 1]
            link, lines = channel.link, []
            if link and not link.bundled and not link.plain:  # all is drawn at the recipient, which keeps the queue
                only = []
                for port, _ in ports:
                    lines.append(Line(link, self.stream, channel.sender, port.agent.address, self.clock.step_ms))
                    self._lines[port.agent.address].append(lines[-1])
            self._routes.append(_Route(link, ports, hosts, only[0] if only else None, lines))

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
                    mail = [box[0][3]] if len(box) == 1 else list(map(_MESSAGE, sorted(box)))
                    box.clear()
                    try:
                        port.act(now, mail)
                    except (InputError, RunError):
                        raise
                    except Exception as error:
                        when = f"{to_datetime(time_ms):%Y-%m-%d %H:%M:%S} UTC"
                        raise blame(error, f"{port.agent.address} failed at {when}") from error
        outgoing, self._outgoing = self._outgoing, {}
        return {host: self._summed(letters) for host, letters in outgoing.items()}

    def _summed(self, letters: list[Letter]) -> list[Letter]:
        groups: dict[Hashable, list[Letter]] = {}
        for letter in letters:
            link, _, _, only, _ = self._routes[letter[1]]
            key = only and letter[3].sum_key
            groups.setdefault((only[0], link, key) if only and key else letter[2], []).append(letter)
        return [
            group[0] if len(group) == 1 else (*group[0][:3], group[0][3].total([letter[3] for letter in group]))
            for group in groups.values()
        ]

    def send(self, sender: str, channel: str, message: Message) -> None:
        """Post a message; `Agent.send` is the way to call this."""
        number = self._channels[sender, channel]
        link, ports, hosts, only, _ = self._routes[number]
        self._serial += 1
        letter = (self.tick, number, self._serial, message)
        if message.service is _PHYSICAL:  # most of all mail, and no link touches it
            for port, _ in ports:
                port.box.append(letter)
        elif only and _carries(link, message) and not self._cross(link, message, self.tick, [only]):
            return
        else:
            self._deliver(letter)
        for host in hosts:
            self._outgoing.setdefault(host, []).append(letter)

    def _cross(self, link: Link, message: Message, sent: int, ends: list[tuple[T, int]]) -> list[tuple[T, int]]:
        """Draw which of a link's ends a message reaches, and count it."""
        real_time, reached = message.service is Service.REAL_TIME, ends
        if real_time and link.loss:
            topic = zlib.crc32(message.topic.encode())
            reached = [end for end in ends if uniform_of(end[1], topic, sent) >= link.loss]
        copies, late = len(ends), len(reached) if real_time and link.latency_ticks else 0
        size_bytes = copies * message.size_bytes
        self.records.count(link.level, type(message).__name__, copies, size_bytes, copies - len(reached), late)
        return reached

    def _deliver(self, letter: Letter) -> None:
        sent, number, _, message = letter
        link, ports, _, only, lines = self._routes[number]
        if lines and message.service is Service.REAL_TIME:
            for (port, _), line in zip(ports, lines, strict=True):
                if (due := line.carry(message, sent, self.records)) is None:
                    continue
                if due > self.tick:
                    self._delayed.setdefault(due, []).append((port, letter))
                else:
                    port.box.append(letter)
            return
        if not only and ports and _carries(link, message):
            ports = self._cross(link, message, sent, ports)
        if link and link.latency_ticks and message.service is Service.REAL_TIME:
            due = sent + link.latency_ticks
            if due > self.tick:
                self._delayed.setdefault(due, []).extend((port, letter) for port, _ in ports)
                return
        for port, _ in ports:
            port.box.append(letter)

    def collect(self, letters: Iterable[Letter]) -> Records:
        """Take the letters still on their way, so that they are counted, and hand over what was recorded."""
        for letter in letters:
            self._deliver(letter)
        records, self.records = self.records, Records()
        return records

    def save(self, address: str) -> bytes | StateError:
        """An agent's state with its unread mail, between two ticks and after `collect`; or why it has none."""
        waiting = [(self.tick, port, letter) for port in self._ports_of(address) for letter in port.box]
        waiting += [(due, port, letter) for due, entries in self._delayed.items() for port, letter in entries]
        mail = [(due, port.downward, letter) for due, port, letter in waiting if port.agent.address == address]
        try:
            return dump_state((self.by_address[address], tuple(self._lines[address]), mail), self._modules)
        except StateError as error:
            return error

    def restore(self, address: str, tick: int, state: bytes) -> StateError | None:
        """Put a newly built agent into the state that it had before this tick; or say why that fails."""
        try:
            *_, mail = load_state(state, (self.by_address[address], tuple(self._lines[address])), self._modules)
        except StateError as error:
            return error
        for due, downward, letter in mail:
            self._delayed.setdefault(max(due, tick), []).append((self._ports[address, downward], letter))
        return None

    def _ports_of(self, address: str) -> list[_Port]:
        return [self._ports[address, downward] for downward in (True, False) if (address, downward) in self._ports]

    def close(self) -> None:
        """Let go of the agents."""
        release(self)
        self.by_address, self._ports, self._stages, self._routes = {}, {}, [], []
