"""Opening a file as a table. The format is told by the first bytes, never by the name."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice
from math import prod

import numpy as np
import pyarrow as pa

from gridflock.engine.errors import InputError
from gridflock.experiments.inputs.delimited import read_delimited
from gridflock.experiments.inputs.documents import choose_sheet, read_json
from gridflock.experiments.inputs.findings import listing, refuse
from gridflock.experiments.inputs.publishers import recognise
from gridflock.experiments.inputs.spec import InputFile
from gridflock.experiments.inputs.tables import (
    MAX_COLUMNS,
    NUMBER,
    SAMPLE_ROWS,
    Batch,
    Row,
    Table,
    sample_of,
    table_of_columns,
    table_of_rows,
)
from gridflock.experiments.inputs.text import detect_encoding
from gridflock.experiments.inputs.unpacking import MAX_DOCUMENT_BYTES, Content, check_rows, check_size, unpack
from gridflock.experiments.inputs.wide import unfold
from gridflock.experiments.inputs.zones import zone_named_in

_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as .xlsx or CSV",
    rb"\x89HDF|MATLAB 7\.3": "an HDF5, NetCDF or MATLAB 7.3 file; export it as CSV or Parquet, or save it with -v7",
    rb"CDF[\1\2\5]|GRIB": "a NetCDF or GRIB file; export one location as CSV",
    rb"%PDF": "a PDF document; download the data as CSV",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|(?s:.{257})ustar": "a 7z, RAR, Zstandard or tar archive; unpack it first",
    rb"\x80[\2-\5]": "a Python pickle, which could run code; save the table as CSV or Parquet",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file that it stands for",
}
_JSON = re.compile(r"""((//|```).*\s+)?(\{\s*["'}/]|\[\s*([\[{"\]]|[-\d.eE]+\s*,))""")
_SHEET_ROWS = 2**20


def open_table(spec: InputFile) -> Table:
    """The table of a file. Several members of an archive follow each other."""
    contents = unpack(spec.path, spec.member)
    first = _open(contents[0], spec)

    def read(wanted: list[int]) -> Iterator[Batch]:
        yield from first.read(wanted)
        for content in contents[1:]:
            table = _open(content, spec)
            if (table.names, table.stated_zone, table.units) != (first.names, first.stated_zone, first.units):
                raise refuse("member", f"{table.name} has other headings than {first.name}: {listing(table.names)}")
            yield from table.read(wanted)

    return replace(first, read=read)


def _open(content: Content, spec: InputFile) -> Table:
    head = content.head(4096)
    for mark, what in _REFUSED.items():
        if re.match(mark, head):
            raise refuse("path", f"{content.name} is {what}")
    if head.startswith(b"PK\3\4"):
        table = _workbook(content, spec.sheet)
    elif head.startswith(b"PAR1"):
        table = _parquet(content)
    elif head.startswith(b"MATLAB 5"):
        table = _matlab(content, spec)
    else:
        text = head.decode(detect_encoding(head, spec.encoding), "replace").lstrip("\ufeff\0 \t\r\n")
        if re.match(r"<(\?xml|!doctype|html|table|\w+ xmlns)", text, re.IGNORECASE):
            raise refuse("path", f"{content.name} is XML or a web page; download the data as CSV, or save it as .xlsx")
        is_json = _JSON.match(text)
        table = read_json(content, spec.encoding, spec.sheet) if is_json else read_delimited(content, spec.encoding)
    return recognise(unfold(table))


@contextmanager
def _reading(name: str, what: str) -> Iterator[None]:
    """The libraries answer a damaged file with errors of every class."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise refuse("path", f"cannot read {name} as {what} ({error}); download or save it again") from None


def _workbook(content: Content, sheet: str | int | None) -> Table:
    import openpyxl

    with _reading(content.name, "a workbook"):
        book = openpyxl.load_workbook(io.BytesIO(content.whole()), read_only=True, data_only=True)

        def rows(title: str, most: int) -> list[Row]:
            book[title].reset_dimensions()  # some programs write a wrong size
            cells = islice(book[title].iter_rows(values_only=True), most)
            return [[_cell_text(value) for value in row[: MAX_COLUMNS + 1]] for row in cells]

        titles = [page.title for page in book.worksheets]
        if sheet is None and len(titles) > 1:
            with_data = []
            for title in titles:
                with suppress(InputError):
                    table = table_of_rows(rows(title, SAMPLE_ROWS), title)
                    with_data += [title] * (len(table.sample[0]) > 1 and NUMBER in table.kinds)
            titles = with_data or titles
        title = choose_sheet(titles, sheet, content.name, "sheet")
        name = content.name if len(book.worksheets) == 1 else f'sheet "{title}" of {content.name}'
        found = rows(title, _SHEET_ROWS)
    return table_of_rows(found, name)


def _cell_text(value: object) -> str:
    if isinstance(value, datetime) and value.year <= 1900:  # a time of day, with 24:00 as the first day
        value = value - datetime(1899, 12, 31)
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    # Stamps that were filled down in a spreadsheet drift from the whole second by a few milliseconds.
    if isinstance(value, timedelta):
        seconds, ms = divmod(_snapped(round(value.total_seconds() * 1000)), 1000)
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" + (f".{ms:03}" if ms else "")
    if isinstance(value, datetime):
        value = value.replace(microsecond=0) + timedelta(milliseconds=_snapped(round(value.microsecond / 1000)))
    return "" if value is None else str(value)


def _snapped(time_ms: int) -> int:
    whole = round(time_ms, -3)
    return whole if abs(whole - time_ms) < 10 else time_ms


def _parquet(content: Content) -> Table:
    import pyarrow.parquet

    data = pa.py_buffer(content.whole()) if content.packed else None

    def batches(names: list[str] | None, size: int) -> Iterator[pa.RecordBatch]:
        with _reading(content.name, "Parquet"), content.open() as stream:
            file = pyarrow.parquet.ParquetFile(stream if data is None else data)
            check_rows(content.name, file.metadata.num_rows)
            flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
            yield from file.iter_batches(size, columns=names or flat[:MAX_COLUMNS])

    def read(wanted: list[int]) -> Iterator[Batch]:
        row = 1
        for batch in batches([names[i] for i in wanted], 2**18):
            with _reading(content.name, "Parquet"):
                columns = {i: _readable(batch[names[i]]) for i in wanted}
            yield Batch(columns, np.arange(row, row + len(batch)), f"row # of {content.name}")
            row += len(batch)

    heads = list(islice(batches(None, SAMPLE_ROWS), 1))
    if not heads:
        raise refuse("path", f"{content.name} has no rows")
    names = heads[0].schema.names
    with _reading(content.name, "Parquet"):
        sample = [sample_of(_readable(cells)) for cells in heads[0].columns]
    zones = {field.type.tz for field in heads[0].schema if pa.types.is_timestamp(field.type)}
    zone = zone_named_in(zones.pop() or "") if len(zones) == 1 else None
    return Table(content.name, list(names), sample, read, point_is_decimal=True, usual_zone=zone)


def _readable(cells: pa.Array) -> pa.Array:
    kind = cells.type
    typed = pa.types.is_timestamp(kind) or pa.types.is_integer(kind) or pa.types.is_float64(kind)
    return cells if typed else cells.cast(pa.string()).fill_null("")


def _matlab(content: Content, spec: InputFile) -> Table:
    """Variables of the same length make a table."""
    import scipy.io

    data = content.whole()
    groups: dict[int, list[str]] = {}
    with _reading(content.name, "a MATLAB file"):
        size = 0
        for title, shape, kind in scipy.io.whosmat(io.BytesIO(data)):
            numeric = re.fullmatch(r"double|single|u?int\d+", kind) and not title.startswith("__")
            if numeric and len(shape) == 2 and max(shape) > 1 and 0 < min(shape) <= MAX_COLUMNS:
                groups.setdefault(max(shape), []).append(title)
                size += 8 * prod(shape)
        check_size(f"{content.name}, unpacked,", size, MAX_DOCUMENT_BYTES)
        if not groups:
            raise refuse("path", f"{content.name} holds no vector of numbers; save one outside any struct or cell")
        every = [title for titles in groups.values() for title in titles]
        wanted = str(spec.column).split("(")[0]
        chosen = [titles for titles in groups.values() if wanted in titles or len(groups) == 1]
        if not chosen:
            raise refuse("column", f"say which variable of {content.name} to read: {listing(every)}")
        variables = scipy.io.loadmat(io.BytesIO(data), variable_names=chosen[0])
        names, columns = [], []
        for title in chosen[0]:
            matrix = variables[title] if variables[title].shape[0] < variables[title].shape[1] else variables[title].T
            names += [title] if len(matrix) == 1 else [f"{title}({i + 1})" for i in range(len(matrix))]
            columns += [pa.array(np.real(vector).astype(float)) for vector in matrix]
    return table_of_columns(names, columns, content.name, "element")
