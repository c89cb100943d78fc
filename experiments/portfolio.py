"""From a scenario's [units] and [dispatch] to a fleet: its checks, its profiles, and where its meters are."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.devices.power_node import Node, UnitTable, node_of
from gridflock.agents.devices.units import UNITS, Profile, Sites, Units
from gridflock.agents.household import Block
from gridflock.agents.needs import sends_commands
from gridflock.agents.strategies.dispatch.fleet_battery import battery_of
from gridflock.agents.strategies.dispatch.lines import lines_of
from gridflock.agents.strategies.dispatch.portfolio import PRODUCTS, Dispatch
from gridflock.agents.strategies.dispatch.reserves import with_bands
from gridflock.agents.strategies.dispatch.settings import Contract, DispatchSettings
from gridflock.agents.strategy import Fleet
from gridflock.agents.surroundings import Surroundings
from gridflock.engine.errors import suggest
from gridflock.engine.parameters import format_duration
from gridflock.engine.series import Series
from gridflock.engine.streams import Stream
from gridflock.experiments import synthetic
from gridflock.experiments.commerce import supplier_of
from gridflock.experiments.inputs.spec import PROFILES
from gridflock.experiments.tables import Tables
from gridflock.experiments.validation import Findings, shown
from gridflock.grid.areas import Area
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import AFRR
from gridflock.markets.rules import MarketRules

_WIND_ERROR = 0.2  # assumed
_LONGEST_PLAN = 5000  # periods


def _in_order(tables: Tables) -> list[tuple[str, UnitTable]]:
    """The units of one bus adjoin, as they share a block of meters."""
    return sorted(tables.units.items(), key=lambda item: (-1 if item[1].bus is None else item[1].bus, item[0]))


def _check(tables: Tables, settings: DispatchSettings, findings: Findings) -> None:
    for name, unit in tables.units.items():
        if not re.fullmatch(r"[\w-]+", name):
            findings.add(f"units.{name}", "a unit's name is made of letters, digits, hyphens and underscores")
        if unit.bus is not None and tables.network is None:
            findings.add(f"units.{name}.bus", "needs a [network] table")
    if UNITS in tables.fleets:
        findings.add(f"fleets.{UNITS}", "the units take this name; choose another")
    if not tables.units and not settings.fleets and findings.sound("units", "dispatch"):
        findings.add("dispatch", "there is nothing to dispatch; add a [units.NAME] table, or dispatch.fleets")
    if tables.units and tables.network and tables.network.caps:
        findings.add(
            "network.caps", "takes a fleet's devices to be alike, which units are not; use dispatch.line_limits"
        )
    if settings.line_limits and tables.network is None:
        findings.add("dispatch.line_limits", "needs a [network] table")
    if settings.aggregator not in (None, *(names := list(tables.aggregators) or ["aggregator"])):
        findings.add("dispatch.aggregator", f"is unknown; {suggest(str(settings.aggregator), names)}")
    period = (tables.markets or MarketRules()).period
    for key, span in (("horizon", settings.horizon), ("every", settings.every)):
        if span is not None and (span % period or span > _LONGEST_PLAN * period):
            most = f"up to {_LONGEST_PLAN:,} whole periods of {format_duration(period)}, which markets.period sets"
            findings.add(f"dispatch.{key}", f"must be {most}")
    if tables.markets and settings.horizon <= tables.markets.intraday.gate:
        findings.notices.append("dispatch.horizon ends before the intraday gate, so no update can be traded")
    if settings.objective == "tertiary-reserve" and tables.markets is None and tables.signal is None:
        findings.notices.append("dispatch: nothing calls on tertiary reserve without [markets] or a test [signal]")


def _check_fleets(settings: DispatchSettings, fleets: Sequence[Fleet], aggregator: str, findings: Findings) -> None:
    known, key = {fleet.name: fleet for fleet in fleets if fleet.size}, "dispatch.fleets"
    for name in settings.fleets if findings.sound("fleets") else ():
        if (fleet := known.get(name)) is None:
            findings.add(key, f"no fleet {shown(name)} has devices; {suggest(name, known)}")
        elif settings.fleets.count(name) > 1:
            findings.add(key, f"names {shown(name)} twice")
            return
        elif not issubclass(fleet.device, OnOff):
            findings.add(key, f"{shown(name)} is no fleet of loads that thermostats switch")
        elif not sends_commands(fleet.strategy) or AFRR not in fleet.strategy.products:
            advice = "give it priority-list or willingness-to-switch"
            findings.add(key, f"{shown(name)} cannot follow a plan under {fleet.strategy.name}; {advice}")
        elif fleet.aggregator != aggregator:
            findings.add(key, f"{shown(name)} belongs to {fleet.aggregator}, and the dispatch to {aggregator}")


def with_dispatch(tables: Tables) -> Tables:
    """The tables, with a [dispatch] if there are units."""
    return tables.model_copy(update={"dispatch": tables.dispatch or DispatchSettings()}) if tables.units else tables


def with_units(tables: Tables, fleets: tuple[Fleet, ...], findings: Findings) -> tuple[Fleet, ...]:
    """The fleets after that of the units, which acts first so that the others follow its plan in the same tick."""
    if tables.dispatch is None:
        return fleets
    settings, units = tables.dispatch, _in_order(tables)
    aggregator = settings.aggregator or supplier_of(tables)
    _check(tables, settings, findings)
    _check_fleets(settings, fleets, aggregator, findings)
    # Fleets alone are dispatched beside a nameless unit without power.
    nodes = tuple(node_of(name, unit) for name, unit in units) or (Node("", "load"),)
    if settings.reserve_mw is not None and findings.sound("units"):
        try:
            nodes = with_bands(nodes, settings.reserve_mw, settings.store_share)
        except ValueError as error:
            findings.add("dispatch.reserve_mw", str(error))
    product, band_mw = PRODUCTS.get(settings.objective), settings.reserve_mw or 0.0
    if product and tables.markets and product.value not in tables.markets.products:
        findings.notices.append(f"dispatch earns nothing with {product.value}, which is not among markets.products")
    trader = tables.aggregators.get(aggregator) if tables.markets else None
    own = Fleet(
        UNITS,
        len(nodes),
        Units,
        Sites(nodes=nodes, buses=tuple(unit.bus for _, unit in units) or (None,)),
        Dispatch,
        Contract(settings=settings, nodes=nodes, intraday=trader is None or trader.intraday),
        reserve_kw=1000 * band_mw if product else None,
        product=product,
        aggregator=aggregator,
        in_homes=False,
        new_share=sum(node.band_mw for node in nodes if not node.is_plant) / (band_mw or 1.0),
    )
    return own, *(replace(fleet, status=battery_of) if fleet.name in settings.fleets else fleet for fleet in fleets)


def with_connections(net: Any, tables: Tables, findings: Findings) -> Any:
    """The network with an empty load at each unit's bus, which makes it a load bus that gets no households."""
    buses = {name: unit.bus for name, unit in tables.units.items() if unit.bus is not None}
    if not buses:
        return net
    import pandapower as pp

    net = copy.deepcopy(net)
    for name, bus in sorted(buses.items()):
        if bus in net.bus.index:
            pp.create_load(net, bus, 0.0, name=name)
        else:
            findings.add(f"units.{name}.bus", f"the network has no bus {bus}; the highest is {net.bus.index.max()}")
    return net


