"""The way from each meter of a block to its grid agent or VPP: its own link, and those of any concentrators.

Every draw is made for a household or a concentrator, never for the block.
"""

from typing import NamedTuple

import numpy as np

from gridflock.agents.household import Block
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.links import Link, Window
from gridflock.engine.messages import HEADER_BYTES
from gridflock.engine.records import Records
from gridflock.engine.streams import Stream


class Stage(NamedTuple):
    """One level of links on the way."""

    link: Link
    households: int = 1  # behind each link. With more than one, a concentrator merges and copies their messages
    pooled: bool = False  # whether all households share one bandwidth, as at the VPP's own connection


class Way(NamedTuple):
    """How all meters are connected. `stages` begin with the meters' own links."""

    stages: tuple[Stage, ...]
    reports: bool  # whether anything goes up in real time
    broadcast: bool  # whether meters that share a medium hear one transmission
    timeout_ms: int | None
    opt_outs: tuple[Window, ...]


class Parcel(NamedTuple):
    """A message to or from each meter of a fleet."""

    kind: str
    upward: bool
    each_bytes: int  # the payload of one meter
    merged_bytes: int  # the most that the payloads of several come to


class _Level:
    """The links of one stage in one block. A link is known by the number of its first household."""

    def __init__(self, stage: Stage, block: Block, stream: Stream) -> None:
        self.link, self.households, self.first = stage.link, stage.households, block.first
        self._stream, self._population = stream, block.population
        size, link = max(block.end - block.first, 1), stage.link
        self._medium = size if stage.pooled else stage.households * link.shared_by  # in households
        self._kbit_s = link.kbit_s * (size / max(block.population, 1) if stage.pooled else 1)
        self._free_ms = np.zeros((2, -(-size // self._medium) if link.kbit_s else 0))  # down, and up
        self._burst, self._phase = (stream.of(link.level).of(purpose) for purpose in ("burst", "phase"))
        self.slots: dict[str, int] = {}  # by fleet: the reporting period in which a report last went up

    def messages(self, ids: IntArray, parcel: Parcel) -> tuple[IntArray, IntArray | slice, IntArray]:
        """The links that carry the messages of these households, the link of each, and the bytes on each link."""
        if self.households == 1:
            return ids, slice(None), np.full(len(ids), HEADER_BYTES + parcel.each_bytes)
        heads = ids - (ids - self.first) % self.households
        edges = np.flatnonzero(np.diff(heads, prepend=-1, append=-2))
        members = np.diff(edges)
        which = np.repeat(np.arange(len(members)), members)
        return heads[edges[:-1]], which, HEADER_BYTES + np.minimum(members * parcel.each_bytes, parcel.merged_bytes)

    def once_a_medium(self, links: IntArray) -> BoolArray:
        """The first of these links on each medium."""
        return np.diff((links - self.first) // self._medium, prepend=-1) > 0

    def cross(
        self, now: Moment, links: IntArray, sizes: IntArray, parcel: Parcel, draws: Stream
    ) -> tuple[BoolArray, FloatArray]:
        """Which links get their message through, and after how many ms."""
        link = self.link
        through, delay_ms = np.ones(len(links), dtype=bool), np.full(len(links), float(link.latency_ms))
        for outage in link.outages:
            if outage.holds(now.elapsed_ms):
                through &= ~struck(outage, self._stream.of(link.level), links, self._population)
        if link.kbit_s and through.any():
            turns = draws.of("turn").uniform(links[through], now.index)
            queued, wait_ms = self._queue(now, links[through], sizes[through], turns, parcel.upward)
            delay_ms[through] += wait_ms
            through[np.flatnonzero(through)] = queued
        if link.loss:
            through &= draws.uniform(links, now.index) >= link.loss
        if link.burst_loss:
            slots = (now.elapsed_ms / link.burst_ms + self._phase.uniform(links)).astype(np.int64)
            through &= self._burst.uniform(links + (slots << 31)) >= link.burst_loss
        if link.jitter_ms:
            delay_ms += link.jitter_ms * draws.of("jitter").uniform(links, now.index)
        return through, delay_ms

    def _queue(
        self, now: Moment, links: IntArray, sizes: IntArray, turns: FloatArray, upward: bool
    ) -> tuple[BoolArray, FloatArray]:
        """Each medium sends its messages in a random order. Returns those that find room, and when each is out."""
        media, free_ms = (links - self.first) // self._medium, self._free_ms[int(upward)]
        order = np.argsort(media + turns)  # `media` rises already, and stays as it is
        sending_ms = 8 * sizes[order] / self._kbit_s
        before_ms = np.cumsum(sending_ms) - sending_ms
        wait_ms = (
            before_ms
            - np.maximum.accumulate(before_ms * self.once_a_medium(links))
            + np.maximum(free_ms[media] - now.elapsed_ms, 0)
        )
        queued, out_ms = np.empty(len(links), dtype=bool), np.empty(len(links))
        queued[order], out_ms[order] = wait_ms <= self.link.queue_ms, wait_ms + sending_ms
        np.maximum.at(free_ms, media[queued], now.elapsed_ms + out_ms[queued])
        if (silent := sizes == 0).any():  # these hear the one transmission on their medium
            sender = np.searchsorted(media, media[silent])
            queued[silent], out_ms[silent] = queued[sender], out_ms[sender]
        return queued, out_ms


def struck(window: Window, stream: Stream, ids: IntArray, population: int) -> BoolArray:
    """Which of these households an event concerns. It picks exactly its share of the population."""
    return stream.of(f"event {window.number}").choose(ids, round(window.share * population), population)


class Access:
    """All levels of one block."""

    rebuilt = ("way",)

    def __init__(self, way: Way, block: Block, stream: Stream, step_ms: int) -> None:
        self.way, self.stream, self.population, self._step_ms = way, stream, block.population, step_ms
        self._levels = [_Level(stage, block, stream) for stage in way.stages]

    def count_beyond(self, ids: IntArray, parcel: Parcel, records: Records) -> None:
        """Count a message that is sure to arrive, on the levels beyond the meters' own."""
        for level in self._levels[1:]:
            links, _, sizes = level.messages(ids, parcel)
            records.count(level.link.level, parcel.kind, len(links), int(sizes.sum()), 0, 0)

    def carry(
        self, now: Moment, fleet: str, ids: IntArray, parcel: Parcel, stream: Stream, records: Records
    ) -> tuple[IntArray, IntArray, int]:
        """Take a real-time message along the way to or from these households, and count it.

        Returns the positions in `ids` that it reaches, their delays in ticks beyond what the engine adds for the
        meters' level, and how many messages the meters' own links carried.
        """
        members, delay_ms, own = np.arange(len(ids)), np.zeros(len(ids)), 0
        for level in self._levels if parcel.upward else reversed(self._levels):
            link, lowest = level.link, level is self._levels[0]
            if parcel.upward and link.period_ms:
                if level.slots.get(fleet) == (slot := now.elapsed_ms // link.period_ms):
                    return members[:0], members[:0], own
                level.slots[fleet] = slot
            links, which, sizes = level.messages(ids if len(members) == len(ids) else ids[members], parcel)
            if self.way.broadcast and parcel.each_bytes == parcel.merged_bytes:
                sizes *= level.once_a_medium(links)
            draws = stream.of(f"loss of {parcel.kind}")
            through, more_ms = level.cross(now, links, sizes, parcel, draws if lowest else draws.of(link.level))
            lost, late = np.count_nonzero(~through), np.count_nonzero(through & (2 * more_ms >= self._step_ms))
            records.count(link.level, parcel.kind, len(links), int(sizes.sum()), int(lost), int(late))
            own = len(links) if lowest else own
            delay_ms += more_ms[which]
            if lost:
                members, delay_ms = members[reached := through[which]], delay_ms[reached]
        ticks = (delay_ms / self._step_ms + 0.5).astype(np.int64) - self._levels[0].link.latency_ticks
        return members, ticks, own
