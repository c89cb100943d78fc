"""Units, signs, gaps and resampling."""

import numpy as np
import pandas as pd
import pytest

from gridflock.engine.errors import InputError


def csv(heading, values, step="h", start="2024-03-13T00:00Z", skip=()):
    times = pd.date_range(start, periods=len(values), freq=step)
    rows = (
        f"{time.isoformat()},{value}\n"
        for k, (time, value) in enumerate(zip(times, values, strict=True))
        if k not in skip
    )
    return f"time,{heading}\n" + "".join(rows)


def seconds(files, key, text, count=3, **options):
    return files.values(key, text, hours=count / 3600, step_s=1, **options)


@pytest.mark.parametrize(
    ("heading", "values", "options"),
    [
        ("f", [49.95, 50, 50.02], {}),
        ("f", [59.95, 60, 60.02], {}),
        ("f", [49950, 50000, 50020], {}),
        ("deviation (mHz)", [-50, 0, 20], {}),
        ("df_Hz", [-0.05, 0, 0.02], {}),
        ("f", [-50, 0, 20], {"unit": "mHz"}),
        ("f", [4995, 5000, 5002], {"unit": "0.01 Hz"}),
    ],
)
def test_frequency_becomes_a_deviation(files, heading, values, options):
    assert seconds(files, "frequency", csv(heading, values, "s"), **options) == pytest.approx([-0.05, 0, 0.02])


@pytest.mark.parametrize(("heading", "values"), [("f", [-50, 50, 52]), ("f", [0.1, 0, 0.2]), ("f (Hz)", [-30, 2, 20])])
def test_deviation_needs_its_true_unit(files, heading, values):
    assert list(files.refusal(files.inspect, "frequency", csv(heading, values, "s"))) == ["unit"]


def test_zero_from_a_logger_is_a_gap(files):
    assert seconds(files, "frequency", csv("Hz", [50.01, 0, 50.03], "s")) == pytest.approx([0.01, 0.02, 0.03])


def test_jitter_leaves_no_gaps(files):
    times = pd.Timestamp("2024-03-13T00:00Z") + pd.to_timedelta(np.arange(100) * 1000 + np.arange(100) ** 2 % 97, "ms")
    facts = files.inspect("frequency", "t,f\n" + "".join(f"{time.isoformat()},50.01\n" for time in times))
    assert (facts["step_s"], facts["gaps"]) == (1, 0)


def test_elapsed_seconds_begin_with_the_run(files):
    text = "time (s),f\n" + "".join(f"{10 + k / 2},{50 + k / 100}\n" for k in range(6))
    assert seconds(files, "frequency", text) == pytest.approx([0.005, 0.025, 0.045])


@pytest.mark.parametrize(
    ("heading", "values", "options"),
    [
        ("RegD", [0.5, -1, 0.25], {}),
        ("signal (%)", [50, -100, 25], {}),
        ("set-point (MW)", [400, -800, 200], {}),
        ("set-point (MW)", [-400, 900, -200], {"invert": True, "full_scale": 800.0}),
    ],
)
def test_regulation_becomes_per_unit(files, heading, values, options):
    assert seconds(files, "regulation", csv(heading, values, "s"), **options) == [0.5, -1, 0.25]


@pytest.mark.parametrize("heading", ["Wind Onshore [MWh]", "load (GW)", "inflow (m³/s)", "pv_w"])
def test_a_profile_becomes_a_share_of_its_largest_value(files, heading):
    assert seconds(files, "demand", csv(heading, [40, 80, -1], "s")) == [0.5, 1, 0]
    with pytest.raises(InputError, match="negative on the whole; set this to true"):
        seconds(files, "demand", csv(heading, [-40, -80, 1], "s"))


