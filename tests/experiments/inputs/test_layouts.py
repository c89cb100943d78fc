"""The same three prices, written in many ways."""

import pytest

PRICES = [10.5, -2.25, 1234.5]
HEAD = "time (UTC),price (EUR/MWh)\n"
ROWS = ["2024-03-13 00:00,10.5\n", "2024-03-13 01:00,-2.25\n", "2024-03-13 02:00,1234.5\n"]
PLAIN = HEAD + "".join(ROWS)


def table(heading, row):
    """`row` is a template of the hour h, the next hour n and the value v."""
    return heading + "\n" + "".join(row.format(h=h, n=h + 1, v=v) + "\n" for h, v in enumerate(PRICES))


def numbers(*cells):
    return "time (UTC);price (EUR/MWh)\n" + "".join(f"2024-03-13 0{h}:00;{cell}\n" for h, cell in enumerate(cells))


LAYOUTS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "aligned": PLAIN.replace(",", "     "),
    "single blanks": table("time_utc price_eur_mwh", "2024-03-13 {h:02}:00 {v}"),
    "padding": PLAIN.replace(",", " ,  ").replace("\n", " \n"),
    "quotes after blanks": table('"time (UTC)", "price (EUR/MWh)"', '"2024-03-13 {h:02}:00", "{v}"'),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "no final line end": PLAIN.rstrip(),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "titles and footer": "Prices\nMade:,2024-04-01\n\n" + PLAIN + "\nTotal,1242.75\nSource: an exchange, 2024\n",
    "title that looks like data": "2024-04-01,17\n" + PLAIN,
    "sum without a label": PLAIN + ",1242.75\n",
    "sep line": "sep=,\n" + PLAIN,
    "commented headings": "# prices\n# " + PLAIN,
    "row of units": "time,price\nUTC,EUR/MWh\n" + "".join(ROWS),
    "unit in the title": "Prices in EUR/MWh\ntime (UTC),FI\n" + "".join(ROWS),
    "zone in the title": "Time zone: UTC\ntime,price (EUR/MWh)\n" + "".join(ROWS),
    "unit in a column": table("time (UTC),value,unit", "2024-03-13 {h:02}:00,{v},EUR/MWh"),
    "currency in a column": table("time (UTC),Price [Currency/MWh],Currency", "2024-03-13 {h:02}:00,{v},EUR"),
    "blank lines and repeated headings": HEAD + ROWS[0] + "\n" + HEAD + ROWS[1] + ",\n" + ROWS[2],
    "repeated row": PLAIN + ROWS[2],
    "newest first": HEAD + "".join(reversed(ROWS)),
    "shuffled": HEAD + ROWS[1] + ROWS[2] + ROWS[0],
    "value first": table("price (EUR/MWh),time (UTC)", "{v},2024-03-13 {h:02}:00"),
    "row numbers": table(",time (UTC),price (EUR/MWh)", "{h},2024-03-13 {h:02}:00,{v}"),
    "volume beside it": table("time (UTC),volume (MWh),price (EUR/MWh)", "2024-03-13 {h:02}:00,7,{v}"),
    "line break in a cell": table("time (UTC),remark,price (EUR/MWh)", '2024-03-13 {h:02}:00,"a\nb",{v}'),
    "NUL bytes": PLAIN.replace("-2.25\n", "-2.\x0025\n" + "\0" * 300) + "\0" * 50,
    "NUL bytes in place of a line end": PLAIN.replace("-2.25\n", "-2.25" + "\0" * 300),
    "decimal commas": numbers("10,5", "-2,25", "1234,5"),
    "thousands points": numbers("10,5", "-2,25", "1.234,5"),
    "thousands commas": numbers("10.5", "-2.25", "1,234.5"),
    "thousands blanks": numbers("10,5", "−2,25", "1\u202f234,5"),
    "thousands apostrophes": numbers("10.5", "2.25-", "1'234.5"),
    "accounting": numbers("€ 10.50", "(€ 2.25)", "€ 1,234.50"),
    "exponents": numbers("1.05E+01", "-2.25e0", "1.2345E3"),
    "a day per column": "time (UTC),2024-03-13,2024-03-14\n00:00,10.5,1\n01:00,-2.25,2\n02:00,1234.5,3\n",
    "a day per row": "date (UTC),00:00,01:00,02:00,03:00,04:00,05:00,total\n2024-03-13,10.5,-2.25,1234.5,1,2,3,9\n",
    "a day per row of numbered hours": (
        "date (UTC)," + ",".join(f"H{h}" for h in range(1, 25)) + "\n2024-03-13,10.5,-2.25,1234.5" + ",0" * 21
    ),
    "a day per column, with summaries": (
        "UTC;14-03-2024;13-03-2024\n00 - 01;1;10,5\n01 - 02;1;-2,25\n02 - 03;1;1234,5\nMin;1;-2,25\nMax;1;1234,5\n"
    ),
    "day and fraction": "date,time (UTC),EUR/MWh\n45364,0,10.5\n45364,0.041667,-2.25\n45364,0.083333,1234.5",
    "date written once": "date,time (UTC),EUR/MWh\n2024-03-13,00:00,10.5\n,01:00,-2.25\n,02:00,1234.5\n",
}

