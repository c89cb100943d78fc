"""Headings and marks that resemble a plainer one: each is read for what it is, or asked about."""

import pandas as pd
import pytest


def csv(heading, values, step="h", time="time (UTC)"):
    times = pd.date_range("2024-03-13", periods=len(values), freq=step)
    return f"{time},{heading}\n" + "".join(f"{at},{value}\n" for at, value in zip(times, values, strict=True))


def noted(facts, text):
    return any(text in note for note in facts["notes"])


CENTS = ["c€/kWh", "cts€/kWh", "cEUR/kWh", "EURc/kWh", "centimes €/kWh", "céntimos €/kWh", "€ cents per kWh"]
PRICES = dict.fromkeys([*CENTS, "€/100kWh", "EUR/100 kWh"], 8) | {"k€/MWh": 0.08, "€/GWh": 80_000}


@pytest.mark.parametrize("unit", PRICES)
def test_multiples_in_a_price_are_read(files, unit):
    values = [PRICES[unit]] * 3
    assert files.values("day_ahead_price", csv(f"Price ({unit})", values)) == pytest.approx([80] * 3)
    assert files.values("day_ahead_price", csv("Price", values), unit=unit) == pytest.approx([80] * 3)


@pytest.mark.parametrize(("unit", "value"), [("c$/kWh", 8), ("¢/kWh", 8), ("C$/MWh", 80), ("GBp/kWh", 8)])
def test_foreign_cents_need_an_exchange_rate(files, unit, value):
    text = csv(f"Price ({unit})", [value] * 3)
    assert list(files.refusal(files.load, "day_ahead_price", text)) == ["exchange_rate"]
    assert files.values("day_ahead_price", text, exchange_rate=0.5) == pytest.approx([40] * 3)


@pytest.mark.parametrize("heading", ["Price (EUR/MWh excl. VAT)", "Price (EUR/MWhe)", "DE/AT EUR per MWh"])
def test_remarks_leave_a_unit_as_it_is(files, heading):
    assert files.values("day_ahead_price", csv(heading, [80] * 3)) == [80] * 3


@pytest.mark.parametrize(
    ("kind", "heading"),
    [
        ("price", "Price (M€/MWh)"),
        ("price", "Price M€/MWh"),
        ("price", "Price (€/TWh)"),
        ("price", "Price EUR/10 kWh"),
        ("price", "price_eur_per_therm"),
        ("price", "Price (hundred EUR/MWh)"),
        ("load", "Consumption (kWh/year)"),
        ("load", "Power kW/m2"),
        ("load", "Energy (1000 kWh)"),
        ("regulation", "signal (MW/min)"),
        ("weather", "Temperature (°C/10)"),
    ],
)
def test_unit_that_is_read_in_part_is_asked_for(files, kind, heading):
    assert heading in files.refusal(files.inspect, kind, csv(heading, [8, 9, 8]))["unit"]


def test_unit_option_is_read_whole(files):
    assert "kWh/year" in files.refusal(files.inspect, "load", csv("kWh", [1, 2, 1]), unit="kWh/year")["unit"]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Consumption (kWh/day)", 12),
        ("Consumption (kWh per 15 min)", 0.125),
        ("KWH/hh (per half hour)", 0.25),
        ("Consumption (kWh/interval)", 0.125),
        ("Power (mW)", 500_000),
        ("Power (MW)", 0.0005),
        ("energy_mWh", 125_000),
        ("Energy,Unit", "125000,mWh"),
    ],
)
def test_rates_and_small_units_of_load(files, heading, cells):
    assert files.inspect("load", csv(heading, [cells] * 8, "15min"))["mean_kw"] == pytest.approx(0.5)


def test_high_median_price_is_noted_but_a_spike_is_not(files):
    assert noted(files.inspect("price", csv("EUR/kWh", [7, 8, 9])), "median of 8,000 EUR/MWh")
    assert any("median" in note for note in files.load("day_ahead_price", None).notes)
    assert not noted(files.inspect("price", csv("EUR/MWh", [70, 4000, 90])), "median")


