"""Filling in a page's template. Everything that a user named is escaped."""

from importlib.resources import files
from typing import Any

import jinja2


def number(value: Any, places: int = 0) -> str:
    """A number for a page, or a dash for none."""
    if value is None or isinstance(value, jinja2.Undefined):
        return "–"
    return f"{round(value, places) + 0:,.{places}f}".replace("-", "−")


def fill(template: str, **values: Any) -> str:
    """A page from a template of this folder, which extends frame.html."""
    assets = files("gridflock.experiments.report")
    loader = jinja2.FunctionLoader(lambda name: (assets / name).read_text(encoding="utf-8"))
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["number"] = number
    return environment.get_template(template).render(
        style=(assets / "report.css").read_text(encoding="utf-8"), **values
    )
