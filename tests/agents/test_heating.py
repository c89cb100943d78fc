import pandas as pd
import pytest

import gridflock

ALIKE = {"floor_m2": 100, "variation": 0}


def run(tmp_path, device, options, outside_c, hours, strategy="thermostat", **tables):
    times = pd.date_range("2024-01-17", periods=96, freq="1h", tz="UTC")
    pd.DataFrame({"time": times, "temperature [degC]": outside_c, "ghi [W/m2]": 0.0}).to_csv(
        tmp_path / "w.csv", index=False
    )
    plain = {"time": {"duration": f"{hours}h", "step": "5min"}, "households": {"count": 200, "base_load_kw": 0}}
    fleets = {"f": {"device": device, "strategy": strategy, device: options}}
    return gridflock.run(plain | {"fleets": fleets, "inputs": {"weather": tmp_path / "w.csv"}} | tables, workers=0)


def test_a_space_heater_draws_the_losses_of_its_house_from_the_first_hour(tmp_path):
    results = run(tmp_path, "space-heater", ALIKE, -5.0, 6)
    losses_w_m2 = (0.29 + 1 / (1 / 5.2 + 1 / 0.33)) * 26 + 0.05 * 14 + 0.48 * 3 - 2
    by_hour_kw = results.timeseries["f.power_kw"].to_numpy().reshape(6, -1).mean(axis=1)
    assert by_hour_kw == pytest.approx(200 * 100 * losses_w_m2 / 1000, rel=0.02)
    assert results.timeseries["f.baseline_kw"].to_numpy() == pytest.approx(20 * losses_w_m2, rel=0.15)


def test_a_planned_house_keeps_its_band_and_its_mean_and_pays_less(tmp_path):
    more = {"markets": {"day_ahead": {"clearing": "recorded"}}, "frequency": {"model": "none"}, "tariff": {}}
    more["households"] = {"count": 30, "base_load_kw": 0}
    planned, plain = (
        run(tmp_path, "space-heater", {}, -5.0, 48, one, **more) for one in ("price-optimal", "thermostat")
    )
    air_c = planned.comfort.temperature_c
    assert 19.4 < air_c.min() < 19.8 < 22.2 < air_c.max() < 22.6
    assert air_c.mean() == pytest.approx(21, abs=0.1)
    assert planned.metrics["bill_due_eur"] < 0.9 * plain.metrics["bill_due_eur"]


def test_micro_chp_burns_the_gas_that_its_heat_takes(tmp_path):
    options = {"floor_m2": 200, "loss_w_m2_k": 1, "hot_water_kw": 0.6}
    metrics = run(tmp_path, "micro-chp", options, -5.0, 10).metrics  # it needs 5 kW, of which the engine gives 2.6
    assert metrics["f.energy_kwh"] == pytest.approx(-2000) == -metrics["f.generated_kwh"]
    assert metrics["f.gas_kwh"] == pytest.approx(2000 * (1 / 0.25 + 2.4 / 0.9))
    assert metrics["f.breach_percent"] == 0
