"""A table, whatever its file format: named columns that are read in batches, and where its data begin."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest

import numpy as np
import pyarrow as pa

from gridflock.engine.arrays import BoolArray, IntArray
from gridflock.engine.errors import suggest
from gridflock.experiments.inputs.dates import temporal
from gridflock.experiments.inputs.findings import listing, refuse
from gridflock.experiments.inputs.numerals import is_missing, is_number
from gridflock.experiments.inputs.shapes import strings

SAMPLE_ROWS = 1000
MAX_COLUMNS = 2000

Row = Sequence[str]
STAMP, NUMBER, TEXT, EMPTY = "stamp", "number", "text", "empty"
_NO_HEADINGS = ("HDR", "DATA PERIODS")  # how Elexon and EnergyPlus begin the line above their data
_DECORATION = re.compile(r"[-=+|:_ ]+|sep=.?|```\w*")
_UNIT_CELL = re.compile(
    r"[\[(].*[\])]|[kmM]?(Wh?|Hz|VA|var|V|A)|(°|deg ?)[CF]|[CFK%s]|p\.?u\.?|\S{1,5} ?/ ?(m[2²]|m\^2|[kM]Wh?(/h)?|s)"
)


@dataclass(frozen=True)
class Batch:
    """Adjoining rows of some columns."""

    columns: dict[int, pa.Array]
    lines: IntArray
    source: str  # a place in the file, with # for the number of the line
    remark: str = ""  # on the first row that is irregular

    def place(self, row: int) -> str:
        return self.source.replace("#", str(self.lines[row]), 1)

    def where(self, keep: BoolArray) -> "Batch":
        return Batch({i: cells.filter(keep) for i, cells in self.columns.items()}, self.lines[keep], self.source)


@dataclass
class Table:
    """The headings and first rows of a table, a way to read all of it, and what is known of its conventions."""

    name: str
    names: list[str]
    sample: list[list[str]]  # the first cells of each column
    read: Callable[[list[int]], Iterator[Batch]]
    preamble: list[Row] = field(default_factory=list)
    point_is_decimal: bool = False
    stated_zone: str | None = None  # the file says so
    usual_zone: str | None = None  # its publisher's habit
    stamps: str | None = None
    typical_year: bool = False
    units: dict[int, str] = field(default_factory=dict)
    roles: dict[str, int] = field(default_factory=dict)  # the column that a publisher gives to a quantity
    irradiance_lags: bool = False  # it is the mean of the step before its stamp

    @cached_property
    def kinds(self) -> list[str]:
        """What each column mostly holds."""
        return [dominant_kind(cells) for cells in self.sample]

    def column(self, wanted: str | int, key: str) -> int:
        """The column that an option names: in full, without its bracketed unit, or by number."""
        text = str(wanted)
        bare = [re.split(r"[\[(]", name)[0] for name in self.names]
        for form, names in (
            ((str, self.names), (_letters, self.names), (_letters, bare)) if isinstance(wanted, str) else ()
        ):
            found = [i for i, name in enumerate(names) if form(name) == form(text)]
            if len(found) > 1:
                numbers = " or ".join(f'{i + 1} ("{self.names[i]}")' for i in found)
                raise refuse(key, f'{self.name} has several columns "{text}"; give the number of one: {numbers}')
            if found:
                return found[0]
        number = re.fullmatch(r"(?:column )?([0-9]{1,6})", plain(text))
        if number and 1 <= int(number[1]) <= len(self.names):
            return int(number[1]) - 1
        hint = suggest(text, self.names)
        near = f"{hint} It" if hint.endswith("?") else "it"
        raise refuse(key, f'{self.name} has no column "{text}"; {near} has {listing(self.names)}')


def plain(text: str) -> str:
    """Text without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _letters(text: str) -> str:
    return re.sub("[ _]", "", plain(text))