@pytest.mark.parametrize(("heading", "value"), [("ct/kWh", 8), ("€/kWh", 0.08), ("Price (EUR)", 80), ("snt/kWh", 8)])
def test_price_becomes_euros_per_mwh(files, heading, value):
    assert files.values("day_ahead_price", csv(heading, [value] * 3)) == pytest.approx([80] * 3)


def test_reserve_price_of_a_block_is_spread_over_its_hours(files):
    text = csv("EUR/MW", [40, 80], "4h")
    assert "EUR/MW/period" in files.refusal(files.load, "reserve_price", text)["unit"]
    assert files.values("reserve_price", text, unit="EUR/MW/period") == [10] * 3
    assert "capacity" in files.refusal(files.load, "day_ahead_price", text)["unit"]


def test_prices_that_turn_quarter_hourly_keep_both_steps(files):
    text = csv("EUR/MWh", range(24)) + csv("", range(96), "15min", "2024-03-14T00:00Z").partition("\n")[2]
    assert files.inspect("price", text)["gaps"] == 0
    assert files.values("day_ahead_price", text, "2024-03-13T23:00Z", 2, 900) == [23, 23, 23, 23, 0, 1, 2, 3]


def test_short_gap_holds_a_price_and_is_reported(files):
    text = csv("EUR/MWh", [1, 2, 3, 4, 5], skip=[1])
    assert files.values("day_ahead_price", text) == [1, 1, 3]
    assert any("1h, from 2024-03-13T01:00:00Z" in note for note in files.load("day_ahead_price", text).notes)


def test_long_gap_is_an_error_only_inside_the_run(files):
    text = csv("degC", range(24), skip=range(5, 15))
    assert files.values("weather", text) == [0, 1, 2]
    message = files.refusal(files.load, "weather", text, hours=6)["max_gap"]
    assert "from 2024-03-13T05:00:00Z to 2024-03-13T15:00:00Z" in message
    assert files.values("weather", text, hours=24, max_gap="10h") == pytest.approx(range(24))


@pytest.mark.parametrize(("heading", "value"), [("T (°C)", 20), ("temp_F", 68), ("t2m [K]", 293.15)])
def test_temperature_becomes_celsius(files, heading, value):
    assert files.values("weather", csv(heading, [value] * 3)) == pytest.approx([20] * 3)


def test_tenths_of_a_degree_are_not_taken_for_degrees(files):
    text = csv("T (0.1 °C)", [20] * 3)
    assert list(files.refusal(files.inspect, "weather", text)) == ["unit"]
    assert files.values("weather", text, unit="0.1 degC") == [2] * 3


@pytest.mark.parametrize(("unit", "value"), [("W/m²", 500), ("J/cm2", 180), ("MJ/m2", 1.8), ("kWh/m^2", 0.5)])
def test_irradiance_becomes_watts(files, unit, value):
    text = csv(f"dew point (°C),air temperature (°C),global radiation ({unit})", [f"1,2,{value}"] * 3)
    assert files.values("weather", text, name="temperature_c") == [2] * 3
    assert files.values("weather", text, name="irradiance_w_m2") == pytest.approx([500] * 3)


def test_irradiance_can_be_left_out(files):
    text = csv("temperature (°C),GHI", ["2,5"] * 3)
    assert list(files.refusal(files.load, "weather", text)) == ["irradiance_unit"]
    assert list(files.load("weather", text, irradiance_column="none").series) == ["temperature_c"]


def epw():
    """The temperature tells the day of the year, and the irradiance the hour."""
    head = "LOCATION,Town,-,FIN,made up,0,60.0,25.0,2.0,50\n" + "COMMENTS 1,none\n" * 6
    rows = (
        f"{1990 + t.month % 5},{t.month},{t.day},{t.hour + 1},60,?9,{t.dayofyear / 10},0,90,1e5,0,0,0,{t.hour},0,0\n"
        for t in pd.date_range("2001-01-01", periods=8760, freq="h")
    )
    return head + "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n" + "".join(rows)