STAMPS = {
    "ISO with Z": ("t", "2024-03-13T{h:02}:00:00.000Z"),
    "ISO with an offset": ("t", "2024-03-13T{n:02}:00:00+01:00"),
    "offset after a blank": ("t", "2024-03-13 {n:02}:00:00 +0100"),
    "abbreviation": ("t", "13.03.2024 {n:02}:00 CET"),
    "zone in the heading": ("MTU (CET/CEST)", "13.03.2024 {n:02}:00"),
    "offset in the heading": ("Time (UTC + 1)", "2024-03-13 {n:02}:00"),
    "zone in a column": ("date,zone,from,to", "13.03.2024,UTC,{h:02}:00,{n:02}:00"),
    "day first": ("UTC", "13/03/2024 {h}:00"),
    "month first": ("UTC", "3/13/2024 {h}:00:00 AM"),
    "month name": ("UTC", "13-Mar-24 {h:02}:00"),
    "German month name": ("UTC", "13. März 2024 {h:02}:00"),
    "weekday and month name": ("UTC", '"Wed, March 13, 2024 {h:02}:00"'),
    "digits": ("UTC", "20240313{h:02}"),
    "digits with seconds": ("UTC", "20240313{h:02}0000"),
    "digits with a colon": ("UTC", "20240313:{h:02}00"),
    "interval": ("UTC", "13.03.2024 {h:02}:00 - 13.03.2024 {n:02}:00"),
    "interval without blanks": ("UTC", "13.03.2024 {h:02}:00-{n:02}:00"),
    "ISO interval": ("t", "2024-03-13T{h:02}:00Z/2024-03-13T{n:02}:00Z"),
    "interval of hours": ("date,hours (UTC)", "2024-03-13,{h:02}\u00a0-\u00a0{n:02}"),
    "end before start": ("end (UTC),start (UTC)", "2024-03-13 {n:02}:00,2024-03-13 {h:02}:00"),
    "only the end": ("interval ending (UTC)", "2024-03-13 {n:02}:00"),
    "local beside UTC": ("HourDK,HourUTC", "2024-03-13 {n:02}:00,2024-03-13 {h:02}:00"),
    "published beside valid": ("published,valid", "2024-03-12T12:00Z,2024-03-13T{h:02}:00Z"),
    "date and hour": ("date,hour (UTC)", "2024-03-13,{h}"),
    "date and hour ending": ("date (UTC),hour ending", "2024-03-13,{n}"),
    "date and hhmm": ("date,time (UTC)", "20240313,{h:02}00"),
    "date at midnight and time": ("date,time (UTC)", "2024-03-13 00:00:00,{h:02}:00:00"),
    "area that is called like a zone": ("time (UTC),zone", "2024-03-13 {h:02}:00,WEST"),
    "as a browser writes it": ("t", "Wed Mar 13 2024 {n:02}:00:00 GMT+0100 (Central European Standard Time)"),
    "all parts": ("YYYY,MM,DD,HH,mm,tz", "2024,3,13,{h},0,UTC"),
    "parts with a month name": ("day,month,year,hour (UTC)", "13,Mar,2024,{h}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_gives_the_same_prices(files, layout):
    options = {"unit": "EUR/MWh"} if layout.startswith("a day") else {}
    assert files.values("day_ahead_price", LAYOUTS[layout], **options) == PRICES


@pytest.mark.parametrize("form", STAMPS)
def test_stamp_gives_the_same_prices(files, form):
    heading, stamp = STAMPS[form]
    assert files.values("day_ahead_price", table(f"{heading},EUR/MWh", stamp + ",{v}")) == PRICES


@pytest.mark.parametrize(
    ("first", "hour"), [(1710288000, 3600), (1710288000_000, 3600_000), (1710288000 * 10**9, 3600 * 10**9)]
)
def test_unix_time_is_utc(files, first, hour):
    text = "timestamp,EUR/MWh\n" + "".join(f"{first + h * hour},{v}\n" for h, v in enumerate(PRICES))
    assert files.values("day_ahead_price", text) == PRICES


def test_spreadsheet_days_are_rounded_to_the_second(files):
    text = "time,EUR/MWh\n45364,10.5\n45364.04167,-2.25\n45364.08333,1234.5\n"
    assert files.values("day_ahead_price", text, timezone="UTC") == PRICES


def test_midnight_saved_without_its_time(files):
    assert files.values("day_ahead_price", PLAIN.replace(" 00:00", "")) == PRICES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1251"])
def test_encoding_is_detected(files, encoding):
    name = "Цена электроэнергии" if encoding == "cp1251" else "Dänemark"
    text = table(f"UTC,{name} [€/MWh],other", "2024-03-13 {h:02}:00,{v},1")
    assert files.values("day_ahead_price", text.encode(encoding), column=name) == PRICES


@pytest.mark.parametrize("mark", ["", "-", "n/e", "N/A", "null", "NaN", "?", "#N/A", "-999", "-9999.0"])
def test_mark_for_missing_is_no_value(files, mark):
    facts = files.inspect("price", numbers("10.5", mark, "20.5"))
    assert (facts["values"], facts["missing"], facts["mean"]) == (2, 1, 15.5)


def test_minus_999_among_its_neighbours_is_a_value(files):
    assert files.inspect("price", numbers("-950", "-999", "20"))["min"] == -999


def test_9999_is_no_load_but_may_be_a_price(files):
    text = numbers("1", "9999", "3")
    assert files.inspect("price", text)["max"] == 9999
    assert files.inspect("load", text.replace("price (EUR/MWh)", "kW"))["max"] == 3


def test_whole_number_after_seconds_is_no_fraction(files):
    text = "Title\n" + HEAD + "2024-03-13 00:00:00,7\n2024-03-13 01:00:00,9\n"
    assert files.inspect("price", text)["mean"] == 8


def test_short_row_is_reported(files):
    text = table("UTC,FI (EUR/MWh),SE", "2024-03-13 {h:02}:00,{v},1").replace("-2.25,", "")
    assert any("line 3" in note for note in files.inspect("price", text, column="FI")["notes"])


def test_further_marks_can_be_named(files):
    text = numbers("1", "ERR", "9999", "3")
    assert 'line 3 of input.dat has "ERR"' in files.refusal(files.inspect, "price", text)["missing"]
    assert files.inspect("price", text, missing="ERR 9999")["mean"] == 2


def test_rare_damaged_row_of_a_long_log_is_reported(files):
    rows = [f"2024-03-13T00:{s // 60:02}:{s % 60:02}Z,50.01\n" for s in range(3000)]
    rows[2000] = "2024-03-13T00:3,50.01\n"
    facts = files.inspect("frequency", "t,f\n" + "".join(rows))
    assert (facts["values"], facts["gaps"]) == (2999, 1)
    assert any("line 2002" in note for note in facts["notes"])


def test_lines_are_counted_across_pieces(files):
    rows = [f"{1710288000 + s},50.01,{'x' * 100}\r\n" for s in range(50_000)]
    assert files.inspect("frequency", "time,f,remark\r\n" + "".join(rows))["values"] == 50_000
    rows[-2] = rows[-2].replace("50.01", "5O.01")
    assert "line 50000 " in files.refusal(files.inspect, "frequency", "time,f,remark\r\n" + "".join(rows))["missing"]
