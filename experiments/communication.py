"""From a scenario's links, architecture and events to what the engine and the agents work with."""

import sys
from collections.abc import Mapping, Sequence
from datetime import timedelta

from gridflock.agents.access import Stage, Way
from gridflock.agents.strategy import Fleet
from gridflock.engine.errors import suggest
from gridflock.engine.links import Link, Window
from gridflock.engine.parameters import format_duration, to_ms
from gridflock.experiments.tables import Tables
from gridflock.experiments.validation import Findings, shown
from gridflock.grid.frequency import Event

_TIMEOUT = timedelta(minutes=5)  # assumed
_LEVELS = ("meter", "secondary", "feeder", "vpp", "tso")
# The keys that only some kinds of event take.
_KEYS = {
    "mw": ("generation-loss", "load-loss"),
    "share": ("link-outage", "meters-offline", "opt-out"),
    "level": ("link-outage",),
    "grid_agent": ("grid-agent-down",),
    "aggregator": ("vpp-down",),
}


def _window(number: int, event: Event) -> Window:
    end_ms = sys.maxsize if event.lasts is None else to_ms(event.at + event.lasts)
    return Window(to_ms(event.at), end_ms, 1.0 if event.share is None else event.share, number)


def windows(tables: Tables, kind: str, **target: object) -> tuple[Window, ...]:
    """When the events of a kind hold that name this target, or none."""
    return tuple(
        _window(number, event)
        for number, event in enumerate(tables.events)
        if event.kind == kind and all(getattr(event, key) in (None, value) for key, value in target.items())
    )


def _levels(tables: Tables) -> list[str]:
    return [level for level in _LEVELS if level in ("meter", "vpp", "tso", *tables.architecture.tiers())]


def links_of(tables: Tables, findings: Findings) -> dict[str, Link]:
    """The link of each level that the architecture has."""
    links, step = {}, tables.time.step
    for level in _LEVELS:
        if level not in _levels(tables):
            if getattr(tables.links, level).model_dump(exclude_none=True):
                findings.notices.append(f"links.{level} has no effect without architecture.households_per_{level}")
            continue
        own, outages = tables.links.of(level), windows(tables, "link-outage", level=level)
        if level == "vpp" and tables.architecture.kind == "direct":  # only the VPP's own connection is left of it
            if tables.links.vpp.model_dump(include={"latency", "jitter", "loss", "burst_loss"}, exclude_none=True):
                findings.notices.append('with architecture.kind = "direct", links.vpp adds no delay or loss of its own')
            own |= {"latency": timedelta(0), "jitter": timedelta(0), "loss": 0.0, "burst_loss": 0.0}
        ticks = (2 * own["latency"] + step) // (2 * step)
        links[level] = Link(
            level,
            ticks,
            own["loss"],
            bundled=level == "meter",
            latency_ms=to_ms(own["latency"]),
            jitter_ms=to_ms(own["jitter"]),
            burst_loss=own["burst_loss"],
            burst_ms=to_ms(own["burst"]),
            kbit_s=own["bandwidth_kbit_s"] or 0.0,
            queue_ms=to_ms(own["queue"]),
            shared_by=(own["shared_by"] or 1) if level == "meter" else 1,
            period_ms=to_ms(own["report_every"]),
            outages=outages + (windows(tables, "meters-offline") if level == "meter" else ()),
        )
        if ticks * step != own["latency"]:
            findings.notices.append(
                f"the {level} links' latency of {format_duration(own['latency'])} is rounded to "
                f"{format_duration(ticks * step)}, as steps last {format_duration(step)}"
            )
    if (timeout := timeout_ms(tables)) and links["tso"].period_ms > timeout:
        findings.notices.append(
            f"the TSO's signal comes every {format_duration(tables.links.of('tso')['report_every'])}, so the VPP "
            f"drops it after the time-out of {format_duration(timedelta(milliseconds=timeout))}; "
            "raise links.timeout, or lower links.tso.report_every"
        )
    return links


def timeout_ms(tables: Tables) -> int | None:
    """How long a meter or a VPP goes on with what it last heard: at least two steps, or None for ever."""
    cut = any(event.kind not in (*_KEYS["mw"], "opt-out") for event in tables.events)
    timeout = tables.links.timeout or (_TIMEOUT if cut else None)
    return None if timeout is None else to_ms(max(timeout, 2 * tables.time.step))


def way_of(tables: Tables, links: Mapping[str, Link]) -> Way | None:
    """How the meters are connected; None if a fixed latency and independent losses to a grid agent say it all."""
    kind, opt_outs = tables.architecture.kind, windows(tables, "opt-out")
    stages = [Stage(links["meter"]), *(Stage(links[name], size) for name, size in tables.architecture.tiers().items())]
    stages += [Stage(links["vpp"], pooled=True)] * (kind == "direct")
    timeout = None if kind == "local" else timeout_ms(tables)
    if kind == "hierarchical" and len(stages) == 1 and links["meter"].plain and not timeout and not opt_outs:
        return None
    return Way(tuple(stages), kind in ("hierarchical", "direct"), kind == "broadcast", timeout, opt_outs)


def check_events(tables: Tables, fleets: Sequence[Fleet], findings: Findings) -> None:
    """Each event must have the keys of its kind, and strike something that exists."""
    aggregators = sorted({fleet.aggregator for fleet in fleets if fleet.size})
    for number, event in enumerate(tables.events if findings.sound("events") else ()):
        place = f"events.{number}"
        for key, kinds in _KEYS.items():
            if getattr(event, key) is not None and event.kind not in kinds:
                findings.add(f"{place}.{key}", f"belongs to {' or '.join(kinds)}, not to {event.kind}")
        if event.mw is None and event.kind in _KEYS["mw"]:
            findings.add(f"{place}.mw", "is required")
        if event.area != 1 and event.kind not in _KEYS["mw"]:
            findings.add(f"{place}.area", f"belongs to {' or '.join(_KEYS['mw'])}, not to {event.kind}")
        if event.level not in (None, *_levels(tables)):
            findings.add(f"{place}.level", f"there are no such links without architecture.households_per_{event.level}")
        if event.aggregator is not None and event.aggregator not in aggregators and findings.sound("fleets"):
            hint = suggest(event.aggregator, aggregators)
            findings.add(f"{place}.aggregator", f"no aggregator {shown(event.aggregator)} has a VPP; {hint}")
        if event.kind == "grid-agent-down" and tables.architecture.kind == "direct":
            findings.notices.append(f"{place} has no effect, as the meters are wired straight to the VPP")


def check_grid_agents(tables: Tables, count: int, findings: Findings) -> None:
    """The grid agents that events name must exist."""
    for number, event in enumerate(tables.events):
        if event.grid_agent is not None and event.grid_agent >= count:
            findings.add(f"events.{number}.grid_agent", f"there are {count:,} grid agent(s), numbered from 0")
