"""Tables inside JSON: lists of records or of rows, parallel lists, and the forms that pandas writes."""

import json
from collections.abc import Iterator
from typing import Any

from gridflock.experiments.inputs.dates import temporal
from gridflock.experiments.inputs.findings import listing, refuse
from gridflock.experiments.inputs.numerals import is_number
from gridflock.experiments.inputs.shapes import strings
from gridflock.experiments.inputs.tables import MAX_COLUMNS, Row, Table, plain, table_of_columns, table_of_rows
from gridflock.experiments.inputs.text import decode_text
from gridflock.experiments.inputs.unpacking import Content

MAX_NESTING = 32
Columns = dict[str, list[Any]]


def read_json(content: Content, encoding: str | None, sheet: str | int | None) -> Table:
    name = content.name
    document = _parse(decode_text(content.whole(), name, encoding).replace("\0", ""), name)
    facts: list[Row] = []
    found = dict(_tables(document, "", facts, name, 0))
    if not found:
        raise refuse("path", f"{name} holds no table: expected a list of records, or lists of equal length")
    if sheet is None:
        found = {path: columns for path, columns in found.items() if _has_series(columns)} or found
    path = choose_sheet(list(found), sheet, name, "table")
    columns = {title: [_text(value) for value in values] for title, values in found[path].items()}
    if len(columns) > MAX_COLUMNS:
        raise refuse("path", f"{name} has more than the limit of {MAX_COLUMNS:,} columns")
    if all(title.startswith("column ") for title in columns):
        table = table_of_rows(list(zip(*columns.values(), strict=True)), name, "record")
    else:
        table = table_of_columns(list(columns), [strings(cells) for cells in columns.values()], name, "record")
    table.preamble += facts
    for key, value in facts:
        group, _, title = key.rpartition(".")
        if "unit" in group and title in table.names:
            table.units[table.names.index(title)] = value
    return table


def choose_sheet(names: list[str], sheet: str | int | None, name: str, noun: str) -> str:
    """The one of several tables in a file that the `sheet` option names."""
    if sheet is None and len(names) == 1:
        return names[0]
    for candidate in names:
        if isinstance(sheet, str) and plain(candidate) == plain(sheet):
            return candidate
    if str(sheet).isdecimal() and 1 <= int(str(sheet)) <= len(names):
        return names[int(str(sheet)) - 1]
    found = f"{name} has several" if sheet is None else f'{name} has no {noun} "{sheet}"'
    raise refuse("sheet", f"say which {noun} to read; {found}: {listing(names)}")


def _parse(text: str, name: str) -> Any:
    """One document, or a list of those that follow each other, as in JSON Lines."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    documents: list[Any] = []
    at = 0
    try:
        while True:
            while at < len(text) and text[at].isspace():
                at += 1
            if at == len(text):
                return documents[0] if len(documents) == 1 else documents
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise refuse("path", f"line {error.lineno} of {name} is not valid JSON ({error.msg}); mend it") from None
    except RecursionError:
        raise _too_deep(name) from None


def _too_deep(name: str) -> Exception:
    return refuse("path", f"{name} is nested deeper than the limit of {MAX_NESTING} levels")


def _text(value: Any) -> str:
    return "" if value is None else str(value).encode(errors="replace").decode()


def _has_series(columns: Columns) -> bool:
    """Lists of words, and single records, only describe the data."""
    return any(sum(is_number(_text(value)) for value in values[:1000]) > 1 for values in columns.values())


def _simple(values: Any) -> bool:
    return not any(isinstance(value, list | dict) for value in values)


def _keyed_by_row(node: Any) -> bool:
    return isinstance(node, dict) and len(node) > 1 and all(key.isdigit() or temporal(key) for key in node)


def _tables(node: Any, path: str, facts: list[Row], name: str, depth: int) -> Iterator[tuple[str, Columns]]:
    """The tables below a node, by their paths. Single values go to `facts`."""
    if depth > MAX_NESTING:
        raise _too_deep(name)
    if not isinstance(node, list | dict):
        facts.append((path, _text(node)))
    elif columns := _as_columns(node, name, depth):
        yield path or "top level", columns
        for key, child in node.items() if isinstance(node, dict) and not _keyed_by_row(node) else ():
            if key not in columns and not isinstance(child, list):
                yield from _tables(child, f"{path}.{key}".lstrip("."), facts, name, depth + 1)
    else:
        for key, child in node.items() if isinstance(node, dict) else enumerate(node, 1):
            yield from _tables(child, f"{path}.{key}".lstrip("."), facts, name, depth + 1)


def _as_columns(node: Any, name: str, depth: int) -> Columns | None:
    if not node:
        return None
    if isinstance(node, list):
        if _simple(node):
            return {"value": node} if depth == 0 else None
        if all(isinstance(row, list) and _simple(row) for row in node):
            width = min(max(map(len, node)), MAX_COLUMNS + 1)
            return {f"column {i + 1}": [row[i] if i < len(row) else None for row in node] for i in range(width)}
        if not all(isinstance(record, dict) for record in node):
            return None
        records = [dict(_flat(record, "", name, depth)) for record in node]
        if len(node) < 20 and any(isinstance(v, list) and len(v) > len(node) + 2 for v in records[0].values()):
            return None
        titles = list(dict.fromkeys(key for record in records for key in record))[: MAX_COLUMNS + 1]
        return {title: [record.get(title) for record in records] for title in titles}
    if _keyed_by_row(node):
        return {"index": list(node), **(_as_columns(list(node.values()), name, 0) or {})}
    if all(map(_keyed_by_row, node.values())):
        index = list(dict.fromkeys(key for column in node.values() for key in column))
        return {"index": index, **{title: [column.get(key) for key in index] for title, column in node.items()}}
    if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        columns = _as_columns(node["data"], name, depth + 1) or {}
        if len(columns) == len(node["columns"]) > 0:
            index = node.get("index")
            first = {"index": index} if isinstance(index, list) and len(index) == len(node["data"]) else {}
            return first | dict(zip(map(_text, node["columns"]), columns.values(), strict=True))
    lists = {key: value for key, value in node.items() if isinstance(value, list) and value and _simple(value)}
    longest = max(map(len, lists.values()), default=0)
    if any(isinstance(value, list) and len(value) >= longest and key not in lists for key, value in node.items()):
        return None
    return {key: values for key, values in lists.items() if len(values) == longest}


def _flat(record: dict[str, Any], prefix: str, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > MAX_NESTING:
        raise _too_deep(name)
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.", name, depth + 1)
        else:
            yield prefix + key, value
