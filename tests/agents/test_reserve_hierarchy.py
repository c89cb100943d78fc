"""The three levels by which offices sell reserve."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import gridflock
from gridflock.agents.devices.office import OfficeParameters
from gridflock.agents.strategies.buildings.activations import Admitted, Adversary, Spent, assumed_history, sample_counts
from gridflock.agents.strategies.buildings.handover import Handover
from gridflock.agents.strategies.buildings.prospects import Horizon
from gridflock.engine.clock import HOUR_MS, MINUTE_MS
from gridflock.engine.streams import Stream


def room(seconds):
    """A model that loses 1 W/m²/K to a constant 7 °C. At full load it stands 27 K above that."""
    return {"models": [{"a": [[-1 / seconds]], "b": [1 / seconds], "e": [[0, 0, 0, 7 / seconds]], "c": [1]}]}


ALWAYS = {"working_days": 7, "working_hours": [0, 24]}
KW_PER_K = 135 / 27


def run(office=None, count=1, duration="15min", step="15min", tables=None, **keys):
    fleet = {"device": "office", "strategy": "reserve-hierarchy", "office": office or {}, "reserve-hierarchy": keys}
    scenario = {
        "time": {"start": "2024-01-15T00:00:00Z", "duration": duration, "step": step},
        "frequency": {"model": "none"},
        "households": {"count": count, "base_load_kw": 0},
        "forecasts": {"perfect_foresight": True},
        "tariff": {"kind": "flat"},
        "fleets": {"f": fleet},
    }
    with gridflock.Simulation(scenario, overrides=tables, workers=0) as simulation:
        return simulation.finish(report=False)


def constant(value):
    return {"signal": {"kind": "regulation", "points": [[0, value]]}}


def record(path, column, values, step):
    times = pd.date_range("2024-01-14", periods=len(values), freq=step, tz="UTC")
    pd.DataFrame({"time": times, column: values}).to_csv(path, index=False)
    return str(path)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(0, 179), st.sampled_from([1, 2, 3]), st.sampled_from([-1.0, 0.0]))
def test_the_worst_limited_signal_is_that_of_a_linear_programme(seed, minute, window_h, lowest):
    draw, horizon = np.random.default_rng(seed), Horizon(minute * MINUTE_MS, 5 * HOUR_MS)
    cell_h, windows, past_h = horizon.cell_h, horizon.cells // (4 * window_h), minute / 60 % window_h
    heard_h, (least, most) = past_h * draw.choice([0, 0.5, 1]), draw.uniform(0, 1, 2) * [-1, 1]
    spent = Spent(heard_h * draw.uniform(max(least, lowest), most), heard_h)
    response, reserve = draw.normal(size=(1, len(cell_h))), draw.uniform(size=len(cell_h))
    adversary = Adversary(Admitted(lowest, window_h, least, most), horizon)
    signals = adversary.worst(response, np.array([len(cell_h) - 1]), reserve, reserve, spent)
    # Two more variables: the signal while it was not heard, and in the rest of the last window.
    hours = np.append(cell_h, [past_h - heard_h, -5 % window_h])
    sums = (np.append(windows, windows[[0, -1]]) == np.unique(windows)[:, None]) * hours
    before = spent.signal_h * (np.unique(windows) == windows[0])
    limits = np.vstack([sums, -sums]), np.append(most * window_h - before, before - least * window_h)
    for sign, (signal,) in zip((1, -1), signals, strict=True):
        best = linprog(np.append(sign * response[0] * reserve, [0, 0]), *limits, bounds=(lowest, 1))
        assert sign * response[0] * reserve @ signal == pytest.approx(best.fun, abs=1e-6)


def test_sample_counts_are_the_published_ones():
    counts = [sample_counts(np.array(23), risk) for risk in (0.2, 0.15, 0.1, 0.05, 0.025)]
    assert counts == pytest.approx([250, 333, 500, 1000, 2000], abs=1)


def test_fresh_paths_pass_the_sampled_margins_less_often_than_the_risk():
    horizon, ones = Horizon(0, 24 * HOUR_MS), np.ones(96)
    history, fresh = (assumed_history(Stream(seed), False) for seed in (1, 2))
    response = 0.97 ** np.arange(96)[None, ::-1]
    signals = Adversary(Admitted(hourly=history, risk=0.2), horizon).worst(
        response, np.array([95]), ones, ones, Spent()
    )
    warmest_k, coldest_k = -signals[:, 0] @ response[0]
    moved_k = -np.lib.stride_tricks.sliding_window_view(fresh, 24).repeat(4, axis=1) @ response[0]
    assert 0 < np.mean((moved_k > warmest_k) | (moved_k < coldest_k)) <= 0.2


@pytest.mark.parametrize("mode", ["heating", "cooling"])
def test_a_quick_room_offers_what_spans_its_band_and_holds_it_at_full_activation(mode):
    band = {} if mode == "heating" else {"comfort_c": [-8, -5], "setback_c": [-9, 9], "setpoint_c": -6.5}
    office = room(1800) | ALWAYS | {"mode": mode, "setpoint_c": 22.5} | band
    results = run(office, duration="6h", method="robust", price_ratio=3, tables=constant(1))
    assert results.metrics["f.reserve_kw"] == pytest.approx(KW_PER_K * (3 - 2 * 0.1) / 2, rel=0.02)
    assert results.metrics["f.breach_percent"] == 0
    last = results.timeseries.iloc[-1]
    assert last["f.power_kw"] == pytest.approx(last["f.baseline_kw"] - last["f.reserve_kw"], rel=1e-3)


def test_a_product_that_only_goes_up_has_the_whole_band():
    results = run(room(1800) | ALWAYS, method="robust", price_ratio=3, tables={"products.afrr.symmetric": False})
    assert results.metrics["f.reserve_kw"] == pytest.approx(KW_PER_K * (3 - 2 * 0.1), rel=0.02)
    assert results.metrics["f.offer_down_kw"] == 0


@pytest.mark.parametrize("signal", [1, -1])
def test_unequal_reserves_are_sold_as_their_mean_and_called_on_each_by_its_own_size(signal):
    results = run(method="scenario-energy", symmetry="none", duration="30min", tables=constant(signal))
    up_kw, down_kw, last = (
        results.metrics["f.offer_up_kw"],
        results.metrics["f.offer_down_kw"],
        results.timeseries.iloc[-1],
    )
    assert max(up_kw, down_kw) > 1.2 * min(up_kw, down_kw) > 0
    assert last["f.reserve_kw"] == pytest.approx((up_kw + down_kw) / 2)
    for column in ("f.target_kw", "f.power_kw"):
        assert last["f.baseline_kw"] - last[column] == pytest.approx(up_kw if signal > 0 else -down_kw, rel=1e-3)


def test_a_daily_product_is_constant_and_an_hourly_one_sells_more():
    daily, hourly = (run(count=2, duration="12h", step="1h", method="robust", block=b) for b in ("1d", "1h"))
    assert np.ptp(daily.timeseries["f.reserve_kw"]) < 1e-4 < np.ptp(hourly.timeseries["f.reserve_kw"])
    assert hourly.metrics["f.offer_up_kw"] > daily.metrics["f.offer_up_kw"] > 0


def test_a_fixed_reserve_is_shared_among_the_groups():
    results = run(count=4, group_size=2, duration="30min", tables={"fleets.f.reserve_kw": 150} | constant(-1))
    last = results.timeseries.iloc[-1]
    assert last["f.reserve_kw"] == 150
    assert last["f.power_kw"] - last["f.baseline_kw"] == pytest.approx(150, rel=1e-3)


def test_plans_keep_the_compressor_above_its_minimum_load_and_to_its_shortest_times():
    office = room(2e5) | ALWAYS | {"lowest_share": 0.8, "lockout_on_s": 3 * 3600, "lockout_off_s": 2 * 3600}
    series = run(office, duration="12h", step="1h", price_ratio=0.0, smoothing="0s").timeseries
    planned_kw = series["f.baseline_kw"].to_numpy()
    assert np.all((planned_kw == 0) | (planned_kw > 0.8 * 135 - 1e-3))
    changes = np.flatnonzero(np.diff(planned_kw > 0)) + 1
    assert len(changes) >= 2
    assert np.all(np.diff(changes) >= np.where(planned_kw[changes[:-1]] > 0, 3, 2))
    assert series["f.power_kw"].to_numpy() == pytest.approx(planned_kw, abs=0.12 * 135)  # the ramps and their delay


def test_a_minimum_load_leaves_half_of_the_rest_as_reserve():
    results = run({"types": ["heavy-slab"], "lowest_share": 0.3, "comfort_c": [15, 30]}, price_ratio=3)
    assert results.metrics["f.reserve_kw"] == pytest.approx(135 * (1 - 0.3) / 2)


def test_energy_limits_come_from_the_history_and_not_from_the_run(tmp_path):
    minutes = np.concatenate([np.zeros(200), np.full(60, 0.9), np.zeros(200), np.full(240, -0.2), np.zeros(20)])
    tables = {"inputs.regulation_history": record(tmp_path / "h.csv", "signal [pu]", minutes, "1min")} | constant(1)
    tables |= {"fleets.f.office.working_days": 0}  # the shortest horizon
    metrics = run(tables=tables).metrics
    assert (metrics["f.up_limit"], metrics["f.down_limit"]) == pytest.approx((0.45, 0.2))
    metrics = run(tables=tables, up_limit=0.6, remove_bias=True).metrics
    assert metrics["f.up_limit"] == 0.6
    assert metrics["f.down_limit"] != pytest.approx(0.2, abs=0.01)
    assert "12 hours of inputs.regulation_history" in " ".join(run(tables=tables, method="scenario").log.text)


def test_weather_beyond_the_plant_cuts_the_bid_is_reported_and_ends_nothing(tmp_path):
    weather = record(tmp_path / "w.csv", "temperature [°C]", np.full(120, -45.0), "1h")
    results = run(count=2, duration="18h", step="1h", tables={"inputs.weather": weather})
    assert results.summary["complete"]
    assert results.metrics["f.offer_up_kw"] == 0
    assert results.metrics["f.infeasible_schedule_count"] == 2
    assert results.metrics["f.breach_percent"] > 0
    assert results.timeseries["f.power_kw"].iloc[:17].to_numpy() == pytest.approx(270)
    assert "0 kW for 2024-01-15" in " ".join(results.log.text)


def test_a_bid_is_priced_at_its_cost_and_if_it_loses_nothing_is_held():
    def at(eur_mw_h):
        auction = {"minimum_mw": 0, "cheapest_eur_mw_h": eur_mw_h, "dearest_eur_mw_h": eur_mw_h}
        tables = {"markets": {"preset": "continental", "afrr": auction}, "time.start": "2024-01-15T01:30:00Z"}
        return run(room(1800) | ALWAYS, duration="1h", step="5min", method="robust", price_ratio=3, tables=tables)

    lost, won = at(10), at(1000)
    (bid, *_) = won.trades[(won.trades.fleet == "f") & (won.trades.market == "afrr")].itertuples()
    tariff = won.scenario["tariff"]  # each kW of reserve takes one of heating
    assert bid.price_eur == pytest.approx(tariff["flat_eur_mwh"] + tariff["network_eur_mwh"] + 5, rel=0.03)
    assert won.metrics["aggregator_afrr_capacity_eur"] > 0
    assert "f.reserve_kw" not in lost.metrics
    assert lost.timeseries["f.baseline_kw"].iloc[-1] == pytest.approx(KW_PER_K * (21.1 - 7), rel=0.02)


def test_the_baseline_ramps_to_a_new_plan_and_the_heat_pump_keeps_to_it():
    ramped, stepped = (run(duration="10min", step="1min", smoothing=s).timeseries for s in ("8min", "0s"))
    steps_kw = np.diff(ramped["f.baseline_kw"])
    assert steps_kw[:7] == pytest.approx(steps_kw[0])
    assert abs(steps_kw[0]) > 0.5 > 100 * abs(steps_kw[8])
    errors_kw = [abs(one["f.power_kw"] - one["f.baseline_kw"]).max() for one in (ramped, stepped)]
    assert errors_kw[0] < errors_kw[1] / 5


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_between_two_plans_each_heat_pump_has_room_for_its_share_and_keeps_its_ramp_limits(seed):
    draw, office = np.random.default_rng(seed), OfficeParameters(lowest_share=(0.15, 0.3))
    lowest, runs, handover = (
        draw.uniform(0.15, 0.3, 8),
        draw.random((2, 1, 8)) < 0.6,
        Handover.of(office, 480_000, HOUR_MS),
    )
    low, load, high = np.sort(draw.uniform(lowest, 1, (3, 2, 8)), axis=0)
    old, new = runs * np.stack([load, load - low, high - load], axis=1)
    levels = [old] + [handover.level(old, new, lowest, ms, 10_000) for ms in range(0, 760_000, 10_000)]
    load, up, down = np.stack(levels, axis=1)
    assert np.all((load - up >= lowest - 1e-9) | (up + down == 0))
    assert np.all(load + down <= 1)
    for order in (load - up, load + down):
        assert -0.02 - 1e-9 <= np.diff(order, axis=0).min() <= np.diff(order, axis=0).max() <= 0.025 + 1e-9
    assert np.ptp((up - old[1]) * (new[1] - old[1]).sum() - np.outer((up - old[1]).sum(axis=1), new[1] - old[1])) < 1e-9
    assert levels[-1] == pytest.approx(new)


@pytest.mark.parametrize("setpoint_c", [7, 23], ids=["starts", "stops"])
def test_a_compressor_that_starts_or_stops_keeps_to_its_baseline(setpoint_c):
    band = {"comfort_c": [21, 24] if setpoint_c == 7 else [0, 30], "setback_c": [0, 30], "setpoint_c": setpoint_c}
    series = run(room(1800) | ALWAYS | band | {"lowest_share": 0.3}, step="1min", price_ratio=0.0).timeseries
    assert np.ptp(series["f.baseline_kw"]) > 0.5 * 135
    assert series["f.power_kw"].to_numpy() == pytest.approx(series["f.baseline_kw"].to_numpy(), abs=0.04 * 135)


def test_the_pi_loop_removes_the_lag_behind_a_ramp():
    def error_kw(tracking):
        tables = {
            "signal": {"kind": "regulation", "points": [[0, 0], [480, 0], [720, -0.5]]},
            "fleets.f.reserve_kw": 40,
        }
        office = {"power_delay_s": 3, "power_lag_s": 3}
        last = run(office, duration="12min", step="2s", tracking=tracking, tables=tables).timeseries.iloc[-1]
        return last["f.target_kw"] - last["f.power_kw"]

    assert error_kw(False) == pytest.approx(6 * 40 * 0.5 / 240, rel=0.01)
    assert abs(error_kw(True)) < 0.01


@pytest.mark.parametrize(("keys", "period"), [({"shortest_period": "30min"}, "10min"), ({"remove_bias": True}, None)])
def test_filters_keep_quick_swings_or_the_bias_from_the_buildings(keys, period):
    tables = {"regulation": {"period": period}} if period else constant(0.5)
    late = run({"working_days": 0}, duration="5h", step="1min", tables=tables, **keys).timeseries.iloc[-40:]
    asked_kw, given_kw = (abs(late[column] - late["f.baseline_kw"]).max() for column in ("f.target_kw", "f.power_kw"))
    assert given_kw < 0.1 * asked_kw


def test_a_day_of_25_hours_in_a_zone_off_the_full_hour_is_scheduled():
    tables = {"time.timezone": "Australia/Adelaide", "time.start": "2024-04-06T11:30:00Z", "markets.period": "30min"}
    results = run(
        room(1800) | ALWAYS, duration="8h", step="30min", every="15min", tables=tables | {"fleets.f.reserve_kw": 5}
    )
    assert results.timeseries["f.reserve_kw"].to_numpy() == pytest.approx(5)
    assert results.metrics["f.breach_percent"] == 0


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"symmetry": "pool"}, "needs symmetry"),
        ({"window": "5h"}, "divide a day"),
        ({"every": "5min"}, "smoothing"),
        ({"margin_k": 1.5}, "leaves nothing"),
    ],
)
def test_terms_that_do_not_fit_are_refused(keys, complaint):
    with pytest.raises(gridflock.InputError, match=complaint):
        run(**keys)
