"""Turns a setting into agents and their wiring. Nothing here depends on where the agents will run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from gridflock.agents.aggregator import Aggregator, AggregatorSettings
from gridflock.agents.capped import CappedAggregator, CappedVpp
from gridflock.agents.capping import CappingGridAgent, SitedMeters
from gridflock.agents.circuit import Sample
from gridflock.agents.grid_agent import GridAgent
from gridflock.agents.household import Block
from gridflock.agents.meter import MeterBlock
from gridflock.agents.tso import Tso
from gridflock.agents.vpp import Vpp
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.host import Builder
from gridflock.engine.links import Channel, Link, Wiring
from gridflock.engine.parameters import to_ms
from gridflock.experiments.commerce import supplier_of
from gridflock.experiments.communication import timeout_ms, way_of, windows
from gridflock.experiments.portfolio import unit_blocks
from gridflock.experiments.setting import Setting
from gridflock.grid.areas import Area
from gridflock.grid.limits import Limits

TSO, VPP = "tso", "vpp"


@dataclass(frozen=True, eq=False)
class Assembly:
    """Every agent of a run, as the way to build it."""

    wiring: Wiring
    builders: Mapping[str, Builder]
    centre: tuple[str, ...]  # the TSO, and each aggregator and VPP
    blocks: Mapping[str, Mapping[str, int]]  # grid agent: its blocks of meters, each with its number of households


def apportion(count: int, weights: FloatArray) -> IntArray:
    """Where each of the parts begins, and the last ends, if `count` is shared in proportion to the weights."""
    reached = np.concatenate([[0.0], np.cumsum(weights)])
    return np.rint(count * (reached / reached[-1])).astype(np.int64)


def _blocks(bus_starts: IntArray, population: int, block_size: int, substation: int) -> Iterator[Block]:
    """Cut an area's households into equal blocks. An area without any has an empty one, to report its zero load."""
    first, end = int(bus_starts[0]), int(bus_starts[-1])
    parts = max(-((first - end) // block_size), 1)
    for begin, stop in pairwise(first + (end - first) * k // parts for k in range(parts + 1)):
        low = max(int(np.searchsorted(bus_starts, begin, "right")) - 1, 0) if stop > begin else 0
        high = int(np.searchsorted(bus_starts, stop)) if stop > begin else 0
        yield Block(begin, stop, population, low, np.clip(bus_starts[low : high + 1], begin, stop), substation)


def _substations(setting: Setting) -> Iterator[tuple[Area | None, int, IntArray]]:
    """Each grid agent's area and copy, and the first household on each of its load buses, or else feeders."""
    tables, areas = setting.scenario.tables, setting.areas
    if tables.network is None:
        yield None, 0, apportion(tables.households.count, np.ones(tables.relays.feeders if tables.relays else 1))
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


def _addresses(setting: Setting) -> dict[str, tuple[str, str]]:
    """Each aggregator that has a device, with its own address and its VPP's. Without any, the default one."""
    scenario = setting.scenario
    names = sorted({fleet.aggregator for fleet in scenario.fleets if fleet.size}) or [supplier_of(scenario.tables)]
    suffixes = ["", *(f" {number}" for number in range(2, len(names) + 1))]
    return {name: (f"aggregator{suffix}", f"{VPP}{suffix}") for name, suffix in zip(names, suffixes, strict=True)}


def _centre(setting: Setting) -> Iterator[tuple[str, int, Builder]]:
    """The TSO, the aggregators and their VPPs, each with its address and tier."""
    tables, fleets = setting.scenario.tables, setting.scenario.fleets
    shared: dict[str, Any] = {"rules": tables.markets, "calendar": setting.calendar}
    technical: dict[str, Any] = shared | {"products": tables.products, "represents": tables.households.represents}
    technical["pools"] = tuple(tables.pools.values())
    orders_kw = None
    if signal := tables.signal:
        orders_kw = {} if signal.fleet is None else {signal.fleet: signal.series(setting.calendar.clock)}
    tso = partial(
        Tso,
        settings=tables.frequency,
        events=[event for event in tables.events if event.mw is not None],
        sharing=tables.sharing,
        fleets=fleets,
        prices=setting.prices,
        foresight=tables.forecasts.perfect_foresight,
        recorded_deviation_hz=setting.deviation_hz,
        recorded_regulation=setting.regulation,
        test_orders_kw=orders_kw,
        **technical,
    )
    yield TSO, 0, tso
    caps = tables.network and tables.network.caps
    backers = [name for pool in tables.pools.values() for name in pool.backers]
    retailer = partial(CappedAggregator, terms=tables.products, backers=backers) if caps else Aggregator
    for name, (aggregator, vpp) in _addresses(setting).items():
        own = tuple(fleet for fleet in fleets if fleet.aggregator == name and fleet.size)
        settings = tables.aggregators.get(name, AggregatorSettings())
        products = {fleet.name: fleet.product for fleet in own if fleet.product}
        trader: dict[str, Any] = {
            "name": name,
            "settings": settings,
            "forecasts": tables.forecasts,
            "products": products,
            "tariff": tables.tariff,
        }
        yield aggregator, 1, partial(retailer, **trader, **shared)
        coordinator = partial(
            CappedVpp if caps else Vpp,
            aggregator=name,
            settings=tables.vpp,
            fleets=own,
            tariff=tables.tariff,
            surroundings=setting.surroundings,
            trades_intraday=settings.intraday,
            outages=windows(tables, "vpp-down", aggregator=name),
            wired=tables.architecture.kind != "local",
            timeout_ms=timeout_ms(tables),
            **technical,
        )
        yield vpp, 2, coordinator


def assemble(setting: Setting) -> Assembly:
    """TSO, aggregators and VPPs; below them a grid agent per substation and copy; below each its blocks of meters."""
    scenario = setting.scenario
    tables, links, addresses = scenario.tables, scenario.links, _addresses(setting)
    caps = tables.network and tables.network.caps
    meters = partial(
        SitedMeters if caps else MeterBlock,
        fleets=tuple(fleet if fleet.in_homes else replace(fleet, size=0) for fleet in scenario.fleets),
        surroundings=setting.surroundings,
        calendar=setting.calendar,
        link=links["meter"],
        way=way_of(tables, links),
        power_flow_ms=to_ms(tables.network.power_flow_every) if tables.network else None,
        sample=Sample(np.array(tables.output.sample, dtype=np.int64), row_ms(setting)),
        tariff=tables.tariff,
        errors=tables.meters,
    )
    way = meters.keywords["way"]
    sites = partial(
        meters,
        fleets=tuple(replace(fleet, size=0) if fleet.in_homes else fleet for fleet in scenario.fleets),
        way=way and way._replace(opt_outs=()),
        sample=Sample(np.zeros(0, dtype=np.int64), row_ms(setting)),
        tariff=None,
    )
    limits = tables.network.limits if tables.network else Limits()
    substation = partial(CappingGridAgent, caps=caps) if caps else GridAgent
    relay = partial(substation, fleets=scenario.fleets, calendar=setting.calendar, limits=limits)
    centre = list(_centre(setting))
    builders = {address: builder for address, _, builder in centre}
    tiers = {address: tier for address, tier, _ in centre}
    # Where meters are wired straight to the VPP, the blocks count and draw the whole way, and the grid agents only add
    # up what the VPP would.
    direct = tables.architecture.kind == "direct"
    backhaul = None if direct else links["vpp"]
    channels, blocks = [], {}
    for number, (area, copy, bus_starts) in enumerate(_substations(setting)):
        agent = f"grid agent {number:06}"
        relays = setting.relay_plans[number] if setting.relay_plans else None
        outages = () if direct else windows(tables, "grid-agent-down", grid_agent=number)
        builders[agent] = partial(relay, area=area, number=number, copy=copy, relays=relays, outages=outages)
        tiers[agent] = 3
        sizes = blocks[agent] = dict[str, int]()
        homes = _blocks(bus_starts, tables.households.count, tables.households.block_size, number)
        parts = [(meters, block) for block in homes]
        parts += [(sites, block) for block in unit_blocks(scenario.fleets, area, number) if not copy]
        for part, (build, block) in enumerate(parts):
            address = f"meters {number:06}.{part:05}"
            builders[address], tiers[address], sizes[address] = partial(build, block=block), 4, block.end - block.first
            channels.append(Channel(address, "up", (agent,), links["meter"]))
        channels += [
            Channel(agent, "meters", tuple(sizes), links["meter"]),
            *(Channel(agent, f"vpp of {name}", (vpp,), backhaul) for name, (_, vpp) in addresses.items()),
            Channel(agent, "system", (TSO,)),
        ]
    inside = Link("aggregator")  # the aggregator owns the VPP, so the link between them is ideal
    channels.append(Channel(TSO, "mains", (*(vpp for _, vpp in addresses.values()), *blocks)))
    for name, (aggregator, vpp) in addresses.items():
        channels += [
            Channel(TSO, f"to {name}", (aggregator,), links["tso"]),
            Channel(aggregator, "tso", (TSO,), links["tso"]),
            Channel(aggregator, "vpp", (vpp,), inside),
            Channel(vpp, "aggregator", (aggregator,), inside),
            Channel(vpp, "grid", tuple(blocks), backhaul),
        ]
    return Assembly(Wiring(tiers, tuple(channels)), builders, tuple(address for address, *_ in centre), blocks)
