"""Turns a setting into agents and their wiring. Nothing here depends on where the agents will run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from gridflock.agents.aggregator import Aggregator
from gridflock.agents.grid_agent import GridAgent
from gridflock.agents.household import Block
from gridflock.agents.meter import MeterBlock, Sample
from gridflock.agents.tso import Tso
from gridflock.agents.vpp import Vpp
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.host import Builder
from gridflock.engine.links import Channel, Link, Wiring
from gridflock.engine.parameters import to_ms
from gridflock.experiments.setting import Setting
from gridflock.grid.areas import Area

TSO, AGGREGATOR, VPP = CENTRE = "tso", "aggregator", "vpp"


@dataclass(frozen=True, eq=False)
class Assembly:
    """Every agent of a run, as the way to build it."""

    wiring: Wiring
    builders: Mapping[str, Builder]
    blocks: Mapping[str, Mapping[str, int]]  # grid agent: its blocks of meters, each with its number of households


def apportion(count: int, weights: FloatArray) -> IntArray:
    """Where each of the parts begins, and the last ends, if `count` is shared in proportion to the weights."""
    reached = np.concatenate([[0.0], np.cumsum(weights)])
    return np.rint(count * (reached / reached[-1])).astype(np.int64)


def _blocks(bus_starts: IntArray, population: int, block_size: int) -> Iterator[Block]:
    """Cut an area's households into equal blocks. An area without any has an empty one, to report its zero load."""
    first, end = int(bus_starts[0]), int(bus_starts[-1])
    parts = max(-((first - end) // block_size), 1)
    for begin, stop in pairwise(first + (end - first) * k // parts for k in range(parts + 1)):
        low = max(int(np.searchsorted(bus_starts, begin, "right")) - 1, 0) if stop > begin else 0
        high = int(np.searchsorted(bus_starts, stop)) if stop > begin else 0
        yield Block(begin, stop, population, low, np.clip(bus_starts[low : high + 1], begin, stop))


def _substations(setting: Setting) -> Iterator[tuple[Area | None, int, IntArray]]:
    """Each grid agent's area and copy, and the first household on each of its load buses."""
    tables, areas = setting.scenario.tables, setting.areas
    if tables.network is None:
        yield None, 0, np.array([0, tables.households.count])
        return
    weights = np.concatenate([area.load_weights for area in areas])
    edges = np.cumsum([0, *(len(area.load_buses) for area in areas)])
    for copy, (first, end) in enumerate(pairwise(apportion(tables.households.count, np.ones(tables.network.copies)))):
        starts = first + apportion(end - first, weights)
        for area, (low, high) in zip(areas, pairwise(edges), strict=True):
            yield area, copy, starts[low : high + 1]


def row_ms(setting: Setting) -> int:
    """Time between rows of the time series."""
    tables = setting.scenario.tables
    return to_ms(max(tables.output.every or tables.time.step, tables.time.step))


def _centre(setting: Setting) -> dict[str, Builder]:
    tables, fleets, calendar = setting.scenario.tables, setting.scenario.fleets, setting.calendar
    products, represents = {fleet.name: fleet.strategy.product for fleet in fleets}, tables.households.represents
    return {
        TSO: partial(
            Tso,
            settings=tables.frequency,
            events=tables.events,
            rules=tables.markets,
            calendar=calendar,
            products=products,
            represents=represents,
            prices=setting.prices,
            recorded_deviation_hz=setting.deviation_hz,
            recorded_regulation=setting.regulation,
        ),
        AGGREGATOR: partial(Aggregator, rules=tables.markets, calendar=calendar, products=products),
        VPP: partial(Vpp, settings=tables.vpp, fleets=fleets, calendar=calendar, represents=represents),
    }


def assemble(setting: Setting) -> Assembly:
    """TSO, aggregator and VPP; below them a grid agent per substation and copy; below each its blocks of meters."""
    scenario = setting.scenario
    tables, links = scenario.tables, scenario.links
    merges = {fleet.name: fleet.strategy.merge for fleet in scenario.fleets}
    meters = partial(
        MeterBlock,
        fleets=scenario.fleets,
        surroundings=setting.surroundings,
        calendar=setting.calendar,
        link=links["meter"],
        power_flow_ms=to_ms(tables.network.power_flow_every) if tables.network else None,
        sample=Sample(np.array(tables.output.sample, dtype=np.int64), row_ms(setting)),
    )
    builders = _centre(setting)
    tiers = {address: tier for tier, address in enumerate(CENTRE)}
    channels, blocks = [], {}
    for number, (area, copy, bus_starts) in enumerate(_substations(setting)):
        agent = f"grid agent {number:06}"
        builders[agent], tiers[agent] = partial(GridAgent, area=area, copy=copy, merges=merges), 3
        sizes = blocks[agent] = dict[str, int]()
        for part, block in enumerate(_blocks(bus_starts, tables.households.count, tables.households.block_size)):
            address = f"meters {number:06}.{part:05}"
            builders[address], tiers[address], sizes[address] = partial(meters, block=block), 4, block.end - block.first
            channels.append(Channel(address, "up", (agent,), links["meter"]))
        channels += [
            Channel(agent, "meters", tuple(sizes), links["meter"]),
            Channel(agent, "vpp", (VPP,), links["vpp"]),
            Channel(agent, "system", (TSO,)),
        ]
    inside = Link("aggregator")  # the aggregator owns the VPP, so the link between them is ideal
    channels += [
        Channel(TSO, "mains", (VPP, *blocks)),
        Channel(TSO, "aggregator", (AGGREGATOR,), links["tso"]),
        Channel(AGGREGATOR, "tso", (TSO,), links["tso"]),
        Channel(AGGREGATOR, "vpp", (VPP,), inside),
        Channel(VPP, "aggregator", (AGGREGATOR,), inside),
        Channel(VPP, "grid", tuple(blocks), links["vpp"]),
    ]
    return Assembly(Wiring(tiers, tuple(channels)), builders, blocks)
