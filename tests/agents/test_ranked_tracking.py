import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridflock
from gridflock.agents.strategies import willingness_to_switch as auction
from gridflock.agents.strategies.random_blocking import RandomBlocking
from gridflock.agents.strategies.soc_threshold import SocThreshold, threshold_of
from gridflock.agents.strategies.tracking import moving_horizon, ranking, twins
from gridflock.agents.strategies.tracking.limits import Band

TANK = "stratified-water-heater"
UNLOCKED = {"lockout_on_s": 0.0, "lockout_off_s": 0.0}
STEADY = {"room-heater": UNLOCKED | {"noise_k": 0.0}}
VARIANTS = [
    (TANK, "priority-list", {"states": "exact", "limits": "charge"}),
    (TANK, "priority-list", {"states": "estimated"}),
    (TANK, "priority-list", {"rank_by": "outlet", "limits": "outlet"}),
    (TANK, "soc-threshold", {"limits": "charge", "power": "measured", "packet_every": "1min"}),
    ("fridge", "priority-list", {"states": "estimated"}),
    ("room-heater", "soc-threshold", {"states": "estimator", "packet_every": "30s", "horizon_steps": 2}),
]
STRATEGIES = ("priority-list", "random-blocking", "soc-threshold", "willingness-to-switch")


def scenario(device, strategy, options=(), count=200, duration="10min", fleet=(), **tables):
    return {
        "time": {"start": "2024-01-17T08:00:00Z", "duration": duration, "step": "10s"},
        "households": {"count": count, "base_load_kw": 0},
        "fleets": {
            "f": {"device": device, "strategy": strategy, strategy: {"every": "10s", **dict(options)}} | dict(fleet)
        },
        "frequency": {"model": "none"},
        "regulation": {"shape": "sine", "period": "20min", "size": 0.6},
    } | tables


def errors_kw(tables):
    series = gridflock.run(tables, workers=0).timeseries
    return (series["f.power_kw"] - series["f.target_kw"]).to_numpy()[1:]


def moments(simulation):
    clock = simulation._driver.clock
    return (clock.moment(clock.start_ms + tick * clock.step_ms, clock.step_ms) for tick in range(clock.ticks))


lists = st.lists(st.tuples(st.integers(0, 999), st.integers(1, 9)), min_size=1, max_size=12, unique_by=lambda e: e[0])


@given(lists, st.integers(0, 120))
def test_a_list_and_a_threshold_both_switch_the_prefix_nearest_the_need(entries, need):
    position, rating = np.array(entries).T / [[1000], [1]]
    need += 0.25  # no ties
    chosen, sums = ranking.nearest_prefix(position, rating, need), np.cumsum([0, *(kw for _, kw in sorted(entries))])
    assert abs(rating[chosen].sum() - need) == np.abs(sums - need).min()
    assert set(np.flatnonzero(position <= threshold_of(position, rating, need))) == set(chosen)


def test_the_fast_path_ranks_as_the_general_one_and_foresees_the_thermostats(devices_of):
    tables = scenario("air-conditioner", "priority-list", count=500, links={"loss": 0.5})
    with gridflock.Simulation(tables, workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        fast, general, heard = ranking.Ranker(block, "a"), ranking.Ranker(block, "a"), np.arange(500) % 3 > 0
        for now in itertools.islice(moments(simulation), 30):
            simulation.step()
            charge, free = block.charge(), block.free(ranking.following(now))
            ours, theirs = (
                fast.rank(now, heard),
                general.rank_by(ranking.position_by(charge, block.on), charge, free, heard),
            )
            assert (
                ours.expected_w
                == theirs.expected_w
                == 14_000 * np.sum(ranking.will_run(block.on, free, charge) & heard)
            )
            assert np.array_equal(ours.switchable_w, theirs.switchable_w)
            assert np.array_equal(fast.places, general.places)
        assert 0 < np.count_nonzero(~free) < 500


@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        ("priority-list", {"states": "exact"}),
        ("priority-list", {"states": "estimated"}),
        ("soc-threshold", {"packet_every": "10s"}),
        ("soc-threshold", {}),  # without noise a predictor is exact
    ],
)
def test_with_what_it_needs_known_a_strategy_is_within_half_a_device(strategy, options):
    assert np.abs(errors_kw(scenario("room-heater", strategy, options, fleet=STEADY))).max() <= 4.5


