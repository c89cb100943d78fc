import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridflock
from gridflock.agents.strategies.planning import comfort_map, staircase
from gridflock.agents.strategies.planning.comfort_map import Droop, envelopes, innermost_slots, learn
from gridflock.agents.strategies.planning.staircase import UNUSED, Portfolio, Stairs
from gridflock.engine.streams import Stream
from gridflock.experiments.studies.trigger_frequency import portfolio_of

START = "2024-01-17T00:00:00Z"
DROOP = Droop(0.02, 0.2, 0.01, 0.002)
SWEEP = 0.25 * np.sin(np.arange(36) * np.pi / 18)


def comfort(droop=DROOP):
    return comfort_map.assumed(droop, 0.99, 360, 0.0156, 300.0)


def delivered_kw(portfolio, allocation, deviations_hz):
    """Equations 8 and 9: the devices that rest on, less those that are on."""
    chosen = allocation.places != UNUSED
    triggers_hz, rating_kw = DROOP.triggers_hz.ravel()[allocation.places[chosen]], portfolio.rating_kw[chosen]
    return rating_kw[triggers_hz < 0].sum() - (deviations_hz[:, None] >= triggers_hz) @ rating_kw


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.floats(50, 105))
def test_every_allocation_stays_in_the_band_and_the_milp_costs_no_more(seed, volume_kw):
    stairs = Stairs(portfolio := portfolio_of(Stream(seed), 100), comfort(), DROOP)
    best, greedy, inside = stairs.optimal(volume_kw), stairs.greedy(volume_kw), np.linspace(-0.1999, 0.1999, 1001)
    for found in filter(None, (best, greedy, stairs.largest_greedy())):
        gain = found.volume_kw / 0.18
        asked_kw = -np.sign(inside) * gain * np.maximum(abs(inside) - 0.02, 0)
        assert abs(delivered_kw(portfolio, found, inside) - asked_kw).max() <= gain * 0.01 * (1 + 1e-5)
        assert min(delivered_kw(portfolio, found, np.array([-0.21, 0.21])) * [1, -1]) >= found.volume_kw * (1 - 1e-6)
        assert found.cost_eur_h == pytest.approx(portfolio.fee_eur_h[found.places != UNUSED].sum())
    assert greedy is None or best.cost_eur_h <= greedy.cost_eur_h * 1.001


def test_the_compact_milp_finds_what_trying_every_placement_finds():
    droop = Droop(0.02, 0.06, 0.02, 0.02)  # three slots
    portfolio = portfolio_of(Stream(5), 100).part(np.arange(25, 100))
    hours = (
        portfolio.capacity_kwh - portfolio.stored_kwh,
        portfolio.stored_kwh,
        portfolio.drain_kw,
    ) / portfolio.rating_kw
    inner = innermost_slots(comfort(droop), *hours)
    able = np.flatnonzero((inner.min(axis=0) < 3) & (portfolio.rating_kw <= 3))[:8]  # no step higher than the band
    portfolio, inner, (least, most) = portfolio.part(able), inner[:, able], droop.band
    choices = [[UNUSED, *(3 * side + slot for side in (0, 1) for slot in range(row[side], 3))] for row in inner.T]
    places = np.array(list(itertools.product(*choices)))
    shares = ((places[:, None] == np.arange(6)[:, None]) @ portfolio.rating_kw).reshape(-1, 2, 3).cumsum(axis=2) / 6
    fits = ((shares >= least) & (shares <= most)).all(axis=(1, 2))
    found = Stairs(portfolio, comfort(droop), droop).optimal(6.0)
    assert found.cost_eur_h == pytest.approx(((places != UNUSED) @ portfolio.fee_eur_h)[fits].min())


def test_envelopes_leave_out_the_most_deviant_sequences():
    sequences_hz = np.zeros((200, 6))
    sequences_hz[0], sequences_hz[1, 1:], sequences_hz[2, 4:] = 0.05, 0.05, 0.05
    assert envelopes(sequences_hz, 0.03, 1.0)[1].tolist() == [1, 2, 3, 4, 5, 6]
    assert [one.tolist() for one in envelopes(sequences_hz, 0.03, 0.99)] == [[0] * 6, [0, 0, 0, 0, 1, 2]]
    assert [one.tolist() for one in envelopes(-sequences_hz, -0.03, 0.99)] == [[1, 2, 3, 4, 4, 4], [1, 2, 3, 4, 5, 6]]


