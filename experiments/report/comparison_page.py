"""The page of a comparison or a sweep, and the folder of its tables and figures."""

import base64
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from gridflock.engine.errors import InputError
from gridflock.experiments import folder as files
from gridflock.experiments.comparison import CONFIDENCE, Comparison
from gridflock.experiments.report import comparison_charts as charts
from gridflock.experiments.report.comparison_exports import csv_bytes, svg_bytes
from gridflock.experiments.report.drawing import Chart, styled
from gridflock.experiments.report.templates import fill, number
from gridflock.experiments.sweep_folder import Sweep
from gridflock.experiments.sweep_plan import as_text

_EXPORTS = (
    *(f"{name}.csv" for name in ("runs", "settings", "measures", "differences", "front")),
    *(f"{name}.svg" for name in ("measures", "timeseries", "front")),
)
_MOST_CASES, _MOST_IN_FULL, _MOST_REMARKS, _MOST_LINES = 200, 12, 20, 40
_LARGEST_LINK_BYTES = 2**20


def exports_folder(page: Path) -> Path:
    """Where a page's tables and figures go."""
    return page.with_name(f"{page.stem}-files")


def refuse_unless_new(page: Path, force: bool) -> None:
    """Make sure that a page and its exports would destroy nothing that the user has not given up."""
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise InputError(f"{page} is not the name of a page; name a file that ends in .html")
    for path in (page, *(exports_folder(page) / name for name in _EXPORTS)):
        if path.exists() and not force:
            raise InputError(f"{path} exists; name another page, or replace it with --force")


def with_interval(mean: float, high: float, *, signed: bool = False) -> str:
    """A mean ± its interval, to the interval's second digit; without one, to the mean's fifth."""
    half = high - mean
    if half > 1e-9 * abs(mean):
        places = min(max(1 - math.floor(math.log10(half)), 0), 9)
        text = f"{number(mean, places)} ± {number(half, places)}"
    else:
        text = number(mean, min(max(4 - math.floor(math.log10(abs(mean) or 1)), 0), 9))
        text = text.rstrip("0").rstrip(".") if "." in text else text
    return "+" * (signed and mean > 0 and text.partition(" ")[0].strip("0.") != "") + text


def _cells(table: pd.DataFrame, cases: Sequence[str], *, signed: bool = False) -> dict[tuple[str, str], Any]:
    """The text of each case and measure, and whether it is a difference whose interval leaves out zero."""
    return {
        (row.case, row.measure): (with_interval(row.mean, row.high, signed=signed), signed and row.low * row.high > 0)
        for row in table[table.case.isin(cases)].itertuples()
    }


def in_lines(comparison: Comparison) -> list[str]:
    """The front's measures, or those asked for, as a table for a terminal."""
    cases = list(comparison.cases)[:_MOST_LINES]
    measures = comparison.view.measures or [goal.measure for goal in comparison.goals] or comparison.shown
    cells = _cells(comparison.measures, cases)
    rows = [["case", *measures], *([case, *(cells.get((case, m), "–")[0] for m in measures)] for case in cases)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines + [f"and {len(comparison.cases) - len(cases):,} more cases"] * (len(cases) < len(comparison.cases))


def _runs_table(comparison: Comparison) -> pd.DataFrame:
    return pd.DataFrame(
        {"case": name, "seed": seed, "digest": results.digest, "folder": str(results.folder)} | results.metrics
        for name, runs in comparison.cases.items()
        for seed, results in zip(comparison.samples[name], runs, strict=True)
    )


def _remarks(comparison: Comparison) -> list[tuple[str, str]]:
    """What the runs warned of, and which cases did."""
    found: dict[str, dict[int, None]] = {}
    for name, runs in comparison.cases.items():
        for text in (text for one in runs for text in one.summary.get("warnings", []) + one.summary["notices"]):
            found.setdefault(text, {})[comparison.numbers[name]] = None
    return [
        ("All cases" if len(cases) == len(comparison.cases) else "Case " + ", ".join(map(str, cases)), text)
        for text, cases in found.items()
    ]


def _figures(comparison: Comparison) -> dict[str, Chart]:
    if not comparison.cases:
        return {}
    with styled():
        figures = {"timeseries": charts.series_chart(comparison)}
        if comparison.shown:
            figures["measures"] = charts.measures_chart(comparison)
        if len(comparison.front) > 1:
            figures["front"] = charts.front_chart(comparison)
    return figures


def write_page(comparison: Comparison, page: Path, sweeps: Sequence[Sweep] = ()) -> None:
    """Write the page, and its tables and figures beside it. `sweeps` are those whose failed runs it lists."""
    figures, cases = _figures(comparison), list(comparison.cases)[:_MOST_CASES]
    alone = sweeps[0] if len(sweeps) == 1 and len(sweeps[0].cases) == len(comparison.numbers) else None
    tables = {"runs": alone.table if alone else _runs_table(comparison)}
    tables |= {name: getattr(comparison, name) for name in ("settings", "measures", "differences", "front")}
    exports = {f"{name}.csv": csv_bytes(table) for name, table in tables.items() if len(table)}
    exports |= {f"{name}.svg": svg_bytes(chart) for name, chart in figures.items()}
    failures = [row for sweep in sweeps for row in sweep.failures.itertuples()]
    html = fill(
        "comparison.html",
        title=f"Sweep: {alone.manifest['name']}" if alone else "Comparison",
        comparison=comparison,
        cases=cases,
        percent=round(100 * CONFIDENCE),
        seeds=Counter(len(runs) for runs in comparison.cases.values()),
        settings={key: list(map(as_text, column[:_MOST_CASES])) for key, column in comparison.settings.items()},
        means=_cells(comparison.measures, cases),
        differences=_cells(comparison.differences, cases, signed=True),
        unpaired=set(comparison.differences.case[~comparison.differences.paired.astype(bool)]),
        all_measures=list(comparison.measures.measure.unique()) if len(cases) <= _MOST_IN_FULL else [],
        best=list(comparison.front.case[comparison.front.on_front.astype(bool)]),
        figures=figures,
        failures=failures,
        missing=sum(int((sweep.table.status == "missing").sum()) for sweep in sweeps),
        remarks=_remarks(comparison),
        most_remarks=_MOST_REMARKS,
        folder=exports_folder(page).name,
        links={
            name: f"data:text/csv;base64,{base64.b64encode(data).decode()}" if len(data) < _LARGEST_LINK_BYTES else ""
            for name, data in exports.items()
            if name.endswith(".csv")
        },
    )
    try:
        exports_folder(page).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{exports_folder(page)} cannot be made ({error.strerror}); name another page") from error
    for name in _EXPORTS:
        if name in exports:
            with files.writing(exports_folder(page) / name, durable=False) as file:
                file.write(exports[name])
        else:
            (exports_folder(page) / name).unlink(missing_ok=True)
    files.write_text(page, html)
