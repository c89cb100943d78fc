"""Text tables: finding the separator, and reading in pieces so that memory does not grow with the text."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from gridflock.experiments.inputs.findings import refuse
from gridflock.experiments.inputs.shapes import strings
from gridflock.experiments.inputs.tables import (
    NUMBER,
    SAMPLE_ROWS,
    STAMP,
    Batch,
    Layout,
    Row,
    Table,
    filled_width,
    find_layout,
    kind_of,
    tidy,
)
from gridflock.experiments.inputs.text import detect_encoding
from gridflock.experiments.inputs.unpacking import Content

MAX_LINE_BYTES = 2**20
_HEAD_BYTES = 2**20
_MOST_LINES_IN_A_CELL = 10
# In order of preference. Two blanks stand for columns that are aligned with two or more, one for any run of them.
_SEPARATORS = ("\t", ";", ",", "|", "  ", " ")
_BLANKS = {"  ": re.compile(rb"[ \t]{2,}|\t"), " ": re.compile(rb"[ \t]+")}


def read_delimited(content: Content, encoding: str | None) -> Table:
    codec = detect_encoding(content.head(_HEAD_BYTES), encoding)
    head = b"\n".join(next(_pieces(content, codec), b"").split(b"\n", SAMPLE_ROWS)[:SAMPLE_ROWS]) + b"\n"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) * 100 > len(head):
        raise refuse("path", f"{content.name} is neither text nor a format that is read; save it as CSV or .xlsx")
    separator = max(_SEPARATORS, key=lambda candidate: _fitness(head, candidate))
    numbered = list(_rows(_aligned(head, separator), separator, content.name, 1))
    layout = find_layout([row for _, row in numbered], content.name, separator)
    first_line, first_row = numbered[layout.first]
    width = max(len(first_row), 1)

    def read(wanted: list[int]) -> Iterator[Batch]:
        line = 1
        for piece in _pieces(content, codec):
            if line == 1:
                piece, line = piece.split(b"\n", first_line - 1)[-1], first_line
            piece, count = _aligned(piece, separator), piece.count(b"\n")
            columns = _regular(piece, separator, width, wanted, layout) if width >= filled_width(first_row) else None
            if columns is not None and len(columns[wanted[0]]) == count:
                yield Batch(columns, np.arange(line, line + count), f"line # of {content.name}")
            else:
                yield _ragged(piece, separator, wanted, layout, content.name, line)
            line += count

    return Table(content.name, layout.names, layout.sample, read, layout.preamble, point_is_decimal=separator == ",")


def _pieces(content: Content, codec: str) -> Iterator[bytes]:
    """Whole lines as UTF-8, each ended by LF, without byte-order marks and NUL bytes."""
    decoder = codecs.getincrementaldecoder(codec)(errors="replace")
    rest = b""
    for raw in content.pieces():
        text = rest + (
            raw if codec == "utf-8" and raw.isascii() else decoder.decode(raw).replace("\ufeff", "").encode()
        )
        if b"\0" in text:
            text = re.sub(rb"\0+", _after_nuls, text)
        held = text[-1:] if text.endswith(b"\r") else b""
        if b"\r" in text:
            text = text.removesuffix(held).replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        cut = _cut(text)
        rest = text[cut:] + held
        if len(rest) > MAX_LINE_BYTES:
            raise refuse("path", f"{content.name} has a line longer than the limit of 1 MiB; it is not a table")
        if len(text) < _HEAD_BYTES:
            rest = text + held
        elif cut:
            yield text[:cut]
    if rest := rest.rstrip(b"\r\n\x1a"):
        yield rest + b"\n"


def _after_nuls(run: re.Match[bytes]) -> bytes:
    """A logger that lost power leaves a block of NUL bytes, and starts a new line after it."""
    begins_line = run.string[run.start() - 1 : run.start()] in b"\r\n"
    return b"\n" if len(run[0]) >= 8 and not begins_line and run.string[run.end() : run.end() + 1].isdigit() else b""


def _cut(text: bytes) -> int:
    """The end of the last line that does not end inside quotes."""
    last = cut = text.rfind(b"\n") + 1
    quotes = text.count(b'"', 0, cut) if b'"' in text else 0
    for _ in range(_MOST_LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return cut
        earlier = text.rfind(b"\n", 0, cut - 1) + 1
        quotes, cut = quotes - text.count(b'"', earlier, cut), earlier
    return last


def _aligned(piece: bytes, separator: str) -> bytes:
    """Put tabs between columns that are aligned with blanks."""
    if separator not in _BLANKS:
        return piece
    return _BLANKS[separator].sub(b"\t", piece).replace(b"\n\t", b"\n").replace(b"\t\n", b"\n").lstrip(b"\t")


def _delimiter(separator: str) -> str:
    return "\t" if separator in _BLANKS else separator


def _fitness(head: bytes, separator: str) -> tuple[float, bool]:
    """The share of the text that becomes stamps and numbers, and whether it splits more than a decimal number."""
    lines = [line for line in head.split(b"\n") if line.strip()]
    chosen = lines[:1] + lines[len(lines) // 2 :: len(lines) // 40 + 1]
    text = _aligned(b"\n".join(chosen) + b"\n", separator).decode()
    rows: list[list[str]] = []
    with suppress(csv.Error):
        for line in text.split("\n"):
            rows += csv.reader([line], delimiter=_delimiter(separator), skipinitialspace=True)
    cells = [tidy(cell) for row in rows[1:] for cell in islice(row, 100)]
    understood = sum(len(cell) for cell in cells if kind_of(cell) in (STAMP, NUMBER))
    share = understood / max(sum(map(len, cells)), 1)
    if separator in _BLANKS:  # blanks also stand inside stamps and words, so they must do much better
        share = 0.6 * share if share > 0.5 else 0
    return round(share, 2), any(len(row) > 1 and kind_of(tidy(row[0])) != NUMBER for row in rows)


def _rows(piece: bytes, separator: str, name: str, line: int) -> Iterator[tuple[int, Row]]:
    reader = csv.reader(io.StringIO(piece.decode()), delimiter=_delimiter(separator), skipinitialspace=True)
    done = 0
    with suppress(csv.Error):
        for row in reader:
            if reader.line_num - done > _MOST_LINES_IN_A_CELL or (reader.line_num - done > 1 and _swallows(row)):
                break
            yield line + done, row
            done = reader.line_num
        else:
            return
    raise refuse("path", f"line {line + done} of {name} opens a quote that it does not close, or has a huge field")


def _swallows(row: Row) -> bool:
    """Whether a quoted cell has taken in the rows below it."""
    return any(re.search(r"\n\d+[-./:]\d+[-./:]\d", cell) for cell in row)


def _regular(piece: bytes, separator: str, width: int, wanted: list[int], layout: Layout) -> dict[int, pa.Array] | None:
    """The columns of a piece in which all lines have the same number of fields, and none beyond the headings."""
    names = [str(i) for i in range(width)]
    beyond = list(range(len(layout.names), width))
    if max(wanted) >= width or (separator in _BLANKS and width != len(layout.names)) or b' "' in piece:
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(piece),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(piece) + 1),
            pyarrow.csv.ParseOptions(delimiter=_delimiter(separator), ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[str(i) for i in wanted + beyond],
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if any(cell.strip() for i in beyond for cell in table[str(i)].unique().to_pylist()):
        return None
    return {i: table[str(i)].combine_chunks() for i in wanted}


def _ragged(piece: bytes, separator: str, wanted: list[int], layout: Layout, name: str, first_line: int) -> Batch:
    """Read line by line. Short rows are padded; a long one is refused, because its fields may have shifted."""
    width, lines, short = len(layout.names), [], ""
    columns: dict[int, list[str]] = {i: [] for i in wanted}
    for line, row in _rows(piece, separator, name, first_line):
        shifted = len(row) != width and (filled_width(row) > width or separator in _BLANKS)
        if shifted and len(row) > layout.anchor + 1 and kind_of(tidy(row[layout.anchor])) in (STAMP, NUMBER):
            raise refuse(
                "path",
                f"line {line} of {name} has {filled_width(row)} fields where the table has {width}: "
                f'"{separator.join(row)[:100]}"; mend or delete the line',
            )
        if (
            not short
            and layout.anchor + 1 < len(row) < layout.usual_width
            and kind_of(tidy(row[layout.anchor])) == STAMP
        ):
            short = f"line {line} of {name} has fewer fields than most; those that it has are read as the first ones"
        lines.append(line)
        for i, cells in columns.items():
            cells.append(row[i] if i < len(row) else "")
    return Batch({i: strings(cells) for i, cells in columns.items()}, np.array(lines, int), f"line # of {name}", short)
