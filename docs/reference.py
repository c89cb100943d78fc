"""Writes the tables of docs/scenarios.md from the declarations of the parameters. Run it with `make docs`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from gridflock.agents import registry
from gridflock.experiments.inputs.spec import Inputs
from gridflock.experiments.tables import Tables
from gridflock.experiments.validation import models_in

PAGE = Path(__file__).with_name("scenarios.md")
MARK = "<!-- Everything below is written by `make docs`. -->"


def _range(field: FieldInfo) -> str:
    if get_origin(field.annotation) is Literal:
        return ", ".join(f"`{json.dumps(choice)}`" for choice in get_args(field.annotation))
    bounds = dict(field.json_schema_extra) if isinstance(field.json_schema_extra, dict) else {}
    for rule in field.metadata:
        bounds |= {name: getattr(rule, key) for name, key in (("low", "ge"), ("high", "le")) if hasattr(rule, key)}
    low, high = (f"{bounds[name]:,}".removesuffix(".0") if name in bounds else None for name in ("low", "high"))
    return f"{low} to {high}" if low and high else f"from {low}" if low else ""


def _section(title: str, about: str | None, model: type[BaseModel]) -> Iterator[str]:
    rows = []
    for key, field in model.model_fields.items():
        if model is Inputs or not any(models_in(field.annotation)):
            default = "" if field.default is None else f"`{json.dumps(field.default, default=str)}`"
            unit = field.json_schema_extra["unit"] if isinstance(field.json_schema_extra, dict) else ""
            cells = f"`{key}`", "required" if field.is_required() else default, unit, _range(field), field.description
            rows.append(f"| {' | '.join(map(str, cells))} |")
    yield f"### {title}"
    if about:
        yield about.partition("\n")[0]
    if rows:
        yield "\n".join(["| key | default | unit | range | meaning |", "|---|---|---|---|---|", *rows])


def _tables(model: type[BaseModel], path: str, seen: dict[type, str]) -> Iterator[str]:
    for key, field in model.model_fields.items():
        for inner in models_in(field.annotation):
            name = (
                "inputs.KEY" if model is Inputs else f"{path}{key}" + ".NAME" * (get_origin(field.annotation) is dict)
            )
            title = f"`[[{name}]]`" if get_origin(field.annotation) is list else f"`[{name}]`"
            if inner not in seen:
                seen[inner] = title
                yield from _section(title, inner.__doc__, inner)
                yield from _tables(inner, f"{name}.", seen)
            elif seen[inner] != title:
                yield from (f"### {title}", f"As {seen[inner]}.")


def page() -> str:
    """The page as it should be."""
    parts = [PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK, "## Tables"]
    parts += [*_section("Top level", None, Tables), *_tables(Tables, "", {})]
    for heading, classes in (("Devices", registry.devices()), ("Strategies", registry.strategies())):
        parts.append(f"## {heading}")
        for name, cls in classes.items():
            if cls.__module__.startswith("gridflock."):
                parts += _section(f"`[fleets.NAME.{name}]`", cls.__doc__, cls.Parameters)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
