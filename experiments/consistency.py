"""Checks of a scenario that concern more than one key."""

import math
import re
from collections.abc import Mapping
from datetime import timedelta

from gridflock.agents import registry
from gridflock.agents.devices.base_load import BaseLoad, BaseLoadParameters
from gridflock.agents.strategies.thermostat import Thermostat
from gridflock.agents.strategy import Fleet
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Clock
from gridflock.engine.errors import suggest
from gridflock.engine.parameters import Parameters, epoch_ms, format_duration, to_ms
from gridflock.experiments.commerce import product_of, supplier_of
from gridflock.experiments.tables import FleetTable, Tables
from gridflock.experiments.validation import Findings, shown, validate
from gridflock.markets.products import FCR, FCR_D, FCR_N
from gridflock.markets.rules import MarketRules

BASE_LOAD = "base_load"  # the fleet that every household belongs to
_LONGEST_FCR_STEP = timedelta(seconds=2)
_MOST_STEPS = 2**30  # devices count their steps in 32 bits


def clock_of(tables: Tables) -> Clock:
    """The time grid of a scenario."""
    time = tables.time
    return Clock(epoch_ms(time.start), to_ms(time.step), time.duration // time.step, time.timezone)


def check_time(tables: Tables, findings: Findings) -> None:
    """Every period must fit the grid of steps."""
    time, markets = tables.time, tables.markets
    step_ms, step = to_ms(time.step), format_duration(time.step)
    if step_ms < 10 or (MINUTE_MS % step_ms and (step_ms % MINUTE_MS or HOUR_MS % step_ms)):
        findings.add(
            "time.step", f"must be 10ms or more, and divide a minute or be minutes that divide an hour; found {step}"
        )
    if markets and findings.sound("markets.period"):
        if HOUR_MS % to_ms(markets.period) or to_ms(markets.period) % MINUTE_MS:
            findings.add(
                "markets.period", f"must be minutes that divide an hour; found {format_duration(markets.period)}"
            )
        elif findings.sound("time.step") and markets.period % time.step:
            findings.add("markets.period", f"must be a whole number of steps of {step}")
        elif findings.sound("markets.balancing.every") and markets.period % markets.balancing.every:
            findings.add(
                "markets.balancing.every", f"must divide markets.period, which is {format_duration(markets.period)}"
            )
    if findings.sound("time.duration"):
        for number, event in enumerate(tables.events):
            if event.at >= time.duration:
                findings.notices.append(f"events.{number} at {format_duration(event.at)} lies after the end of the run")
    if not findings.sound("time.step"):
        return
    spans = {"time.duration": time.duration, "output.every": tables.output.every}
    if markets:
        spans["markets.balancing.every"] = max(markets.balancing.every, time.step)
    for key, span in spans.items():
        if key == "output.every" and span is not None and span < time.step:
            findings.notices.append(f"output.every is shorter than the step, so a row is written each {step}")
        elif span is not None and span % time.step and findings.sound(key):
            findings.add(key, f"must be a whole number of steps of {step}; found {format_duration(span)}")
    if time.duration // min(time.step, timedelta(seconds=1)) > _MOST_STEPS:
        findings.add("time.duration", f"is too long for steps of {step}; shorten it, or take longer steps")
    elif findings.sound("time.start", "time.timezone"):
        clock = clock_of(tables)
        if time.start.microsecond % 1000 or clock.moment(clock.start_ms, step_ms).local_ms % step_ms:
            findings.add("time.start", f"must be a whole number of steps of {step} after local midnight")
    if (delay := tables.meters.delay_steps(max(step_ms, 1)) * time.step) != tables.meters.delay:
        findings.notices.append(f"meters.delay is rounded to {format_duration(delay)}, as steps last {step}")
    for number, event in enumerate(tables.events):
        if event.mw is None and event.lasts is not None and event.lasts <= -event.at % time.step:
            findings.notices.append(f"events.{number} has no effect, as it begins and ends within one step of {step}")
        elif event.at % time.step:
            findings.notices.append(
                f"events.{number} takes effect with the first step after {format_duration(event.at)}"
            )


def check_sample(tables: Tables, findings: Findings) -> None:
    """Sampled households must exist."""
    count = tables.households.count
    if findings.sound("households.count") and (beyond := [n for n in tables.output.sample if n >= count]):
        findings.add("output.sample", f"there is no household {beyond[0]}; the {count:,} of them are numbered from 0")


def check_signal(tables: Tables, fleets: tuple[Fleet, ...], findings: Findings) -> None:
    """A test signal must be the only source of its kind, and its fleet must exist."""
    if (signal := tables.signal) is None:
        return
    rivals: dict[str, dict[str, object]] = {"frequency": {"inputs.frequency": tables.inputs.frequency}, "balancing": {}}
    rivals["regulation"] = {"inputs.regulation": tables.inputs.regulation, "regulation": tables.regulation}
    for key, rival in rivals[signal.kind].items():
        if rival is not None:
            findings.add("signal", f"this table and {key} both give the {signal.kind} signal; leave one out")
    names = [fleet.name for fleet in fleets if fleet.size]
    if signal.fleet is not None and signal.fleet not in names and findings.sound("fleets"):
        findings.add("signal.fleet", f"no fleet {shown(signal.fleet)} has devices; {suggest(signal.fleet, names)}")


def fleets_of(tables: Tables, findings: Findings) -> tuple[Fleet, ...]:
    """The scenario's fleets by name, after the base load."""
    households = tables.households
    fleets = [_fleet(name, table, tables, findings) for name, table in sorted(tables.fleets.items())]
    if tables.time.step > _LONGEST_FCR_STEP and any(fleet and fleet.product in (FCR, FCR_N, FCR_D) for fleet in fleets):
        findings.notices.append(
            "FCR acts within seconds, and steps this long hide what it answers: its figures mean little in this run"
        )
    if households.base_load_kw != 0:
        parameters = BaseLoadParameters(mean_kw=households.base_load_kw)
        fleets.insert(
            0,
            Fleet(
                BASE_LOAD,
                households.count,
                BaseLoad,
                parameters,
                Thermostat,
                Parameters(),
                aggregator=supplier_of(tables),
                lost_load_eur_kwh=households.lost_load_eur_kwh,
                represents=households.represents,
            ),
        )
    return tuple(fleet for fleet in fleets if fleet is not None)


def _owners(name: str, tables: Tables, findings: Findings) -> tuple[float, str | None]:
    """A fleet's share of all households, and the fleet at the end of its chain of `homes_of`."""
    chain, key = [name], f"fleets.{name}.homes_of"
    while (host := tables.fleets[chain[-1]].homes_of) is not None:
        if host in chain:
            findings.add(key, f"leads back to {shown(host)}; one of these fleets must choose its own homes")
            break
        if host not in tables.fleets:
            if len(chain) == 1:
                findings.add(key, f"there is no fleet {shown(host)}; {suggest(host, tables.fleets)}")
            break
        chain.append(host)
    return math.prod(tables.fleets[fleet].share for fleet in chain), chain[-1] if len(chain) > 1 else None


def _fleet(name: str, table: FleetTable, tables: Tables, findings: Findings) -> Fleet | None:
    key = f"fleets.{name}"
    devices, strategies = registry.devices(), registry.strategies()
    known: Mapping[str, type[Parameters]] = {n: cls.Parameters for n, cls in (devices | strategies).items()}
    device, strategy = devices.get(table.device), strategies.get(table.strategy)
    options = {}
    for option, value in {table.device: {}, table.strategy: {}, **(table.model_extra or {})}.items():
        if option in known:
            options[option] = validate(known[option], value, findings, f"{key}.{option}")
        elif option in (table.model_extra or {}):
            owners = [n for n in (table.device, table.strategy) if n in known and option in known[n].model_fields]
            hint = suggest(option, [*FleetTable.model_fields, table.device, table.strategy])
            findings.add(f"{key}.{option}", f"belongs in [{key}.{owners[0]}]" if owners else f"unknown key; {hint}")
    for role, chosen, names in (("device", table.device, devices), ("strategy", table.strategy, strategies)):
        if chosen not in names and findings.sound(f"{key}.{role}", "plugins"):
            findings.add(f"{key}.{role}", f"unknown {role} {shown(chosen)}; {suggest(chosen, names)}")
    if name == BASE_LOAD or not re.fullmatch(r"[^\x00-\x1f\x7f]+", name):
        findings.add(key, f"a fleet's name must be printable, and not {BASE_LOAD}; choose another")
    if device is None or strategy is None:
        return None
    if not issubclass(device, strategy.suits):
        fitting = ", ".join(n for n, cls in strategies.items() if issubclass(device, cls.suits))
        findings.add(f"{key}.strategy", f"{table.strategy} cannot control a {table.device}; these can: {fitting}")
    if table.reserve_kw and not strategy.products:
        findings.notices.append(f"{key}.reserve_kw has no effect, as {table.strategy} holds no reserve")
    device_options, strategy_options = options[table.device], options[table.strategy]
    if device_options is None or strategy_options is None:
        return None
    (share, homes_of), product = _owners(name, tables, findings), product_of(key, table, strategy, tables, findings)
    options_and_terms = device_options, strategy, strategy_options, table.reserve_kw, product
    size, aggregator = round(share * tables.households.count), table.aggregator or supplier_of(tables)
    represents = table.represents or tables.households.represents
    fleet = Fleet(name, size, device, *options_and_terms, aggregator, table.lost_load_eur_kwh, homes_of, represents)
    if findings.sound(key, "time.step", "markets.period"):
        period = (tables.markets or MarketRules()).period
        for problem in strategy.problems(fleet, to_ms(tables.time.step), to_ms(period)):
            findings.add(f"{key}.strategy", problem)
    return fleet