def test_a_store_bears_its_innermost_slot_in_every_sequence_that_was_learnt():
    sequences_hz = comfort_map.drawn_sequences(Stream(3), 40, 360, 0.03, 300.0)
    assert sequences_hz.std() == pytest.approx(0.03, rel=0.1)
    stored, capacity, rating, drain = portfolio_of(Stream(3), 300)[:4]
    inner = innermost_slots(
        learn(sequences_hz, DROOP, 1.0), (capacity - stored) / rating, stored / rating, drain / rating
    )

    def bears(i, side, slot):
        levels = stored[i] + np.cumsum(rating[i] * (sequences_hz >= DROOP.triggers_hz[side, slot]) - drain[i], 1) / 360
        return levels.min() >= 0 and levels.max() <= capacity[i]

    placed = list(zip(*np.nonzero(inner < 91), strict=True))
    assert len(placed) > 150
    assert all(bears(i, side, inner[side, i]) for side, i in placed)
    assert np.mean([bears(i, side, inner[side, i] - 1) for side, i in placed if inner[side, i]]) < 0.05


@pytest.fixture
def scenario(tmp_path):
    def make(deviation_hz, options=None, count=1000, device="ideal-store", fleet=None, **tables):
        """A replay with a value for each step of 10 s."""
        times = pd.date_range(START, periods=len(deviation_hz), freq="10s")
        pd.DataFrame({"time": times, "frequency_hz": 50 + np.array(deviation_hz)}).to_csv(
            tmp_path / "f.csv", index=False
        )
        chosen = {"device": device, "strategy": "trigger-frequency", "trigger-frequency": options or {}}
        return {
            "time": {"start": START, "duration": f"{10 * len(deviation_hz)}s", "step": "10s"},
            "households": {"count": count, "base_load_kw": 0},
            "fleets": {"f": chosen | (fleet or {})},
            "products": {"fcr": {"deadband_hz": 0.02}},
            "inputs": {"frequency": {"path": str(tmp_path / "f.csv"), "unit": "Hz"}},
        } | tables

    return make


def run(tables, overrides=None):
    return gridflock.run(tables, overrides=overrides, workers=0)


