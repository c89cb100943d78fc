"""Relays against the closed form of Koch (2012), and open feeders against pandapower."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridflock
from gridflock.grid.areas import split_areas
from gridflock.grid.feeders import find_feeders
from gridflock.grid.powerflow import PowerFlow
from gridflock.grid.relays import Relays, Timing, feeder_shares, places_in_plan, stack, stages_of
from gridflock.grid.snapshot import AreaState, snapshot_network

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


@given(st.lists(st.integers(-12, 0), min_size=1, max_size=40), st.integers(0, 3), st.integers(0, 3), st.booleans())
def test_a_relay_is_open_once_the_highest_reading_of_a_past_window_has_reached_it(tenths, detect, trip, biased):
    deviation_hz, thresholds_hz = np.array(tenths) / 10, np.linspace(49.9, 48.9, 11)
    bias_hz = np.resize([0.15, -0.15, 0.0], 11) * biased
    relays = Relays(11, Timing(detect=f"{10 * detect}ms", trip=f"{10 * trip}ms"), 10)
    relays.set(thresholds_hz)
    lowest_hz = 0.0
    for k, hz in enumerate(deviation_hz):
        if not relays.idle(hz - 0.15 * biased):
            relays.step(k, hz, 0.15 * biased, lambda members, hz=hz: hz + bias_hz[members])
        if k >= detect + trip:
            lowest_hz = min(lowest_hz, deviation_hz[k - trip - detect : k - trip + 1].max())
        expected = (50 + lowest_hz + bias_hz <= thresholds_hz + 1e-9) & (k >= detect + trip)
        assert relays.open.tolist() == expected.tolist()
        assert relays.open_count == expected.sum()


def test_released_relays_close_in_the_order_of_their_draws_and_can_trip_again():
    relays = Relays(3, Timing(detect="0s", trip="0s", reconnect_over="10s"), 1000)
    relays.set(np.array([49.5, 49.4, 49.0]))
    assert relays.step(0, -0.7)[0].tolist() == [0, 1]
    relays.release(5, np.array([0.75, 0.25, 0.1]))
    relays.release(6, np.array([0.0, 0.9, 0.0]))  # changes nothing for those that wait
    closed = {k: closing.tolist() for k in range(6, 20) if len(closing := relays.step(k, 0.0)[1])}
    assert closed == {7: [1], 12: [0]}
    assert relays.idle(-0.4)
    assert relays.step(20, -0.55)[0].tolist() == [0]


def test_the_regions_as_printed_give_these_thresholds():
    residential, industrial, commercial = 1781.1, 1603.5, 857.4
    mw = [*(residential * np.array([0.03, 0.14, 0.22])), 0.1 * industrial, 0.2 * commercial, 0.15 * commercial]
    edges_hz = stack([*mw, 0.12 * residential], 49.8, 49.1)
    assert edges_hz == pytest.approx([49.8, 49.7727, 49.6452, 49.4448, 49.3628, 49.2751, 49.2093, 49.1], abs=1e-4)


@given(st.floats(0, 0.99))
def test_the_adapted_plan_restores_each_total_that_appliances_leave_room_for(customer_share):
    totals = 1 - (1 - customer_share) * (1 - feeder_shares([0.15] * 4, customer_share))
    assert totals == pytest.approx(np.maximum([0.15, 0.3, 0.45, 0.6], customer_share))


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=50), st.randoms())
def test_the_stages_miss_their_shares_by_half_a_feeder_at_most(loads, random):
    shares = np.array(loads) / sum(loads)
    stages = stages_of(places_in_plan(shares, np.array([random.random() for _ in loads])), [0.15] * 4)
    reached = np.cumsum(np.bincount(stages, shares, 5))[:4]
    assert np.abs(reached - [0.15, 0.3, 0.45, 0.6]).max() <= shares.max() / 2 + 1e-12


@pytest.fixture(scope="module")
def star(pp):
    """A supply line, a transformer, a loaded busbar and three feeders: one with PV, a ring, and a plain one."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_buses(net, 6, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 5.0, "149-AL1/24-ST1A 110.0")
    pp.create_transformer(net, 1, 2, "25 MVA 110/20 kV")
    for ends in ((2, 3), (3, 4), (2, 5), (5, 6), (6, 2), (7, 2)):
        pp.create_line(net, *ends, 2.0, CABLE)
    pp.create_loads(net, [2, 4, 5, 6, 7], [1.0, 1.0, 0.5, 0.5, 1.0])
    pp.create_sgen(net, 3, 0.3)
    return net


def test_feeders_begin_at_the_busbar_and_a_ring_is_one(star):
    feeders = find_feeders(split_areas(star)[0])
    assert (feeders.count, feeders.of_load_bus.tolist()) == (3, [3, 0, 1, 1, 2])


