"""Reads pandapower JSON and Excel files without running code from them.

pandapower's allow-list decides which objects may be built, but it imports the module that a file names before it
asks the list, and it lets a table name another file to read. So each file is screened here first.
"""

from __future__ import annotations

import io
import json
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridflock.engine.errors import InputError

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MAX_FILE_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_NESTING = 40

_SAVE_AGAIN = "save the network with pandapower.to_json"
_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
# These tables hold only Python objects, often of the author's own classes, and a plain power flow uses none of them.
_UNUSED_TABLES = ("controller", "output_writer", "protection")
_DATA_MODULES = frozenset(
    """
    builtins numpy networkx shapely geopandas.geodataframe pandapower.auxiliary pandapower.control.util.characteristic
    pandas pandas.core.frame pandas.core.series pandas.core.indexes.base pandas.core.indexes.range
    pandas.core.indexes.datetimes pandas.core.indexes.multi
    """.split()  # noqa: SIM905
)
_TABLE_KEYS = frozenset(
    """
    _module _class _object orient dtype typ is_multiindex is_multicolumn index_name index_names column_name column_names
    """.split()  # noqa: SIM905
)
_JSON_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo")


class _RefusedError(Exception):
    """What is wrong with a file, and what to do; the file's name is put in front later."""


def read_network_file(path: Path) -> pandapowerNet:
    """Read a network, telling JSON from Excel by content."""
    try:
        content = _read_bytes(path)
        _require_allow_list()
        net = _from_excel(content) if content.startswith(b"PK\x03\x04") else _from_json(content)
        if getattr(net.bus, "empty", True):
            raise _RefusedError(f"holds no table of buses; {_SAVE_AGAIN}")
        return net
    except _RefusedError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}); check the path") from error
    except Exception as error:  # pandapower passes on whatever its parsers raise
        raise InputError(
            f"{path}: pandapower cannot read this as a network ({type(error).__name__}: {str(error)[:300]}); "
            f"{_SAVE_AGAIN}"
        ) from error


def _read_bytes(path: Path) -> bytes:
    size = path.stat().st_size
    if not path.is_file():
        raise _RefusedError("is not a regular file; name a pandapower JSON or Excel file")
    if size > MAX_FILE_BYTES:
        raise _RefusedError(f"has {size:,} bytes, above the limit of {MAX_FILE_BYTES:,}; save a part of the network")
    content = path.read_bytes()
    if path.suffix.lower() in _PICKLE_SUFFIXES or content.startswith(b"\x80"):
        raise _RefusedError(
            "is a pickle, which can run code when it is read; if you trust it, open it with pandapower.from_pickle "
            f"and {_SAVE_AGAIN}"
        )
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise _RefusedError("is an .xls or password-protected workbook; save it as a plain .xlsx")
    if content.startswith(b"\x1f\x8b"):
        raise _RefusedError("is compressed with gzip; unpack it first")
    if not content.strip():
        raise _RefusedError(f"is empty; {_SAVE_AGAIN}")
    return content


def _require_allow_list() -> None:
    """Have pandapower decode a harmless object that is not on its list: it must refuse."""
    from pandapower import __version__, io_utils

    try:
        json.loads('{"_module": "builtins", "_class": "int", "_object": "1"}', cls=io_utils.PPJSONDecoder)
    except getattr(io_utils, "DeserializationNotAllowed", ()):
        return
    raise _RefusedError(
        f"pandapower {__version__} has no deserialisation allow-list, so a network file could run code; "
        "upgrade it with: pip install --upgrade pandapower"
    )


