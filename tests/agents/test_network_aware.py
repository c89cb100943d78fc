import math
from copy import deepcopy

import numpy as np
import pandapower
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridflock
from gridflock.agents.network_view import NetworkView
from gridflock.agents.strategies.network import confirming, scheduling, splitting
from gridflock.agents.strategies.network.confirming import Checker, Load
from gridflock.agents.strategies.network.flexibility import Range, Room
from gridflock.agents.strategies.network_aware import share_among_areas
from gridflock.engine.errors import InputError
from gridflock.experiments.moments import network_at
from gridflock.grid import network
from gridflock.grid.areas import split_areas
from gridflock.grid.limits import Limits

AWARE = {"strategy": "network-aware"}
NOON, JUNE = "2024-01-17T12:00:00Z", "2024-06-12T11:00:00Z"


def feeders(*ratings_ka, buses=4, ohm=0.02, reactance=0.4):
    """A line of load buses at 400 V for each rating, each behind a grid of its own."""
    net = pandapower.create_empty_network()
    for rating_ka in ratings_ka:
        chain = pandapower.create_buses(net, buses + 1, 0.4)
        pandapower.create_ext_grid(net, chain[0])
        pandapower.create_lines_from_parameters(net, chain[:-1], chain[1:], 1, ohm, reactance * ohm, 0, rating_ka)
        pandapower.create_loads(net, chain[1:], 0.01)
    return net


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """Reading a network's file takes longer than these runs, so they get a copy of what was written."""
    folder, read = tmp_path_factory.mktemp("networks"), network.read_network_file
    nets = {folder / "street.json": feeders(0.15), folder / "two.json": feeders(0.085, 1.0, ohm=0.005)}
    for path, net in nets.items():
        network.save_network(net, path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network, "read_network_file", lambda path: deepcopy(nets[path]) if path in nets else read(path))
        yield lambda name: str(folder / f"{name}.json")


def scenario(source, fleets, count, start, duration, step, **limits):
    return {
        "time": {"start": start, "duration": duration, "step": step},
        "network": {"source": source, "power_flow_every": step, **limits},
        "households": {"count": count},
        "fleets": fleets,
        "frequency": {"model": "none"},
    }


def run(tables, **overrides):
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    return gridflock.Simulation(tables, overrides=overrides, workers=0).finish(report=False)


def excess_of(results, vm_min_pu, vm_max_pu, loading_percent):
    limits = results.scenario["network"]
    voltages = 100 * np.maximum(limits["lowest_pu"] - vm_min_pu, vm_max_pu - limits["highest_pu"])
    return np.maximum(voltages, loading_percent - limits["loading_percent"])


def excesses(results):
    """By time, the worst of all grid agents."""
    flows = results.network.set_index("time")
    return excess_of(results, flows.vm_min_pu, flows.vm_max_pu, flows.loading_max_percent).groupby("time").max()


def by_pandapower(results, net):
    pandapower.runpp(net, numba=False)
    return excess_of(results, net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max(), net.res_line.loading_percent.max())


def tightest(results):
    """The snapshot of the power flow that is furthest beyond a limit, or nearest to one."""
    flows = results.network
    row = flows.loc[excess_of(results, flows.vm_min_pu, flows.vm_max_pu, flows.loading_max_percent).idxmax()]
    return network_at(results, row.time.to_pydatetime(), int(row["copy"]))


def assert_within_limits(results, snapshot=None):
    """Every power flow is, and so is the tightest when pandapower solves it."""
    assert excesses(results).max() <= 0
    assert by_pandapower(results, snapshot or tightest(results)) == pytest.approx(excesses(results).max(), abs=1e-4)
    assert not any(
        value for name, value in results.metrics.items() if "infeasible_dispatch" in name or "unforeseen" in name
    )
    assert not any("network's limits" in text for text in results.summary["warnings"])


sizes = st.lists(
    st.tuples(st.integers(0, 2), st.sampled_from([2.0, 3.5, 6.0]), st.floats(0, 1)), min_size=1, max_size=30
)


@given(sizes, st.floats(0, 1))
def test_heaters_meet_each_total_to_one_device_and_their_sum_to_half_a_device(devices, share):
    groups, rating_kw, charge = map(np.array, zip(*devices, strict=True))
    span, totals = Range(0 * charge, 0 * charge, rating_kw, charge, charge), share * np.bincount(groups, rating_kw)
    down, nearest, trimmed, up = (
        splitting.switch(span, groups, totals, r) for r in ("down", "nearest", "trimmed", "up")
    )
    assert np.all(np.bincount(groups, down) <= totals + 1e-5)
    assert np.all(np.bincount(groups, up) >= totals - 1e-5)
    assert np.all(np.bincount(groups, up - down) <= 6)
    assert abs(trimmed.sum() - totals.sum()) - 1e-5 <= abs(nearest.sum() - totals.sum()) <= 3 + 1e-5
    assert set(trimmed / rating_kw) <= {0, 1}
    for own in (groups == group for group in range(3)):
        assert charge[own & (nearest > 0)].max(initial=0) <= charge[own & (nearest == 0)].min(initial=1)


