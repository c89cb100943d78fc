import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression
from scipy.stats import binom

import gridflock
from gridflock.agents.devices import hot_water, layers

DEVICE, C = "stratified-water-heater", hot_water.WATER_J_KG_K


def tank(wall_w_m2_k=0.3, flow_l_s=0.0, count=10, ambient_c=19.7, inlet_c=14.4):
    """Vrettos's tank of 190 l."""
    _, base_m2, side_m2 = hot_water.shape_of(np.array([190.0]))
    tanks, ends = layers.divide(np.array([190 * C]), wall_w_m2_k * (2 * base_m2 + side_m2), count)
    tanks[layers.FLOW_W_K] = flow_l_s * C
    return tanks, layers.Design(1, ends, 0.95, ambient_c, inlet_c)


def stepped(start_c, tanks, design, watts=0.0, seconds=10.0, steps=1):
    state_c = np.array(start_c, dtype=float)[:, None]
    for _ in range(steps):
        layers.advance(state_c, tanks, np.array([watts], dtype=np.float32), seconds, design)
    return state_c[:, 0]


def fleet(count, duration, step, start="2024-01-17T00:00:00Z", device=DEVICE, **parameters):
    return {
        "time": {"start": start, "duration": duration, "step": step},
        "households": {"count": count, "base_load_kw": 0},
        "fleets": {"f": {"device": device, device: parameters}},
        "frequency": {"model": "none"},
    }


profiles = st.lists(st.floats(15, 90), min_size=10, max_size=10)


def test_the_loss_rates_are_the_published_ones():
    tanks, design = tank()
    inner = tanks[layers.SIDE_W_K, 0] / tanks[layers.LAYER_J_K, 0]
    assert (inner, inner * design.ends) == pytest.approx((6.3588e-7, 1.2382e-6), rel=2e-3)  # Vrettos, Table 2.3
    assert tanks[layers.CONDUCTION_W_K] / tanks[layers.LAYER_J_K] == pytest.approx(1.434e-7 / 0.119**2, rel=1e-3)


@given(profiles, st.floats(0, 1.5), st.integers(0, 6000))
def test_a_step_conserves_energy_exactly_from_any_profile(start_c, flow_l_s, watts):
    tanks, design = tank(flow_l_s=flow_l_s)
    excess_k = np.array(start_c) - 19.7
    wall_w = tanks[layers.SIDE_W_K, 0] * np.sum(excess_k * [design.ends, *[1] * 8, design.ends])
    gained_j = 10 * (0.95 * watts - wall_w - flow_l_s * C * (start_c[-1] - 14.4))
    assert 19 * C * np.sum(stepped(start_c, tanks, design, watts) - start_c) == pytest.approx(gained_j, abs=1e-6)


@given(profiles, st.integers(0, 6000))
def test_buoyancy_leaves_the_nearest_stable_profile(start_c, watts):
    tanks, design = tank(wall_w_m2_k=0.0)
    tanks[layers.CONDUCTION_W_K] = 0
    heated_c = np.sort(start_c) + (np.arange(10) == 1) * 0.95 * watts * 600 / (19 * C)
    assert stepped(np.sort(start_c), tanks, design, watts, 600) == pytest.approx(isotonic_regression(heated_c).x)


def test_a_draw_moves_the_cold_front_up_as_the_binomial_law_says():
    tanks, design = tank(wall_w_m2_k=0.0, flow_l_s=0.19)  # a tenth of a layer in each step
    tanks[layers.CONDUCTION_W_K] = 0
    expected_c = 14.4 + (60 - 14.4) * binom.cdf(np.arange(10), 21, 0.1)
    assert stepped([60] * 10, tanks, design, steps=21) == pytest.approx(expected_c)


def test_an_idle_tank_cools_with_its_time_constant_and_stays_stable():
    tanks, design = tank()
    end_c = stepped([60] * 10, tanks, design, seconds=600, steps=144)
    rate_per_s = (8 * 6.3588e-7 + 2 * 1.2382e-6) / 10
    assert 60 - end_c.mean() == pytest.approx((60 - 19.7) * -np.expm1(-rate_per_s * 86_400), rel=0.01)
    assert np.all(np.diff(end_c) >= -1e-9)


@given(st.lists(st.floats(15, 90), min_size=4, max_size=4), st.floats(0, 50))
def test_a_flood_of_warm_water_neither_overshoots_nor_leaves_an_inversion(start_c, flow_l_s):
    tanks, design = tank(flow_l_s=flow_l_s, count=4, ambient_c=5.0, inlet_c=25.0)
    end_c = stepped(np.sort(start_c), tanks, design, seconds=60)
    assert min(*start_c, 25) - 0.01 <= end_c.min() <= end_c.max() <= max(*start_c, 25) + 1e-9
    assert np.all(np.diff(end_c) >= -1e-9)


def test_the_charge_counts_only_heat_above_the_lower_limit():
    state_c = np.array([[15.0, 40, 50, 55, 60, 60, 60, 60, 60, 65]]).T
    assert layers.stored_share(state_c, np.float32([50]), np.float32([60])) == pytest.approx(0.7)


def test_both_water_heaters_have_the_same_tanks_and_draws(devices_of):
    seen = []
    for device in (DEVICE, "water-heater"):
        with gridflock.Simulation(fleet(200, "1h", "10s", "2024-01-17T08:00:00Z", device), workers=0) as simulation:
            simulation.run_until("30min")
            (block,) = devices_of(simulation, "f")
            seen.append(np.column_stack([block.tanks.rows, block.rating_w, block.low_c]))
    assert np.array_equal(*seen)
    assert np.count_nonzero(seen[0][:, hot_water.DRAW_W_K]) > 50


def test_tanks_use_the_heat_of_their_draws_and_their_forecast_knows_it():
    tables = fleet(1500, "24h", "1min", wall_w_m2_k=0.01, setpoint_c=60, band_k=2, daily_l=100.0)
    series = gridflock.run(tables, workers=0).timeseries
    assert series["f.power_kw"].sum() / 60 == pytest.approx(1500 * 100 * C * (61 - 14.4) / 0.95 / 3.6e6, rel=0.03)
    by_hour = series.groupby(series.time.dt.hour)[["f.power_kw", "f.baseline_kw"]].mean()
    assert (by_hour["f.power_kw"] - by_hour["f.baseline_kw"]).abs().mean() < 0.05 * by_hour["f.power_kw"].mean()


def test_tanks_start_as_if_they_had_run_for_a_day():
    def last_hours_kw(start, duration):
        return gridflock.run(fleet(2000, duration, "1min", start), workers=0).timeseries["f.power_kw"][-120:].mean()

    fresh_kw = last_hours_kw("2024-01-17T08:00:00Z", "2h")
    assert fresh_kw == pytest.approx(last_hours_kw("2024-01-16T08:00:00Z", "26h"), rel=0.05)


def test_a_tank_that_starts_by_its_outlet_waits_for_it_and_still_stops_by_its_sensor(devices_of):
    with gridflock.Simulation(fleet(2, "10min", "10s", daily_l=0.0), workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        block.starts_by_outlet[0], block.on[:], block.power_w[:] = True, False, 0
        block.state_c[:] = np.where(np.arange(10)[:, None] < 5, 15, block.high_c - 1)
        simulation.step()
        assert block.on.tolist() == [False, True]
        block.state_c[:] = block.low_c - 1
        simulation.step()
        assert block.on.all()
        block.state_c[1:] = block.high_c + 0.1
        block.request[:] = 1
        simulation.step()
        assert not block.on.any()