def _from_json(content: bytes) -> pandapowerNet:
    import pandapower

    try:
        document = json.loads(content)  # from bytes, json detects UTF-8, UTF-16, UTF-32 and their marks
    except UnicodeDecodeError as error:
        raise _RefusedError(f"byte {error.start} is not valid {error.encoding}; save the file as UTF-8") from None
    except json.JSONDecodeError as error:
        raise _RefusedError(
            f"is neither an .xlsx workbook nor valid JSON (line {error.lineno}, column {error.colno}: {error.msg}); "
            f"{_SAVE_AGAIN}"
        ) from None
    except RecursionError:
        raise _too_deep() from None
    if not isinstance(document, dict) or not (document.get("_class") == "pandapowerNet" or "bus" in document):
        raise _RefusedError(f"is JSON, but not a pandapower network; {_SAVE_AGAIN}")
    text = json.dumps(_screen(document, 0))
    return pandapower.from_json_string(text, convert=True, drop_invalid_geodata=True, skip_checks=False)


def _from_excel(content: bytes) -> pandapowerNet:
    import pandas as pd
    from pandapower import convert_format, file_io, io_utils

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise _RefusedError("is a zip archive, but not an .xlsx workbook; unpack it first")
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise _RefusedError(f"unpacks to {size:,} bytes, above the limit of {MAX_UNPACKED_BYTES:,}; {_SAVE_AGAIN}")
    sheets = pd.read_excel(io.BytesIO(content), sheet_name=None, index_col=0, engine="openpyxl")
    if "bus" not in sheets:
        raise _RefusedError(f"has no sheet 'bus' (found: {', '.join(sheets)}); save it with pandapower.to_excel")
    sheets = {name: _without_blank_rows(sheet) for name, sheet in sheets.items() if name not in _UNUSED_TABLES}
    for sheet in sheets.values():
        for column in sheet.columns.intersection(_JSON_COLUMNS):
            sheet[column] = sheet[column].map(lambda cell: _screen_text(cell, 0) if isinstance(cell, str) else cell)
    if "parameters" in sheets and "parameter" in sheets["parameters"].columns:  # before version 2
        net = file_io._from_excel_old(sheets)
    else:
        net = io_utils.from_dict_of_dfs(sheets)
    convert_format(net, drop_invalid_geodata=True)
    return net


def _without_blank_rows(sheet: Any) -> Any:
    return sheet[sheet.index.notna() | sheet.notna().any(axis=1).to_numpy()].copy()


def _screen(value: Any, depth: int) -> Any:
    """Return decoded JSON without the unused tables, or refuse it if it holds anything but data."""
    if depth > MAX_NESTING:
        raise _too_deep()
    if isinstance(value, list):
        return [_screen(item, depth + 1) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "bus" in value:
        value = {key: item for key, item in value.items() if key not in _UNUSED_TABLES}
    screened = {key: _screen(item, depth + 1) for key, item in value.items()}
    if "_module" not in value or "_class" not in value:
        return screened
    module, name, payload = str(value["_module"]), str(value["_class"]), value.get("_object")
    if module not in _DATA_MODULES or name == "function":
        raise _RefusedError(
            f"holds the Python object {module}.{name}, and a network file must not run code; "
            f"remove it and {_SAVE_AGAIN}"
        )
    is_table = name in ("DataFrame", "Series")
    if is_table and (extra := sorted(set(value) - _TABLE_KEYS)):
        raise _RefusedError(f"has a table with the unknown option {extra[0]!r}; {_SAVE_AGAIN}")
    if isinstance(payload, str) and (is_table or module.startswith("pandapower")):
        screened["_object"] = _screen_text(payload, depth + 1)
    return screened


def _screen_text(text: str, depth: int) -> str:
    """Screen JSON that stands inside a string. It is written again, so that every parser sees what was screened."""
    try:
        return json.dumps(_screen(json.loads(text), depth))
    except json.JSONDecodeError:
        raise _RefusedError(f"holds {text[:60]!r} where JSON data belongs; {_SAVE_AGAIN}") from None
    except RecursionError:
        raise _too_deep() from None


def _too_deep() -> _RefusedError:
    return _RefusedError(f"is nested more than {MAX_NESTING} levels deep, which no network is; {_SAVE_AGAIN}")
