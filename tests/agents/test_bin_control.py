"""The bin model, its plans, and the strategies that use them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridflock
from gridflock.agents.strategies.tracking import bin_plans, census
from gridflock.agents.strategies.tracking.bin_control import name_devices, nearest_first
from gridflock.agents.strategies.tracking.bin_plans import Aim, Planner, input_weights
from gridflock.agents.strategies.tracking.bins import Bins, Motion, model_of, stationary
from gridflock.agents.strategies.tracking.ranking import expected_power_w, following, movable, will_run
from gridflock.engine.errors import InputError
from gridflock.engine.messages import Columns

# Koch's air conditioner: 12 K from the outside, 28 K of cooling, a band of 0.5 K and a time constant of 20 h.
LEAK = 1 / 72_000
COOLER = Motion(-24 * LEAK, 32 * LEAK, LEAK)
HOUSE = Motion(-4e-3, 3e-3, 1e-3, 120, 60, 1e-4, 1e-4, 1e-4)
NO_LOCKOUT = {"lockout_on_s": 0.0, "lockout_off_s": 0.0}


def scenario(strategy="bin-mpc", options=(), device="air-conditioner", values=(), reserve_kw=600.0, **tables):
    fleet = {"device": device, device: dict(values), "strategy": strategy, strategy: dict(options)}
    return {
        "time": {"duration": "10min", "step": "10s"},
        "households": {"count": 400, "base_load_kw": 0},
        "fleets": {"f": fleet | {"reserve_kw": reserve_kw}},
        "frequency": {"model": "none"},
        "regulation": {"period": "10min"},
    } | tables


def errors_kw(tables):
    results = gridflock.run(tables, workers=0)
    return (results.timeseries["f.power_kw"] - results.timeseries["f.target_kw"]).to_numpy()[1:], results.metrics


def last_moment(simulation):
    clock = simulation._driver.clock
    return clock.moment(clock.start_ms + (simulation._driver.tick - 1) * clock.step_ms, clock.step_ms)


def random_shares(bins, seed):
    shares = np.random.default_rng(seed).random(bins.shape) ** 4
    return shares / shares.sum()


def test_an_air_conditioner_cycles_as_its_equation_says():
    values = NO_LOCKOUT | {"capacity_kwh_k": 10}
    tables = scenario("thermostat", values=values, output={"sample": [0]}, time={"duration": "3h", "step": "10s"})
    results = gridflock.run(tables, workers=0)
    running = results.devices.power_w.to_numpy() > 0
    changes = np.flatnonzero(np.diff(running))[:3]
    minutes = dict(zip(running[changes[1:]].tolist(), np.diff(changes) / 6, strict=True))
    assert minutes == {True: pytest.approx(37.5, abs=0.45), False: pytest.approx(50.01, abs=0.45)}
    assert results.timeseries["f.baseline_kw"].iloc[0] == pytest.approx(400 * 6.0)
    assert results.timeseries["f.power_kw"].mean() == pytest.approx(400 * 6.0, rel=0.01)
    assert results.comfort.capacity_kwh.iloc[0] == pytest.approx(400 * 10 * 0.5, rel=1e-4)


def test_an_air_conditioner_in_winter_rests_and_breaches_nothing():
    results = gridflock.run(scenario("thermostat", values={"outdoor_c": "weather"}), workers=0)
    assert results.comfort.temperature_c.max() < 15
    assert results.metrics["f.energy_kwh"] == results.metrics["f.breach_percent"] == 0


@settings(max_examples=30)
@given(st.integers(2, 8), st.integers(1, 3), st.integers(0, 5), st.sampled_from([4, 60, 900]))
def test_the_model_loses_no_device(charge, mass, lock_steps, step_s):
    model = model_of(HOUSE, Bins(charge, mass, lock_steps), step_s)
    assert model.drift.toarray().min() > -1e-12
    assert model.drift.sum(axis=0) == pytest.approx(1)
    assert model.switch.sum(axis=0) == pytest.approx(0)


def test_the_model_rings_with_the_period_of_a_cycle_and_more_bins_damp_less():
    decay_h = []
    for count in (20, 30, 40):
        model = model_of(COOLER, Bins(count), 10)
        rates = np.log(np.linalg.eigvals(model.drift.toarray()).astype(complex)) / 10
        slowest = max(rates[rates.imag > 0], key=np.real)
        assert 2 * np.pi / slowest.imag / 60 == pytest.approx(87.5, rel=0.01)
        assert stationary(model)[count:].sum() == pytest.approx(12 / 28, abs=1e-3)
        decay_h.append(-1 / slowest.real / 3600)
    # N equal stages of a cycle T, each left with the chance p in a step, damp in N T / (2 pi^2 (1 - p)).
    assert decay_h == pytest.approx([n * 87.5 / 60 / (2 * np.pi**2 * (1 - n / 525)) for n in (40, 60, 80)], rel=0.04)


def test_every_distribution_can_be_reached():
    model = model_of(COOLER, Bins(5), 60)
    drift, switch = model.drift.toarray(), model.switch.toarray()
    assert np.linalg.matrix_rank(np.hstack([np.linalg.matrix_power(drift, k) @ switch for k in range(10)])) == 9


def test_a_switched_share_is_free_again_when_its_lockout_ends():
    model = model_of(Motion(lockout_off_s=120, lockout_on_s=60), Bins(3, 1, 30), 4)
    for place, steps in ((1, 15), (4, 30)):
        shares = model.free.T @ np.eye(6)[place] + model.switch @ np.eye(6)[place]
        free = [(model.free @ (shares := model.drift @ shares))[(place + 3) % 6] for _ in range(steps)]
        assert free == pytest.approx([0] * (steps - 1) + [1])


def test_warm_air_warms_the_mass():
    bins = Bins(4, 4)
    drift = model_of(Motion(to_mass_per_s=1e-3, mass_leak_per_s=1e-3), bins, 1).drift.toarray()
    # Air in its top bin is 3/8 of a band above the edge between the mass's middle bins, each 1/4 wide.
    assert drift[2 * 4 + 3, 1 * 4 + 3] == pytest.approx(1e-3 * 3 / 8 * 4, rel=0.01)
    assert drift[0 * 4 + 3, 1 * 4 + 3] == 0


@pytest.mark.parametrize("cost", ["constant", "preference"])
def test_a_change_is_shared_in_inverse_proportion_to_the_weights(cost):
    bins = Bins(8)
    plan = Planner(COOLER, bins, 10, Aim(cost, 1)).centralised(np.full(bins.shape, 1 / 16), 0.02)[0]
    weights = input_weights(cost, bins)[:8]
    assert plan == pytest.approx(np.append(0.02 / weights / np.sum(1 / weights), np.zeros(8)), abs=2e-6)
    assert list(weights) == ([1] * 8 if cost == "constant" else [1, 2, 3, 4, 1000, 1000, 1000, 1000])


def test_the_state_cost_restores_the_uncontrolled_distribution():
    planner = Planner(COOLER, bins := Bins(4), 10, Aim("state", 1))
    undone = np.array([0.02, 0, 0, 0, 0, 0, 0, 0.02])
    shares = stationary(planner.model) - planner.model.switch @ undone
    plan = planner.centralised(shares.reshape(bins.shape), 0)[0]
    assert plan[:4] - plan[4:] == pytest.approx(undone[:4] - undone[4:], abs=1e-4)


@settings(max_examples=30)
@given(
    st.sampled_from(["constant", "preference", "state", "edges"]),
    st.sampled_from([Bins(5, 1, 30), Bins(4, 3, 1), Bins(10)]),
    st.floats(-1, 1),
    st.integers(0, 1000),
)
def test_a_plan_takes_only_what_is_free_and_comes_as_near_as_it_can(cost, bins, change, seed):
    planner, shares = Planner(HOUSE, bins, 4, Aim(cost, 3)), random_shares(bins, seed)
    if bins.mass > 1:
        shares[..., : bins.charge] = 0
    plan, model, state = planner.centralised(shares, change), planner.model, shares.ravel()
    for moves in plan:
        assert np.all((moves > -1e-5) & (moves < model.free @ state + 1e-5))
        state = model.drift @ (state + model.switch @ moves)
    if abs(change) < 0.5 * shares[int(change < 0), 0].sum():
        assert plan[0, : bins.cells].sum() - plan[0, bins.cells :].sum() == pytest.approx(change, abs=1e-3)


def test_iterating_never_raises_the_cost_and_nears_the_optimum():
    planner, shares = Planner(HOUSE, bins := Bins(5, 1, 30), 4, Aim("edges", 10)), random_shares(bins, 1)
    shares[:, 0] += 0.05
    costs = [planner.cost(shares, 0.05, planner.iterative(shares, 0.05, rounds)) for rounds in range(9)]
    best = planner.cost(shares, 0.05, planner.centralised(shares, 0.05))
    assert np.all(np.diff([*costs, best]) < 0)
    assert costs[-1] - best < 1e-3 * (costs[0] - best)


def test_the_fallback_switches_those_nearest_to_switching():
    free = np.full((2, 4), 0.125)
    assert nearest_first(free, 0.2, Bins(4)).ravel() == pytest.approx([0.125, 0.075, 0, 0, 0, 0, 0, 0])
    assert nearest_first(free, -0.1, Bins(4)).ravel() == pytest.approx([0, 0, 0, 0, 0, 0, 0, 0.1])


def test_those_free_the_longest_are_named_and_rounding_is_carried_on():
    places, free_at = np.array([0, 0, 0, 1, 1, -1, 2]), np.array([9, 1, 5, 3, 2, 0, 0])
    ids, wishes = name_devices(Columns((np.arange(7), places, np.ones(7), free_at)), np.array([1.4, 0.4, 0, 0]))
    assert sorted(ids[wishes == 1]) == [1, 4]
    assert not (wishes == -1).any()


@pytest.mark.parametrize("device", ["fridge", "water-heater", "variable-speed-heater", "space-heater"])
def test_the_meters_count_what_the_devices_then_do(device, devices_of):
    values = {"lockout_s": 45.0} if device in ("water-heater", "space-heater") else {}
    with gridflock.Simulation(scenario(device=device, values=values, reserve_kw=5.0), workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        sorter, heard = census.Sorter(block, bins := Bins(6, 1, 30), 10_000, 1.0), np.arange(400) % 3 > 0
        for _ in range(20):
            simulation.step()
            now, charge = last_moment(simulation), block.charge()
            free, (expected_w, installed_w, counted_w) = block.free(following(now)), sorter.count(now, heard)
            rating_w, obeys, counted_w = (
                np.rint(block.rating_w) * heard,
                movable(free, charge),
                counted_w.reshape(bins.shape),
            )
            assert np.array_equal(sorter.places >= 0, obeys)
            assert np.abs(sorter.places - 6 * (block.on + charge) + 0.5)[obeys].max() < 0.5001
            assert expected_w == pytest.approx(expected_power_w(block, free, charge)[heard].sum(), abs=100)
            assert counted_w.sum() == installed_w == pytest.approx(rating_w.sum(dtype=float), abs=2)
            assert counted_w[1].sum() == pytest.approx(rating_w[will_run(block.on, free, charge)].sum(), abs=2)
            assert counted_w[:, 0].sum() == pytest.approx(rating_w[obeys].sum(), abs=2)


@pytest.mark.parametrize(("device", "with_mass"), [("air-conditioner", False), ("space-heater", True)])
def test_the_motion_that_meters_report_is_that_of_their_devices(device, with_mass, devices_of):
    tables = scenario("thermostat", device=device, time={"duration": "1min", "step": "1s"})
    with gridflock.Simulation(tables, overrides={"households.count": 1}, workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        simulation.step()
        sums, before = census.motion_sums(block, last_moment(simulation), with_mass), block.charge()[0]
        motion = Motion(*sums[1:] / sums[0])
        simulation.step()
        expected = motion[int(block.on[0])] - motion.leak_per_s * (before - 0.5)
        assert block.charge()[0] - before == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("strategy", "options", "device"),
    [
        ("bin-mpc", {}, "air-conditioner"),
        ("bin-mpc", {"bins": 5, "mass_bins": 4}, "space-heater"),
        ("capacity-keeping", {}, "air-conditioner"),
    ],
)
def test_addressed_commands_meet_the_target_to_within_a_device(strategy, options, device):
    options, reserve_kw = options | {"dispatch": "addressed"}, 600.0 if device == "air-conditioner" else 20.0
    error_kw, metrics = errors_kw(scenario(strategy, options, device, reserve_kw=reserve_kw))
    assert np.abs(error_kw).max() < 14
    assert metrics["f.saturated_percent"] == 0


@pytest.mark.parametrize("options", [{}, {"measured_share": 0.3}, {"bins": 4, "solution": "iterative"}])
def test_a_broadcast_meets_the_target_to_within_its_chance(options):
    error_kw, _ = errors_kw(scenario(options=options, values=NO_LOCKOUT))
    # The sine moves by up to 4.5 units a step, and so many chances scatter by their root.
    assert error_kw.std() < 1.5 * 14 * np.sqrt(4.5)
    assert abs(error_kw.mean()) < 14


def test_a_failed_solve_is_counted_and_the_fleet_still_follows(monkeypatch):
    monkeypatch.setattr(bin_plans, "minimise", lambda *_: None)
    error_kw, metrics = errors_kw(scenario(options={"dispatch": "addressed"}))
    assert metrics["f.failed_solve_count"] == 59
    assert np.abs(error_kw).max() < 14


def test_a_target_out_of_reach_saturates_and_leaves_comfort_alone():
    values, regulation = NO_LOCKOUT | {"capacity_kwh_k": [0.5, 1]}, {"shape": "steps", "period": "40min"}
    _, metrics = errors_kw(scenario(values=values, reserve_kw=2400.0, regulation=regulation))
    assert metrics["f.saturated_percent"] > 50
    assert metrics["f.breach_percent"] == 0
    assert "f.failed_solve_count" not in metrics


@pytest.mark.parametrize("dispatch", ["broadcast", "addressed"])
def test_poor_links_still_beat_no_response(dispatch):
    links = {"meter": {"latency": "2s", "loss": 0.2}}
    tables = scenario(options={"dispatch": dispatch}, links=links, time={"duration": "10min", "step": "2s"})
    assert errors_kw(tables)[0].std() < 600 / np.sqrt(2) / 2


def test_a_sample_that_holds_nobody_leaves_the_thermostats_alone():
    tables = scenario(options={"measured_share": 0.001}, households={"count": 5, "base_load_kw": 0}, reserve_kw=10.0)
    assert errors_kw(tables)[1]["f.saturated_percent"] == 100


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"options": {"mass_bins": 2}}, "one temperature"),
        ({"options": {"bins": 100, "horizon": 6}}, "1,200"),
        ({"strategy": "capacity-keeping", "options": {"dispatch": "addressed", "measured_share": 0.5}}, "every device"),
        ({"values": {"outdoor_c": "hot"}}, 'or "weather"'),
        ({"values": {"outdoor_c": 300}}, "-60 to 60"),
    ],
)
def test_bad_parameters_are_refused_with_their_cause(changes, words):
    with pytest.raises(InputError, match=words):
        gridflock.run(scenario(**changes), workers=0)
