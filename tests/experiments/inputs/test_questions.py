"""What a file leaves open is asked for, and the option that is named settles it."""

import pytest

from gridflock.experiments.inputs.spec import InputFile


def rows(heading, row, values=(10, 20, 30)):
    return heading + "\n" + "".join(row.format(h=h, n=h + 1, v=v) + "\n" for h, v in enumerate(values))


# the file, the option, what the message offers, the answer
QUESTIONS = {
    "no zone": (rows("time,EUR/MWh", "2024-03-13 0{n}:00,{v}"), "timezone", "Europe/Berlin", "Europe/Berlin"),
    "zone of the export": (
        "Made 2024-04-01 10:00 UTC\n" + rows("time,EUR/MWh", "2024-03-13 0{n}:00,{v}"), "timezone", "+01:00", "+01:00"),
    "several areas": (rows("UTC,FI (EUR/MWh),SE (EUR/MWh)", "2024-03-13 0{h}:00,{v},1"), "column", "SE (", "fi"),
    "an area beside a price": (rows("UTC,FI EUR/MWh,Oslo", "2024-03-13 0{h}:00,{v},1"), "column", '"Oslo"', 2),
    "headings that look like labels": (
        "in EUR/MWh\n" + rows("UTC,DA,NO,ID", "2024-03-13 0{h}:00,{v},1.5,2.5", (10, 20, 30, 40.5)),
        "column", '"DA", "NO", "ID"', "DA"),
    "no unit": (rows("UTC,price", "2024-03-13 0{h}:00,{v}"), "unit", "ct/kWh", "EUR/MWh"),
    "euros per what": (rows("UTC,price (EUR)", "2024-03-13 0{h}:00,{v}", (0.01, 0.02, 0.03)), "unit", "ct", "EUR/kWh"),
    "other currency": (rows("UTC,DKK/MWh", "2024-03-13 0{h}:00,{v}", (80, 160, 240)), "exchange_rate", "DKK", 0.125),
    "which mark": (
        rows("UTC;EUR/MWh", "2024-03-13 0{h}:00;{v}.000"), "decimal", '"10.000"', "."),
    "quoted commas": (rows("UTC,EUR/MWh", '2024-03-13 0{h}:00,"{v},000"'), "decimal", '"10,000"', ","),
    "hour 1": (rows("date,hour (UTC),EUR/MWh", "2024-03-13,{n},{v}"), "stamps", '"end"', "end"),
    "periods": (rows("date (UTC),period,EUR/MWh", "2024-03-13,{n},{v}"), "step", "up to 3", "1h"),
    "no stamps": (rows("EUR/MWh", "{v}"), "step", "2s", "1h"),
    "two clocks": (rows("a,b,EUR/MWh", "2024-03-13T0{h}:00Z,2024-03-13T1{h}:00Z,{v}"), "time_column", '"a", "b"', "a"),
    "stacked areas": (
        rows("UTC,area,EUR/MWh", "2024-03-13 0{h}:00,DK1,1\n2024-03-13 0{h}:00,DK2,{v}"),
        "select", '"area=DK1", "area=DK2"', "area=DK2"),
    "another year": (rows("UTC,EUR/MWh", "2019-06-01 0{h}:00,{v}"), "start", "2019-06-01T00:00:00Z", "2019-06-01"),
}  # fmt: skip


@pytest.mark.parametrize("case", QUESTIONS)
def test_option_is_asked_for_and_settles_it(files, case):
    text, option, offered, answer = QUESTIONS[case]
    asked = files.refusal(files.load, "day_ahead_price", text)
    assert list(asked) == [option]
    assert offered in asked[option]
    assert "input.dat" in asked[option]
    assert files.values("day_ahead_price", text, **{option: answer}) == pytest.approx([10, 20, 30])


def test_day_or_month_first_is_asked(files):
    text = rows("UTC,EUR/MWh", "03/04/2024 0{h}:00,{v}")
    assert '"dmy" (2024-04-03) or "mdy" (2024-03-04)' in files.refusal(files.inspect, "price", text)["date_order"]
    assert files.inspect("price", text, date_order="mdy")["start"] == "2024-03-04T00:00:00Z"