@pytest.mark.parametrize(
    ("distance_kw", "shares_kw"), [(0, [-2, 2]), (6, [-2, 8]), (14, [4, 10]), (-9, [-4, -5]), (30, [15, 15])]
)
def test_a_grid_agent_is_asked_beyond_what_its_network_bears_only_when_the_others_are_full(distance_kw, shares_kw):
    leeway = np.array([[-6.0, -6, -2, 10], [-10, -10, 10, 10]])
    assert share_among_areas(leeway, distance_kw) == pytest.approx(shares_kw, abs=0.34)
    assert share_among_areas(leeway, distance_kw).sum() == pytest.approx(distance_kw)


@pytest.fixture(scope="module")
def resistor():
    """One load bus behind 0.1 ohm, where P = V (V_0 - V) / R: it takes 76 kW at 0.95 pu, and gives 84 kW at 1.05."""
    (area,) = split_areas(feeders(10.0, buses=1, ohm=0.1, reactance=1e-6))
    return Checker(NetworkView(area, Limits(0.95, 1.05)), np.zeros(5))


def party(least_kw, most_kw, *, generates=False, firm=False):
    span = Range(*np.array([[least_kw], [least_kw], [most_kw], [0.5], [0.0]]))
    return splitting.Party(np.zeros(1, dtype=int), span, False, generates, firm, 0.0)


@pytest.mark.parametrize(
    ("other_kw", "sun_kw", "wish_kw", "firm", "expected_kw", "feasible"),
    [
        (10, 50, 20, False, (20, -50), True),
        (10, 130, 20, False, (36, -130), True),  # the load takes up the sun
        (10, 200, 20, False, (60, -154), True),  # as far as it can
        (10, 130, 20, True, (20, -114), True),  # unless its power is owed to the TSO
        (50, 0, 60, True, (26, 0), True),  # to whom the limits do not give way
        (90, 0, 60, True, (0, 0), False),
        (900, 0, 60, True, (0, 0), False),  # beyond the point of collapse
    ],
)
def test_dispatch_meets_the_closed_form_limit_and_curtails_pv_last(
    resistor, other_kw, sun_kw, wish_kw, firm, expected_kw, feasible
):
    parties = [party(0, 60, firm=firm), party(-sun_kw, 0, generates=True)]
    other = Load(0, np.array([1.0 * other_kw]), np.zeros(1))
    found = splitting.dispatch(parties, list(np.array([[wish_kw], [-sun_kw]], dtype=float)), resistor, other)
    assert np.ravel(found.power_kw) == pytest.approx(expected_kw, abs=0.01)
    assert (found.excess.max() <= 0) == feasible


def test_pv_makes_up_for_a_heater_that_fits_neither_on_nor_off(resistor):
    """Off, it leaves 90 kW to be fed in; on, it takes 80 kW."""
    parties = [party(0, 170)._replace(switches=True), party(-90, 0, generates=True)]
    found = splitting.dispatch(parties, [np.zeros(1), np.array([-90.0])], resistor, Load(0, *np.zeros((2, 1))))
    assert np.ravel(found.power_kw) == pytest.approx([0, -84], abs=0.01)


def test_a_wish_without_a_power_flow_solution_is_cut_to_the_limit(resistor):
    found = splitting.dispatch([party(0, 1000)], [np.array([1000.0])], resistor, Load(0, *np.zeros((2, 1))))
    assert found.power_kw[0] == pytest.approx(76, abs=0.01)


def scheduled(checker, prices, need_kwh, **terms):
    none = np.zeros((1, len(prices)))
    least_kwh = none + need_kwh * (np.arange(len(prices)) == len(prices) - 1)
    room = Room(none, none + 200, least_kwh, none + 2000, none, none, np.zeros(1), np.zeros(1))
    others = [Load(0, np.array([16.0]), np.zeros(1))] * len(prices)
    fleet = scheduling.Candidate(room, none + 1, False, 0.0, **terms)
    return scheduling.schedule([fleet], none[0] + 1, np.array(prices), checker, np.zeros(1, dtype=int), others)


