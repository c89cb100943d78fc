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
from gridflock.experiments.inputs.tables import EMPTY, NUMBER, TEXT, Batch, Table, plain, words
from gridflock.experiments.inputs.unpacking import check_rows

_ROWS_PER_DAMAGED = 1000
_FOOTER_ROWS = 6
_UNIT_HEADING = re.compile(r"\b(units?|einheit|currency|uom|währung|yksikk\w+|enhe[dt])(\)|$| of| type| name)")
_STATUS_HEADING = re.compile(r"\b(status|state|quality|qualität|qualité|flag|validity|laatu|kvalitet)\b")
_STATUS_FILLER = {"data", "value", "reading", "read", "meter", "measurement", "code", "of"}
_NO_VALUE = re.compile(
    r"(data |value )?(missing|invalid|unavailable|not available)( data| value)?|no (data|value|reading)|error|bad"
    r"|fault(y)?|failed|offline|fehlt|fehlend|fehler|ungültig|gestört|manquante?|puuttuu|puuttuva|mangler|saknas"
)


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


def selected(table: Table, columns: list[int], select: str | None, findings: Findings) -> Iterator[Batch]:
    """The rows that meet the conditions of `select`."""
    conditions = {}
    for condition in select.split(";") if select else ():
        name, equals, value = condition.partition("=")
        if not equals:
            raise refuse("select", f'expected a column and its value, such as "PriceArea=DK2", not "{condition}"')
        conditions[table.column(name.strip(), "select")] = plain(value)
    seen: dict[str, None] = {}
    rows, kept, remarked = 0, 0, False
    for batch in table.read(sorted({*columns, *conditions})):
        rows += len(batch.lines)
        check_rows(table.name, rows)
        if batch.remark and not remarked:
            findings.note(batch.remark)
            remarked = True
        for column, value in conditions.items():
            cells = batch.columns[column].cast(pa.string()).fill_null("")
            distinct = cells.unique().to_pylist()
            seen |= dict.fromkeys(f"{table.names[column]}={cell.strip()}" for cell in distinct[:50])
            keep = pc.is_in(cells, strings([cell for cell in distinct if plain(cell) == value]))
            batch = batch.where(keep.to_numpy(zero_copy_only=False))
        if len(batch.lines):
            kept += len(batch.lines)
            yield batch
    if not rows:
        raise refuse("path", f"{table.name} has no rows")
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

    table: Table
    first: dict[bool, str] = field(default_factory=dict)
    count: dict[bool, int] = field(default_factory=lambda: {False: 0, True: 0})

    def add(self, batch: Batch, rows: BoolArray, stamps: Stamps, column: int) -> None:
        if not rows.any():
            return
        self._check_headings(batch.where(rows), next(iter(stamps.parts.values())), column)
        last_stamped = np.flatnonzero(~rows).max(initial=-1)
        digits = pc.match_substring_regex(batch.columns[column].cast(pa.string()).fill_null(""), r"\d")
        rows = rows & digits.to_numpy(zero_copy_only=False)
        in_footer = np.flatnonzero(rows) > last_stamped
        in_footer &= in_footer.sum() <= _FOOTER_ROWS
        batch = batch.where(rows)
        parts = [batch.columns[i].cast(pa.string()).fill_null("").to_pylist() for i in stamps.parts.values()]
        for row, cells in enumerate(zip(*parts, strict=True)):
            stamp = " ".join(cells).strip()
            spoilt = all(re.match(r"\W*(\d|$)", cell) for cell in cells) and not re.search(r"(?i)total|sum", stamp)
            damaged = bool(spoilt) if stamp else not in_footer[row]
            self.count[damaged] += 1
            self.first.setdefault(damaged, f'{batch.place(row)}, with "{stamp[:60]}" in place of a stamp')

    def _check_headings(self, batch: Batch, stamp: int, column: int) -> None:
        """Where files were pasted together, the headings must come back unchanged."""
        cells = pc.utf8_trim_whitespace(batch.columns[stamp].cast(pa.string()).fill_null(""))
        for row in np.flatnonzero(pc.equal(cells, self.table.names[stamp]).to_numpy(zero_copy_only=False)):
            heading = cell_text(batch, column, int(row))
            if not plain(self.table.names[column]).startswith(plain(heading)):
                raise refuse(
                    "path",
                    f'{batch.place(int(row))} begins another table, with "{heading}" in place of '
                    f'"{self.table.names[column]}"; give each table a file of its own',
                )

    def report(self, rows: int, findings: Findings) -> None:
        if self.count[True] * _ROWS_PER_DAMAGED > rows or self.count[False] > max(rows // 3, 10):
            damaged = self.count[True] * _ROWS_PER_DAMAGED > rows
            raise refuse(
                "path",
                f"no date and time can be read in {counted(self.count[damaged], 'row')}, first in "
                f"{self.first[damaged]}; write it as the other rows do, or delete the row",
            )
        for damaged, place in self.first.items():
            findings.note(f"left out {counted(self.count[damaged], 'row')} without a stamp, first {place}")


class UnitColumns:
    """The columns that name a unit or currency row by row. The rows that are read must agree on it."""

    def __init__(self, table: Table) -> None:
        self._names = table.names
        named = (i for i, name in enumerate(table.names) if _UNIT_HEADING.search(words(name)))
        self.found: dict[int, dict[str, str]] = {i: {} for i in named if table.kinds[i] == TEXT}

    def add(self, batch: Batch, counts: BoolArray) -> None:
        for i, found in self.found.items():
            cells = batch.columns[i].filter(counts).cast(pa.string()).fill_null("").unique().to_pylist()
            found |= {plain(cell): cell.strip() for cell in cells if not is_missing(cell)}
            if len(found) > 1:
                choices = listing(f"{self._names[i]}={cell}" for cell in sorted(found))
                raise refuse("select", f"{batch.source.partition(' of ')[2]} mixes units; say which rows: {choices}")

    @property
    def texts(self) -> list[str]:
        return [text for found in self.found.values() for text in found.values()]


class StatusColumn:
    """The column that says in words whether a value was measured. Meters write 0 beside "Missing"."""

    def __init__(self, table: Table, column: int) -> None:
        self._table, self._column, self._count, self._example = table, column, 0, ""
        own = set(re.findall(r"\w+", words(table.names[column]))) | _STATUS_FILLER
        found = [
            i
            for i, name in enumerate(map(words, table.names))
            if table.kinds[i] in (TEXT, EMPTY) and i != column and _STATUS_HEADING.search(name)
            if set(re.findall(r"\w+", _STATUS_HEADING.sub("", name))) <= own
        ]
        self.index = min(found, key=lambda i: (i < column, abs(i - column)), default=None)

    def blank(self, values: FloatArray, batch: Batch, counts: BoolArray) -> FloatArray:
        """The values of the rows that count, without those that their status disowns."""
        if self.index is None:
            return values
        cells = batch.columns[self.index].filter(counts).cast(pa.string()).fill_null("")
        marks = [cell for cell in cells.unique().to_pylist() if _NO_VALUE.fullmatch(words(cell))]
        if not marks:
            return values
        disowned = pc.is_in(cells, strings(marks)).to_numpy(zero_copy_only=False) & ~np.isnan(values)
        self._count += int(disowned.sum())
        self._example = self._example or f'column "{self._table.names[self.index]}" says "{marks[0].strip()}"'
        return np.where(disowned, np.nan, values)

    def report(self, findings: Findings) -> None:
        if self._count:
            title = f'column "{self._table.names[self._column]}" of {self._table.name}'
            findings.note(f"{title} counts as missing in {counted(self._count, 'row')}, where {self._example}")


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
    # A bytearray grows in place, while a list of pieces would be held twice as it is joined.
    dates, clocks, offsets = bytearray(), bytearray(), bytearray()
    values = {column: bytearray() for column in readers}
    strays, last_date, dotted, interval = Strays(table), 0, False, False
    units = UnitColumns(table)
    statuses = {column: StatusColumn(table, column) for column in readers}
    beside = [*units.found, *(status.index for status in statuses.values() if status.index is not None)]
    for batch in selected(table, [*readers, *beside, *(stamps.parts.values() if stamps else ())], select, findings):
        counts = np.ones(len(batch.lines), bool)
        if stamps:
            written = stamps.read(batch.columns)
            if "date" in stamps.parts and {"clock", "hour"} & set(stamps.parts):
                last_date = _carry_dates(written, batch.columns[stamps.parts["date"]], last_date)
            counts = stamped(written, stamps)
            strays.add(batch, ~counts, stamps, next(iter(readers)))
            dates += written.date[counts].data
            clocks += written.clock_ms[counts].data
            offsets += written.offset_min[counts].data
            dotted, interval = dotted or written.dotted, interval or written.interval
        units.add(batch, counts)
        for column, reader in readers.items():
            values[column] += statuses[column].blank(read_numbers(batch, column, reader, counts), batch, counts).data
    for column, reader in readers.items():
        reader.beside = units.texts
        statuses[column].report(findings)
    strays.report(len(np.frombuffer(clocks, np.int32)), findings)
    times = np.frombuffer(dates, np.int32), np.frombuffer(clocks, np.int32), np.frombuffer(offsets, np.int16)
    return Written(*times, dotted, interval) if stamps else None, {i: np.frombuffer(values[i]) for i in readers}
