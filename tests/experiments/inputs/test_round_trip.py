"""Any series, written in any mix of conventions, reads back; any damage to it gives a result or a message."""

import csv
import gzip
import io
import json
from datetime import datetime

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from gridflock.engine.errors import InputError

STAMPS = ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%Y%m%d%H%M", "%d %b %Y %H:%M", "%FT%T%z"]
CHANGES = [datetime(2024, 3, 30, 20), datetime(2024, 10, 26, 20), datetime(2023, 11, 5, 1), datetime(2024, 3, 10, 3)]


@st.composite
def price_files(draw):
    zone = draw(st.sampled_from(["UTC", "Europe/Berlin", "America/New_York", "Asia/Kolkata"]))
    start = draw(st.sampled_from(CHANGES) | st.datetimes(datetime(1995, 1, 1), datetime(2035, 1, 1)))
    cents = draw(st.lists(st.integers(-50_000, 400_000), min_size=40, max_size=80))
    step = draw(st.sampled_from(["15min", "30min", "h"]))
    times = pd.date_range(pd.Timestamp(start, tz="UTC").floor("h"), periods=len(cents), freq=step)
    form = draw(st.sampled_from(STAMPS))
    decimal, thousands = draw(st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0")]))
    marks = str.maketrans({".": decimal, ",": thousands})
    rows = [
        [time.strftime(form), f"{c / 100:,.2f}".translate(marks)]
        for time, c in zip(times.tz_convert(zone), cents, strict=True)
    ]
    rows = [["Zeit", "Börsenpreis [€/MWh]"], *rows[:: draw(st.sampled_from([1, -1]))]]
    value_first, text = draw(st.booleans()), io.StringIO()
    writer = csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        quoting=draw(st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n"])),
    )
    writer.writerows([["Export"], []] * draw(st.booleans()) + [row[::-1] if value_first else row for row in rows])
    content = text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    options = {"timezone": zone, "stamps": "start", "date_order": "mdy" if form.startswith("%m") else None}
    return content, options, times, [c / 100 for c in cents]


@settings(max_examples=150)
@given(price_files(), st.booleans())
def test_prices_read_back(files, file, packed):
    content, options, times, prices = file
    step_s = (times[1] - times[0]).total_seconds()
    content = gzip.compress(content) if packed else content
    hours = len(times) * step_s / 3600
    assert files.values("day_ahead_price", content, times[0].isoformat(), hours, step_s, **options) == prices


@settings(max_examples=200)
@given(price_files(), st.lists(st.tuples(st.integers(0, 400), st.integers(0, 40), st.binary(max_size=4)), max_size=3))
def test_damaged_file_gives_facts_or_a_message(files, file, edits):
    content, options, times, _ = file
    for at, length, replacement in edits:
        content = content[:at] + replacement + content[at + length :]
    try:
        outcome = json.loads(json.dumps(files.inspect("price", content, **options), allow_nan=False))["values"]
    except InputError as error:
        outcome = len(error.problems)
    assert 1 <= outcome <= len(times)