def test_typical_year_is_laid_on_a_leap_year(files):
    assert files.values("weather", epw(), "2024-02-27T22:00Z", 72, 86_400) == pytest.approx([5.9, 5.9, 6.0])


def test_typical_year_wraps_at_new_year_in_standard_time(files):
    assert files.values("weather", epw(), "2030-12-31T21:00Z", 2) == [36.5, 0.1]
    assert files.values("weather", None, "2030-07-01T10:00Z", 2, name="irradiance_w_m2") == [12, 13]


def test_months_from_different_years_make_a_typical_year(files):
    times = pd.date_range("2001-01-01", periods=8760, freq="h")
    text = "time(UTC),T2m,G(h)\n" + "".join(f"{2005 + t.month % 7}{t:%m%d:%H%M},{t.month},0.0\n" for t in times)
    assert files.values("weather", text, "2025-03-31T23:00Z", 2) == [3, 4]


DAY_KW = 0.4 + np.arange(96) % 7 / 10


@pytest.mark.parametrize(
    ("heading", "values", "options"),
    [
        ("power (kW)", DAY_KW, {}),
        ("P_W", DAY_KW * 1000, {}),
        ("energy_kWh", DAY_KW / 4, {}),
        ("Energy K Wh", DAY_KW / 4, {}),
        ("Wh", DAY_KW * 250, {}),
        ("kW", -DAY_KW, {"invert": True}),
        ("kWh", 12_345 + np.append(0, np.cumsum(DAY_KW / 4)), {}),
    ],
)
def test_load_becomes_kilowatts_by_the_minute(files, heading, values, options):
    days = files.load("base_load", csv(heading, values, "15min"), **options).days
    assert days == pytest.approx(np.repeat(DAY_KW, 15)[None])


def test_register_read_at_the_ends_is_not_shifted(files):
    text = csv("kWh", 5 + np.append(0, np.cumsum(DAY_KW / 4)), "15min").replace("time", "end time")
    assert files.load("base_load", text).days == pytest.approx(np.repeat(DAY_KW, 15)[None])


def test_register_that_drops_out_makes_no_spike(files):
    readings = 9000 + np.arange(97) * 0.25
    readings[40] = 0
    assert files.load("base_load", csv("kWh", readings, "15min")).days == pytest.approx(np.ones((1, 1440)))


def test_counter_that_restarts_each_day_is_asked_about(files):
    assert list(files.refusal(files.load, "base_load", csv("kWh", np.arange(72) % 24))) == ["cumulative"]


def test_resampling_conserves_energy(files):
    kw = np.random.default_rng(1).uniform(0, 5, 86_400 // 8)
    assert files.load("base_load", csv("kW", kw, "8s")).days.mean() == pytest.approx(kw.mean(), rel=1e-12)


def test_energy_keeps_its_power_when_the_meter_changes_its_step(files):
    text = csv("kWh", [2, 1] * 12) + csv("", [0.5, 0.25] * 48, "15min", "2024-03-14T00:00Z").partition("\n")[2]
    assert files.load("base_load", text).days.mean(axis=1) == pytest.approx([1.5, 1.5])


def test_days_are_local_whole_and_without_long_gaps(files):
    times = pd.date_range("2024-03-28T12:00", "2024-04-03", freq="h", tz="Europe/Berlin", inclusive="left")
    text = csv("kW", times.day + times.hour / 100, start=times[0].tz_convert("UTC"), skip=[15, 16])
    days = files.load("base_load", text, zone="Europe/Berlin").days
    assert days[:, 7 * 60].tolist() == [30.07, 1.07, 2.07]


def test_load_without_a_whole_day_is_refused(files):
    assert "midnight to midnight" in files.refusal(files.load, "base_load", csv("kW", [1] * 23))["path"]


def test_negative_consumption_is_asked_about(files):
    assert list(files.refusal(files.load, "base_load", csv("kW", -DAY_KW, "15min"))) == ["invert"]
