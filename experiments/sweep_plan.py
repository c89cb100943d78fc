"""What a sweep is to run: its cases and seeds, from arguments or from a sweep file."""

import json
import math
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from itertools import product
from pathlib import Path
from typing import Any, Literal

from gridflock.engine.errors import InputError, Problem
from gridflock.engine.parameters import Parameters, format_duration, parameter
from gridflock.experiments.scenario import Scenario, Source
from gridflock.experiments.scenario_files import (
    anchor_paths,
    built_in_names,
    override,
    parse_override,
    plain,
    read_tables,
)
from gridflock.experiments.validation import Findings, shown, validate

FORMAT = 1
MAX_RUNS = 10_000
LEFT_OUT = "(left out)"
_VARIED_AND_SET = "is both varied and set, so what is set would have no effect; leave one out"
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'""")


class View(Parameters):
    """What a comparison shows."""

    measures: list[str] = parameter([], "Metrics for the main tables and the figure; left out, key ones that differ")
    front: list[str] = parameter([], 'The two measures of the trade-off, each with "min:" or "max:" before it or not')
    series: list[str] = parameter([], "Columns of the time series to overlay")
    baseline: str | int | None = parameter(None, "The case that the others are compared with: its name or number")


class SweepFile(Parameters):
    """A sweep file."""

    format: Literal[1] = parameter(FORMAT, "The version of this format")
    scenario: str | None = parameter(None, "A built-in name, or a file")
    seeds: Any = parameter(None, "How many, counted from the scenario's own; or a list")
    set: dict[str, Any] = parameter({}, "Keys that are set in every case")
    vary: dict[str, Any] = parameter({}, "Keys, each with its list of values")
    variants: dict[str, dict[str, Any]] = parameter({}, "Named sets of keys")
    report: View = parameter({}, "")


def cell(value: Any) -> Any:
    """A scenario's value as one cell of a table: a number, a truth value or text."""
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, timedelta):
        return format_duration(value)
    if isinstance(value, list | dict):
        return json.dumps(value, default=cell, ensure_ascii=False, sort_keys=True)
    return value.isoformat() if isinstance(value, date | time) else str(value)


def as_text(value: Any) -> str:
    """The same in words."""
    return LEFT_OUT if value is None else json.dumps(value) if isinstance(value, bool) else str(cell(value))


