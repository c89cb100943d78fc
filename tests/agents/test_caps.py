"""Grid agents' caps on two areas of 20 homes, of which the second has a cable for 100 A at 400 V."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import gridflock
from gridflock.agents import registry
from gridflock.engine.errors import InputError
from gridflock.experiments import moments, setting, simulation
from gridflock.experiments.report import limit_charts, network_map, page
from gridflock.experiments.report.drawing import Chart
from gridflock.experiments.withheld import withheld_totals

HERE = Path(__file__).parent
scatter = runpy.run_path(HERE / "test_conformance.py")["scatter"]
CABLE_KW = 3**0.5 * 400 * 0.1
ROOM_KW = 2 * (CABLE_KW - 40)  # for all the fleets together: half of each is in the tight area, beside 40 kW
NO_MARGINS = {"margin_pu": 0, "margin_percent": 0}
ALL_DOWN = {"kind": "regulation", "points": [[0, -1]]}


def once(function):
    """Every run has the same network, and preparing it would take most of the time."""
    first = []
    return lambda argument: first[0] if first else first.append(function(argument)) or first[0]


ONCE = {
    "load_network": (once(setting.load_network), (setting, moments, limit_charts)),
    "split_areas": (once(setting.split_areas), (setting, moments, limit_charts)),
    "network_json": (once(simulation.network_json), (simulation,)),
}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    import pandapower as pp

    net = pp.create_empty_network()
    for name, max_i_ka in (("roomy", 1.0), ("tight", 0.1)):
        buses = pp.create_buses(net, 3, 0.4)
        pp.create_ext_grid(net, buses[0], name=name)
        pp.create_lines_from_parameters(net, buses[:2], buses[1:], 0.005, 0.2, 0.08, 0, max_i_ka)
        pp.create_loads(net, buses[1:], 0.01)
    pp.to_json(net, path := tmp_path_factory.mktemp("caps") / "net.json")
    return str(path)


@pytest.fixture
def tables(network, monkeypatch):
    for name, (known, modules) in ONCE.items():
        for module in modules:
            monkeypatch.setattr(module, name, known)
    for name in ("_devices", "_strategies"):
        registry.devices()
        monkeypatch.setattr(registry, name, dict(getattr(registry, name)))
    fleet = {"device": "dimmer", "strategy": "dimming"}
    return {
        "plugins": [str(HERE / "dimmers.py")],
        "time": {"duration": "30min", "step": "1min"},
        "network": {"source": network, "caps": NO_MARGINS},
        "households": {"count": 40, "represents": 1000, "base_load_kw": 0, "block_size": 8},
        "aggregators": {"north": {}, "south": {}},
        "fleets": {
            "a": fleet | {"aggregator": "north", "reserve_kw": 20},
            "b": fleet | {"aggregator": "south", "reserve_kw": 80},
        },
        "frequency": {"model": "none"},
        "signal": ALL_DOWN,
        "markets": {"period": "15min"},
    }


def run(tables, overrides=None):
    return gridflock.Simulation(tables, overrides=overrides, workers=0).finish(report=False)


def loading_by_pandapower(results, at):
    import pandapower as pp

    pp.runpp(net := results.snapshot(at), numba=False)
    return net.res_line.loading_percent.max()


def held_kw(results):
    return [results.metrics.get(f"{fleet}.reserve_kw", 0) for fleet in "ab"]


def test_caps_keep_a_tight_network_within_its_limits_and_are_shared_pro_rata(tables, network):
    tables["products"] = {"afrr": {"need_mw": 1e5}}
    capped, free = run(tables), run(tables | {"network": {"source": network}})
    assert 99 < loading_by_pandapower(capped, "20min") <= 100 < 125 < loading_by_pandapower(free, "20min")
    assert (capped.metrics["beyond_limits_percent"], free.metrics["beyond_limits_percent"]) == (0, 100)
    assert held_kw(capped) == pytest.approx([0.2 * ROOM_KW, 0.8 * ROOM_KW], rel=0.01)
    assert capped.metrics["a.withheld_reserve_percent"] == pytest.approx(100 - ROOM_KW, abs=0.5)
    assert capped.metrics["b.withheld_reserve_percent"] == pytest.approx(capped.metrics["a.withheld_reserve_percent"])
    assert set(capped.withheld.query("market == 'afrr'").grid_agent) == {"tight"}
    assert capped.summary["warnings"] == []
    # The fleets are too small to move the price, so the cost is what the free run earns more.
    lost_eur = free.metrics["aggregator_afrr_capacity_eur"] - capped.metrics["aggregator_afrr_capacity_eur"]
    assert capped.metrics["withheld_eur"] == pytest.approx(lost_eur, rel=0.02)
    assert lost_eur > 0
    assert not {"Claim", "Grant", "Cap", "Sites"} & set(free.messages.kind)


def test_shared_equally_the_small_claim_is_met_and_the_rest_goes_to_the_large_one(tables):
    results = run(tables, {"network.caps.sharing": "equal"})
    assert held_kw(results) == pytest.approx([20, ROOM_KW - 20], rel=0.015)


def test_the_margins_stay_free_also_of_a_reserve_that_is_larger_down_than_up(tables):
    limits = {"network.loading_percent": 120, "network.caps.margin_percent": 30}
    results = run(tables, limits | {"fleets.b.dimming.tilt": -0.5})
    assert 89 < results.metrics["loading_max_percent"] <= 90
    assert np.dot(held_kw(results), [1, 1.5]) == pytest.approx(ROOM_KW - 0.2 * CABLE_KW, rel=0.01)


def test_the_room_is_that_of_the_simulated_devices_whatever_each_fleet_represents(tables):
    results = run(tables, {"fleets.a.represents": 4000})
    assert held_kw(results) == pytest.approx([0.2 * ROOM_KW, 0.8 * ROOM_KW], rel=0.01)
    assert 99 < results.metrics["loading_max_percent"] <= 100
    assert results.withheld.query("fleet == 'a' and market == 'afrr'").wanted_mw.unique() == pytest.approx([80])


def test_a_fleet_that_backs_a_pool_takes_room_but_has_no_minimum_bid_and_no_income_to_lose(tables):
    tables["fleets"]["a"] = {"device": "dimmer", "strategy": "dimming", "dimming": {"offer_kw": 20}}
    tables["fleets"]["b"]["aggregator"] = "north"
    tables["pools"] = {"both": {"slow": ["b"], "fast": ["a"], "period": "10min"}}
    results = run(tables, {"markets.afrr.minimum_mw": 15})
    assert held_kw(results) == pytest.approx([0.2 * ROOM_KW, 0.8 * ROOM_KW], rel=0.01)
    assert results.metrics["a.withheld_eur"] == results.metrics["beyond_limits_percent"] == 0
    assert results.metrics["b.withheld_eur"] > 0


@pytest.mark.parametrize(
    ("overrides", "complaint"),
    [
        ({"network.loading_percent": 20, "network.caps.margin_percent": 20}, "must be below loading_percent"),
        ({"network.lowest_pu": 0.98, "network.highest_pu": 1.02, "network.caps.margin_pu": 0.03}, "leaves no room"),
        ({"units.store": {"kind": "battery", "rating_mw": 1, "capacity_mwh": 1}}, "use dispatch.line_limits"),
    ],
)
def test_bad_input_is_refused(tables, overrides, complaint):
    with pytest.raises(InputError, match=complaint):
        gridflock.Scenario.load(tables, overrides)


def test_an_earlier_gate_is_served_first_and_local_droop_has_its_bid_capped(tables):
    tables["fleets"]["a"] = {"device": "fridge", "strategy": "stochastic-droop", "aggregator": "north"}
    overrides = {"time.duration": "2min", "time.step": "2s", "network.loading_percent": 60, "markets.fcr.minimum_mw": 0}
    together, earlier = (run(tables, overrides | {"markets.fcr.gate": gate}).metrics for gate in ("330min", "16h"))
    assert together["a.withheld_reserve_percent"] == pytest.approx(together["b.withheld_reserve_percent"])
    assert together["a.reserve_kw"] < 0.6 * earlier["a.reserve_kw"]
    assert earlier["a.withheld_reserve_percent"] == 0 < earlier["b.withheld_reserve_percent"]


def test_a_baseline_that_a_strategy_declares_takes_room(tables):
    results = run(tables, {"fleets.a.dimming.own_kw": 70})
    assert sum(held_kw(results)) == pytest.approx(ROOM_KW - 30, rel=0.015)
    assert results.metrics["beyond_limits_percent"] == 0


def test_unforeseen_load_caps_the_activation_from_the_next_step_and_that_has_a_cost(tables):
    tables["fleets"]["c"] = {"device": "dimmer", "share": 0.5, "aggregator": "north", "dimmer": {"surprise_w": 1000}}
    results = run(tables)
    loading = results.network.query("grid_agent == 'tight'").loading_max_percent.to_numpy()
    assert np.flatnonzero(loading > 100).tolist() == [10]
    assert loading_by_pandapower(results, "15min") == pytest.approx(99.5, abs=0.5)
    assert loading[25] == pytest.approx(loading[5], abs=0.5)
    cut = results.withheld.query("market == 'activation'").groupby("fleet").withheld_mwh.sum()
    series = results.timeseries
    assert cut.b == pytest.approx(4 * cut.a)
    assert cut.b == pytest.approx((series["b.target_kw"] - series["b.power_kw"]).sum() / 60, rel=1e-4)
    fines_eur = -results.metrics["aggregator_non_delivery_penalty_eur"]
    assert results.withheld.query("market == 'activation'").cost_eur.sum() == pytest.approx(fines_eur)
    assert fines_eur > 0


def test_balancing_bids_get_what_reserve_has_left_and_lose_their_dearest_part(tables):
    del tables["signal"]
    overrides = {"fleets.b.reserve_kw": 0, "fleets.b.dimming.bid_kw": 30, "markets.balancing.minimum_mw": 1}
    results = run(
        tables, overrides | {"frequency.model": "two-area", "events": [{"at": "0s", "kind": "load-loss", "mw": 900}]}
    )
    bids = results.trades.query("fleet == 'b' and market == 'balancing'").groupby(["time", "direction"]).mw.agg(list)
    assert bids.xs("up", level=1).tolist() == [[30, 30]] * 2
    assert bids.xs("down", level=1).tolist() == [[30, pytest.approx(ROOM_KW - 50, abs=0.6)]] * 2
    assert results.timeseries["b.ordered_kw"].min() == pytest.approx(20 - ROOM_KW, abs=0.6)
    assert results.metrics["beyond_limits_percent"] == 0
    assert results.metrics["b.withheld_eur"] > 0


def test_a_network_that_is_over_its_limits_anyway_says_so_and_may_only_be_relieved(tables):
    results = run(tables, {"network.loading_percent": 50, "fleets.b.dimming.bid_kw": 10})
    granted = results.withheld.groupby(["market", "direction", "time"]).granted_mw.sum().groupby(level=[0, 1]).max()
    assert granted.to_dict() == {("afrr", "both"): 0, ("balancing", "down"): 0, ("balancing", "up"): 20}
    assert results.withheld.over_limits.all()
    assert sum("tight is" in text and "before any activation" in text for text in results.summary["warnings"]) == 2


def test_the_digest_is_the_same_for_any_split_into_hosts_and_across_a_checkpoint(tables, monkeypatch, tmp_path):
    tables["fleets"]["c"] = {"device": "dimmer", "share": 0.2, "aggregator": "north", "dimmer": {"surprise_w": 2000}}
    tables["fleets"]["b"] |= {"reserve_kw": 10, "dimming": {"bid_kw": 30}}
    tables["markets"]["balancing"] = {"gate": "3min"}  # so that a claim is on its way after minute 12
    tables |= {"links": {"vpp": {"latency": "1min", "loss": 0.2}}, "output": {"checkpoint_every": "12min"}}
    whole = run(tables)
    assert whole.metrics["withheld_balancing_mwh"] > 0
    with gridflock.Simulation(tables, out=tmp_path / "run", workers=0) as begun:
        begun.run_until("14min")
    assert list(tmp_path.glob("run/checkpoints/*"))
    scatter(monkeypatch, 4, seed=1)
    assert run(tables).digest == whole.digest == gridflock.resume(tmp_path / "run", workers=0, report=False).digest


def test_metrics_warnings_and_the_report_tell_where_and_when_the_scenarios_own_limits_break(tables, monkeypatch):
    """From minute 10 to 20 each area draws 60 kW: 87 % of the tight cable, and 43 % of the one behind it.

    Over 1 mΩ a kW drops the voltage by 1/160,000, so the buses fall by 60 and 90 of those.
    """
    fleet = {"device": "dimmer", "dimmer": {"surprise_w": 1000}}
    tables["fleets"] = {"a": tables["fleets"]["a"], "c": fleet | {"aggregator": "north"}}
    tables["signal"] = {"kind": "regulation", "points": [[0, 0]]}
    results = run(tables, {"network.loading_percent": 70, "network.lowest_pu": 1 - 75 / 160_000})
    kinds = [
        results.metrics[f"{kind}_percent"] for kind in ("beyond_limits", "overload", "undervoltage", "overvoltage")
    ]
    assert kinds == pytest.approx([100 / 3, 100 / 3, 100 / 3, 0])
    assert results.metrics["beyond_limits_first_s"] == 600
    assert (results.metrics["buses_beyond_limits"], results.metrics["branches_beyond_limits"]) == (2, 1)
    assert "beyond the limit of 70 %" in results.summary["warnings"][0]
    figures = []  # they are not rendered, and the page's other charts are left out, which would take most of the time
    monkeypatch.setattr(page, "chart", lambda figure, caption: figures.append((figure, caption)) or Chart("", caption))
    others = {page.charts: ("system_chart", "fleet_chart"), network_map: ("map_chart", "extremes_chart")}
    for module, names in (others | {page.money: ("money",), page: ("wiring_chart",)}).items():
        for name in names:
            monkeypatch.setattr(module, name, lambda *_: None)
    assert "What the grid agents withheld" in page.render(results)
    assert [caption.split(" limits break")[0] for _, caption in figures] == ["Where", "When"]
    buses, branches = figures[1][0].axes[:2]
    assert {label.get_text() for label in buses.get_yticklabels()} == {"bus 2", "bus 5"}
    assert [label.get_text() for label in branches.get_yticklabels()] == ["line 2"]
    beyond = branches.collections[0].get_array()[0]
    assert np.flatnonzero(~beyond.mask).tolist() == list(range(10, 20))
    assert beyond[15] == pytest.approx(6000 / CABLE_KW - 70, abs=0.1)


@pytest.mark.parametrize("sells", [False, True])
def test_without_markets_nothing_has_a_cost(tables, sells):
    del tables["markets"]
    results = run(tables | {"fleets": tables["fleets"] if sells else {}}, {"time.duration": "2min"})
    assert "withheld_eur" not in results.metrics
    totals = [row for row in withheld_totals(results) if row["market"] == "afrr"]
    assert [(row["grid_agent"], "cost_eur" in row) for row in totals] == [("tight", False)] * 2 * sells