def check_connections(tables: Tables, areas: Sequence[Area], findings: Findings) -> None:
    """Each unit's bus must be energised."""
    for name, unit in tables.units.items() if areas else ():
        key = f"units.{name}.bus"
        if unit.bus is not None and findings.sound(key) and not any(unit.bus in area.load_buses for area in areas):
            findings.add(key, f"bus {unit.bus} is out of service, or connected to no external grid")


def equipped(
    fleet: Fleet,
    tables: Tables,
    calendar: Calendar,
    recorded: Mapping[str, Series],
    surroundings: Surroundings,
    areas: Sequence[Area],
) -> Fleet:
    """The fleet of the units with its profiles, and with the network's limits if they count. Any other as it is."""
    sites, contract, forecasts = fleet.device_parameters, fleet.strategy_parameters, tables.forecasts
    if not isinstance(sites, Sites) or not isinstance(contract, Contract):
        return fleet
    series = synthetic.unit_profiles(calendar, Stream(tables.seed).of("synthetic"), surroundings.irradiance_w_m2)
    series |= {key: replace(one, values=np.maximum(one.values, 0.0)) for key, one in recorded.items()}
    errors = dict.fromkeys(PROFILES, ("demand", forecasts.demand_error)) | {"constant": ("constant", 0.0)}
    errors |= {"wind_power": ("wind", _WIND_ERROR), "pv_power": ("irradiance", forecasts.irradiance_error)}
    errors["inflow"] = "inflow", forecasts.demand_error
    profiles: list[Profile | None] = [None] * fleet.size
    for i, (_, unit) in enumerate(_in_order(tables)):
        if unit.profile is not None and sites.nodes[i].peak_mw:
            (purpose, error), own = errors[unit.profile], unit.forecast_error
            profiles[i] = Profile(series[unit.profile], purpose, error if own is None else own)
    if contract.settings.line_limits and (network := tables.network):
        middles_ms = (calendar.starts_ms(0, calendar.periods) + calendar.period_ms // 2).tolist()
        moves = bool(contract.settings.fleets)
        lines = lines_of(areas, network.copies, sites.buses, network.loading_percent, middles_ms, moves)
        contract = contract.model_copy(update={"lines": lines if lines.names else None})
    sites = sites.model_copy(update={"profiles": tuple(profiles)})
    return replace(fleet, device_parameters=sites, strategy_parameters=contract)


def unit_blocks(fleets: Sequence[Fleet], area: Area | None, number: int) -> Iterator[Block]:
    """The blocks of units under a grid agent of the first copy. The very first one has those without a bus."""
    for fleet in fleets:
        first = 0
        for bus, members in (
            groupby(fleet.device_parameters.buses) if isinstance(fleet.device_parameters, Sites) else ()
        ):
            end = first + len(list(members))
            if bus is None and number == 0:
                yield Block(first, end, fleet.size, 0, np.array([first]), number)
            elif bus is not None and area is not None and bus in area.load_buses:
                position = int(np.searchsorted(area.load_buses, bus))
                yield Block(first, end, fleet.size, position, np.array([first, end]), number)
            first = end