@pytest.mark.parametrize(
    ("kind", "heading", "values", "missing"),
    [
        ("weather", "T (°F)", [30, -99, 32, 31], 1),
        ("weather", "T (°F)", [30, 99.9, 32, 31], 1),
        ("weather", "T (°F)", [95, 99, 98, 97], 0),
        ("weather", "T (°F)", [-95, -99, -98, -97], 0),
        ("load", "Power (W)", [500, -1, -1, 400], 2),
        ("load", "Power (W)", [500, -1, -30, 400], 0),
        ("price", "EUR/MWh", [50, -99, -1, 40], 0),
    ],
)
def test_small_marks_are_missing_unless_values_come_near(files, kind, heading, values, missing):
    facts = files.inspect(kind, csv(heading, values))
    assert (facts["missing"], noted(facts, "missing value")) == (missing, missing > 0)


@pytest.mark.parametrize(("heading", "good", "bad"), [("Status", "OK", "Missing"), ("Data quality", "", "NO_DATA")])
def test_status_disowns_a_value(files, heading, good, bad):
    facts = files.inspect("load", csv(f"Consumption (kWh),{heading}", [f"2,{good}", f"0,{bad}", f"2,{good}"]))
    assert (facts["missing"], facts["mean_kw"]) == (1, 2)
    assert noted(facts, f'"{heading}" says "{bad}"')


def test_status_of_another_quantity_is_passed_over(files):
    assert files.inspect("weather", csv("T (°C),Wind status", ["2,OK", "3,Missing", "2,OK"]))["missing"] == 0


@pytest.mark.parametrize(
    ("heading", "start"),
    [
        ("timestamp_utc_plus_1", "12T23:00"),
        ("TimeUTCMinus5", "13T05:00"),
        ("time_utc_plus_5_30", "12T18:30"),
        ("Time (UTC) +1", "12T23:00"),
        ("utc_timestamp", "13T00:00"),
    ],
)
def test_offset_after_utc_is_read(files, heading, start):
    assert files.inspect("price", csv("EUR/MWh", [1, 2, 3], time=heading))["start"] == f"2024-03-{start}:00Z"


@pytest.mark.parametrize("heading", ["time_utc_1", "time_utc_p1", "time_utc_plus_one", "Time (UTC+1 with DST)"])
def test_other_words_after_utc_leave_the_zone_open(files, heading):
    assert list(files.refusal(files.inspect, "price", csv("EUR/MWh", [1, 2, 3], time=heading))) == ["timezone"]


def test_era5_radiation_is_of_the_hour_before(files):
    text = csv("t2m (K),ssrd (J/m2)", [f"{273.15 + h},{360_000 * h}" for h in range(4)], time="valid_time")
    assert files.values("weather", text, name="irradiance_w_m2", timezone="UTC") == pytest.approx([100, 200, 300])
    assert files.values("weather", text, name="temperature_c", timezone="UTC") == pytest.approx([0, 1, 2])


def test_era5_radiation_at_longer_steps_is_asked_about(files):
    text = csv("t2m (K),ssrd (J/m2)", ["275,360000"] * 3, "3h")
    assert "J/m2/h" in files.refusal(files.inspect, "weather", text)["irradiance_unit"]
    assert files.values("weather", text, name="irradiance_w_m2", irradiance_unit="J/m2/h") == pytest.approx([100] * 3)


def test_radiation_summed_since_midnight_is_refused(files):
    text = csv("t2m (K),ssrd (J/m2)", [f"275,{100_000 * min(max(h - 7, 0), 10)}" for h in range(24)])
    assert "since midnight" in files.refusal(files.inspect, "weather", text)["irradiance_column"]


def test_price_per_mwh_takes_its_currency_from_a_column(files):
    assert files.inspect("price", csv("Price per MWh,Currency", ["500,SEK"] * 3))["unit"] == "SEK/MWh"


def test_only_column_of_another_quantity_is_refused_with_the_reason(files):
    assert "another quantity" in files.refusal(files.inspect, "price", csv("Volume (MWh)", [1, 2, 3]))["column"]