def test_a_large_substation_passes_up_bins_and_still_tracks():
    errors = errors_kw(scenario("room-heater", "soc-threshold", count=5000, fleet=STEADY))
    assert np.abs(errors).mean() < 0.01 * 0.3 * 5000 * 3.3  # of the signal's height


@pytest.mark.parametrize("rank_by", ["charge", "sensor", "outlet"])
def test_tanks_stop_in_the_order_of_their_ranking(rank_by, devices_of):
    tables = scenario(TANK, "priority-list", {"states": "exact", "rank_by": rank_by}, regulation={"shape": "steps"})
    with gridflock.Simulation(tables, workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        simulation.step()
        listed = block.on & (block.temperature_c > block.low_c) & (block.temperature_c < block.high_c)
        heat = {"sensor": block.temperature_c - block.low_c, "outlet": block.outlet_c - block.low_c}.get(rank_by)
        heat = block.stored_share() if heat is None else heat
        simulation.step()
        assert heat[listed & ~block.on].min() >= heat[listed & block.on].max()


@pytest.mark.parametrize(("device", "strategy", "options"), VARIANTS)
def test_every_variant_survives_poor_links_and_a_resume(device, strategy, options, copy_state):
    tables = scenario(device, strategy, options, 60, "6min", links={"loss": 0.2}, markets={})
    tables["households"] |= {"block_size": 17, "base_load_kw": 0.4}
    tables["fleets"]["f"]["reserve_kw"] = 0.5
    with gridflock.Simulation(tables, workers=0) as original, gridflock.Simulation(tables, workers=0) as twin:
        original.run_until("3min")
        copy_state(original, twin)
        while not original.done:
            assert original.step() == twin.step()
    late = gridflock.run(tables, overrides={"links.latency": "10s"}, workers=0)
    assert (late.figures.name == "saturated_percent").sum() >= 2


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_target_out_of_reach_saturates_and_the_thermostat_keeps_comfort(strategy):
    fleet = {"reserve_kw": 1e6, "air-conditioner": UNLOCKED}
    tables = scenario("air-conditioner", strategy, count=100, duration="2h", fleet=fleet)
    metrics = gridflock.run(tables | {"regulation": {"shape": "steps", "period": "8h"}}, workers=0).metrics
    assert metrics["f.saturated_percent"] > 40
    assert metrics["f.breach_percent"] == 0


@pytest.mark.parametrize("strategy", STRATEGIES[1:])
def test_with_links_cut_devices_do_what_their_thermostats_do(strategy):
    tables = scenario("fridge", strategy, links={"meter": {"loss": 1.0}})
    runs = (gridflock.run(tables, overrides={"fleets.f.strategy": one}, workers=0) for one in (strategy, "thermostat"))
    assert np.array_equal(*(run.timeseries["f.power_kw"] for run in runs))


@pytest.mark.parametrize(("relative_to", "base_load_kw"), [("installed", 0), ("running", 0), ("running", 5.0)])
def test_one_broadcast_blocks_its_share_of_the_running_devices(relative_to, base_load_kw):
    options, steps = {"relative_to": relative_to}, {"shape": "steps"}
    tables = scenario("room-heater", "random-blocking", options, 20_000, "20s", STEADY, regulation=steps)
    tables["households"]["base_load_kw"] = base_load_kw
    series = gridflock.run(tables, workers=0).timeseries
    (before_kw, after_kw), target_kw = series["f.power_kw"], series["f.target_kw"][1]
    gamma = (before_kw - target_kw) / (20_000 * 7 if relative_to == "installed" else before_kw)
    assert after_kw == pytest.approx((1 - gamma) * before_kw, rel=0.03)


def test_blocks_lapse_when_the_broadcasts_stop(devices_of, monkeypatch):
    with gridflock.Simulation(scenario("fridge", "random-blocking", duration="20min"), workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        simulation.run_until("5min")
        monkeypatch.setattr(RandomBlocking.Central, "command", lambda *_: None)
        simulation.run_until("9min")
        assert block.shift_c.any()
        simulation.run_until("11min")
        assert not block.shift_c.any()


@given(st.floats(0.01, 0.99), st.floats(0.05, 50), st.booleans())
def test_a_bid_is_the_share_of_the_time_left(charge, beyond, on):
    goal, limit = (1 + beyond, 1) if on else (-beyond, 0)
    time, share = auction.dwell(charge, goal, 0.01, on)
    assert goal + (charge - goal) * math.exp(-0.01 * time) == pytest.approx(limit, abs=1e-5)
    assert goal + (1 - limit - goal) * math.exp(-0.01 * time / share) == pytest.approx(limit, abs=1e-5)


def test_prices_cover_the_need_and_the_marginal_device_works_off_the_energy_error():
    bids = np.zeros((3, 2, auction.BINS), dtype=np.int64)
    bids[0, :, [3, 7, 9]], bids[1, :, [3, 7, 9]] = 100, 1
    assert auction.clear(bids, 150, -1.0, False) == ([8, 0], False)
    assert auction.clear(bids, 150, 1.0, False) == ([7, 0], False)
    assert auction.clear(bids, -150, 1.0, False) == ([0, 8], False)
    assert auction.clear(bids, -301, 1.0, False) == ([0, auction.BINS], True)
    bids[2, 1, 5] = 1  # a running device is due, so the floor stops the cheaper one too, and one more must start
    assert auction.clear(bids, 150, -1.0, True) == ([10, 6], False)


@pytest.mark.parametrize(("charge", "shift"), [(-0.5, 0.3), (0.1, 0.1), (0.5, 0), (0.95, -0.15), (2, -0.3)])
def test_bands_shift_only_near_empty_or_full(charge, shift):
    assert auction.shift_for(charge, 0.3) == pytest.approx(shift)


def test_each_household_is_paid_its_own_bids(devices_of):
    options = {"bid_eur_kw": 0.5, "most_shift": 0.0}
    tables = scenario("room-heater", "willingness-to-switch", options, fleet=STEADY, markets={}, tariff={})
    tables["fleets"]["f"]["reserve_kw"], owed_eur = 200, np.zeros(200)
    with gridflock.Simulation(tables, workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        while not simulation.done:
            ran, goal_c, start_c = block.on.copy(), block.rows["goal_c"].astype(float), block.temperature_c
            begin_c, end_c = np.where(ran, [block.low_c, block.high_c], [block.high_c, block.low_c])
            simulation.step()
            with np.errstate(invalid="ignore"):
                share = np.log((goal_c - start_c) / (goal_c - end_c)) / np.log((goal_c - begin_c) / (goal_c - end_c))
            share = np.where(np.isnan(share), (end_c - start_c) / (end_c - begin_c), share)  # too weak to arrive
            owed_eur += (block.on != ran) * 0.5 * block.rating_w / 1000 * np.maximum(share, 0)
        results = simulation.finish(report=False)
    assert np.count_nonzero(owed_eur) > 20
    assert results.bills.rewards_eur.to_numpy() == pytest.approx(owed_eur, abs=0.01)
    assert results.metrics["aggregator_switching_eur"] == pytest.approx(-owed_eur.sum(), rel=1e-3)


@pytest.mark.parametrize(("device", "parameters"), [("fridge", {}), (TANK, {"daily_l": 0.0, "band_k": 0.5})])
def test_the_twins_of_devices_without_randomness_stay_with_them(device, parameters, devices_of):
    tables = scenario(device, "priority-list", duration="1h", fleet={"strategy": "thermostat", device: parameters})
    with gridflock.Simulation(tables, workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        models, first = twins.twins_of(twins.describe(block, in_full=True)), block.charge()
        for now in moments(simulation):
            simulation.step()
            models.decide(Band(), now.step_s)
            models.run(now)
        assert np.mean(np.abs(models.readings()[0] - block.charge()) < 1e-3) > 0.97  # the rest switch a step apart
        assert np.abs(block.charge() - first).mean() > 0.1


def test_a_late_packet_is_run_forward_through_the_broadcasts_since():
    def power_kw(packet_every):
        tables = scenario("room-heater", "soc-threshold", {"packet_every": packet_every}, fleet=STEADY)
        with pytest.MonkeyPatch.context() as patch:  # the packets alone are late, by three steps
            queue, report = [None] * 3, SocThreshold.Substation.report

            def late(self, now, load_kw, feedback):
                queue.append(feedback)
                return report(self, now, load_kw, queue.pop(0))

            patch.setattr(SocThreshold.Substation, "report", late)
            return gridflock.run(tables, workers=0).timeseries["f.power_kw"].to_numpy()

    assert power_kw("1min") == pytest.approx(power_kw("1h"))


def test_the_estimator_finds_which_device_started_unforeseen():
    steps, rating_w = 4, np.array([5000.0, 7000, 9000])
    charge = np.array([0.045, 0.045, 0.5]) - 0.01 * np.arange(steps)[:, None]  # none is thought to reach 0
    off, each = np.zeros((steps, 3), dtype=bool), np.ones((steps, 3))
    limits, dynamics = (np.zeros((steps, 1)), np.ones((steps, 1))), (each, -0.01 * each, 0.03 * each)
    measured_w = np.array([0.0, 0, 7000, 7000])
    window = moving_horizon.Window(
        charge, off, off[0], ~off, *limits, *dynamics, rating_w, np.full(3, 0.005), np.full(3, 50), measured_w, 100.0
    )
    found, on = moving_horizon.estimate(window)
    assert on.tolist() == [[False] * 3] * 2 + [[False, True, False]] * 2
    assert found[2, 1] == pytest.approx(0, abs=1e-6)
    assert not moving_horizon.estimate(window._replace(noise_w=1e5))[1].any()  # a vague measurement proves nothing


def test_when_every_solve_fails_the_estimator_is_the_predictor_and_says_so(monkeypatch):
    monkeypatch.setattr(moving_horizon, "solve", lambda *_, **__: None)
    failed, predicted = (
        gridflock.run(scenario("room-heater", "soc-threshold", {"states": states}, 40), workers=0)
        for states in ("estimator", "predictor")
    )
    assert failed.timeseries["f.power_kw"].equals(predicted.timeseries["f.power_kw"])
    assert failed.metrics["f.failed_solve_count"] > 0


@pytest.mark.parametrize(
    ("device", "strategy", "options", "count", "complaint"),
    [
        ("fridge", "soc-threshold", {"states": "estimator"}, 2001, "at most 2,000 devices"),
        (TANK, "soc-threshold", {"states": "estimator"}, 10, "one state of charge"),
        ("fridge", "soc-threshold", {"packet_every": "15s"}, 10, "whole multiple"),
        ("fridge", "priority-list", {"states": "estimated", "limits": "charge"}, 10, "goes only with"),
        ("fridge", "priority-list", {"lowest_charge": 0.95}, 10, "must be below highest_charge"),
    ],
)
def test_what_cannot_work_is_refused(device, strategy, options, count, complaint):
    with pytest.raises(gridflock.InputError, match=complaint):
        gridflock.run(scenario(device, strategy, options, count), workers=0)


@pytest.mark.parametrize(("strategy", "options"), [("soc-threshold", {"power": "measured"}), ("random-blocking", {})])
def test_a_slow_link_to_the_meters_does_no_more_harm_than_one_to_the_vpp(strategy, options):
    """The substation's load is never late, but it shows a command only when that has reached the meters."""
    runs = {
        level: gridflock.run(
            scenario("air-conditioner", strategy, options, 200, "15min", {"reserve_kw": 200.0})
            | {"links": {level: {"latency": "30s"}}},
            workers=0,
        )
        for level in ("meter", "vpp")
    }
    assert runs["meter"].metrics["f.rmse_kw"] < 1.5 * runs["vpp"].metrics["f.rmse_kw"]
    commanded = runs["meter"].figures.query("name == 'saturated_percent'").time
    assert commanded[4:].diff().min().total_seconds() == 30 + 10  # the link, and a tick to measure


def test_no_thermostat_acts_between_auctions_whose_spacing_is_no_whole_number_of_steps():
    """Every 36 s in steps of 10 s: the auctions are three or four steps apart."""
    options, fleet = {"every": "36s", "most_shift": 0.0}, {"air-conditioner": UNLOCKED}
    results = gridflock.run(scenario("air-conditioner", "willingness-to-switch", options, 2000, fleet=fleet), workers=0)
    power_kw = results.timeseries["f.power_kw"].to_numpy()
    assert set(np.flatnonzero(np.diff(power_kw))) <= {36 * number // 10 for number in range(17)}


def test_the_estimator_solves_while_the_target_is_out_of_reach():
    """The threshold is then infinite, in either direction."""
    options = {"states": "estimator", "horizon_steps": 2, "process_noise_k": 0.05}
    fleet = {"room-heater": {"noise_k": 0.05}, "reserve_kw": 1000.0}
    tables = scenario("room-heater", "soc-threshold", options, 8, "6min", fleet)
    metrics = gridflock.run(tables | {"regulation": {"shape": "sine", "period": "2min"}}, workers=0).metrics
    assert metrics["f.saturated_percent"] > 20
    assert "f.failed_solve_count" not in metrics
