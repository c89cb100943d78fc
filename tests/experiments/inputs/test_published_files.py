"""Files as their publishers saved them. The expected values were computed with pandas, told each layout."""

import json
import pickle
from datetime import datetime, timedelta

import numpy as np
import pytest

from gridflock.engine.errors import InputError
from gridflock.experiments.inputs.inspection import inspect_file
from gridflock.experiments.inputs.load import Span, load_input
from gridflock.experiments.inputs.spec import InputFile

# file: key, options, (values, start, end, step_s, gaps), (mean, min, max)
SERIES = {
    "frequency/ce_2024-08-26_1s.csv.gz": (
        "frequency", {"timezone": "UTC"},
        (86395, "2024-08-26T00:00:00Z", "2024-08-26T23:59:59Z", 1, 1), (49.9994, 49.869, 50.07)),
    "frequency/gb_elexon_2019-08-09_15s.csv": (
        "frequency", {},
        (5757, "2019-08-09T00:00:00Z", "2019-08-09T23:59:00Z", 15, 0), (50.0041, 48.889, 50.246)),
    "frequency/gb_neso_2019-08-09_event_1s.csv": (
        "frequency", {"timezone": "UTC"},
        (601, "2019-08-09T15:50:00Z", "2019-08-09T16:00:00Z", 1, 0), (49.7865, 48.787, 50.225)),
    "frequency/pmu_2019-03-19_1s.csv": (
        "frequency", {"column": "Freq phase A"},
        (19305 - 264, "2019-03-19T00:02:02Z", "2019-03-19T11:06:37Z", 1, 5914), (50.0081, 49.929928, 50.106743)),
    "regulation/de_afrr_setpoint_2025-05-01_1s.csv.gz": (
        "regulation", {"column": "GERMANY_aFRR_SETPOINT_(MW)", "timezone": "Europe/Berlin"},
        (86400, "2025-04-30T22:00:00Z", "2025-05-01T21:59:59Z", 1, 0), (6.5109, -824, 927)),
    "regulation/pjm_regd_2020-07_one_day_2s.mat": (
        "regulation", {},
        (43200, None, None, 2, 0), (-0.0155, -1, 1)),
    "prices/energinet_fcr_dk2_2021.csv": (
        "reserve_price", {"column": "FCR_N_PriceEUR"},
        (8760, "2021-01-01T00:00:00Z", "2021-12-31T23:00:00Z", 3600, 0), (37.0747, 0, 188.45)),
    "prices/energinet_regulating_dk2_2024.csv": (
        "balancing_price", {"column": "ImbalancePriceEUR"},
        (841, "2024-10-02T22:00:00Z", "2024-11-06T22:00:00Z", 3600, 0), (85.1925, -14, 1000)),
    "prices/entsoe_dayahead_fi_2020.csv": (
        "day_ahead_price", {},
        (8784, "2019-12-31T23:00:00Z", "2020-12-31T22:00:00Z", 3600, 0), (28.0208, -1.73, 254.44)),
    "prices/entsoe_dayahead_fi_2025_15min.csv.gz": (
        "day_ahead_price", {},
        (35040, "2024-12-31T23:00:00Z", "2025-12-31T22:45:00Z", 900, 0), (40.4782, -21.39, 572.2)),
    "prices/nordpool_elspot_2019.csv.gz": (
        "day_ahead_price", {"column": "FI"},
        (8760, "2018-12-31T23:00:00Z", "2019-12-31T22:00:00Z", 3600, 0), (44.0401, 0.12, 199.98)),
    "prices/smard_dayahead_2023-2024.csv.gz": (
        "day_ahead_price", {"column": "Deutschland/Luxemburg"},
        (17544, "2022-12-31T23:00:00Z", "2024-12-31T22:00:00Z", 3600, 0), (86.8323, -500, 936.28)),
    "weather/FIN_Helsinki.029740_IWEC.epw": (
        "weather", {},
        (8760, "2000-12-31T22:00:00Z", "2001-12-31T21:00:00Z", 3600, 0), (5.1811, -21.7, 28.7)),
    "weather/USA_AZ_Davis-Monthan.AFB.722745_TMY3.epw": (
        "weather", {},
        (8760, "2001-01-01T07:00:00Z", "2002-01-01T06:00:00Z", 3600, 0), (21.7055, -1.1, 42)),
    "weather/fmi_lohja_hourly.csv": (
        "weather", {},
        (11424, "2014-12-31T00:00:00Z", "2016-04-20T00:00:00Z", 3600, 0), (5.1086, -29.3, 26.9)),
    "weather/open-meteo_munich_2023-2024.csv": (
        "weather", {},
        (17544, "2022-12-31T22:00:00Z", "2024-12-31T21:00:00Z", 3600, 0), (10.6887, -13.6, 33.9)),
    "load/hue_residential_1_hourly.csv": (
        "base_load", {"timezone": "UTC"},
        (29231, "2012-06-01T01:00:00Z", "2015-10-03T00:00:00Z", 3600, 29), (1.1051, 0, 12.372)),
    "load/uci_household_power_1min.txt.gz": (
        "base_load", {"timezone": "UTC"},
        (37283, "2006-12-16T17:24:00Z", "2007-01-11T14:50:00Z", 60, 2), (1.7121, 0.194, 9.132)),
}  # fmt: skip
START = datetime.fromisoformat("2024-08-26T00:00:00Z")