def test_an_ideal_store_draws_what_its_thermostat_is_predicted_to(scenario, devices_of):
    tables = scenario([0] * 360, count=50, fleet={"strategy": "thermostat", "ideal-store": {"capacity_kwh": [0.5, 2]}})
    with gridflock.Simulation(tables, overrides={"time.step": "1s"}, workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        capacity_kwh, drawn_kwh = block.store_j() / 3.6e6, 0.0
        assert capacity_kwh == pytest.approx(0.3 * (block.high_c - block.low_c), rel=1e-5)
        powers_kw = block.rating_w / 1000, block.holding_w(None) / 1000
        portfolio = Portfolio(block.charge() * capacity_kwh, capacity_kwh, *powers_kw, None, block.on.copy(), None)
        while not simulation.done:
            simulation.step()
            drawn_kwh += block.power_w / 3.6e6
        stored_kwh = block.charge() * capacity_kwh
    assert stored_kwh - portfolio.stored_kwh == pytest.approx(drawn_kwh - portfolio.drain_kw, abs=1e-3)
    assert drawn_kwh == pytest.approx(portfolio.drawn_kwh(1.0), abs=0.02)


def test_stores_fail_at_their_rate_and_draw_nothing_until_repaired(scenario):
    fleet = {"strategy": "thermostat", "ideal-store": {"failures_per_day": 24, "repair": "2h"}}
    results = run(scenario([0] * 360, count=4000, fleet=fleet))
    assert results.metrics["f.failure_count"] == pytest.approx(4000 * (1 - np.exp(-1)), rel=0.05)
    assert results.timeseries["f.power_kw"].iloc[-1] == pytest.approx(4000 * 1.75 * np.exp(-1), rel=0.15)


@pytest.mark.parametrize("product", ["fcr", "fcr-n", "fcr-d"])
def test_the_fleet_follows_the_line_round_a_baseline_declared_for_each_period(scenario, product):
    tables = scenario([*[0] * 90, *SWEEP, *[0] * 54, *2 * SWEEP], count=4000, fleet={"product": product})
    results = run(tables | {"markets": {"period": "15min"}}, {"households.represents": 4})
    rows = results.timeseries
    assert (results.figures.name == "allocated_kw").sum() == 3
    assert rows["f.reserve_kw"].min() > 2000
    assert (rows["f.target_kw"] - rows["f.baseline_kw"]).min() == pytest.approx(-rows["f.reserve_kw"].iloc[-1])
    assert (rows["f.power_kw"] - rows["f.target_kw"]).abs().max() < 0.1 * rows[
        "f.reserve_kw"
    ].min()  # what the TSO lets pass


@pytest.mark.parametrize(("device", "every"), [("fridge", "5min"), ("space-heater", "2min")])
def test_thermal_loads_serve_when_they_are_chosen_often_enough(scenario, device, every):
    tables = scenario([*[0] * 30, *[-0.11] * 6, *[0] * 24], device=device)
    assert "a shorter `every` may help" in run(tables).log.text.str.cat()
    rows = run(tables, {"fleets.f.trigger-frequency.every": every}).timeseries
    delivered = (rows["f.baseline_kw"] - rows["f.power_kw"]) / rows["f.reserve_kw"]
    assert delivered[30:36].mean() == pytest.approx(0.5, abs=0.15)


def test_the_bid_is_a_rising_cost_curve_and_owners_get_their_fees(scenario):
    options = {"fee_eur_h": [0, 0.1], "reserve_share": 1}
    results = run(scenario([0] * 360, options, markets={}), {"households.represents": 10})
    bids = results.trades.query("fleet == 'f' and market == 'fcr'")
    assert len(bids) == 10
    assert bids.price_eur.is_monotonic_increasing
    assert 0 < bids.accepted_mw.sum() < bids.mw.sum()  # plant undercuts the dearest slices
    fees_eur = 10 * results.metrics["f.allocated_fees_eur"]
    assert ((bids.price_eur - 5) * bids.accepted_mw).sum() == pytest.approx(fees_eur, rel=0.05)
    assert -results.metrics["aggregator_reserve_fees_eur"] == pytest.approx(fees_eur, rel=1e-4)


@pytest.mark.parametrize("links", [{}, {"loss": 0.2, "latency": "10s"}], ids=["ideal", "poor"])
def test_failed_devices_are_replaced(scenario, devices_of, links):
    deliveries = {}
    for check in ("1min", "1h"):
        tables = scenario([*[0] * 120, *[-0.3] * 3, *[0.3] * 3], {"check_every": check}, 2000, links=links)
        with gridflock.Simulation(tables, overrides={"fleets.f.reserve_kw": 1200}, workers=0) as simulation:
            simulation.run_until("30s")
            devices_of(simulation, "f")[0].fail(np.arange(400))
            results = simulation.finish(report=False)
        power_kw = results.timeseries["f.power_kw"]
        deliveries[check] = (power_kw.iloc[-3] - power_kw.iloc[-4]) / 2400
    assert deliveries == pytest.approx({"1min": 1.0, "1h": 0.8}, abs=0.05)


def test_in_a_long_excursion_thermostats_win_and_the_shortfall_is_reported(scenario):
    results = run(scenario([-0.3] * 360, {"reserve_share": 1}))
    assert results.metrics["f.dropout_count"] > 50
    assert results.metrics["f.breach_percent"] == 0
    assert results.metrics["f.shortfall_percent"] > 5
    assert "cannot replace" in results.log.text.str.cat()


@pytest.mark.parametrize("deviation_hz", [-0.2001, 0.2001])
def test_with_an_endurance_every_chosen_device_bears_full_activation(scenario, deviation_hz):
    plain, lasting = (run(scenario([deviation_hz] * 90, options)).metrics for options in ({}, {"endurance": "15min"}))
    assert plain["f.dropout_count"] > 20
    assert lasting.get("f.dropout_count", 0) == 0
    assert 0.5 * plain["f.reserve_kw"] < lasting["f.reserve_kw"] < plain["f.reserve_kw"]


@pytest.mark.parametrize(("kw", "warning"), [(5000, "cannot hold its reserve"), (10, "finds no staircase")])
def test_a_reserve_that_has_no_staircase_is_cut_with_a_warning(scenario, kw, warning):
    results = run(scenario([0] * 6, fleet={"reserve_kw": kw}))
    assert warning in results.log.text.str.cat()
    assert results.metrics["f.allocated_kw"] <= min(0.9 * kw, 1300)


def test_a_wilder_frequency_lowers_the_volume_whether_it_is_given_or_measured(scenario):
    wild_hz = np.repeat(np.tile([0.25, -0.25], 4), 90)  # each quarter of an hour is at one end
    options = {"every": "15min", "learn_after": "50min", "reserve_share": 1}
    tables = scenario(wild_hz[:450], options, fleet={"ideal-store": {"capacity_kwh": [0, 1.5]}})
    calm = run(tables, {"time.duration": "1min"}).metrics
    given = run(tables, {"time.duration": "1min", "fleets.f.trigger-frequency.record_mhz": 1000 * wild_hz}).metrics
    assert calm["f.reserve_kw"] == pytest.approx(1100, rel=0.1)
    assert given["f.reserve_kw"] == pytest.approx(176, rel=0.25)  # only stores that bear any frequency
    figures = run(tables, {"fleets.f.reserve_kw": 500}).figures
    held_kw = figures.value[figures.name == "allocated_kw"].tolist()
    assert held_kw[0] == 500
    assert held_kw[4] < 300
    assert figures.time[figures.name == "learnt_map_count"].tolist() == [pd.Timestamp("2024-01-17T00:59:50Z")]


def test_a_history_file_is_learnt_as_the_same_values_in_a_list_are(scenario, tmp_path):
    past_hz, path = np.repeat(np.tile([0.25, -0.25], 4), 90), tmp_path / "past.csv"
    times = pd.date_range("2019-01-01", periods=len(past_hz) + 500, freq="10s").delete(range(100, 600))
    pd.DataFrame({"time": times, "frequency_hz": 50 + past_hz}).to_csv(path, index=False)
    tables = scenario([0] * 6, {"every": "15min"}, fleet={"ideal-store": {"capacity_kwh": [0, 1.5]}})
    listed = {"fleets.f.trigger-frequency": {"every": "15min", "learn_after": "1h", "record_mhz": 1000 * past_hz}}
    assumed, given, read = (run(tables, one) for one in ({}, listed, {"inputs.frequency_history": path}))
    assert read.metrics["f.reserve_kw"] == given.metrics["f.reserve_kw"] < assumed.metrics["f.reserve_kw"] / 3
    short = run(tables, {"inputs.frequency_history": tmp_path / "f.csv"})
    assert "shorter than two allocations" in short.log.text.str.cat()


def test_meters_switch_on_what_they_read_and_hysteresis_calms_them(scenario):
    def rows(deviation_hz, options=None, **meters):
        return run(scenario([0] * 6 + [deviation_hz] * 54, options, meters=meters))

    biased, true = rows(-0.051, bias_hz=-0.01), rows(-0.061)
    assert biased.timeseries["f.power_kw"].tolist() == true.timeseries["f.power_kw"].tolist()
    noisy, calmed = rows(-0.061, noise_hz=0.002), rows(-0.061, {"hysteresis_hz": 0.01}, noise_hz=0.002)
    exact, shaken, steady = (one.comfort.switchings.sum() for one in (true, noisy, calmed))
    assert shaken - exact > 150
    assert steady - exact < 30


def test_a_locked_device_is_asked_until_it_can_switch(scenario):
    fleet = {"ideal-store": {"lockout_s": 60.0}, "reserve_kw": 700}
    results = run(scenario([*[0] * 12, -0.3, *[0] * 47], {"check_every": "10s"}, fleet=fleet))
    error_kw = results.timeseries["f.power_kw"] - results.timeseries["f.target_kw"]
    assert error_kw[13:18].mean() == pytest.approx(-700, abs=70)
    assert error_kw[18:].abs().max() < 100
    assert results.metrics.get("f.dropout_count", 0) == 0


def test_a_failed_solve_falls_back_on_the_heuristic(scenario, monkeypatch):
    monkeypatch.setattr(staircase, "solve", lambda *_, **__: None)
    metrics = run(scenario([0] * 6, {"method": "milp"}, 300, fleet={"reserve_kw": 200})).metrics
    assert (metrics["f.allocated_kw"], metrics["f.failed_solve_count"] > 0) == (200, True)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"every": "7min"}, "divide the delivery period"),
        ({"method": "milp"}, "up to 2,000 devices"),
        ({"learn_after": "1h"}, "at least twice"),
        ({"record_mhz": [1, 2, 3]}, "lasts only 30s"),
        ({"record_mhz": [50_000]}, "deviations from the nominal"),
        ({"spacing_hz": 0.05}, "no room in the band"),
        ({"hysteresis_hz": 0.05}, "far from the line"),
    ],
)
def test_bad_options_are_refused(scenario, options, complaint):
    with pytest.raises(gridflock.InputError, match=complaint):
        gridflock.Scenario.load(scenario([0] * 6, options, 3000))
