"""The report's sentences: what was simulated, and what happened. Every number in them comes from the tables."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import pandas as pd

from gridflock.engine.parameters import format_duration, parse_duration
from gridflock.experiments.cautions import replays_frequency
from gridflock.experiments.metrics import aggregator_names, mw_per_kw, row_length
from gridflock.experiments.results import Results

_MINUTE, _AFTERMATH = timedelta(minutes=1), timedelta(hours=1)
_UNITS = {"d": "day", "h": "hour", "min": "minute", "s": "second", "ms": "millisecond"}
_NOTABLE_SHARE = 0.08  # of its reserve; a fleet that is asked for less has no part in the story
_LONGEST_TIMELINE = 16
_STATES = {
    "normal": "The VPP is back to normal.",
    "emergency": "The VPP declares an emergency, as frequency has left its band.",
    "restoration": "The VPP enters restoration, as its balancing bid is called on.",
}
_FAULTS = {
    "link-outage": "{} of the links are out",
    "grid-agent-down": "Grid agents are down",
    "vpp-down": "The VPP is down",
    "meters-offline": "{} of the meters are offline",
    "opt-out": "{} of the households opt out",
}


class Entry(NamedTuple):
    """One line of the timeline."""

    time: datetime
    text: str


def clock_time(results: Results, time: datetime) -> str:
    """An instant on the scenario's wall clock, with its day if the run has several."""
    table = results.scenario["time"]
    zone, end = ZoneInfo(table["timezone"]), table["start"] + parse_duration(table["duration"])
    one_day = table["start"].astimezone(zone).date() == (end - timedelta(milliseconds=1)).astimezone(zone).date()
    return f"{time.astimezone(zone):{'' if one_day else '%d %b '}%H:%M:%S}"


def _in_words(duration: str) -> str:
    unit = duration.lstrip("0123456789")
    number = int(duration.removesuffix(unit))
    return f"{number:,} {_UNITS[unit]}{'s' * (number != 1)}"


def has_frequency(scenario: dict[str, Any]) -> bool:
    """Whether a run models the frequency, or is given one."""
    return scenario["frequency"]["model"] != "none" or replays_frequency(scenario)


def introduction(results: Results) -> str:
    """What was simulated."""
    scenario, summary = results.scenario, results.summary
    time, represents = scenario["time"], scenario["households"]["represents"]
    start = time["start"].astimezone(ZoneInfo(time["timezone"]))
    sites = summary["fleets"]["units"] if "dispatch" in scenario else 0
    text = f"{summary['households']:,} households with {summary['devices'] - sites:,} devices"
    text += f", and {len(scenario['units']):,} units at their real size," if scenario.get("units") else ""
    text += f" are simulated for {_in_words(time['duration'])}"
    text += f" from {start:%d %B %Y, %H:%M} ({time['timezone']}), in steps of {_in_words(time['step'])}."
    if represents != 1:
        text += (
            f" To the power system and the markets they stand for {represents * summary['households']:,.0f} households."
        )
    for name, table in scenario["fleets"].items():
        if "represents" in table:
            text += f" Fleet “{name}” stands for {table['represents'] * summary['fleets'][name]:,.0f} devices."
    if (count := len(aggregator_names(results))) > 1:
        text += f" {count} aggregators compete, each with a virtual power plant (VPP) that runs some of the fleets."
    else:
        text += " A virtual power plant (VPP) runs their devices as fleets"
        text += ", and an aggregator trades for it." if "markets" in scenario else "; there are no markets."
    if not has_frequency(scenario):
        return f"{text} The frequency is not modelled."
    if replays_frequency(scenario):
        return f"{text} The frequency is replayed: the fleets answer it, and do not move it."
    where = "an island system" if scenario["frequency"]["model"] == "island" else "area 1 of a system with two areas"
    return f"{text} They are in {where}, and what they draw moves its frequency."


def events(results: Results) -> list[tuple[datetime, dict[str, Any]]]:
    """The disturbances within the run, largest first."""
    time = results.scenario["time"]
    losses = [event for event in results.scenario["events"] if "mw" in event]
    inside = [e for e in losses if parse_duration(e["at"]) < parse_duration(time["duration"])]
    return [(time["start"] + parse_duration(e["at"]), e) for e in sorted(inside, key=lambda e: -e["mw"])]


