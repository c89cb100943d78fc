"""Every published file drives a whole run, and changes its results."""

import pytest

import gridflock

TABLES = {
    "time": {"start": "2024-01-17T11:00:00Z", "duration": "10min", "step": "2s"},
    "households": {"count": 60, "represents": 50_000},
    "fleets": {
        "fridges": {"device": "fridge", "strategy": "stochastic-droop"},
        "tanks": {"device": "water-heater", "strategy": "priority-list"},
        "storage": {"device": "storage-heater", "strategy": "price-optimal", "share": 0.2},
        "solar": {"device": "pv"},
    },
    "markets": {},
}
FROM_ITS_START, UTC = {"start": "0s"}, {"start": "0s", "timezone": "UTC"}
FILES = [
    ("frequency", "frequency/ce_*", UTC),
    ("frequency", "frequency/gb_elexon*", FROM_ITS_START),
    ("frequency", "frequency/gb_neso*", UTC),
    ("frequency", "frequency/pmu*", FROM_ITS_START | {"column": "Freq phase A"}),
    ("regulation", "regulation/de_*", UTC | {"column": "GERMANY_aFRR_SETPOINT_(MW)"}),
    ("regulation", "regulation/pjm*", {}),
    ("reserve_price", "prices/energinet_fcr*", FROM_ITS_START | {"column": "FCR_N_PriceEUR"}),
    ("balancing_price", "prices/energinet_reg*", {"start": "2024-10-27", "column": "ImbalancePriceEUR"}),
    ("day_ahead_price", "prices/entsoe*2020*", {"start": "2020-03-29"}),
    ("day_ahead_price", "prices/entsoe*2025*", {"start": "2025-10-26"}),
    ("day_ahead_price", "prices/nordpool*", {"start": "2019-06-01", "column": "FI"}),
    ("day_ahead_price", "prices/smard*", {"column": "Deutschland/Luxemburg"}),
    ("weather", "weather/FIN*", {}),
    ("weather", "weather/USA*", {}),
    ("weather", "weather/fmi*", {"start": "2016-01-17"}),
    ("weather", "weather/open*", {}),
    ("base_load", "load/hue*", {}),
    ("base_load", "load/uci*", {}),
]


@pytest.fixture(scope="module")
def without_files():
    return gridflock.run(TABLES, workers=0)


@pytest.mark.parametrize(("key", "pattern", "options"), FILES, ids=[pattern for _, pattern, _ in FILES])
def test_a_series_changes_the_results(shared_data, without_files, key, pattern, options):
    (path,) = shared_data.glob(pattern)
    results = gridflock.run(TABLES | {"inputs": {key: {"path": path} | options}}, workers=0)
    assert results.digest != without_files.digest
    assert not results.timeseries.isna().any(axis=None)
    assert results.metrics["settled_mwh"] == pytest.approx(results.metrics["metered_mwh"], rel=1e-9)


@pytest.mark.parametrize("pattern", ["case33bw*", "erigrid*", "kerber*", "multivoltage*", "mv_oberrhein*"])
def test_a_network_carries_the_households_and_gives_them_back_in_a_snapshot(shared_data, pattern):
    (path,) = shared_data.glob(f"networks/{pattern}")
    results = gridflock.run(TABLES | {"network": {"source": path}}, overrides={"households.count": 10}, workers=0)
    assert results.network.converged.all()
    assert 1000 * results.snapshot("5min").load.p_mw.sum() == pytest.approx(results.timeseries.load_kw[150], abs=1e-4)
