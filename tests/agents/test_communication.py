"""Architectures, imperfect links and events of communication."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import gridflock
from gridflock.agents import registry
from gridflock.engine.errors import InputError

CONFORMANCE = runpy.run_path(str(Path(__file__).with_name("test_conformance.py")))
PAIRS, scatter, scenario = (CONFORMANCE[name] for name in ("PAIRS", "scatter", "scenario"))
TIERS = {"households_per_secondary": 10, "households_per_feeder": 50}
POOR = {
    "jitter": "6s",
    "burst_loss": 0.1,
    "burst": "20s",
    "timeout": "40s",
    "meter": {"preset": "power-line", "bandwidth_kbit_s": 0.5, "shared_by": 8},
    "vpp": {"bandwidth_kbit_s": 4.0, "report_every": "8s"},
}
FAULTS = [
    {"at": "1min", "kind": "opt-out", "share": 0.2, "lasts": "9min"},
    {"at": "2min", "kind": "meters-offline", "share": 0.3},
    {"at": "3min", "kind": "grid-agent-down", "lasts": "1min"},
    {"at": "5min", "kind": "generation-loss", "mw": 999},
    {"at": "7min", "kind": "vpp-down", "lasts": "2min"},
    {"at": "11min", "kind": "link-outage", "lasts": "1min"},
]


def tanks(strategy="priority-list", **tables):
    """Ten minutes of 200 water heaters in two blocks, which follow a given signal or frequency."""
    fleet = {"device": "water-heater", "strategy": strategy, "reserve_kw": 30}
    return {
        "time": {"start": "2024-01-17T08:00:00Z", "duration": "10min", "step": "10s"},
        "households": {"count": 200, "block_size": 100, "base_load_kw": 0, "represents": 1e-3},
        "fleets": {"f": fleet},
        "events": [{"at": "1min", "kind": "generation-loss", "mw": 2000}],
    } | tables


def run(tables, *events, **overrides):
    return gridflock.run(tables | {"events": [*tables["events"], *events]}, overrides=overrides, workers=0)


def power(results):
    return results.timeseries["f.power_kw"].to_numpy()


def traffic(results, kind):
    return results.messages[results.messages.kind == kind].set_index("level")


@pytest.fixture(scope="module")
def uncontrolled():
    return power(run(tanks("thermostat")))


@pytest.mark.parametrize("strategy", registry.strategies())
def test_every_strategy_survives_every_fault_with_balanced_books_on_any_hosts(strategy, monkeypatch):
    device = next(device for device, one in PAIRS if one == strategy)
    tables = scenario(device, strategy, links=POOR, events=FAULTS, architecture=TIERS)
    tables["households"] |= {"count": 40, "block_size": 20}
    tables["time"]["step"] = "4s"
    whole = gridflock.run(tables, workers=0)
    assert whole.metrics["settled_mwh"] == pytest.approx(whole.metrics["metered_mwh"], rel=1e-9)
    assert whole.metrics["ledger_sum_eur"] == 0
    scatter(monkeypatch, 4, seed=len(strategy))
    assert gridflock.run(tables, workers=0).digest == whole.digest


@pytest.mark.parametrize("architecture", [TIERS, {"kind": "direct"}])
def test_a_resumed_run_keeps_its_queues_and_the_messages_on_their_way(architecture, tmp_path):
    links = POOR | {"vpp": {"bandwidth_kbit_s": 0.5}, "tso": {"report_every": "40s"}}
    tables = tanks(links=links, events=FAULTS[:5], architecture=architecture, output={"checkpoint_every": "330s"})
    with gridflock.Simulation(tables, out=tmp_path, workers=0) as simulation:
        simulation.run_until("6min")
    resumed = gridflock.resume(tmp_path, workers=0, report=False)
    assert "330s" in resumed.summary["incidents"][0] or "5:30" in resumed.summary["incidents"][0]
    assert resumed.digest == gridflock.run(tables, workers=0).digest


def test_with_all_links_cut_commands_have_no_effect_and_local_droop_still_works(uncontrolled):
    cut = {"at": "0s", "kind": "link-outage"}
    assert abs(power(run(tanks())) - uncontrolled).max() > 10
    assert np.array_equal(power(run(tanks(), cut)), uncontrolled)
    droop = power(run(tanks("setpoint-droop"), cut))
    assert np.array_equal(droop, power(run(tanks("setpoint-droop"))))
    assert (uncontrolled - droop).max() > 10


@pytest.mark.parametrize("event", [{"kind": "vpp-down"}, {"kind": "grid-agent-down"}, {"kind": "meters-offline"}])
def test_control_stops_while_something_is_down_and_then_comes_back(event, uncontrolled):
    drawn = power(run(tanks(), event | {"at": "0s", "lasts": "5min"}))
    assert np.array_equal(drawn[:30], uncontrolled[:30])
    assert abs(drawn - uncontrolled)[30:].max() > 10


@pytest.mark.parametrize(("device", "strategy"), [("fridge", "stochastic-droop"), ("water-heater", "setpoint-droop")])
def test_households_that_opt_out_follow_their_thermostats(device, strategy):
    def drawn(strategy, *events):
        return power(run(tanks(fleets={"f": {"device": device, "strategy": strategy}}), *events))

    alone = drawn("thermostat")
    steered = abs(drawn(strategy) - alone).mean()
    assert abs(drawn(strategy, {"at": "0s", "kind": "opt-out"}) - alone).mean() < 0.02 * steered


def test_meters_fall_back_to_their_thermostats_after_the_time_out():
    tables = tanks(plugins=scenario("fridge", "thermostat")["plugins"], events=[], links={"timeout": "2min"})
    tables["fleets"] = {
        "f": {"device": "water-heater", "strategy": "peak-cap", "peak-cap": {"cap_w": 1.0, "most_k": 30}}
    }
    offline = {"at": "3min", "kind": "meters-offline", "share": 0.5}
    results, connected = run(tables, offline), run(tables)
    assert results.metrics["f.released_step_count"] == 100 * (60 - 17 - 12)  # they last hear in step 17
    assert np.array_equal(power(results)[:29], power(connected)[:29])
    assert power(results)[29] > power(connected)[29] + 10


def test_heartbeats_keep_the_meters_of_a_quiet_strategy_from_timing_out():
    tables = tanks(fleets={"f": {"device": "storage-heater", "strategy": "price-optimal"}}, events=[])
    results = run(tables | {"links": {"timeout": "2min"}})
    assert "f.released_step_count" not in results.metrics
    assert traffic(results, "Heartbeat").messages["meter"] == 200 * 19
    assert np.array_equal(power(results), power(run(tables)))


def test_each_architecture_counts_what_its_own_links_carry():
    usual, direct, tiered = (run(tanks(architecture=one)) for one in ({}, {"kind": "direct"}, TIERS))
    assert np.array_equal(power(direct), power(usual))
    assert np.array_equal(power(tiered), power(usual))
    assert dict(traffic(usual, "Report").messages) == {"meter": 200 * 60, "vpp": 60}
    assert dict(traffic(direct, "Report").messages) == {"meter": 200 * 60, "vpp": 200 * 60}
    assert dict(traffic(tiered, "Report").messages) == {"meter": 12_000, "secondary": 1200, "feeder": 240, "vpp": 60}
    assert dict(traffic(tiered, "Reading").messages) == {"meter": 200, "secondary": 20, "feeder": 4, "vpp": 1}
    carried = direct.messages[direct.messages.level == "meter"]["bytes"].sum()
    assert direct.metrics["busiest_link_bit_s"] == pytest.approx(8 * carried / 600)


def test_a_broadcast_is_one_transmission_on_a_shared_medium_and_local_control_gets_none():
    fleets = {"f": {"device": "space-heater", "strategy": "setpoint-broadcast"}}
    links = {"meter": {"shared_by": 50, "bandwidth_kbit_s": 0.1}}
    sent = traffic(run(tanks(fleets=fleets, links=links, architecture={"kind": "broadcast"})), "Command").loc["meter"]
    assert (sent.messages, sent["bytes"], sent.lost) == (200 * 60, 4 * 60 * 40, 0)
    local = run(tanks(fleets=fleets, architecture={"kind": "local"}))
    assert traffic(local, "Command").empty
    assert any("setpoint-broadcast runs without its commands" in text for text in local.summary["notices"])


def test_a_full_queue_lets_through_what_the_bandwidth_allows():
    """50 meters share 0.288 kbit/s, which is one report of 36 bytes a second; the queue holds 10 s more."""
    reports = traffic(run(tanks(links={"meter": {"shared_by": 50, "bandwidth_kbit_s": 0.288}})), "Report").loc["meter"]
    assert reports.messages - reports.lost == pytest.approx(4 * 600, abs=8)


def test_jitter_and_the_reporting_period_act_on_each_message():
    reports = traffic(run(tanks(links={"meter": {"jitter": "20s", "report_every": "1min"}})), "Report").loc["meter"]
    assert reports.messages == 200 * 10
    assert reports.late / reports.messages == pytest.approx(0.75, abs=0.03)  # those beyond half a step
    assert traffic(run(tanks(links={"tso": {"report_every": "1min"}})), "Regulation").messages["tso"] == 10


def test_bursts_strike_single_households_for_a_long_time():
    """Independent losses of this share would silence a meter for six steps with a chance of 0.3**6."""
    results = run(tanks(links={"timeout": "1min", "meter": {"burst_loss": 0.3, "burst": "5min"}}))
    reports = traffic(results, "Report")
    assert reports.lost["meter"] / reports.messages["meter"] == pytest.approx(0.3, abs=0.06)
    assert reports.messages["vpp"] == 60
    assert 0.15 < results.metrics["f.released_step_count"] / (200 * 60) < 0.33


@pytest.mark.parametrize(
    ("tables", "complaint"),
    [
        (tanks(architecture={"kind": "broadcast"}), "priority-list closes its loop .* from the meters to the VPP"),
        (tanks("random-blocking", architecture={"kind": "direct"}), "random-blocking needs a link through grid agents"),
        (tanks(architecture=TIERS | {"households_per_feeder": 25}), "must be a multiple"),
        (tanks(events=[{"at": "0s", "kind": "load-loss"}]), "events.0.mw: is required"),
        (tanks(events=[{"at": "0s", "kind": "vpp-down", "share": 0.5}]), "events.0.share: belongs to"),
        (tanks(events=[{"at": "0s", "kind": "vpp-down", "aggregator": "x"}]), "no aggregator"),
        (tanks(events=[{"at": "0s", "kind": "link-outage", "level": "feeder"}]), "no such links"),
        (tanks(events=[{"at": "0s", "kind": "grid-agent-down", "grid_agent": 1}]), "numbered from 0"),
    ],
)
def test_wiring_and_events_that_cannot_work_are_refused(tables, complaint):
    with pytest.raises(InputError, match=complaint):
        run(tables)


@pytest.mark.parametrize(("lasts", "felt"), [("5s", False), ("6s", True)])
def test_a_fault_that_no_step_meets_gets_a_notice(lasts, felt):
    results = run(tanks(), {"at": "15s", "kind": "opt-out", "lasts": lasts}, **{"time.duration": "1min"})
    assert (results.metrics.get("f.released_step_count", 0) > 0) == felt
    assert any("events.1 has no effect" in notice for notice in results.summary["notices"]) != felt


@pytest.mark.parametrize(("every", "dropped"), [("5min", False), ("15min", True)])
def test_a_signal_that_is_rarer_than_the_time_out_gets_a_notice(every, dropped):
    results = run(tanks(), {"at": "0s", "kind": "vpp-down"}, **{"time.duration": "1min", "links.report_every": every})
    assert any("after the time-out of 5min" in notice for notice in results.summary["notices"]) == dropped


def test_a_fault_of_communication_has_no_area():
    with pytest.raises(InputError, match=r"events\.1\.area: belongs to generation-loss"):
        run(tanks(), {"at": "0s", "kind": "grid-agent-down", "area": 2})
