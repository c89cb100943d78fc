"""A checked scenario."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Union

import tomli_w

from gridflock.agents.strategy import Fleet
from gridflock.engine.errors import InputError, Problem
from gridflock.engine.links import Link
from gridflock.engine.parameters import format_duration
from gridflock.experiments.commerce import check_commerce, with_clearings
from gridflock.experiments.communication import check_events, links_of
from gridflock.experiments.consistency import check_sample, check_signal, check_time, fleets_of
from gridflock.experiments.plugins import Plugin, imported_plugins, load_plugin
from gridflock.experiments.pools import check_pools, check_scales
from gridflock.experiments.portfolio import with_dispatch, with_units
from gridflock.experiments.scenario_files import anchor_paths, override, plain, read_tables
from gridflock.experiments.tables import FORMAT, Tables
from gridflock.experiments.topology import check_wiring
from gridflock.experiments.validation import Findings, validate

Source = Union[str, os.PathLike[str], Mapping[str, Any], "Scenario"]


@dataclass(frozen=True, eq=False)
class Scenario:
    """A scenario whose keys have been checked. Its input files are read when it is run."""

    name: str
    tables: Tables
    fleets: tuple[Fleet, ...]
    links: Mapping[str, Link]
    plugins: tuple[Plugin, ...]
    notices: tuple[str, ...]
    given: Mapping[str, Any]  # the tables as they were written, on which overrides act

    @classmethod
    def load(cls, source: Source, overrides: Mapping[str, Any] | None = None) -> "Scenario":
        """Check a built-in scenario, a TOML file or a dict of tables. `overrides` sets dotted keys; None removes one.

        Raises an `InputError` that holds every problem.
        """
        findings = Findings()
        scenario = examine(source, overrides or {}, findings)
        if findings.problems:
            raise InputError(findings.problems)
        return scenario

    def to_dict(self) -> dict[str, Any]:
        """The tables, with every default filled in."""
        tables = self.tables.model_dump(exclude_none=True)
        tables["output"] = {"every": format_duration(self.tables.time.step)} | tables["output"]
        for fleet in self.fleets:
            for cls, options in ((fleet.device, fleet.device_parameters), (fleet.strategy, fleet.strategy_parameters)):
                if fleet.name in tables["fleets"] and (values := options.model_dump(exclude_none=True)):
                    tables["fleets"][fleet.name][cls.name] = values
        return plain(tables)

    def to_toml(self) -> str:
        """The same as a scenario file."""
        return tomli_w.dumps(self.to_dict())


def _gather(source: Source, overrides: Mapping[str, Any], findings: Findings) -> tuple[str, dict[str, Any]]:
    folder = Path.cwd()
    if isinstance(source, Scenario):
        name, data = source.name, plain(source.given)
    elif isinstance(source, Mapping):
        name, data = "scenario", plain(source)
    else:
        name, (data, folder) = Path(source).stem, read_tables(source)
    if type(version := data.get("format")) is int and version > FORMAT:
        raise InputError([Problem("format", f"this gridflock reads format {FORMAT}, not {version}; upgrade it")])
    anchor_paths(data, folder)
    for key, value in overrides.items():
        try:
            override(data, key, value)
        except InputError as error:
            findings.problems += error.problems
    anchor_paths(data, Path.cwd(), folder)
    return name, data


def examine(source: Source, overrides: Mapping[str, Any], findings: Findings) -> Scenario:
    """Check a scenario. If `findings` gains problems, what is returned is good only for finding more."""
    if isinstance(source, Scenario) and not overrides:
        findings.notices += source.notices
        return source
    name, data = _gather(source, overrides, findings)
    tables = validate(Tables, data, findings)
    if tables is None:
        raise InputError(findings.problems)
    tables, plugins = with_dispatch(with_clearings(tables)), {}
    for number, path in enumerate(tables.plugins):
        try:
            plugin = load_plugin(Path(path))
            plugins[plugin.module] = plugin
        except InputError as error:
            findings.problems += error.under(f"plugins.{number}")
    check_time(tables, findings)
    check_sample(tables, findings)
    fleets, links = with_units(tables, fleets_of(tables, findings), findings), links_of(tables, findings)
    check_commerce(tables, fleets, findings)
    check_pools(tables, fleets, findings)
    check_scales(tables, fleets, findings)
    check_signal(tables, fleets, findings)
    check_events(tables, fleets, findings)
    check_wiring(tables.architecture, fleets, findings)
    for plugin in imported_plugins(cls for fleet in fleets for cls in (fleet.device, fleet.strategy)):
        plugins.setdefault(plugin.module, plugin)
    return Scenario(name, tables, fleets, links, tuple(plugins.values()), tuple(findings.notices), data)