def test_a_schedule_fills_the_cheapest_hours_up_to_the_limit_and_tells_which_hours_break_it(resistor):
    assert scheduled(None, [30.0, 10, 20, 40], 150).schedules[0].power_kw[0] == pytest.approx([0, 150, 0, 0], abs=0.02)
    outcome = scheduled(resistor, [30.0, 10, 20, 40], 150)
    assert outcome.schedules[0].power_kw[0] == pytest.approx([30, 60, 60, 0], abs=0.02)
    assert np.max(outcome.excess) <= 0 < np.max(scheduled(resistor, [30.0, 10, 20, 40], 250).excess)


def test_a_schedule_that_has_to_fill_many_hours_is_found(resistor):
    outcome = scheduled(resistor, 10.0 + np.arange(20), 18 * 60)
    assert outcome.schedules[0].power_kw[0] == pytest.approx([60] * 18 + [0, 0], abs=0.5)
    assert np.max(outcome.excess) <= 0


def test_a_schedule_keeps_room_in_the_network_for_its_reserve(resistor):
    (plan,) = scheduled(resistor, [30.0, 10, 20, 40], 100, reserve_share=0.5).schedules
    assert plan.reserve_kw == pytest.approx(0.5 * plan.power_kw, abs=1e-3)
    assert plan.power_kw[0, 1:3] == pytest.approx([40, 40], abs=0.02)


@pytest.mark.parametrize(("other_kw", "reserve_kw"), [(0, 20), (-114, 5)])
def test_pv_gives_way_to_a_reserve_but_other_generation_cuts_it(resistor, other_kw, reserve_kw):
    """Beside 114 kW that is not steered, the load must stay between 30 kW and its 40 kW."""
    none, empty = np.zeros((1, 1)), np.zeros(1)
    load = Room(none, none + 40, none - 100, none + 100, none, none, empty, empty)
    sun = load._replace(least_kw=none - 100, most_kw=none)
    fleets = [
        scheduling.Candidate(load, none + 1, False, 0.0, reserve_kw=20),
        scheduling.Candidate(sun, none + 1, True, 0.0),
    ]
    others = [Load(0, empty + other_kw, empty)]
    outcome = scheduling.schedule(fleets, empty + 1, empty + 50, resistor, np.zeros(1, dtype=int), others)
    assert outcome.schedules[0].reserve_kw[0, 0] == pytest.approx(reserve_kw, abs=0.02)


def test_a_tank_follows_the_exact_solution():
    room = Room(*np.array([0.0, 9, 0, 10, 1, 0.5])[:, None, None] * np.ones((1, 3)), np.array([2.0]), np.array([10.0]))
    left = scheduling.after(room, np.ones(3), np.full((1, 2), 3.0))
    assert left.stored_kwh == pytest.approx(40 + (2 - 40) * math.exp(-0.05 * 2))
    assert left.most_kw.shape == (1, 1)


def test_cars_and_heat_pumps_that_break_the_limits_on_their_own_keep_them_and_every_deadline(
    sources, command, tmp_path
):
    fleets = {"cars": {"device": "ev", "aggregator": "b"} | AWARE, "pumps": {"device": "heat-pump"} | AWARE}
    tables = scenario(sources("street"), fleets, 32, NOON, "24h", "30min", lowest_pu=0.97)
    tables["aggregators"] = {"a": {}, "b": {}}
    assert excesses(run(tables, fleets__cars__strategy="thermostat", fleets__pumps__strategy="thermostat")).max() > 0
    results = gridflock.Simulation(tables, out=tmp_path / "run", workers=0).finish(report=False)
    assert results.metrics["cars.infeasible_hour_count"] == 0
    assert results.metrics["cars.missed_session_count"] == results.metrics["pumps.breach_percent"] == 0
    at = excesses(results).idxmax().isoformat()
    assert command("snapshot", results.folder, "--at", at, "--out", tmp_path / "at.json")[0] == 0
    assert_within_limits(results, pandapower.from_json(tmp_path / "at.json"))
    assert excesses(results).max() > -1


def test_pv_is_curtailed_to_the_limit_and_less_so_if_batteries_and_heaters_are_steered_with_it(sources):
    fleets = {"pv": {"device": "pv", "pv": {"peak_kw": 15}} | AWARE, "stores": {"device": "battery", "share": 0.5}}
    fleets["tanks"] = {"device": "water-heater", "reserve_kw": 0}
    tables = scenario(sources("street"), fleets, 24, JUNE, "8min", "1min", highest_pu=1.02)
    alone = run(tables)
    together = run(tables, fleets__stores__strategy="network-aware", fleets__tanks__strategy="network-aware")
    assert_within_limits(together)
    assert together.metrics["vm_max_pu"] > 1.015
    assert excesses(alone).max() <= 0
    assert together.metrics["pv.curtailed_kwh"] < 0.9 * alone.metrics["pv.curtailed_kwh"]


