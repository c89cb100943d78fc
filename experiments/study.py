"""A study: a published experiment, rerun through the engine, with its claims judged.

A module of experiments/studies is one, under its own name with hyphens. The first line of its docstring is its title,
and the rest says what is run. Its `conduct(study)` runs scenarios and makes claims. `INPUTS` names the keys of [inputs]
for which it takes a user's own record. Modules whose names begin with an underscore hold what studies share.
"""

import ast
import importlib
import json
import logging
import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from importlib.resources import files as package_files
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from gridflock.engine.errors import InputError, Problem, suggest
from gridflock.engine.parameters import parse_duration, parse_instant
from gridflock.experiments import folder as files
from gridflock.experiments.scenario_files import anchor_paths, override

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from gridflock.experiments.results import Results
    from gridflock.experiments.simulation import Simulation

FORMAT = 1
OUTCOME = "study.json"
Source = Literal["published", "derived", "ordering"]
_PACKAGE = "gridflock.experiments.studies"
_log = logging.getLogger("gridflock")


def descriptions() -> dict[str, str]:
    """Each study's docstring, by name. Nothing is imported for it."""
    sources = {one.name: one for one in package_files(_PACKAGE).iterdir() if one.name.endswith(".py")}
    return {
        name.removesuffix(".py").replace("_", "-"): ast.get_docstring(ast.parse(source.read_bytes())) or ""
        for name, source in sorted(sources.items())
        if not name.startswith("_")
    }


def shown(value: float, unit: str = "") -> str:
    """A number with four significant digits, or as a whole one, and its unit."""
    return f"{value + 0.0:,.{'0f' if abs(value) >= 1000 else '4g'}} {unit}".strip()


