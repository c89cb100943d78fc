"""Scenario files as plain tables: the built-in ones, a user's own, and overrides of single keys."""

import copy
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from gridflock.engine.errors import InputError, Problem, suggest
from gridflock.experiments.inputs.text import decode_text

_LARGEST_BYTES = 16 * 2**20
_PART = r'"([^"]*)"|\'([^\']*)\'|([^."\'\[\]]+)'


def built_in_names() -> list[str]:
    """The names of the built-in scenarios."""
    folder = files("gridflock.experiments") / "scenarios"
    return sorted(entry.name.removesuffix(".toml") for entry in folder.iterdir() if entry.name.endswith(".toml"))


def built_in_text(name: str) -> str:
    """A built-in scenario, with its comments."""
    if name not in built_in_names():
        raise InputError(f"there is no built-in scenario {name!r}; {suggest(name, built_in_names())}")
    return (files("gridflock.experiments") / "scenarios" / f"{name}.toml").read_text(encoding="utf-8")


def read_tables(source: str | os.PathLike[str]) -> tuple[dict[str, Any], Path]:
    """The tables of a built-in scenario or a file, and the folder that its paths are relative to."""
    path = Path(source).expanduser()
    if source in built_in_names() and not path.is_file():
        return tomllib.loads(built_in_text(str(source))), Path.cwd()
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_BYTES + 1)
    except FileNotFoundError:
        hint = suggest(path.stem, built_in_names())
        raise InputError(f"{source}: no such file, and no built-in scenario of that name; {hint}") from None
    except OSError as error:
        raise InputError(f"{source}: cannot be read ({error.strerror}); name a TOML file") from error
    if len(data) > _LARGEST_BYTES:
        raise InputError(f"{source}: is larger than 16 MiB, so it is not a scenario file")
    text = decode_text(data, str(source)).rstrip("\x00\x1a")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: is not valid TOML: {error}{_toml_hint(text, str(error))}") from error
    if not tables:
        raise InputError(f"{source}: holds no keys; `gridflock init vpp-day FILE` writes a scenario to start from")
    return tables, path.absolute().parent


def _toml_hint(text: str, message: str) -> str:
    at = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(at[1]) - 1].strip() if at else ""
    hint = "; write a path with / or in 'single quotes'" if "\\" in line else ""
    return f"\n  {line[:120]}{hint}" if line else ""


def parse_override(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is TOML, or else a bare string; an empty one is None, which removes the key."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError([Problem("--set", f"expected KEY=VALUE, such as time.duration=2h; found {text!r}")])
    try:
        parsed = tomllib.loads(f"value = {value}")
    except ValueError:
        return key, value or None
    return key, parsed["value"] if len(parsed) == 1 else value


def override(tables: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, in which a number is a position in a list. None removes the key."""
    parts = ["".join(groups) for groups in re.findall(_PART, key)]
    if not parts:
        raise InputError([Problem(key, "expected a dotted key, such as time.duration")])
    holder: Any = tables
    for depth, part in enumerate(parts):
        last, place = depth == len(parts) - 1, ".".join(parts[:depth])
        index: Any = part
        if isinstance(holder, list):
            if not part.isdecimal() or int(part) > len(holder):
                raise InputError([Problem(key, f"{place} is a list of {len(holder)}; give a position from 0")])
            index = int(part)
            holder[index : index + 1] = holder[index : index + 1] or [{}]
        elif isinstance(holder, dict):
            if value is None and part not in holder:
                return
            holder.setdefault(part, [] if parts[: depth + 1] == ["events"] else {})
        else:
            raise InputError([Problem(key, f"{place} is a single value, and has no keys below it")])
        if last and value is None:
            del holder[index]
        elif last:
            holder[index] = plain(value)
        else:
            if place == "inputs" and isinstance(holder[index], str):
                holder[index] = {"path": holder[index]}
            holder = holder[index]


def plain(value: Any) -> Any:
    """A copy of a Python value in the types that TOML gives."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else copy.copy(value)


def anchor_paths(tables: dict[str, Any], *folders: Path) -> None:
    """Make every path absolute: in the first of the folders that has the file, or else in the first."""

    def absolute(text: Any) -> Any:
        if not isinstance(text, str) or not text or re.match(r"(?i)(pandapower|simbench):", text):
            return text
        spellings = (text, text.replace("\\", "/"))  # a file written on Windows
        choices = [folder / os.path.expanduser(spelling) for folder in folders for spelling in spellings]  # noqa: PTH111
        return str(next(filter(os.path.exists, choices), choices[0]))

    def change(table: Any, key: str, how: Callable[[Any], Any] = absolute) -> None:
        if isinstance(table, dict) and key in table:
            table[key] = how(table[key])

    change(tables.get("network"), "source")
    change(tables, "plugins", lambda paths: list(map(absolute, paths)) if isinstance(paths, list) else paths)
    if isinstance(inputs := tables.get("inputs"), dict):
        for name in inputs:
            change(inputs, name)
            change(inputs[name], "path")
