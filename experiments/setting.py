"""All that a run starts from: the scenario, with its input files read and its network loaded."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridflock.agents.operators.books import GivenPrices
from gridflock.agents.protection import RelayPlan
from gridflock.agents.surroundings import Surroundings
from gridflock.engine.clock import DAY_MS, MINUTE_MS, to_datetime
from gridflock.engine.errors import InputError
from gridflock.engine.parameters import to_ms
from gridflock.engine.series import Series
from gridflock.engine.streams import Stream
from gridflock.experiments import synthetic
from gridflock.experiments.charging_remarks import remarks_on_sessions
from gridflock.experiments.communication import check_grid_agents
from gridflock.experiments.consistency import clock_of
from gridflock.experiments.inputs.spec import PROFILES
from gridflock.experiments.portfolio import check_connections, equipped, with_connections
from gridflock.experiments.profiles import profile_series
from gridflock.experiments.relay_plan import plan_relays
from gridflock.experiments.scenario import Scenario, Source, examine
from gridflock.experiments.tables import Tables
from gridflock.experiments.validation import Findings
from gridflock.grid.areas import Area, split_areas
from gridflock.grid.frequency import NOMINAL_HZ
from gridflock.grid.network import load_network
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Product
from gridflock.markets.rules import MarketRules

if TYPE_CHECKING:
    from gridflock.experiments.inputs.load import Loaded


@dataclass(frozen=True, eq=False)
class Setting:
    """Nothing in here grows with the number of households."""

    scenario: Scenario
    calendar: Calendar
    surroundings: Surroundings
    prices: GivenPrices
    deviation_hz: Series | None  # recorded
    regulation: Series | None
    net: Any  # the pandapower network, if there is one
    areas: tuple[Area, ...]
    files: Mapping[str, Mapping[str, str]]  # key in the scenario: the file's path and hash
    notices: tuple[str, ...]
    relay_plans: tuple[RelayPlan, ...]  # one for each grid agent, or none


def _read_inputs(tables: Tables, calendar: Calendar, findings: Findings) -> dict[str, "Loaded"]:
    loaded = {}
    for key, spec in tables.inputs:
        if spec is not None and findings.sound(f"inputs.{key}"):
            from gridflock.experiments.inputs.load import Span, load_input

            clock = calendar.clock
            times_ms = clock.start_ms, clock.end_ms, calendar.origin_ms, calendar.start_ms(calendar.periods)
            start, end, plan_start, plan_end = map(to_datetime, times_ms)
            try:
                loaded[key] = load_input(key, spec, Span(start, end, plan_start, plan_end, clock.timezone))
            except InputError as error:
                findings.problems += error.under(f"inputs.{key}")
            else:
                findings.notices += [f"inputs.{key}: {note}" for note in loaded[key].notes]
    return loaded


def _varies_within(series: Series, period_ms: int) -> bool:
    changes_ms = series.start_ms + series.step_ms * (1 + np.flatnonzero(np.diff(series.values)))
    return len(np.unique(changes_ms % period_ms)) > 1


def _remark_on_inputs(tables: Tables, period_ms: int, loaded: Mapping[str, "Loaded"], findings: Findings) -> None:
    if "weather" in loaded and "irradiance_w_m2" not in loaded["weather"].series:
        findings.notices.append("inputs.weather has no irradiance, so PV runs on the synthetic one")
    for key, learner in (("frequency_history", "trigger-frequency"), ("regulation_history", "reserve-hierarchy")):
        if key in loaded and all(one.strategy != learner for one in tables.fleets.values()):
            findings.notices.append(f"inputs.{key} is read and checked, but no built-in strategy here uses it")
    unused = sorted((loaded.keys() & PROFILES) - {unit.profile for unit in tables.units.values()})
    findings.notices += [f"inputs.{key} has no effect, as no unit follows it" for key in unused]
    prices = [key for key in loaded if key.endswith("_price")]
    for key in prices:
        if _varies_within(loaded[key].series["price"], period_ms):
            findings.notices.append(f"inputs.{key} is averaged over each period; a shorter markets.period keeps it")
    if tables.markets and "balancing_price" in loaded and "day_ahead_price" not in loaded:
        findings.notices.append(
            "inputs.balancing_price is compared with synthetic day-ahead prices, so the direction of regulation is "
            "arbitrary; add the day_ahead_price of the same days"
        )
    if tables.markets is None:
        unused = [key for key in prices if key != "day_ahead_price"]
        findings.notices += [f"inputs.{key} has no effect without a [markets] table" for key in unused]
    replayed = "frequency" in loaded or (tables.signal is not None and tables.signal.kind == "frequency")
    if any(event.mw for event in tables.events) and (replayed or tables.frequency.model == "none"):
        findings.notices.append("events do not move the frequency, which is replayed or not modelled")


def _prices(tables: Tables, calendar: Calendar, loaded: Mapping[str, "Loaded"], findings: Findings) -> GivenPrices:
    recorded = {key: one.series["price"] for key, one in loaded.items() if key.endswith("_price")}
    stream = Stream(tables.seed).of("synthetic")
    typical = synthetic.day_ahead_prices(calendar, stream)
    day_ahead, before_ms = recorded.get("day_ahead_price", typical), calendar.origin_ms - DAY_MS
    if day_ahead.start_ms > before_ms:
        minutes = (calendar.start_ms(calendar.periods) - calendar.origin_ms) // MINUTE_MS
        days = (
            typical.means(before_ms, MINUTE_MS, DAY_MS // MINUTE_MS),
            day_ahead.means(calendar.origin_ms, MINUTE_MS, minutes),
        )
        day_ahead = Series(before_ms, MINUTE_MS, np.concatenate(days))
        if tables.markets and not tables.forecasts.perfect_foresight:
            findings.notices.append(
                "inputs.day_ahead_price lacks the day before the run's first, so the first day's order is planned on "
                "synthetic prices"
            )
    reserve = {p: one for p in Product if (one := recorded.get(f"{p.key}_price", recorded.get("reserve_price")))}
    premium = synthetic.regulating_premium(calendar, stream)
    return GivenPrices(day_ahead, recorded.get("intraday_price"), recorded.get("balancing_price"), premium, reserve)


def prepare(source: Source, overrides: Mapping[str, Any] | None = None) -> Setting:
    """Check a scenario and all its files. Raises an `InputError` that holds every problem."""
    findings = Findings()
    scenario = examine(source, overrides or {}, findings)
    tables, net, areas = scenario.tables, None, []
    files = {f"plugins.{p.module}": (p.path, hashlib.sha256(p.source).hexdigest()) for p in scenario.plugins}
    if tables.network and findings.sound("network.source"):
        try:
            areas = split_areas(net := with_connections(load_network(tables.network.source), tables, findings))
        except InputError as error:
            findings.problems += error.under("network.source")
        else:
            if (path := Path(tables.network.source)).is_absolute():
                files["network"] = str(path), hashlib.sha256(path.read_bytes()).hexdigest()
    check_connections(tables, areas, findings)
    if findings.sound("network", "events"):
        check_grid_agents(tables, len(areas) * tables.network.copies if tables.network else 1, findings)
    if tables.regulation and tables.inputs.regulation:
        findings.add("regulation", "a test profile and inputs.regulation both give the signal; leave one out")
    if not findings.sound("time"):
        raise InputError(findings.problems)
    rules = tables.markets if tables.markets and findings.sound("markets.period") else MarketRules()
    calendar = Calendar.of(clock_of(tables), to_ms(rules.period))
    loaded = _read_inputs(tables, calendar, findings)
    if findings.problems:
        raise InputError(findings.problems)
    _remark_on_inputs(tables, calendar.period_ms, loaded, findings)
    sessions = loaded["ev_sessions"].sessions if "ev_sessions" in loaded else None
    findings.notices += remarks_on_sessions(sessions, scenario.fleets, calendar.clock)
    files |= {key: (getattr(tables.inputs, key).path, one.sha256) for key, one in loaded.items()}

    def series(key: str, name: str) -> Series | None:
        if tables.signal and tables.signal.kind == key:
            return tables.signal.series(calendar.clock, NOMINAL_HZ * (key == "frequency"))
        return loaded[key].series.get(name) if key in loaded else None

    relay_plans = plan_relays(tables, areas, findings)
    stream = Stream(tables.seed).of("synthetic")
    temperature_c, irradiance_w_m2 = synthetic.weather(calendar, stream)
    surroundings = Surroundings(
        series("weather", "temperature_c") or temperature_c,
        series("weather", "irradiance_w_m2") or irradiance_w_m2,
        loaded["base_load"].days if "base_load" in loaded else None,
        tables.forecasts,
        Stream(tables.seed).of("forecasts"),
        past.values if (past := series("frequency_history", "past")) else None,
        past_regulation=past.values if (past := series("regulation_history", "past")) else None,
        sessions=sessions,
    )
    profiles = {key: loaded[key].series["signal"] for key in PROFILES if key in loaded}
    fleets = tuple(equipped(fleet, tables, calendar, profiles, surroundings, areas) for fleet in scenario.fleets)
    return Setting(
        replace(scenario, fleets=fleets),
        calendar,
        surroundings,
        _prices(tables, calendar, loaded, findings),
        series("frequency", "deviation_hz"),
        profile_series(profile, calendar.clock, Stream(tables.seed).of("profile"))
        if (profile := tables.regulation)
        else series("regulation", "signal"),
        net,
        tuple(areas),
        {key: {"path": path, "sha256": sha256} for key, (path, sha256) in files.items()},
        tuple(findings.notices),
        relay_plans,
    )