def _plain(value: Any) -> Any:
    """A value that JSON can hold."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Study:
    """What a study works with. In its `quick` form it is smaller and shorter, and makes the claims that then hold."""

    def __init__(self, name: str, seed: int, quick: bool, folder: Path, inputs: Mapping[str, Any]) -> None:
        self.name, self.seed, self.quick, self.folder, self._inputs = name, seed, quick, folder, inputs
        self.claims: list[dict[str, Any]] = []
        self.differences: list[dict[str, Any]] = []
        self.tables: list[dict[str, Any]] = []
        self.charts: list[Any] = []
        self.notes: list[str] = []

    def simulation(
        self, label: str, tables: Mapping[str, Any], overrides: Mapping[str, Any] | None = None
    ) -> "Simulation":
        """Begin a run with the study's seed, in the folder runs/LABEL."""
        from gridflock.experiments.simulation import Simulation

        _log.info("%s: %s", self.name, label)
        level, out = _log.level, self.folder / "runs" / label
        _log.setLevel(logging.ERROR)  # each run's notices are in its own summary
        try:
            return Simulation({"seed": self.seed, **tables}, out=out, overrides=overrides, workers=0, force=True)
        finally:
            _log.setLevel(level)

    def run(self, label: str, tables: Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> "Results":
        """Run a scenario likewise."""
        return self.simulation(label, tables, overrides).finish(report=False)

    def own(self, key: str) -> dict[str, Any] | None:
        """The user's own record for a key of [inputs], as its table; unless they say otherwise, from its beginning."""
        return {"start": "0s", **self._inputs[key]} if key in self._inputs else None

    def record(
        self, label: str, column: str, values: Any, start: str | datetime, step: str | timedelta
    ) -> dict[str, Any]:
        """Write a series as inputs/LABEL.csv, and return its table for [inputs]. `column` names it, with its unit."""
        import pandas as pd

        times = pd.date_range(parse_instant(start), periods=len(values), freq=parse_duration(step))
        path = self.folder / "inputs" / f"{label}.csv"
        stamps = times.tz_localize(None).to_numpy().astype("datetime64[ms]").astype(str)
        files.write_text(path, pd.DataFrame({"time": stamps, column: values}).to_csv(index=False))
        return {"path": str(path), "timezone": "UTC"}

    def claim(self, claim: str, source: Source, expected: Any, measured: Any, holds: Any, unit: str = "") -> None:
        """State something that must hold. `expected` is a number or a few words; `measured` also a list or table."""
        values = {"expected": _plain(expected), "measured": _plain(measured), "unit": unit}
        self.claims.append({"claim": claim, "source": source, **values, "holds": bool(holds)})

    def near(
        self, claim: str, source: Source, expected: float, measured: float, tolerance: float, unit: str = ""
    ) -> None:
        """State that a value lies within an absolute tolerance of another."""
        self.claim(claim, source, expected, measured, abs(measured - expected) <= tolerance, unit)
        self.claims[-1]["tolerance"] = tolerance

    def within(self, claim: str, source: Source, low: float, high: float, measured: float, unit: str = "") -> None:
        """State that a value lies between two bounds, of which one may be infinite."""
        expected = f"{shown(low)} to {shown(high)}"
        expected = (
            f"at most {shown(high)}" if math.isinf(low) else f"at least {shown(low)}" if math.isinf(high) else expected
        )
        self.claim(claim, source, expected, measured, low <= measured <= high, unit)

    def rising(self, claim: str, measured: Mapping[str, float], unit: str = "") -> None:
        """State that named values rise strictly, in the order given."""
        holds = all(low < high for low, high in pairwise(measured.values()))
        self.claim(claim, "ordering", " < ".join(measured), measured, holds, unit)

    def difference(self, claim: str, published: Any, measured: Any, cause: str, unit: str = "") -> None:
        """List a published result that does not reproduce, with its likely cause."""
        values = {"published": _plain(published), "measured": _plain(measured), "unit": unit}
        self.differences.append({"claim": claim, **values, "cause": cause})

    def table(self, title: str, frame: "pd.DataFrame") -> None:
        """Add a table of results. Its index is the first column."""
        flat = frame.reset_index(names=frame.index.name or "")
        self.tables.append(
            {"title": title, "columns": list(map(str, flat.columns)), "rows": _plain(flat.to_numpy(object))}
        )

    def chart(self, figure: "Figure", caption: str) -> None:
        """Add a figure, made with `panels` of experiments/report/drawing.py."""
        from gridflock.experiments.report.drawing import chart

        self.charts.append(chart(figure, caption))

    def note(self, text: str) -> None:
        """Add a sentence on what was run, or on how to read it."""
        self.notes.append(text)


def _own_inputs(name: str, taken: tuple[str, ...], overrides: Mapping[str, Any]) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for key, value in overrides.items():
        if not any(f"{key}.".startswith(f"inputs.{one}.") for one in taken):
            keys = " or ".join(f"inputs.{one}" for one in taken)
            advice = f"only {keys} can be set" if taken else "it takes no record of yours"
            raise InputError([Problem(key, f"the study {name} is a fixed experiment, and {advice}")])
        override(tables, key, value)
    anchor_paths(tables, Path.cwd())
    return {key: {"path": one} if isinstance(one, str) else one for key, one in tables.get("inputs", {}).items()}


def conduct(
    name: str,
    out: Path,
    *,
    seed: int = 1,
    quick: bool = False,
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Run a study, write study.json and report.html, and return what the first holds."""
    from gridflock.experiments.report.drawing import styled
    from gridflock.experiments.report.study_page import render

    if name not in (known := descriptions()):
        raise InputError(f"there is no study {name!r}; {suggest(name, known)}")
    module = importlib.import_module(f"{_PACKAGE}.{name.replace('-', '_')}")
    inputs, folder = _own_inputs(name, getattr(module, "INPUTS", ()), overrides or {}), out.absolute()
    files.refuse_unless_free(out, force)
    if (folder / files.SUMMARY).exists():
        raise InputError(f"{out} holds a run, whose report a study would replace; name another folder")
    with files.claimed(folder):
        for stale in (OUTCOME, files.REPORT):
            (folder / stale).unlink(missing_ok=True)
        with styled():
            module.conduct(study := Study(name, seed, quick, folder, inputs))
        title, _, about = known[name].partition("\n")
        outcome = {"format": FORMAT, "name": name, "title": title, "about": about.strip(), "seed": seed, "quick": quick}
        outcome |= {"inputs": {key: str(one.get("path")) for key, one in inputs.items()}, "notes": study.notes}
        outcome |= {"claims": study.claims, "differences": study.differences, "tables": study.tables}
        files.write_text(folder / OUTCOME, json.dumps(outcome, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
        files.write_text(folder / files.REPORT, render(outcome, study.charts))
    return outcome
