import gc
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridflock
from gridflock.experiments import sizing
from gridflock.experiments.assembly import _blocks, apportion, assemble
from gridflock.experiments.setting import prepare

SMALL = {
    "time": {"duration": "10min"},
    "households": {"count": 300},
    "fleets": {
        "f": {"device": "fridge", "strategy": "stochastic-droop"},
        "t": {"device": "water-heater", "share": 0.5},
    },
    "frequency": {"noise_mw": 50},
}


def run(**overrides):
    return gridflock.run(
        SMALL, overrides={key.replace("__", "."): value for key, value in overrides.items()}, workers=0
    )


def test_a_users_own_loop_gives_the_results_of_one_call():
    with gridflock.Simulation(SMALL, workers=0) as simulation:
        first = simulation.step()
        simulation.run_until("90s")
        assert simulation.time == datetime(2024, 1, 17, 0, 1, 30, tzinfo=UTC)
        later = simulation.run_until("2024-01-17T00:05:00Z")
        results = simulation.finish(report=False)
    assert results.digest == run().digest
    assert [first["load_kw"], later["load_kw"]] == list(results.timeseries.load_kw[[0, 299]])
    with pytest.raises(gridflock.RunError, match="reached its end"):
        simulation.step()


def test_a_temporary_folder_lasts_as_long_as_its_results():
    results = run()
    folder = results.folder
    gc.collect()
    assert len(results.timeseries) == 600
    del results
    gc.collect()
    assert not folder.exists()


def test_coarser_rows_are_means_and_keep_the_metrics():
    events = [{"at": "1min", "kind": "generation-loss", "mw": 600}]
    fine, coarse = run(events=events), run(events=events, output__every="7min")
    assert coarse.timeseries.load_kw.tolist() == pytest.approx(
        [fine.timeseries.load_kw[:420].mean(), fine.timeseries.load_kw[420:].mean()]
    )
    kept = {name: value for name, value in fine.metrics.items() if ".pjm_" not in name}  # those need short rows
    assert coarse.metrics == pytest.approx(kept, rel=1e-9)
    assert fine.metrics["vpp_emergency_s"] > 300


def test_the_highest_frequency_is_kept_although_it_falls_between_steps():
    events = [{"at": "1min", "kind": "load-loss", "mw": 600}]
    peaks = [
        run(events=events, time__step=step, frequency__noise_mw=0).metrics["frequency_1_max_hz"]
        for step in ("1s", "1min")
    ]
    assert peaks[1] == pytest.approx(peaks[0], abs=1e-3)
    assert peaks[0] > 50.2


@pytest.mark.parametrize("step", ["2s", "5min", "15min"])
def test_the_tso_orders_what_was_lost_at_any_step(step):
    tables = {"time": {"duration": "2h", "step": step}, "households": {"count": 0}, "markets": {}}
    tables["events"] = [{"at": "15min", "kind": "generation-loss", "mw": 600}]
    ordered_mw = gridflock.run(tables, workers=0).timeseries.balancing_mw
    assert [ordered_mw.min(), ordered_mw.max(), ordered_mw.iloc[-1]] == pytest.approx([0, 600, 600], abs=30)


@pytest.mark.parametrize(
    ("overrides", "where", "text"),
    [
        ({"events": [{"at": "0s", "kind": "generation-loss", "area": 2, "mw": 30_000}]}, "warnings", "protection"),
        ({"households.represents": 1e5}, "warnings", "more than all of area 1"),
        ({"fleets.t.strategy": "priority-list", "links.loss": 1}, "warnings", "fleet t misses its target"),
        ({"time.step": "1min"}, "notices", "FCR acts within seconds"),
    ],
)
def test_figures_that_mean_little_are_said_to(overrides, where, text):
    assert text in " ".join(gridflock.run(SMALL, overrides=overrides, workers=0).summary[where])
    assert run().summary[where] == []


