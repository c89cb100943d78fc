"""Numbers as people write them: either decimal mark, thousands marks, signs, units, and marks for a missing value."""

import re
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.experiments.inputs.findings import refuse
from gridflock.experiments.inputs.shapes import Group, by_shape, shape_of

_MISSING = re.compile(
    r"[-–—−?.*/_]*|n[/.]?[ae]\.?|n\.?[dv]\.?|k\.a\.|-?nan|nat|null|none|nil|missing|unknown|unavailable|m|<na>|\\n"
    r"|#(n/a|nv|value!|wert!|div/0!|ref!|num!)",
    re.IGNORECASE,
)
_AFFIX = r"[€$£¥]|EUR|USD|GBP|DKK|SEK|NOK|CHF|PLN|CZK"
_NUMBER = re.compile(
    rf"""[\s"'=]*(?P<open>\()?(?P<sign>[-+−–])?\s*(?P<prefix>{_AFFIX})?\s*(?P<inner>[-−–])?
    (?P<body>[.,]?0(?:[0.,'\u2019\ \u00a0\u202f\u2009]*0)?[.,]?)(?P<exponent>[eE][-+]?0{{1,3}})?(?P<trailing>-)?
    \s*(?P<suffix>(?:{_AFFIX}|ct)(?:/[kM]Wh)?|m?Hz|[kM]?Wh?|°[CF]|%)?(?(open)\))[\s"']*""",
    re.VERBOSE,
)
_GROUPED = re.compile(r"0*|0{1,3}(\D)000(?:\1(?:000))*|0{1,2}(?:,00)+,000")
_EITHER = re.compile(r"0{1,3}[.,]000")
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class _Form:
    """Where the parts of a number stand in its shape."""

    kept: tuple[int, ...]  # the digits, the decimal mark and the exponent
    mark_at: int | None
    mark: str | None  # the decimal mark that the shape proves, also by using the other one between thousands
    either: bool  # 1,234: the mark is a decimal one or stands between thousands
    negative: bool
    unit: str


@lru_cache(maxsize=4096)
def _form(shape: str) -> _Form | None:
    match = _NUMBER.fullmatch(shape) if len(shape) < 80 else None
    if not match:
        return None
    body, first = match["body"], match.start("body")
    last = max(body.rfind("."), body.rfind(","))
    decimal = last >= 0 and body.count(body[last]) == 1
    whole, fraction = (body[:last], body[last + 1 :]) if decimal else (body, "")
    signs = [match[name] for name in ("open", "sign", "inner", "trailing") if match[name]]
    if not _GROUPED.fullmatch(whole) or fraction.strip("0") or len(signs) > 1:
        return None
    kept = [first + i for i, sign in enumerate(body) if sign == "0" or (decimal and i == last)]
    return _Form(
        kept=(*kept, *range(*match.span("exponent"))),
        mark_at=first + last if decimal else None,
        mark=None if last < 0 else body[last] if decimal else _OTHER[body[last]],
        either=bool(_EITHER.fullmatch(body)) and not match["exponent"],
        negative=signs not in ([], ["+"]),
        unit=match["prefix"] or match["suffix"] or "",
    )


def is_number(cell: str) -> bool:
    return _form(shape_of(cell)) is not None


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(shape_of(cell).strip().strip("\"'")))


def _undecided(group: Group, form: _Form) -> BoolArray:
    """The cells that read both ways. No thousands mark follows a leading zero."""
    return form.either & (group.octets[:, group.offset(form.kept[0])] != ord("0"))


def proven_marks(cells: pa.Array) -> set[str]:
    """The decimal marks that a column shows beyond doubt."""
    forms = ((group, _form(group.shape)) for group in by_shape(cells))
    return {form.mark for group, form in forms if form and form.mark and not _undecided(group, form).all()}


@dataclass
class NumberReader:
    """Reads the batches of one column, and remembers what they have shown of its decimal mark and unit."""

    title: str  # of the column and its file, for messages
    given: str | None = None  # the user's decimal mark
    likely: str | None = None  # what the rest of the file suggests: a mark, "point" (only that is sure) or "any"
    missing: tuple[str, ...] = ()
    marks: set[str] = field(default_factory=set)
    units: set[str] = field(default_factory=set)  # written in its cells
    beside: list[str] = field(default_factory=list)  # written in other columns of its rows
    used: str | None = None

    def read(self, cells: pa.Array) -> tuple[FloatArray, BoolArray]:
        """The values, with NaN where there is none, and which cells are neither a number nor marked as missing."""
        unreadable = np.zeros(len(cells), bool)
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            values = cells.to_numpy(zero_copy_only=False).astype(float)
        else:
            cells = cells.cast(pa.string())
            if self.missing:
                marked = pc.is_in(pc.utf8_trim_whitespace(cells), pa.array(self.missing))
                cells = pc.if_else(marked, "", cells)
            values = self._parse(cells, unreadable)
        for mark in self.missing:
            if re.fullmatch(r"-?\d+(\.\d+)?", mark):
                values[values == float(mark)] = np.nan
        unreadable |= np.abs(values) > 1e100
        values[unreadable] = np.nan
        return values, unreadable

    def _parse(self, cells: pa.Array, unreadable: BoolArray) -> FloatArray:
        values = np.full(len(cells), np.nan)
        numbers = []
        for group in by_shape(cells):
            if form := _form(group.shape):
                numbers.append((group, form, _undecided(group, form)))
            else:
                unreadable[group.rows] = not is_missing(group.shape)
        self.marks |= {form.mark for _, form, undecided in numbers if form.mark and not undecided.all()}
        for group, form, undecided in numbers:
            read = _floats(group, form)
            if undecided.any() and form.mark != self._mark(group.text(int(undecided.argmax()))):
                read = np.where(undecided, np.rint(read * 1000), read)
            values[group.rows] = -read if form.negative else read
            self.units |= {form.unit} - {""}
        if self.given and self.marks == {_OTHER[self.given]}:
            raise refuse("decimal", f'{self.title} has "{_OTHER[self.given]}" as its decimal mark, not "{self.given}"')
        return values

    def _mark(self, example: str) -> str:
        shown = next(iter(self.marks)) if len(self.marks) == 1 else None
        mark = self.given or shown or (None if self.marks else self.likely)
        if mark == "point":
            mark = "." if "." in example else None
        if mark == "any":
            return "." if "." in example else ","
        if mark is None or self.used not in (None, mark):
            raise refuse(
                "decimal",
                f'"{example.strip()}" in {self.title} may have a decimal mark or a thousands mark; '
                'say which sign is the decimal mark: "." or ","',
            )
        self.used = mark
        return mark


def _floats(group: Group, form: _Form) -> FloatArray:
    octets = np.ascontiguousarray(group.octets[:, [group.offset(position) for position in form.kept]])
    if form.mark_at is not None:
        octets[:, form.kept.index(form.mark_at)] = ord(".")
    offsets = np.arange(len(octets) + 1, dtype=np.int32) * np.int32(len(form.kept))
    plain = pa.StringArray.from_buffers(len(octets), pa.py_buffer(offsets), pa.py_buffer(octets))
    return plain.cast(pa.float64()).to_numpy()


def plain_numbers(cells: pa.Array) -> FloatArray:
    """A column's values where the decimal mark is in no doubt, as in hours or epoch seconds; NaN for anything else."""
    numbers = NumberReader("a column of times", likely="any").read(cells)[0]
    return np.where(np.abs(numbers) < 1e19, numbers, np.nan)