def test_a_late_date_settles_the_order_of_all(files):
    stamps = [f"03/{day:02}/2024 {m // 60:02}:{m % 60:02}" for day in (12, 13) for m in range(1440)]
    assert files.inspect("price", rows("UTC,EUR/MWh", "{v},1", stamps))["start"] == "2024-03-12T00:00:00Z"


def test_stamps_that_close_the_day_are_asked_about(files):
    text = rows("UTC,EUR/MWh", "2024-03-13 {n:02}:00,{v}", range(24)).replace("13 24:00", "14 00:00")
    assert list(files.refusal(files.inspect, "price", text)) == ["stamps"]
    assert files.values("day_ahead_price", text, stamps="end") == [0, 1, 2]


def test_unit_is_that_of_the_rows_that_are_read(files):
    text = "UTC,value,unit\n" + "2024-03-12 00:00,1,EUR/MWh\n" * 1200 + rows("", "2024-03-13 0{h}:00,{v},ct/kWh")
    assert "unit=ct/kwh" in files.refusal(files.inspect, "price", text)["select"]
    assert files.values("day_ahead_price", text, select="unit=ct/kWh") == [100, 200, 300]


def test_questions_come_together(files):
    assert set(files.refusal(files.inspect, "price", rows("t,a,b", "2024-03-13 0{h}:00,1,2"))) == {"column", "timezone"}


def test_parts_without_headings_can_be_named(files):
    text = "MARGINAL;\n" + "".join(f"2024;03;13;{h + 1};{h}.5;0;\n" for h in range(24)) + "*\n"
    options = {"time_column": "1+2+3+4", "column": 5, "timezone": "Europe/Madrid", "unit": "EUR/MWh"}
    assert files.values("day_ahead_price", text, **options) == [1.5, 2.5, 3.5]


GOOD = rows("UTC,EUR/MWh", "2024-03-13 0{h}:00,{v}")


@pytest.mark.parametrize(
    ("text", "options", "key", "words"),
    [
        (GOOD.replace(",20", ",20,5"), {}, "path", "line 3 of input.dat has 3 fields"),
        (rows("UTC,EUR/MWh", "2024-03-13 0{h}:00,{v},5"), {}, "path", "decimal marks"),
        (GOOD.replace("03-13 01", "13-45 01"), {}, "path", "line 3"),
        (GOOD.replace("2024-03-13 00", "2024-03-1e 00"), {}, "path", "line 2"),
        (GOOD.replace(",20", ',"20'), {}, "path", "quote"),
        (GOOD + GOOD.replace("EUR", "DKK").replace("-13", "-14"), {}, "path", "line 5 of input.dat begins another"),
        (GOOD.replace(",20", ",inf"), {}, "missing", "line 3"),
        (GOOD.replace(",10", ",about 10"), {}, "missing", "line 2"),
        (GOOD + "2024-03-13 01:00,21\n", {}, "time_column", "20 and 21"),
        (rows("UTC,EUR/MWh", "{v}/2024 00:00,1", ("13/03", "14/03", "03/15")), {}, "date_order", "one order"),
        (rows("time,EUR/MWh", "week 11 day {n},{v}"), {}, "time_column", "week 11 day 1"),
        (rows("UTC,EUR/MWh", "2024-03-13 0{h}:00,-999"), {}, "column", "no values"),
        (rows("UTC,EUR/MWh", "2024-03-13 00:00,{v}", [1]), {}, "path", "only one stamp"),
        ("", {}, "path", "empty"),
        ("UTC,EUR/MWh\n", {}, "path", "no rows"),
        (GOOD, {"column": "EUR/MW"}, "column", "did you mean 'EUR/MWh'"),
        (GOOD, {"column": 1}, "column", "holds stamps"),
        (GOOD, {"unit": "furlongs"}, "unit", "EUR/MWh"),
        (GOOD, {"select": "UTC=never"}, "select", "no row"),
        (GOOD, {"step": "15min"}, "step", "1h apart"),
        (GOOD, {"encoding": "klingon"}, "encoding", "utf-8"),
        (GOOD, {"full_scale": 2.0}, "full_scale", "regulation"),
    ],
)
def test_fault_is_named(files, text, options, key, words):
    assert words in files.refusal(files.inspect, "price", text, **options)[key]


@pytest.mark.parametrize("options", [{"timezone": "Berlin"}, {"column": 0}, {"start": "soon"}, {"step": "0s"}])
def test_malformed_option_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        InputFile(path="x", **options)