def span(length):
    return Span(START, START + length, START, START + timedelta(days=length.days + 1), "UTC")


@pytest.mark.parametrize("file", SERIES)
def test_series_has_its_reference_values(shared_data, file):
    _, options, exact, statistics = SERIES[file]
    kind = file.split("/")[0].removesuffix("s")
    facts = json.loads(json.dumps(inspect_file(kind, InputFile(path=str(shared_data / file), **options))))
    assert tuple(facts[key] for key in ("values", "start", "end", "step_s", "gaps")) == exact
    assert (facts["mean"], facts["min"], facts["max"]) == pytest.approx(statistics, abs=5e-5)


@pytest.mark.parametrize("file", [file for file in SERIES if not file.startswith("load")])
def test_series_drives_a_run_from_its_beginning(shared_data, file):
    key, options, _, _ = SERIES[file]
    spec = InputFile(path=str(shared_data / file), start="0s", **options)
    length = timedelta(minutes=10 if "neso" in file else 660)
    loaded = pickle.loads(pickle.dumps(load_input(key, spec, span(length))))
    for series in loaded.series.values():
        assert series.start_ms == START.timestamp() * 1000
        assert (
            length.total_seconds() <= len(series.values) * series.step_ms / 1000 <= 3 * 86_400
        )  # with two days of weather ahead
        assert np.isfinite(series.values).all()


@pytest.mark.parametrize(
    ("file", "options", "mean_kw"),
    [
        ("hue_residential_1_hourly.csv", {}, 1.1051),
        ("hue_residential_1_hourly.csv", {"timezone": "America/Vancouver"}, 1.1051),
        ("uci_household_power_1min.txt.gz", {}, 1.7121),
    ],
)
def test_household_gives_whole_days(shared_data, file, options, mean_kw):
    days = load_input("base_load", InputFile(path=str(shared_data / "load" / file), **options), span(timedelta(1))).days
    assert days.shape[1] == 1440
    assert days.mean() == pytest.approx(mean_kw, rel=0.02)  # the first and last day are incomplete


@pytest.mark.parametrize(("file", "kwh_m2"), [("FIN_Helsinki*", 946.9), ("USA_AZ*", 2002.4)])
def test_typical_year_has_its_irradiation(shared_data, file, kwh_m2):
    (path,) = (shared_data / "weather").glob(file)
    assert inspect_file("weather", InputFile(path=str(path)))["irradiation_kwh_m2"] == pytest.approx(kwh_m2, abs=0.05)


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        ("norway*", {"timezone": "Europe/Oslo"}, (6878, 87493.28, 34, "2018-12-21T09:20:00Z", 10.02)),
        ("us_workplace*", {}, (3395, 19723.69, 0, "2014-11-18T15:01:17", 2.81)),
    ],
)
def test_charging_log_has_its_reference_values(shared_data, file, options, expected):
    (path,) = (shared_data / "ev").glob(file)
    spec = InputFile(path=str(path), **options)
    facts = inspect_file("ev", spec)
    keys = ("sessions", "energy_kwh", "incomplete", "first_arrival", "median_stay_h")
    assert tuple(facts[key] for key in keys) == pytest.approx(expected, abs=0.005)
    assert len(load_input("ev_sessions", spec, span(timedelta(1))).sessions.user) == expected[0] - expected[2]


@pytest.mark.parametrize(
    ("file", "kind", "keys"),
    [
        ("frequency/ce_2024-08-26_1s.csv.gz", "frequency", ["timezone"]),
        ("frequency/pmu_2019-03-19_1s.csv", "frequency", ["column"]),
        ("regulation/de_afrr_setpoint_2025-05-01_1s.csv.gz", "regulation", ["column", "timezone"]),
        ("prices/nordpool_elspot_2019.csv.gz", "price", ["column"]),
        ("prices/smard_dayahead_2023-2024.csv.gz", "price", ["column"]),
        ("prices/energinet_fcr_dk2_2021.csv", "price", ["column"]),
    ],
)
def test_what_a_file_leaves_open_is_asked(shared_data, file, kind, keys):
    with pytest.raises(InputError) as caught:
        inspect_file(kind, InputFile(path=str(shared_data / file)))
    assert [problem.key for problem in caught.value.problems] == keys