def responses_mw(results: Results, series: pd.DataFrame) -> dict[str, tuple[pd.Series, pd.Series]]:
    """How far below its baseline each selling fleet is asked to be, and is, at the size that the power system sees."""

    def below(name: str, column: str) -> pd.Series:
        return mw_per_kw(results, name) * (series[f"{name}.baseline_kw"] - series[f"{name}.{column}"])

    return {
        name: (below(name, "target_kw"), below(name, "power_kw"))
        for name in results.summary["fleets"]
        if {f"{name}.reserve_kw", f"{name}.balancing_kwh"} & results.metrics.keys()
    }


def _aftermath(results: Results, at: datetime, sign: int) -> Iterator[Entry]:
    series = results.table("timeseries", filters=[("time", ">=", at), ("time", "<=", at + _AFTERMATH)])
    if not len(series):
        return
    if results.scenario["frequency"]["model"] != "none" and not replays_frequency(results.scenario):
        hz = series.frequency_1_min_hz if sign > 0 else series.frequency_1_max_hz
        peak = (-sign * hz).idxmax()
        yield Entry(
            series.time[peak], f"Frequency in area 1 {'bottoms out' if sign > 0 else 'peaks'} at {hz[peak]:.3f} Hz."
        )
    row = row_length(results)
    rows = max(_MINUTE // row, 1)
    window = _in_words(format_duration(rows * row))
    for name, both_mw in responses_mw(results, series).items():
        ahead = pd.api.indexers.FixedForwardWindowIndexer(window_size=rows)
        asked_mw, mw = (sign * column.rolling(ahead, min_periods=1).mean() for column in both_mw)
        if asked_mw.max() > _NOTABLE_SHARE * mw_per_kw(results, name) * series[f"{name}.reserve_kw"].max():
            k = (asked_mw >= 0.9 * asked_mw.max()).idxmax()
            unit, factor = ("MW", 1) if asked_mw[k] >= 1 else ("kW", 1000)
            change = f"{'lowers' if sign * mw[k] >= 0 else 'raises'} its load by {factor * abs(mw[k]):,.1f} {unit}"
            asked = f"{factor * asked_mw[k]:,.1f} {unit} {'less' if sign > 0 else 'more'}"
            yield Entry(series.time[k], f"Fleet “{name}” {change} over {window}, when asked for {asked}.")


def _faults(results: Results) -> Iterator[Entry]:
    for event in results.scenario["events"]:
        if event["kind"] in _FAULTS:
            named = ", ".join(f"{key} {event[key]}" for key in ("level", "grid_agent", "aggregator") if key in event)
            text = _FAULTS[event["kind"]].format(f"{100 * event.get('share', 1):g} %")
            text += f" ({named.replace('grid_agent', 'number', 1)})" * bool(named)
            text += f" for {_in_words(event['lasts'])}." if "lasts" in event else "."
            yield Entry(results.scenario["time"]["start"] + parse_duration(event["at"]), text)


def timeline(results: Results) -> tuple[list[Entry], int]:
    """What happened, in order, from the largest disturbance on if there is too much; and how much is left out."""
    entries, disturbances = list(_faults(results)), events(results)
    for at, event in disturbances:
        what = event["kind"].removesuffix("-loss")
        entries.append(Entry(at, f"Area {event['area']} loses {event['mw']:,.0f} MW of {what}."))
        if "lasts" in event and event is disturbances[0][1]:
            entries.append(
                Entry(
                    at + parse_duration(event["lasts"]),
                    f"The lost {what} begins to return, over {_in_words(event['recovery'])}.",
                )
            )
    if disturbances:
        at, largest = disturbances[0]
        entries += _aftermath(results, at, 1 if largest["kind"] == "generation-loss" else -1)
    for row in results.log.drop_duplicates(["time", "text"]).itertuples():
        if row.kind not in ("warning", "limit"):
            text = _STATES[row.text.split()[-1]] if row.kind == "state" else f"The TSO {row.text}."
            entries.append(Entry(row.time, text))
    end = results.scenario["time"]["start"] + parse_duration(results.scenario["time"]["duration"])
    entries = sorted((entry for entry in entries if entry.time < end), key=lambda entry: entry.time)
    first = sum(entry.time < disturbances[0][0] for entry in entries) if disturbances else 0
    first = max(min(first, len(entries) - _LONGEST_TIMELINE), 0)
    return entries[first : first + _LONGEST_TIMELINE], max(len(entries) - _LONGEST_TIMELINE, 0)