def test_where_no_dispatch_is_feasible_the_run_does_the_least_harm_and_says_when_and_where(sources):
    fleets = {"cars": {"device": "ev", "ev": {"energy_kwh": 5}} | AWARE}
    tables = scenario(sources("street"), fleets, 100, "2024-01-17T15:00:00Z", "9h", "15min", lowest_pu=0.8)
    results = run(tables, households__base_load_kw=0.65)
    figures, excess = results.figures.query("value > 0"), excesses(results)
    infeasible, unforeseen = (
        set(figures.time[figures.name == name]) for name in ("infeasible_dispatch_count", "unforeseen_breach_count")
    )
    assert set(excess.index[excess > 0]) <= infeasible | unforeseen
    assert len(unforeseen) <= 2 < len(infeasible) < len(excess) / 2
    assert results.timeseries.set_index("time")["cars.power_kw"][sorted(infeasible)].max() < 1e-3
    assert by_pandapower(results, tightest(results)) > 0
    assert results.metrics["cars.infeasible_hour_count"] > 0
    assert any("no dispatch keeps the network's limits" in text for text in results.summary["warnings"])
    told = results.log[results.log.text.str.contains("^no dispatch .*: line 0 of .* is loaded to 1")]
    assert told.time.min() == min(infeasible)
    assert results.log.query("kind == 'limit'").text.iloc[-1] == "the network is within its limits again"


def reserve_scenario(source):
    tanks = {"device": "water-heater", "network-aware": {"every": "1min"}} | AWARE
    tables = scenario(source, {"tanks": tanks}, 240, "2024-01-17T14:00:00Z", "10min", "30s", copies=2)
    return tables | {"regulation": {"shape": "sine", "period": "10min"}}


def test_grid_agents_share_the_signal_and_a_weak_network_cuts_the_bid_which_caps_leave_as_it_is(sources):
    tables = reserve_scenario(sources("two"))
    results, free = run(tables, network__caps={}), run(tables, network__loading_percent=1000.0)
    assert results.metrics["withheld_reserve_mwh"] == results.metrics["withheld_activation_mwh"] == 0
    assert excess_of(results, 1, 1, free.metrics["loading_max_percent"]) > 0
    assert_within_limits(results)
    assert results.metrics["tanks.reserve_kw"] < free.metrics["tanks.reserve_kw"]
    series = results.timeseries[::2]  # the ticks that begin with a dispatch
    assert (series["tanks.power_kw"] - series["tanks.target_kw"]).abs().mean() < 0.03 * series[
        "tanks.reserve_kw"
    ].mean()


def test_without_a_network_heaters_sell_their_share_and_follow_the_signal():
    series = run(reserve_scenario(""), network=None, time__step="1min").timeseries
    assert np.allclose(series["tanks.reserve_kw"], 0.4 * series["tanks.baseline_kw"], rtol=1e-3)
    assert (series["tanks.power_kw"] - series["tanks.target_kw"]).abs().mean() < 0.5


def test_dispatches_keep_the_limits_while_the_vpp_is_down_and_a_saved_state_goes_on_alike(sources, copy_state):
    tables = reserve_scenario(sources("two"))
    tables["events"] = [{"at": "1min", "kind": "vpp-down", "lasts": "6min"}]
    tables["time"]["duration"] = "7min"
    with gridflock.Simulation(tables, workers=0) as simulation, gridflock.Simulation(tables, workers=0) as twin:
        simulation.run_until("5min")
        copy_state(simulation, twin)
        assert all(simulation.step() == twin.step() for _ in range(3))
        excess = excesses(results := simulation.finish(report=False))
    assert excess[::2].max() <= 0  # the ticks that begin with a dispatch; in between, a thermostat may start a heater
    told = results.figures.query("name == 'unforeseen_breach_count' and value > 0").time
    assert set(excess.index[excess > 0]) == set(told)


def test_a_failed_solve_falls_back_on_an_even_schedule_and_is_counted(sources, monkeypatch):
    for module in (scheduling, confirming):
        monkeypatch.setattr(module, "solve", lambda _: None)
    results = run(scenario(sources("street"), {"cars": {"device": "ev"} | AWARE}, 10, NOON, "24h", "1h"))
    assert results.metrics["cars.failed_solve_count"] == 2
    assert results.metrics["cars.missed_session_count"] == 0
    assert results.metrics["cars.energy_kwh"] == pytest.approx(results.metrics["cars.asked_kwh"])


@pytest.mark.parametrize(
    ("overrides", "complaint"),
    [
        ({"fleets.tanks.network-aware.lowest_charge": 0.9}, "below highest"),
        ({"architecture.kind": "direct"}, "grid agents"),
    ],
)
def test_bad_input_is_refused(overrides, complaint):
    with pytest.raises(InputError, match=complaint):
        gridflock.Scenario.load(reserve_scenario("pandapower:case9"), overrides)
