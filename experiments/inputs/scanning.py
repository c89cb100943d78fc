"""One pass over a table: its stamps as written and its numbers, with every row accounted for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.experiments.inputs.dates import NO_CLOCK, Written, real_dates
from gridflock.experiments.inputs.findings import Findings, counted, listing, refuse
from gridflock.experiments.inputs.numerals import NumberReader, is_missing, proven_marks
from gridflock.experiments.inputs.shapes import strings
from gridflock.experiments.inputs.spec import InputFile
from gridflock.experiments.inputs.stamps import Stamps
from gridflock.experiments.inputs.tables import NUMBER, Batch, Table, plain
from gridflock.experiments.inputs.unpacking import check_rows

_ROWS_PER_DAMAGED = 1000


def number_reader(table: Table, column: int, spec: InputFile, likely: str | None = None) -> NumberReader:
    """A reader that knows the decimal mark of the table's other columns."""
    numeric = [cells for cells, kind in zip(table.sample, table.kinds, strict=True) if kind == NUMBER]
    marks = set().union(*(proven_marks(strings(cells)) for cells in numeric[:50]))
    likely = likely or (marks.pop() if len(marks) == 1 else "point" if table.point_is_decimal else None)
    title = f'column "{table.names[column]}" of {table.name}'
    return NumberReader(title, spec.decimal, likely, tuple((spec.missing or "").split()))


def cell_text(batch: Batch, column: int, row: int) -> str:
    value = batch.columns[column][row].as_py()
    return "" if value is None else str(value).strip()[:80]


def selected(table: Table, columns: list[int], select: str | None) -> Iterator[Batch]:
    """The rows that meet the conditions of `select`."""
    conditions = {}
    for condition in select.split(";") if select else ():
        name, equals, value = condition.partition("=")
        if not equals:
            raise refuse("select", f'expected a column and its value, such as "PriceArea=DK2", not "{condition}"')
        conditions[table.column(name.strip(), "select")] = plain(value)
    seen: dict[str, None] = {}
    rows = kept = 0
    for batch in table.read(sorted({*columns, *conditions})):
        rows += len(batch.lines)
        check_rows(table.name, rows)
        for column, value in conditions.items():
            cells = batch.columns[column].cast(pa.string()).fill_null("")
            distinct = cells.unique().to_pylist()
            seen |= dict.fromkeys(f"{table.names[column]}={cell.strip()}" for cell in distinct[:50])
            keep = pc.is_in(cells, strings([cell for cell in distinct if plain(cell) == value]))
            batch = batch.where(keep.to_numpy(zero_copy_only=False))
        if len(batch.lines):
            kept += len(batch.lines)
            yield batch
    if not kept:
        raise refuse("select", f'no row of {table.name} has "{select}"; there are {listing(seen)}')


def read_numbers(batch: Batch, column: int, reader: NumberReader, counts: BoolArray) -> FloatArray:
    """The numbers of the rows that count. A cell that is neither a number nor marked as missing is an error."""
    values, unreadable = reader.read(batch.columns[column] if counts.all() else batch.columns[column].filter(counts))
    if unreadable.any():
        row = int(np.flatnonzero(counts)[unreadable.argmax()])
        raise refuse(
            "missing",
            f'{batch.place(row)} has "{cell_text(batch, column, row)}" where a number belongs; '
            "mend it, or name it as a mark for a missing value",
        )
    return values


@dataclass
class Strays:
    """The rows without a stamp. Titles, sums and blank lines are passed over; damaged rows only while they are rare."""

    first: dict[bool, str] = field(default_factory=dict)
    count: dict[bool, int] = field(default_factory=lambda: {False: 0, True: 0})

    def add(self, batch: Batch, rows: BoolArray, stamps: Stamps, column: int) -> None:
        if not rows.any():
            return
        batch = batch.where(rows)
        parts = [batch.columns[i].cast(pa.string()).fill_null("").to_pylist() for i in stamps.parts.values()]
        values = batch.columns[column].cast(pa.string()).fill_null("").to_pylist()
        for row, (value, *cells) in enumerate(zip(values, *parts, strict=True)):
            stamp = " ".join(cells).strip()
            if is_missing(value) or not re.search(r"\d", value):
                continue
            damaged = not stamp or (bool(re.match(r"\W*\d", stamp)) and not re.search(r"(?i)total|sum", stamp))
            self.count[damaged] += 1
            self.first.setdefault(damaged, f'{batch.place(row)}, with "{stamp[:60]}" in place of a stamp')

    def report(self, rows: int, findings: Findings) -> None:
        if self.count[True] * _ROWS_PER_DAMAGED > rows or self.count[False] > max(rows // 10, 10):
            damaged = self.count[True] * _ROWS_PER_DAMAGED > rows
            raise refuse(
                "path",
                f"no date and time can be read in {counted(self.count[damaged], 'row')}, first in "
                f"{self.first[damaged]}; write it as the other rows do, or delete the row",
            )
        for damaged, place in self.first.items():
            findings.note(f"left out {counted(self.count[damaged], 'row')} without a stamp, first {place}")


def stamped(written: Written, stamps: Stamps) -> BoolArray:
    timed = written.clock_ms != NO_CLOCK
    return timed & real_dates(written.date) if stamps.dated else timed


def _carry_dates(written: Written, cells: pa.Array, last: int) -> int:
    """A date that is written once, as in merged cells, holds for the times of day below it."""
    if (written.date == 0).any() and pa.types.is_string(cells.type):
        blank = pc.equal(pc.utf8_trim_whitespace(cells), "").to_numpy(zero_copy_only=False)
        source = np.maximum.accumulate(np.where(blank, 0, np.arange(1, len(cells) + 1)))
        written.date[:] = np.append(last, written.date)[source]
    return int(written.date[-1])


def scan(
    table: Table, stamps: Stamps | None, readers: dict[int, NumberReader], select: str | None, findings: Findings
) -> tuple[Written | None, dict[int, FloatArray]]:
    """The stamps and the values of all rows of data, in the file's order."""
    parts: list[Written] = []
    values: dict[int, list[FloatArray]] = {column: [] for column in readers}
    strays, last_date = Strays(), 0
    for batch in selected(table, [*readers, *(stamps.parts.values() if stamps else ())], select):
        counts = np.ones(len(batch.lines), bool)
        if stamps:
            written = stamps.read(batch.columns)
            if "date" in stamps.parts and {"clock", "hour"} & set(stamps.parts):
                last_date = _carry_dates(written, batch.columns[stamps.parts["date"]], last_date)
            counts = stamped(written, stamps)
            strays.add(batch, ~counts, stamps, next(iter(readers)))
            parts.append(written.where(counts))
        for column, reader in readers.items():
            values[column].append(read_numbers(batch, column, reader, counts))
    joined = {column: np.concatenate(values.pop(column)) for column in readers}
    strays.report(len(next(iter(joined.values()))), findings)
    return Written.joined(parts) if stamps else None, joined
