"""Fridges and freezers with their doors, and the options of `stochastic-droop`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridflock
from gridflock.agents.devices import doors
from gridflock.agents.strategies import droop_model as model
from gridflock.engine.state import dump_state, load_state
from gridflock.engine.streams import Stream
from gridflock.experiments.studies._frequency import START, own_record, wandering_hz, written
from gridflock.experiments.study import Study

COOLING_K_S = 5e-5 * 1.6 * 80 * np.log(2 / 1.6) / 0.4  # the mean of alpha COP P_n / G over the default ranges
DOORS = {"door_openings_per_day": 40}


def fleet(count, device="fridge", own=None, product="fcr", **options):
    table = {"device": device, device: own or {}, "strategy": "stochastic-droop", "stochastic-droop": options}
    return {"households": {"count": count, "base_load_kw": 0}, "fleets": {"f": table | {"product": product}}}


@pytest.fixture
def replay(tmp_path):
    """The tables that replay a deviation, which is given by the step."""
    study = Study("test", 1, True, tmp_path, {})
    return lambda deviation_hz, step="1s": written(study, "f", np.asarray(deviation_hz, float), step).tables(step)


def run(tables):
    return gridflock.run(tables, workers=0)


def relief(results):
    """What the fleet draws less than its baseline, over its reserve."""
    series = results.timeseries
    return ((series["f.baseline_kw"] - series["f.power_kw"]) / series["f.reserve_kw"]).to_numpy()


def test_the_meter_and_the_devices_agree_on_the_surges_whether_or_not_they_are_looked_at(replay, devices_of):
    tables = replay(wandering_hz(Stream(1), 200, deviation_hz=0.1)) | fleet(500, own={"lockout_on_s": 5.0})
    with gridflock.Simulation(tables, workers=0) as simulation:
        (fridges,) = devices_of(simulation, "f")
        for step in range(200):
            row = simulation.step()
            if step % 7 < 2:
                assert row["f.power_kw"] == pytest.approx(
                    np.rint(fridges.power_w * np.float64(1000)).sum() / 1e6, 1e-12
                )
                assert np.array_equal(fridges.power_w > 0, fridges.on)
        assert (fridges.power_w > fridges.rating_w).any()
        assert simulation.finish(report=False).digest == run(tables).digest


@pytest.mark.parametrize("step", ["2s", "10s"])
def test_doors_are_open_as_long_as_their_profile_says_and_their_heat_is_in_the_balance(step, devices_of):
    time = {"start": "2024-01-17T09:00:00Z", "timezone": "Asia/Tokyo", "duration": "30min", "step": step}
    with gridflock.Simulation({"time": time} | fleet(3000, own=DOORS), workers=0) as simulation:
        (fridges,) = devices_of(simulation, "f")
        now, shut, opened, gained_j = (
            fridges.cohort.clock.moment(0, fridges.cohort.step_ms),
            fridges.rows["leak"].copy(),
            [],
            0,
        )
        first_j = fridges.heat_balance(now).stored_j
        while not simulation.done:
            simulation.step()
            opened.append(np.mean(fridges.rows["leak"] > 24 * shut))
            gained_j += (balance := fridges.heat_balance(now)).gain_w * now.step_s
    expected = 40 * 20 / 86_400 * doors.BY_MINUTE[18 * 60 :][:30].mean()
    assert doors.BY_MINUTE.mean() == pytest.approx(1)
    assert np.mean(opened) == pytest.approx(expected, rel=0.06)
    opening_j = 24 * 1.8 * 17 * 20
    assert np.abs(balance.stored_j - first_j - gained_j).max() < 0.1 * opening_j


def test_the_baseline_follows_the_doors():
    time = {"start": "2024-01-17T03:00:00Z", "duration": "5h", "step": "1min"}
    series = run({"time": time, "frequency": {"model": "none"}} | fleet(10_000, own=DOORS)).timeseries
    power, baseline = (series[f"f.{name}_kw"].to_numpy().reshape(5, -1).mean(axis=1) for name in ("power", "baseline"))
    assert baseline[-1] > 1.25 * baseline[0]
    assert power == pytest.approx(baseline, rel=0.02)


def test_a_freezer_uses_what_its_leak_and_its_cop_say():
    results = run({"time": {"duration": "2h", "step": "1min"}, "fleets": {"f": {"device": "freezer"}}})
    assert results.timeseries["f.power_kw"].mean() == pytest.approx(0.75 * (22 + 19) / 1.05, rel=0.04)
    assert results.comfort.temperature_c.mean() == pytest.approx(-19, abs=0.1)


@pytest.mark.parametrize("device", ["fridge", "freezer"])
@pytest.mark.parametrize(
    ("product", "deviations_hz", "asked"),
    [("fcr", [-0.1, 0.3], [0.5, -1]), ("fcr-n", [-0.04, -0.075], [0, 0.5]), ("fcr-d", [0.3, -0.4], [0, 0.75])],
)
def test_a_fleet_follows_its_products_line(replay, device, product, deviations_hz, asked):
    results = run(replay(np.repeat(deviations_hz, 60), "2s") | fleet(20_000, device, product=product))
    assert relief(results).reshape(2, -1).mean(axis=1) == pytest.approx(asked, abs=0.07)


@pytest.mark.parametrize("deviation_hz", [-0.2, 0.2])
def test_a_reserve_is_cut_to_one_that_is_held_for_the_products_endurance(replay, deviation_hz):
    results = run(replay([deviation_hz] * 465, "2s") | fleet(30_000, reserve_share=0.5))
    assert "cannot hold its reserve" in results.summary["warnings"][0]
    assert 0.19 < results.metrics["f.reserve_kw"] / (30_000 * 0.08) < 0.241 - 60 / 3105
    assert np.abs(relief(results) + np.sign(deviation_hz)).max() < 0.15
    assert results.metrics["f.breach_percent"] == 0


def test_a_long_endurance_cuts_the_reserve_to_what_keeps_the_food_cold():
    tables = {"time": {"duration": "2s"}, "products": {"fcr": {"endurance": "2h"}}} | fleet(5000)
    assert run(tables).metrics["f.reserve_kw"] == pytest.approx(5000 * 0.08 * 1.5 / (COOLING_K_S * 7230), rel=0.01)


def test_a_fleet_that_is_mostly_on_can_hold_more_if_it_is_never_asked_to_start():
    def share(product):
        tables = fleet(1000, own={"conductance_w_k": 4.2, "rating_w": 80}, product=product, reserve_share=1.0)
        return run({"time": {"duration": "2s"}} | tables).metrics["f.reserve_kw"] / 80

    duty = 4.2 * 17 / (1.6 * 80)
    assert share("fcr") < 1 - duty < share("fcr-d") < duty


def test_without_moving_the_limits_the_answer_dies_away(replay):
    tables = replay([-0.1] * 300, "2s")
    last = {name: relief(run(tables | fleet(30_000, controller=name)))[-1] for name in ("simple-1", "simple-2")}
    assert last == pytest.approx({"simple-1": 0.5, "simple-2": 0}, abs=0.12)


def test_only_the_full_controller_allows_for_the_surge(replay):
    tables = replay([0.2, 0.2, 0.2, 0.19])
    first = {name: -relief(run(tables | fleet(60_000, controller=name)))[0] for name in ("full", "simple-1")}
    free = 1 - 189 / 3105 / 0.759  # the simple one also draws among the locked
    assert first == pytest.approx({"full": 1, "simple-1": 1.25 * free}, abs=0.05)


@pytest.mark.parametrize("lockouts", [{"lockout_off_s": 10.0}, {"lockout_on_s": 5.0}])
def test_the_limits_do_not_drift_when_the_lockouts_are_out_of_proportion(replay, lockouts):
    swing_hz = 0.02 * np.sin(np.arange(1800) * 2 * np.pi / 30)
    temperature_c = run(replay(swing_hz, "2s") | fleet(3000, own=lockouts)).comfort.temperature_c
    assert temperature_c.iloc[-1] == pytest.approx(5, abs=0.1)


def test_the_meters_own_deadband_hides_a_small_deviation_and_leaves_a_larger_one_whole(replay):
    results = run(replay(np.repeat([-0.09, -0.11], 20)) | fleet(30_000, deadband_hz=0.1))
    assert relief(results).reshape(2, -1).mean(axis=1) == pytest.approx([0, 0.55], abs=0.06)


def test_a_coarse_thermostat_keeps_the_mean_shift_and_spreads_it_up_to_the_cap(replay, devices_of):
    def offsets_k(**options):
        with gridflock.Simulation(replay([-0.15] * 600, "2s") | fleet(5000, **options), workers=0) as simulation:
            simulation.run_until("20min")
            return devices_of(simulation, "f")[0].moved_k(np.arange(5000))

    smooth, coarse, capped = (
        offsets_k(),
        offsets_k(resolution_k=0.1),
        offsets_k(resolution_k=0.1, largest_offset_k=0.25),
    )
    assert smooth.mean() == pytest.approx(0.15 * 0.75 * COOLING_K_S * 1200, rel=0.15)
    assert coarse == pytest.approx(np.round(coarse, 1), abs=1e-5)
    assert coarse.mean() == pytest.approx(smooth.mean(), abs=0.01)
    assert coarse.var() == pytest.approx(0.1 * smooth.mean(), rel=0.1)  # equation 5.54
    assert capped.max() - smooth.mean() < 0.26 < coarse.max() - smooth.mean()


def test_modes_keep_a_swing_from_locking_the_fleet_and_leave_a_calm_frequency_alone(replay):
    swing_hz = np.append(np.tile([0.1, 0.1, -0.1, -0.1], 10), [-0.2] * 20)
    plain, alert = (run(replay(swing_hz) | fleet(20_000, modes=modes)) for modes in (False, True))
    assert relief(plain)[-5] < 0.5
    assert relief(alert)[-5] == pytest.approx(1, abs=0.15)
    assert alert.metrics["f.alert_count"] == 20_000 <= alert.metrics["f.emergency_count"]
    assert np.abs(np.diff(relief(alert)[20:40])).max() < 0.2  # it follows the mean of 10 s
    calm = replay(0.01 * np.sin(np.arange(60) / 20))
    assert run(calm | fleet(2000, modes=True)).digest == run(calm | fleet(2000)).digest


def test_in_closed_loop_modes_let_the_fleet_deliver_through_the_swing_of_the_areas():
    tables = {"time": {"duration": "1min"}, "events": [{"at": "0s", "kind": "generation-loss", "mw": 600}]}
    plain, alert = (run(tables | fleet(30_000, modes=modes)).metrics["f.shortfall_percent"] for modes in (False, True))
    assert alert < plain / 3


@given(st.floats(1e-6, 1e-3), st.floats(0.05, 5))
def test_the_lowest_gain_just_keeps_to_the_tolerance(pull_k_s, tolerance_k):
    gain_per_s = model.lowest_gain_per_s(pull_k_s, tolerance_k)
    peak_k, residue_k = model.excursions_k(gain_per_s, pull_k_s)
    reached = max(peak_k, 5 * residue_k) / tolerance_k
    assert gain_per_s == model.HIGHEST_GAIN_PER_S or reached < 1.00001
    assert gain_per_s == 0 or reached > 0.99999


def test_the_gain_is_the_fleets_own_leak_unless_the_tolerance_needs_more():
    def tuned(device, **options):
        results = run({"time": {"duration": "2s"}} | fleet(3000, device, **options))
        return results.metrics["f.correction_per_s"], results.summary["warnings"]

    assert tuned("fridge", tolerance_k=2.0) == (pytest.approx(5e-5, rel=0.01), [])
    assert tuned("freezer") == (pytest.approx(2.5e-5, rel=0.01), [])
    gain_per_s, (warning,) = tuned("freezer", tolerance_k=1.0)
    assert gain_per_s > 4.8e-5
    assert "tolerance_k" in warning


def test_a_bias_of_the_meters_moves_the_power_and_each_thermostat_by_its_own(replay, devices_of):
    tables = replay(np.repeat([0.0, 1e-3], 150), "2s") | fleet(20_000) | {"meters": {"bias_hz": [-0.1, 0.0]}}
    with gridflock.Simulation(tables, workers=0) as simulation:
        simulation.run_until("10min")
        moved_k = devices_of(simulation, "f")[0].moved_k(np.arange(20_000))
        assert relief(simulation.finish(report=False)).mean() == pytest.approx(0.25, abs=0.05)
    bias_hz = -0.1 + 0.1 * Stream(1).of("meters").of("bias").uniform(np.arange(20_000))
    assert np.polyfit(bias_hz, moved_k, 1)[0] == pytest.approx(-0.15 / 0.2 * COOLING_K_S * 600, rel=0.25)


def test_noise_of_the_meters_costs_switchings_but_hardly_moves_the_power(replay):
    tables = replay(np.repeat([0.0, 1e-4], 150)) | fleet(10_000)
    exact, noisy = run(tables), run(tables | {"meters": {"noise_hz": 0.002}})
    extra = noisy.metrics["f.switchings_per_device_day"] - exact.metrics["f.switchings_per_device_day"]
    assert extra == pytest.approx(86_400 * 0.15 / 0.2 * 0.002 * 2 / np.sqrt(np.pi), rel=0.25)
    assert abs(relief(noisy).mean()) < 0.05


def test_a_saved_state_goes_on_as_the_original_does_with_every_option(replay):
    tables = replay(wandering_hz(Stream(2), 120, deviation_hz=0.1, time_s=10)) | {"meters": {"noise_hz": 0.005}}
    tables |= fleet(300, own=DOORS, modes=True, resolution_k=0.01, largest_offset_k=0.02, meter_groups=7)
    with gridflock.Simulation(tables, workers=0) as original, gridflock.Simulation(tables, workers=0) as twin:
        original.run_until("1min")
        saved, fresh = (one._driver.conductor.handles[0].host.by_address for one in (original, twin))
        for address, agent in saved.items():
            load_state(dump_state(agent), fresh[address])
        twin._driver.tick = original._driver.tick
        assert [twin.step() for _ in range(60)] == [original.step() for _ in range(60)]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"correction_per_s": 1e-4, "tolerance_k": 1.0}, "both set the gain"),
        ({"controller": "simple-1", "modes": True}, 'need controller = "full"'),
        ({"largest_offset_k": 1.0}, "needs a resolution_k"),
        ({"emergency_below": 0.1}, "above alert_below"),
        ({"own": {"door_openings_per_day": 200}}, "cannot make up for its door"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, complaint):
    with pytest.raises(gridflock.InputError, match=complaint):
        gridflock.Scenario.load(fleet(10, **options))


def test_the_made_up_frequency_has_its_spread_and_its_memory():
    deviation_hz = wandering_hz(Stream(1), 200_000, step_s=10)
    assert deviation_hz.std() == pytest.approx(0.018, rel=0.03)
    assert np.corrcoef(deviation_hz[20:], deviation_hz[:-20])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)


def test_a_study_takes_the_stretch_of_a_record_that_it_asks_for(tmp_path):
    deviation_hz = np.round(0.01 * np.sin(np.arange(1230) / 50), 4)
    deviation_hz[700] = -0.5
    table = Study("test", 1, True, tmp_path, {}).record("mine", "frequency_hz", 50 + deviation_hz, START, "1s")

    def stretch(*lengths, start="0s", **options):
        study = Study("test", 1, True, tmp_path, {"frequency": table | {"start": start}})
        return own_record(study, *lengths, **options).deviation_hz

    assert stretch("5h") == pytest.approx(deviation_hz[:1200], abs=1e-9)
    assert stretch("5min", start="100s") == pytest.approx(deviation_hz[100:400], abs=1e-9)
    assert stretch("5min", before_lowest="1min") == pytest.approx(deviation_hz[640:940], abs=1e-9)
    with pytest.raises(gridflock.InputError, match=r"inputs\.frequency.*covers"):
        stretch("5h", "1h")
