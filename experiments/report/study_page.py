"""A study's outcome in words: for its report.html, the command line and the docs."""

from collections.abc import Mapping, Sequence
from typing import Any

from gridflock.experiments.report.drawing import Chart
from gridflock.experiments.report.templates import fill
from gridflock.experiments.study import shown


def in_words(value: Any, unit: str = "") -> str:
    """A measured or expected value, or a cell of a table."""
    if isinstance(value, Mapping):
        text = ", ".join(f"{key}: {in_words(item)}" for key, item in value.items())
    elif isinstance(value, list):
        text = ", ".join(map(in_words, value))
    elif isinstance(value, bool):
        text = "yes" if value else "no"
    else:
        text = "–" if value is None else value if isinstance(value, str) else shown(value)
    bare = isinstance(value, str) and not value[-1:].isdigit()  # words, to which a unit does not belong
    return text if bare else f"{text} {unit}".strip()


def claim_cells(claim: Mapping[str, Any]) -> tuple[str, str]:
    """What a claim expects, and what was measured."""
    expected, measured, unit = claim["expected"], claim["measured"], claim["unit"]
    if "tolerance" not in claim or measured is None:
        return in_words(expected, unit * (" < " not in str(expected))), in_words(measured, unit)
    places = len(f"{claim['tolerance']:.12f}".partition(".")[2].rstrip("0")[:6]) + 1
    places = min(places, len(f"{1 / max(claim['tolerance'], 1e-9):.0f}") + 1)
    both = [f"{value + 0.0:,.{places}f}" for value in (expected, measured)]
    return f"{both[0].rstrip('0').rstrip('.')} ± {shown(claim['tolerance'], unit)}", f"{both[1]} {unit}".strip()


def render(outcome: Mapping[str, Any], charts: Sequence[Chart]) -> str:
    """The page of a study."""
    return fill("study.html", study=outcome, charts=charts, words=in_words, cells=claim_cells)
