"""Clock changes, and where in a file a run starts."""

import numpy as np
import pandas as pd
import pytest

BERLIN = "Europe/Berlin"
CHANGES = {"2024-03-31": 23, "2024-10-27": 25}


def three_days(day, step="h"):
    first = pd.Timestamp(day) - pd.Timedelta(days=1)
    return pd.date_range(first, first + pd.Timedelta(days=3), freq=step, tz=BERLIN, inclusive="left")


def csv(heading, stamps):
    return f"{heading},EUR/MWh\n" + "".join(f"{stamp},{k}\n" for k, stamp in enumerate(stamps))


def assert_counts_up(files, text, times, **options):
    step_s = (times[1] - times[0]).total_seconds()
    read = files.values("day_ahead_price", text, times[0].isoformat(), len(times) * step_s / 3600, step_s, **options)
    assert read == list(range(len(times)))


@pytest.mark.parametrize("day", CHANGES)
@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.parametrize("order", ["forward", "backward", "sorted by text"])
def test_local_stamps_cross_a_clock_change(files, day, step, order):
    times = three_days(day, step)
    head, *rows = csv("time", times.strftime("%Y-%m-%d %H:%M")).splitlines(keepends=True)
    rows = {"forward": rows, "backward": rows[::-1], "sorted by text": sorted(rows, key=lambda row: row[:16])}[order]
    assert_counts_up(files, head + "".join(rows), times, timezone=BERLIN)


@pytest.mark.parametrize("day", CHANGES)
@pytest.mark.parametrize("clock", ["of the instant", "of the interval"])
def test_ends_cross_a_clock_change(files, day, clock):
    times = three_days(day)
    ends = (times if clock == "of the instant" else times.tz_localize(None)) + pd.Timedelta(hours=1)
    assert_counts_up(files, csv("time", ends.strftime("%Y-%m-%d %H:%M")), times, timezone=BERLIN, stamps="end")


@pytest.mark.parametrize("day", CHANGES)
@pytest.mark.parametrize(("heading", "step"), [("hour", "h"), ("settlement period", "30min"), ("period", "15min")])
def test_periods_are_counted_from_midnight(files, day, heading, step):
    times = three_days(day, step)
    stamps = [f"{time:%Y-%m-%d},{(time - time.normalize()) // (times[1] - times[0]) + 1}" for time in times]
    assert_counts_up(files, csv(f"date,{heading}", stamps), times, timezone=BERLIN)


@pytest.mark.parametrize("day", CHANGES)
def test_hours_ending_go_by_the_clock(files, day):
    times = three_days(day)
    stamps = [f"{time:%Y-%m-%d},{time.hour + 1}" for time in times]
    assert_counts_up(files, csv("date,hour", stamps), times, timezone=BERLIN)


@pytest.mark.parametrize("midnight", ["24:00", "00:00"])
def test_day_that_closes_with_midnight_has_its_stamps_at_the_ends(files, midnight):
    times = three_days("2024-06-15")
    stamps = [f"{time:%d.%m.%Y},{time.hour + 1:02}:00".replace("24:00", midnight) for time in times]
    assert_counts_up(files, csv("date,time", stamps), times, timezone=BERLIN)


def test_passes_marked_a_and_b(files):
    times = three_days("2024-10-27")
    stamps = [f"{t:%d.%m.%Y},{t:%H}{'AB'[t.fold] if (t.day, t.hour) == (27, 2) else ''}:00" for t in times]
    assert_counts_up(files, csv("date,time", stamps), times, timezone=BERLIN)


def test_winter_time_all_year_is_not_taken_for_a_zone(files):
    times = three_days("2024-03-31")
    text = csv("time (CET)", times.tz_convert("+01:00").strftime("%Y-%m-%d %H:%M"))
    assert '"+01:00"' in files.refusal(files.inspect, "price", text)["timezone"]
    assert_counts_up(files, text, times, timezone="+01:00")


def test_winter_mark_in_summer_is_reported(files):
    facts = files.inspect("price", csv("time", ["2024-07-01 01:00 CET", "2024-07-01 02:00 CET"]))
    assert facts["start"] == "2024-07-01T00:00:00Z"
    assert any("+01:00 in summer" in note for note in facts["notes"])


def test_local_time_is_not_taken_for_utc(files):
    text = csv("time", three_days("2024-10-27").strftime("%Y-%m-%d %H:%M"))
    assert "clock change" in files.refusal(files.inspect, "price", text, timezone="UTC")["timezone"]


def test_zone_that_the_file_states_comes_before_the_option(files):
    facts = files.inspect("price", csv("HourUTC", ["2024-03-13 00:00", "2024-03-13 01:00"]), timezone=BERLIN)
    assert facts["start"] == "2024-03-13T00:00:00Z"
    assert any(BERLIN in note for note in facts["notes"])


JULY = csv("time", pd.date_range("2019-07-01", periods=72, freq="h", tz=BERLIN).strftime("%Y-%m-%d %H:%M%z"))


@pytest.mark.parametrize(
    ("start", "first"),
    [("2019-07-02", 25), ("2019-07-02T06:00:00", 30), ("2019-07-02T06:00:00Z", 32), ("0s", 0), ("5h", 5)],
)
def test_start_places_the_run_in_the_file(files, start, first):
    # The scenario starts at 01:00 on its own clock.
    assert files.values("day_ahead_price", JULY, zone=BERLIN, start=start) == [first, first + 1, first + 2]


def test_run_longer_than_the_file_is_refused(files):
    message = files.refusal(files.load, "day_ahead_price", JULY, hours=73, start="0s")["path"]
    assert "covers 2019-06-30T22:00:00Z to 2019-07-03T22:00:00Z" in message


def test_times_of_day_keep_their_place_in_the_day(files):
    text = csv("time", [f"{hour:02}:00" for hour in range(24)])
    assert files.values("day_ahead_price", text, at="2024-03-13T05:00Z", zone=BERLIN) == [6, 7, 8]


def test_series_is_cut_to_the_days_that_are_planned_and_the_one_before(files):
    (series,) = files.load("day_ahead_price", JULY, at="2019-07-02T10:00Z", zone=BERLIN).series.values()
    assert np.array_equal(series.values, np.arange(48))


def test_end_values_hold_for_plans_with_a_note(files):
    loaded = files.load("day_ahead_price", JULY, at="2019-07-03T10:00Z")
    assert loaded.series["price"].at(int(pd.Timestamp("2019-07-03T23:30Z").timestamp() * 1000)) == 71
    assert any("end values hold" in note for note in loaded.notes)