def test_prices_that_are_averaged_or_lack_their_partner_are_remarked_on(tmp_path):
    rows = [f"2024-01-17T{k // 4:02}:{k % 4 * 15:02}:00Z,{10 + k % 4}" for k in range(96)]
    (tmp_path / "p.csv").write_text("\n".join(["time,price (EUR/MWh)", *rows]))
    tables = SMALL | {"markets": {}, "inputs": {"balancing_price": tmp_path / "p.csv"}}
    hourly, quarterly = (" ".join(prepare(tables, {"markets.period": period}).notices) for period in ("1h", "15min"))
    assert "is averaged over each period" in hourly
    assert "is averaged" not in quarterly
    assert "synthetic day-ahead prices" in quarterly


def test_adding_a_fleet_or_cutting_blocks_changes_no_devices_draws():
    plain = run().timeseries["t.power_kw"]
    assert run(households__block_size=7).timeseries["t.power_kw"].equals(plain)
    assert run(fleets__a={"device": "water-heater"}).timeseries["t.power_kw"].equals(plain)
    assert (
        run(frequency__model="none", households__block_size=41)
        .timeseries["f.power_kw"]
        .equals(run(frequency__model="none").timeseries["f.power_kw"])
    )


def test_sampled_households_are_recorded_one_by_one():
    results = run(households__count=3, output__sample=[0, 1, 2], households__block_size=2)
    total_kw = results.devices.groupby("time").power_w.sum() / 1000
    assert total_kw.to_numpy() == pytest.approx(results.timeseries.load_kw.to_numpy(), abs=1e-5)
    assert results.devices[results.devices.fleet == "f"].temperature_c.between(3, 7).all()
    assert set(run(output__sample=[7]).devices.household) == {7}


@pytest.mark.parametrize("step", ["10ms", "250ms", "15s", "15min", "1h"])
def test_the_main_job_runs_at_any_step(step):
    overrides = {"time.step": step, "time.duration": "10s" if "ms" in step else "25h", "output.every": None}
    small = {"households.count": 100, "households.represents": 10_000, "network": None, "time.timezone": "Europe/Oslo"}
    results = gridflock.run("vpp-day", overrides=overrides | small | {"time.start": "2024-10-26T21:00:00Z"}, workers=0)
    assert results.metrics["settled_mwh"] == pytest.approx(results.metrics["metered_mwh"], rel=1e-9)
    assert results.metrics["frequency_1_min_hz"] > 49.5


@given(st.integers(0, 500), st.lists(st.floats(0, 9), min_size=1, max_size=9).filter(sum), st.integers(1, 99))
def test_every_household_sits_on_one_bus_in_proportion_to_its_load(count, weights, block_size):
    starts = apportion(count, np.array(weights))
    assert np.diff(starts) == pytest.approx(count * (np.array(weights) / sum(weights)), abs=1.001)
    on_bus = np.zeros(len(weights), dtype=int)
    blocks = list(_blocks(starts, count, block_size, 0))
    for block in blocks:
        on_bus[block.first_bus : block.first_bus + len(block.bus_starts) - 1] += np.diff(block.bus_starts)
    assert np.array_equal(on_bus, np.diff(starts))
    assert all(a.end == b.first and a.end - a.first <= block_size for a, b in pairwise(blocks))


def test_auto_keeps_small_runs_in_process_and_gives_large_ones_the_cores():
    def workers(name, **overrides):
        setting = prepare(name, overrides)
        return sizing.fastest(setting, assemble(setting), "packed", cores=2, spare_bytes=2**40).workers

    assert workers("vpp-day") == 0
    assert workers("million", **{"time.duration": "6h"}) == 2


def test_a_run_that_cannot_fit_is_refused_before_it_starts(command, tmp_path):
    huge = ["--set=households.count=2_000_000_000", "--set=network=", "--set=fleets.tanks.share=1"]
    status, _, error = command("run", "million", *huge, "--out", tmp_path / "out")
    assert (status, (tmp_path / "out").exists()) == (2, False)
    assert "households.count: the run needs about" in error
    assert "does not fit" in command("check", "million", *huge)[1]
