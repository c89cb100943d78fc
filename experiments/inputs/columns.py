"""Choosing the column of values: the one that is named, the only one, or the only one that fits the quantity."""

import re

import numpy as np

from gridflock.experiments.inputs.findings import Findings, listing, refuse
from gridflock.experiments.inputs.numerals import plain_numbers
from gridflock.experiments.inputs.shapes import strings
from gridflock.experiments.inputs.tables import EMPTY, NUMBER, Table, words

# The words that a heading of each quantity has, and those that show it to be a relative.
_HEADINGS = {
    "frequency": (r"fre[qk]|taajuus|\bm?hz\b|\bd?f\b", r"rocof|/ ?s\b|nominal|quality"),
    "regulation": (r"signal|\breg ?[ad]?\b|set ?point|soll|\bagc\b|\bace\b|activat", r"price|capacity"),
    "profile": (r"power|generat|output|load|demand|flow|wind|solar|\bpv\b", r"price|cost|speed|direction|reactive"),
    "price": (
        r"pri[cjx]|preis|pris|hinta|precio|prezzo|lmp|\brrp\b|\beur\b|[€£$]",
        r"volume|menge|quantity|^(?!.*(eur|[€£$/]|pri[cjx]|preis|pris|hinta|precio|prezzo|\bper\b)).*\bmwh?\b",
    ),
    "weather": (
        r"temp|dry.?bulb|\bt ?2 ?m\b|\btair\b|lämpötila|° ?[cf]\b",
        r"dew|wet|soil|ground|\bsea\b|water|surface|apparent|feel|chill|\bm(in|ax)|indoor|inside|module|cell|taupunkt"
        r"|kastepiste|boden|source|uncert|flag|quality",
    ),
    "irradiance": (
        r"\bghi\b|global|shortwave|sw ?dwn|ssrd|solar.?rad|irradiance|kokonaissäteily",
        r"clear|clrsky|direct|diffus|normal|tilt|poa|illum|source|uncert|flag|\btoa\b|extra",
    ),
    "load": (
        r"power|energy|load|consum|demand|usage|verbrauch|leistung|bezug|kulutus|forbrug|\bk?wh?\b",
        r"reactive|apparent|factor|blind|export|generat|\bpv\b|solar|feed|einspeis|cost|price",
    ),
    "ev": (r"\bk?wh\b|energy|energie", r"\bkm\b|/ ?km|mile|effic|request|price|cost|capacity"),
}
_LABEL = re.compile(r"\b(id|status|quality|flag)$")
_ROW_NUMBER = re.compile(r"column 1|#|index|no\.?|nr\.?|row|unnamed: \d+")
# An area or a household may be the whole heading of its column, so any heading may be a price, a load or a signal
# unless it shows otherwise.
_NAMED_FREELY = ("price", "load", "regulation", "profile")
_OTHER_QUANTITY = re.compile(r"volt|current|spannung|temp|humid|fre[qk]|\b(hz|k?var?h?)\b|[(\[][va][)\]]")


def fitting(kind: str, table: Table, columns: list[int]) -> list[int]:
    """The columns whose headings speak of a quantity."""
    wanted, relatives = _HEADINGS[kind]
    names = {i: words(table.names[i]) for i in columns}
    return [i for i, name in names.items() if re.search(wanted, name) and not re.search(relatives, name)]


def value_columns(table: Table, times: set[int]) -> list[int]:
    return [i for i, kind in enumerate(table.kinds) if kind in (NUMBER, EMPTY) and i not in times]


def choose_column(kind: str, table: Table, given: str | int | None, times: set[int], findings: Findings) -> int:
    if given is not None:
        return table.column(given, "column")
    if (role := table.roles.get(kind, table.roles.get("value"))) is not None:
        return role
    possible = value_columns(table, times)
    filled = [i for i in possible if table.kinds[i] == NUMBER]
    found = [i for i in filled or possible if not _is_label(table, i)] or filled
    if len(found) > 1:
        like_mains = [i for i in found if kind == "frequency" and _like_mains(table, i)]
        named = fitting(kind, table, found)
        if kind in _NAMED_FREELY:
            others = {i for i in found if i not in named and _is_other(kind, words(table.names[i]))}
            named = [i for i in found if i not in others]
        found = like_mains or named or found
    if not found:
        raise refuse("column", f"{table.name} has no column of numbers; its columns are {listing(table.names)}")
    if len(possible) == 1 and re.search(_HEADINGS[kind][1], words(table.names[found[0]])):
        raise refuse(
            "column",
            f'the only column of numbers in {table.name}, "{table.names[found[0]]}", seems by its heading to hold '
            "another quantity; give another file, or name this column to read it all the same",
        )
    if len(found) > 1 or re.search(_HEADINGS[kind][1], words(table.names[found[0]])):
        titles = listing(table.names[i] for i in possible)
        raise refuse("column", f"say which column of {table.name} to read: {titles}")
    if len(possible) > 1:
        findings.note(f'the values are those of column "{table.names[found[0]]}"')
    return found[0]


def _is_other(kind: str, heading: str) -> bool:
    return bool(re.search(_HEADINGS[kind][1], heading) or _OTHER_QUANTITY.search(heading))


def _is_label(table: Table, column: int) -> bool:
    """Whether a column numbers the rows, or holds a code."""
    numbers, heading = plain_numbers(strings(table.sample[column])), words(table.names[column])
    if _ROW_NUMBER.fullmatch(heading):
        return bool((np.abs(np.diff(numbers)) == 1).all() and np.ptp(numbers) == len(numbers) - 1)
    return bool(_LABEL.search(heading)) and not (numbers % 1 > 0).any()


def _like_mains(table: Table, column: int) -> bool:
    numbers = plain_numbers(strings(table.sample[column]))
    near = (np.abs(numbers - 50) < 1) | (np.abs(numbers - 60) < 1)
    return bool(near.any() and near.sum() > 0.8 * (~np.isnan(numbers)).sum() and (numbers[near] % 1).any())
