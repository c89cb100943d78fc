"""Tables as CSV and figures as SVG, for a spreadsheet or a paper."""

import base64
import csv
import io
import re
from typing import Any

import pandas as pd

from gridflock.experiments.report.drawing import Chart

# Where a spreadsheet would begin a formula. With some regional settings it splits at semicolons, inside quotes too.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")
_NUMBER_OR_DATE = re.compile(r"\s*\d[\d\s.,:/%eE+-]*")


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return "" if pd.isna(value) else value
    return f"'{value}" if _NUMBER_OR_DATE.fullmatch(value) else _FORMULA.sub(r"\1'", value)


def csv_bytes(table: pd.DataFrame) -> bytes:
    """UTF-8 with the mark that spreadsheets need. Text that one would compute or convert gets an apostrophe."""
    text = io.StringIO()
    rows = [table.columns, *table.astype(object).itertuples(index=False)]
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode("utf-8-sig", errors="replace")


def svg_bytes(chart: Chart) -> bytes:
    """A chart as a file."""
    return base64.b64decode(chart.uri.partition(",")[2])