def dotted(tables: Mapping[str, Any], under: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted keys of nested tables, and their values. An empty table counts as a value."""
    for key, value in tables.items():
        if isinstance(value, dict) and value:
            yield from dotted(value, f"{under}{key}.")
        else:
            yield under + key, value


def _pieces(text: str) -> Iterator[str]:
    """Split at the commas that stand outside quotes and brackets. Within a bare string, neither means anything."""
    start = at = depth = 0
    while at < len(text):
        special = depth or not text[start:at].strip()
        if special and (quoted := _QUOTED.match(text, at)):
            at = quoted.end()
            continue
        if special and text[at] in "[{]}":
            depth = max(depth + (1 if text[at] in "[{" else -1), 0)
        elif text[at] == "," and not depth:
            yield text[start:at].strip()
            start = at + 1
        at += 1
    yield text[start:].strip()


def parse_vary(text: str) -> tuple[str, list[Any]]:
    """Split KEY=A,B,... Each value is read as that of --set."""
    key, _, listed = (part.strip() for part in text.partition("="))
    if not key or not listed:
        raise InputError([Problem("--vary", f"expected KEY=A,B,..., such as links.latency=0s,2s; found {text!r}")])
    values = []
    for piece in _pieces(listed):
        values.append(parse_override(f"value={piece}")[1])
        if values[-1] == piece and piece[0] in "[{\"'":
            advice = 'close its brackets and quotes, and quote the text inside, as in {at="5min"}'
            raise InputError([Problem(key, f"{piece} is not valid TOML; {advice}")])
    return key, values


@dataclass(frozen=True)
class Case:
    """One point of the grid, which is run once for each seed."""

    name: str
    variant: str | None
    values: Mapping[str, Any]  # of the varied keys
    overrides: Mapping[str, Any]  # those, and the variant's


@dataclass(frozen=True)
class Plan:
    """Every case with every seed."""

    name: str
    tables: Mapping[str, Any]  # what the cases share
    folders: tuple[Path, ...]  # where a file that a case names is looked for
    cases: tuple[Case, ...]
    seeds: tuple[int, ...]
    view: View

    def scenario(self, case: Case, seed: int) -> Scenario:
        """The checked scenario of one run."""
        tables = _overridden(self.tables, {**case.overrides, "seed": seed}, self.folders)
        return replace(Scenario.load(tables), name=f"{self.name}, {case.name}, seed {seed}")


def _overridden(tables: Mapping[str, Any], overrides: Mapping[str, Any], folders: Sequence[Path]) -> dict[str, Any]:
    changed = plain(tables)
    for key, value in overrides.items():
        override(changed, key, value)
    anchor_paths(changed, *folders)
    return changed


def _settings(tables: Mapping[str, Any]) -> dict[str, Any]:
    """TOML has no null, so in a file the empty string removes a key."""
    return {key: None if value == "" else value for key, value in dotted(tables)}


def _read_sweep_file(tables: dict[str, Any], source: Source) -> SweepFile:
    findings = Findings()
    if type(version := tables.get("format")) is int and version > FORMAT:
        raise InputError(f"{source}: this gridflock reads sweep files of format {FORMAT}, not {version}; upgrade it")
    file = validate(SweepFile, tables, findings)
    if file is not None and not file.scenario and findings.sound("scenario"):
        findings.add("scenario", 'is required, above the first [table]: a file, or a built-in name such as "vpp-day"')
    for key, value in dotted(file.vary if file else {}):
        if not isinstance(value, list):
            findings.add(f"vary.{key}", f"expected a list of values such as [1, 2], found {shown(value)}")
    if file is None or findings.problems:
        raise InputError([Problem(f"{source}: {p.key}", p.message) for p in findings.problems])
    return file


def _tables_of(source: Source) -> tuple[str, dict[str, Any], Path]:
    if isinstance(source, Scenario):
        return source.name, plain(source.given), Path.cwd()
    if isinstance(source, Mapping):
        return "sweep", plain(source), Path.cwd()
    return Path(source).stem, *read_tables(source)


def _beside(name: str, folder: Path) -> str:
    """The scenario that a sweep file names."""
    place = {"plugins": [name]}
    anchor_paths(place, folder)
    return name if name in built_in_names() and not os.path.isfile(place["plugins"][0]) else place["plugins"][0]  # noqa: PTH113


def _is_list(values: Any) -> bool:
    return isinstance(values, Collection) and not isinstance(values, str | bytes | Mapping | set | frozenset)


def _refuse_absurd(sizes: Mapping[str, int], max_runs: int) -> None:
    if (runs := math.prod(sizes.values())) > max_runs:
        factors = " × ".join(f"{size:,} {what}" for what, size in sizes.items() if size > 1)
        raise InputError(
            f"the sweep has {runs:,} runs ({factors}), and the limit is {max_runs:,}; "
            "use fewer values or seeds, or raise the limit with --max-runs"
        )


def _seeds(seeds: Any, first: Any) -> tuple[int, ...]:
    if type(first) is not int:
        raise InputError([Problem("seed", f"expected a whole number, found {shown(first)}")])
    listed = list(range(first, first + seeds)) if isinstance(seeds, int) else plain(seeds)
    if not all(type(seed) is int and 0 <= seed < 2**63 for seed in listed) or len(set(listed)) < len(listed):
        raise InputError([Problem("seeds", f"expected different whole numbers from 0, found {shown(listed)}")])
    return tuple(listed)


def _short_keys(keys: Collection[str]) -> dict[str, str]:
    """The last parts of each key that tell it from the others."""

    def ending(key: str) -> str:
        parts = key.split(".")
        tails = (".".join(parts[start:]) for start in reversed(range(len(parts))))
        return next(
            (t for t in tails if not t[:1].isdigit() and sum(f".{k}".endswith(f".{t}") for k in keys) == 1), key
        )

    return {key: ending(key) for key in keys}


def _cases(vary: Mapping[str, list[Any]], variants: Mapping[str, Mapping[str, Any]]) -> Iterator[Case]:
    short = _short_keys(vary)
    names: list[Any] = [*variants] or [None]
    for variant, *chosen in product(names, *vary.values()):
        values = dict(zip(vary, chosen, strict=True))
        words = [variant] * (variant is not None) + [f"{short[key]}={as_text(one)}" for key, one in values.items()]
        tables_first = dict(sorted(values.items(), key=lambda item: item[0].count(".")))
        yield Case(", ".join(words) or "base", variant, values, {**variants.get(variant, {}), **tables_first})


def _check_grid(vary: Mapping[str, list[Any]], variants: Mapping[str, Any], fixed: Collection[str]) -> None:
    findings = Findings()
    for key, values in vary.items():
        if twice := [text for text, count in Counter(map(as_text, values)).items() if count > 1]:
            findings.add(key, f"the value {twice[0]} is listed twice")
        if any(f"{other}.".startswith(f"{key}.") for other in fixed):
            findings.add(key, _VARIED_AND_SET)
    for name, overrides in variants.items():
        if not isinstance(name, str) or not name.strip() or not isinstance(overrides, Mapping):
            findings.add("variants", f"expected a name with a table of keys, found {shown(name)}: {shown(overrides)}")
            continue
        for key in overrides.keys() & {"seed", *vary}:
            findings.add(f"variants.{name}", f"sets {key}, which the sweep varies; leave one out")
    if findings.problems:
        raise InputError(findings.problems)


def make_plan(
    source: Source,
    vary: Mapping[str, Collection[Any]],
    variants: Mapping[str, Mapping[str, Any]],
    seeds: int | Collection[int] | None,
    overrides: Mapping[str, Any],
    max_runs: int = MAX_RUNS,
) -> Plan:
    """The plan for a scenario or a sweep file, over whose own entries the arguments go."""
    (name, tables, folder), file = _tables_of(source), SweepFile()
    folders: tuple[Path, ...] = (Path.cwd(), folder)
    from_file = None
    if not isinstance(source, Mapping) and tables.keys() & {"scenario", "vary", "variants"}:
        file, from_file = _read_sweep_file(tables, source), folder
        tables, folder = read_tables(_beside(str(file.scenario), from_file))
    anchor_paths(tables, folder)
    if from_file:
        folders = (from_file, Path.cwd(), folder)
        tables = _overridden(tables, _settings(file.set), folders)
    tables = _overridden(tables, overrides, (Path.cwd(), folder))

    listed = {key: [None if one == "" else one for one in values] for key, values in dotted(file.vary)}
    axes: dict[str, Any] = listed | dict(vary)
    variants = {name: _settings(keys) for name, keys in file.variants.items()} | dict(variants)
    if "seed" in axes and seeds is not None:
        raise InputError([Problem("seed", "is varied, and a number of seeds is given too; leave one out")])
    fixed = [*_settings(file.set).keys() - vary.keys(), *overrides]
    if "seed" in axes and "seed" in fixed:
        raise InputError([Problem("seed", _VARIED_AND_SET)])
    given = plain(seeds) if hasattr(seeds, "dtype") else seeds
    wanted: Any = next(one for one in (given, axes.pop("seed", None), file.seeds, 1) if one is not None)
    if empty := [key for key, values in axes.items() if not _is_list(values) or not len(values)]:
        raise InputError([Problem(key, f"expected a list of values, found {shown(axes[key])}") for key in empty])
    if (count := wanted if type(wanted) is int else len(wanted) if _is_list(wanted) else 0) < 1:
        raise InputError([Problem("seeds", f"expected a number from 1, or a list of seeds; found {shown(wanted)}")])
    sizes = {"variants": len(variants) or 1} | {f"values of {key}": len(values) for key, values in axes.items()}
    _refuse_absurd(sizes | {"seeds": count}, max_runs)

    axes = {key: [plain(value) for value in values] for key, values in axes.items()}
    _check_grid(axes, variants, fixed)
    all_seeds = _seeds(wanted, tables.pop("seed", 1))
    return Plan(name, tables, folders, tuple(_cases(axes, variants)), all_seeds, file.report)
