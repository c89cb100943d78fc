"""Checks a table against its declaration, and goes on past each problem so that all are found at once."""

import copy
import json
import typing
from collections.abc import Iterator, Mapping
from datetime import date, time
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from gridflock.engine.errors import Problem, suggest

M = TypeVar("M", bound=BaseModel)

# What stands in for a required key that is missing or bad, while the rest is checked.
_STAND_INS = {"at": "0s", "kind": "generation-loss", "mw": 0, "device": "", "path": ""}
_EXPECTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
}


class Findings:
    """The problems of a scenario so far, and remarks on what is allowed but may surprise."""

    def __init__(self) -> None:
        self.problems: list[Problem] = []
        self.notices: list[str] = []

    def add(self, key: str, message: str) -> None:
        """Note a problem."""
        self.problems.append(Problem(key, message))

    def sound(self, *keys: str) -> bool:
        """Whether no problem concerns these keys, so that a check which builds on them means something."""
        bad = [f"{problem.key}." for problem in self.problems]
        return not any(one.startswith(f"{key}.") or f"{key}.".startswith(one) for key in keys for one in bad)


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The tables that a key's type mentions."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from models_in(argument)


def shown(value: Any) -> str:
    """A value much as a scenario file would write it."""
    text = value.isoformat() if isinstance(value, date | time) else json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."


def _keys_beside(model: type[BaseModel], place: tuple[Any, ...]) -> list[str]:
    for part in place[:-1]:
        if part in model.model_fields:
            model = next(models_in(model.model_fields[part].annotation), model)
    return list(model.model_fields)


def _explain(model: type[BaseModel], error: Mapping[str, Any], place: tuple[Any, ...]) -> str:
    kind, context, value = error["type"], error.get("ctx", {}), error["input"]
    if kind == "extra_forbidden":
        return f"unknown key; {suggest(str(place[-1]), _keys_beside(model, place))}"
    if kind == "missing":
        return "is required"
    if kind == "value_error":
        return str(context["error"]) + ("" if isinstance(value, dict) else f"; found {shown(value)}")
    if kind in ("greater_than_equal", "less_than_equal"):
        wanted = f"at least {context['ge']:,.12g}" if "ge" in context else f"at most {context['le']:,.12g}"
    else:
        wanted = _EXPECTED.get(kind) or str(context.get("expected") or error["msg"]).replace("'", '"')
    return f"expected {wanted}, found {shown(value)}"


def _locate(data: Any, error: Mapping[str, Any]) -> tuple[tuple[Any, ...], Any]:
    """The part of an error's location that is a key of the data, and the table or list that holds it."""
    place, holder = (), None
    for part in error["loc"]:
        inside = part in data if isinstance(data, dict) else isinstance(data, list) and isinstance(part, int)
        if not inside and not (error["type"] == "missing" and isinstance(data, dict)):
            break
        place, holder, data = (*place, part), data, data[part] if inside else None  # type: ignore[assignment]
    return place, holder


def validate(model: type[M], data: Any, findings: Findings, under: str = "") -> M | None:
    """The table, with defaults in place of bad values; None if even that is not valid. Problems go to `findings`."""
    data, first_round = copy.deepcopy(data), True
    for _ in range(6):
        try:
            return model.model_validate(data)
        except ValidationError as failure:
            located = [(error, *_locate(data, error)) for error in failure.errors()]
        for error, place, _ in located:
            key = ".".join(map(str, (under, *place) if under else place))
            if all(problem.key != key for problem in findings.problems) if first_round else findings.sound(key):
                findings.add(key, _explain(model, error, place))
        first_round = False
        for error, place, holder in reversed(located):
            if holder is None:
                return None
            if isinstance(holder, list):
                holder[place[-1] : place[-1] + 1] = [{}] if error["type"] == "model_type" else []
            elif error["type"] == "missing" and place[-1] in _STAND_INS:
                holder[place[-1]] = _STAND_INS[place[-1]]
            else:
                holder.pop(place[-1], None)
    return None