@pytest.mark.parametrize("generator", [False, True], ids=["current injection", "Newton"])
def test_pandapower_solves_open_feeders_to_the_same_results(star, pp, generator):
    net = copy.deepcopy(star)
    for bus in (6, 7) * generator:
        pp.create_gen(net, bus, 0.2, vm_pu=1.0)
    (area,) = split_areas(net)
    feeders, p_kw = find_feeders(area), 1000 * area.load_weights
    power_flow = PowerFlow(area)
    for opened, lines in (([0, 1], [1, 3, 5]), ([2], [6])):
        flow = power_flow.solve(p_kw, 0.3 * p_kw, 0, np.isin(feeders.of_node, opened))
        results = flow.vm_pu, flow.va_degree, flow.loading_percent, flow.open_lines
        ours = snapshot_network(net, [AreaState(area, 0, p_kw, 0.3 * p_kw, *results)])
        pp.runpp(theirs := copy.deepcopy(ours), numba=False)
        assert flow.open_lines.tolist() == lines
        assert ours.converged
        assert np.isnan(flow.vm_pu).sum() == (4 if len(opened) == 2 else 1)
        assert flow.vm_pu == pytest.approx(theirs.res_bus.vm_pu.to_numpy(), abs=1e-6, nan_ok=True)
        loading = ours.res_line.loading_percent.to_numpy()
        assert loading == pytest.approx(theirs.res_line.loading_percent.to_numpy(), abs=1e-3, nan_ok=True)
        assert flow.import_kw == pytest.approx(1000 * theirs.res_ext_grid.p_mw.sum(), abs=0.01)
        assert flow.losses_kw == pytest.approx(
            1000 * (theirs.res_line.pl_mw.sum() + theirs.res_trafo.pl_mw.sum()), abs=0.01
        )


def test_in_a_run_open_feeders_are_dead_and_lose_their_load_and_generation(star, pp, tmp_path):
    pp.to_json(star, str(tmp_path / "star.json"))
    tables = {
        "time": {"start": "2024-06-20T11:00:00Z", "duration": "3s", "step": "50ms"},
        "network": {"source": str(tmp_path / "star.json"), "power_flow_every": "1s"},
        "households": {"count": 400, "block_size": 70, "represents": 10},
        "fleets": {"lamps": {"device": "appliance"}, "pv": {"device": "pv", "pv": {"peak_kw": 1, "performance": 1}}},
        "relays": {"thresholds_hz": [49.0], "shares": [1.0], "calm": "500ms", "reconnect_over": "0s"},
        "signal": {"kind": "frequency", "points": [[0.5, 50], [0.5, 49], [1, 49], [1, 50]]},
        "tariff": {},
        "output": {"sample": [0, 399]},
    }
    results = gridflock.run(tables, workers=0)
    series = results.timeseries
    dark = (series.index >= 13) & (series.index < 30)  # from 0.65 s to 1.5 s
    for column in ("lamps.power_kw", "pv.power_kw"):
        assert series[column].to_numpy() == pytest.approx(series[column][0] * np.where(dark, 0.25, 1))
    assert series.disturbance_mw.to_numpy() == pytest.approx(10 * 0.3 * dark)
    power_kw = series.filter(like=".power_kw")
    lost_kwh = (power_kw.iloc[0] - power_kw).sum() * 0.05 / 3600
    metrics = results.metrics
    assert metrics["lamps.lost_load_kwh"] == pytest.approx(lost_kwh["lamps.power_kw"])
    assert metrics["base_load.lost_load_eur"] == pytest.approx(15 * lost_kwh["base_load.power_kw"])
    assert metrics["pv.lost_generation_kwh"] == pytest.approx(-lost_kwh["pv.power_kw"])
    assert (results.bills.imported_kwh - results.bills.exported_kwh).sum() == pytest.approx(metrics["energy_kwh"])
    assert results.devices.query("household == 399 and fleet == 'lamps'").power_w.tolist() == (500 * ~dark).tolist()
    assert any(text.startswith("relays open feeders") for text in results.summary["warnings"])
    assert results.network.vm_min_pu.notna().all()
    for at, dead in (("1s", 5), ("2s", 0)):
        ours = results.snapshot(at)
        pp.runpp(theirs := copy.deepcopy(ours), numba=False)
        assert ours.res_bus.vm_pu.isna().sum() == dead
        assert ours.res_bus.vm_pu.to_numpy() == pytest.approx(theirs.res_bus.vm_pu.to_numpy(), abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("relays", "words"),
    [
        ({"shares": [0.1]}, "one value for each stage"),
        ({"thresholds_hz": [48.0, 49.0], "shares": [0.1, 0.1]}, "must fall"),
        ({"shares": [0.3] * 4}, "add up to 1"),
        ({"release_hz": 48.9}, "release_hz must be above"),
    ],
)
def test_an_impossible_plan_is_refused(relays, words):
    with pytest.raises(gridflock.InputError, match=words):
        gridflock.Scenario.load({"relays": relays})


def test_too_few_feeders_and_too_long_steps_are_noticed():
    results = gridflock.run({"time": {"duration": "2s"}, "relays": {"feeders": 4}}, workers=0)
    notices = " ".join(results.summary["notices"])
    assert "the stages take 25, 0, 25, 0 % of the households" in notices
    assert "steps of 1s do not resolve" in notices