def words(heading: str) -> str:
    """A heading as lower-case words: "ImbalancePriceEUR" and "imbalance_price_eur" give the same."""
    joined = re.sub(r"(?i)(?<![^\W_])([km])[ _](wh?|hz)(?![^\W_])", r"\1\2", heading)
    spaced = re.sub(r"(?i:[km]wh|mhz)|[kKM]W(?![a-z])|[a-z]FRR", lambda unit: f" {unit[0].lower()} ", joined)
    return plain(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})|_", " ", spaced))


def kind_of(cell: str) -> str:
    if is_missing(cell):
        return EMPTY
    return STAMP if temporal(cell) else NUMBER if is_number(cell) else TEXT


def dominant_kind(cells: Sequence[str]) -> str:
    filled = [cell for cell in cells if cell]
    counts = Counter(map(kind_of, filled[:: len(filled) // 100 + 1]))
    kind = max((STAMP, NUMBER, TEXT), key=counts.__getitem__)
    return kind if counts[kind] else EMPTY


def tidy(cell: str) -> str:
    return cell.replace("\u200b", "").replace("\ufeff", "").strip()


def filled_width(row: Row) -> int:
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


@dataclass(frozen=True)
class Layout:
    """Where the data begin among the first rows of a file, and what stands above them."""

    first: int
    names: list[str]
    preamble: list[Row]
    sample: list[list[str]]
    anchor: int  # a column that every row of data fills
    usual_width: int


def find_layout(rows: Sequence[Row], name: str, separator: str = "") -> Layout:
    """Tell title lines, headings and data apart by what most rows look like."""
    if max(map(len, rows), default=0) > MAX_COLUMNS:
        raise refuse("path", f"{name} has more than the limit of {MAX_COLUMNS:,} columns")
    rows = [[tidy(cell) for cell in row] for row in rows]
    body = [row for row in rows if any(kind_of(cell) in (STAMP, NUMBER) for cell in row)]
    kinds = [dominant_kind(cells) for cells in zip_longest(*body[len(body) // 3 :], fillvalue="")]
    stamps, numbers = ([i for i, kind in enumerate(kinds) if kind == wanted] for wanted in (STAMP, NUMBER))
    if not stamps and not numbers:
        found = next((f'; it begins "{" ".join(row)[:60]}"' for row in rows if any(row)), "; it is empty")
        raise refuse("path", f"{name} has no rows of stamps and numbers{found}")
    anchor = (stamps or numbers)[0]

    def count(row: Row, columns: list[int], *wanted: str) -> int:
        return sum(kind_of(row[i]) in wanted for i in columns if i < len(row))

    def anchored(row: Row) -> bool:
        return count(row, [anchor], kinds[anchor]) > 0

    def is_data(row: Row) -> bool:
        needed = min(len(numbers), 1 if stamps else 2)
        return anchored(row) and count(row, numbers, NUMBER) >= max(needed, count(row, numbers, TEXT, STAMP) + needed)

    first = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    # A line of facts about the file can look like data; then the headings are still to come.
    for i in range(first + 1, min(first + 3, len(rows) - 2)):
        titles = count(rows[i], sorted({anchor, *numbers}), TEXT)
        if (
            titles == len({anchor, *numbers}) > 1
            and rows[i] not in rows[:first]
            and not any(map(any, rows[first + 1 : i]))
        ):
            first = next((k for k in range(i, len(rows)) if is_data(rows[k])), first)
            break
    # Rows whose values are missing or unreadable are data too, and so are those with a mistyped stamp.
    for i in range(first - 1, -1, -1):
        row = rows[i]
        mistyped = len(row) > anchor and re.match(r"\d+[-./:]\d", row[anchor]) and count(row, numbers, NUMBER)
        if mistyped or (anchored(row) and count(row, numbers, STAMP) < 2):
            first = i
        elif any(row):
            break
    data = [row for row in rows[first:] if anchored(row)]
    if not data:
        raise refuse("path", f"{name} has no rows of stamps and numbers")
    width = usual_width = Counter(map(filled_width, data)).most_common(1)[0][0]
    above = [row for row in rows[:first] if any(row) and not _DECORATION.fullmatch("".join(row))]
    names = _headings(above, data, width, numbers, name, separator)
    width = max(len(names), width if names else max(map(filled_width, data)))
    names = [title or f"column {i + 1}" for i, title in zip_longest(range(width), names)]
    kept = [row for row in rows[first:] if anchored(row) or (not count(row, [anchor], TEXT) and any(row))]
    sample = [[row[i] if i < len(row) else "" for row in kept] for i in range(width)]
    return Layout(first, names, list(above), sample, anchor, usual_width)


def _headings(
    above: list[list[str]], data: list[list[str]], width: int, numbers: list[int], name: str, separator: str
) -> list[str]:
    """Take the headings off the end of the lines above the data."""
    if len(above) > 1 and filled_width(above[-1]) == 1 < width <= filled_width(above[-2]):
        above[-2:] = above[-1], above[-2]  # a remark stands between the headings and the data
    if not above or above[-1][0] in _NO_HEADINGS or filled_width(above[-1]) == 1 < width:
        return []
    names = list(above[-1])
    names[0] = names[0].lstrip("#%/ ") if len(names[0]) > 1 else names[0]
    if separator == " ":
        names = names[1:] if names[0] == "#" else names
        if len(names) == width - 1 and [temporal(cell) for cell in data[0][:2]] == ["date", "clock"]:
            names.insert(1, "time of day")
    if len(names) < width:
        if separator == "," and any(row[-1].isdigit() for row in data if len(row) > len(names)):
            raise refuse(
                "path",
                f'the rows of {name} have more fields than its headings, as in "{",".join(data[0])[:80]}"; '
                "if commas are also its decimal marks, save it with semicolons between the fields",
            )
        return []
    above.pop()
    titles = [names[i] for i in numbers if i < len(names)]
    units = any(titles) and 2 * sum(not title or bool(_UNIT_CELL.fullmatch(title)) for title in titles) > len(titles)
    repeated = len(set(titles)) < len(titles)
    sparse = bool(above) and not names[0] and sum(map(bool, names)) < sum(map(bool, above[-1]))
    if above and len(above[-1]) >= width and filled_width(above[-1]) > 1 and (units or repeated or sparse):
        upper = above.pop()
        names = [
            f"{top} {low if low[0] in '([' else f'({low})'}" if top and low else top or low
            for top, low in zip_longest(upper, names, fillvalue="")
        ]
    return [" ".join(title.split()) for title in names[: max(filled_width(names), width)]]


def table_of_rows(rows: list[Row], name: str, place: str = "row") -> Table:
    """A table from all the rows of a sheet."""
    layout = find_layout(rows[:SAMPLE_ROWS], name)
    body = rows[layout.first :]

    def read(wanted: list[int]) -> Iterator[Batch]:
        columns = {i: strings([row[i] if i < len(row) else "" for row in body]) for i in wanted}
        yield Batch(columns, np.arange(len(body)) + layout.first + 1, f"{place} # of {name}")

    return Table(name, layout.names, layout.sample, read, layout.preamble, point_is_decimal=True)


def table_of_columns(names: list[str], columns: list[pa.Array], name: str, place: str = "row") -> Table:
    """A table from columns that are in memory, and have their names."""

    def read(wanted: list[int]) -> Iterator[Batch]:
        yield Batch({i: columns[i] for i in wanted}, np.arange(len(columns[0])) + 1, f"{place} # of {name}")

    return Table(name, names, [sample_of(cells) for cells in columns], read, point_is_decimal=True)


def sample_of(cells: pa.Array) -> list[str]:
    return [tidy(cell or "") for cell in cells[:SAMPLE_ROWS].cast(pa.string()).to_pylist()]
