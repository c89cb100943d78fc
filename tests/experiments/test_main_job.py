import json

import numpy as np
import pandapower
import pandas as pd
import pytest

import gridflock
from gridflock.grid.quiet import quiet

LOSS = pd.Timestamp("2024-01-17T05:00:00Z")


def test_each_fleet_answers_the_loss_in_its_own_way(morning):
    series = morning.timeseries.set_index("time")

    def delivered_and_asked(fleet, begin, end):
        rows = series[LOSS + pd.Timedelta(begin) : LOSS + pd.Timedelta(end)]
        return [
            (rows[f"{fleet}.baseline_kw"] - rows[f"{fleet}.{column}"]).mean() for column in ("power_kw", "target_kw")
        ]

    for fleet, begin, end, least_kw in (
        ("fridges", "1s", "60s", 20),
        ("tanks", "2min", "5min", 200),
        ("storage", "10min", "25min", 2000),
    ):
        delivered_kw, asked_kw = delivered_and_asked(fleet, begin, end)
        delivered_kw -= np.subtract(*delivered_and_asked(fleet, "-10s", "-1s"))  # the fleet's own slow noise
        assert asked_kw > least_kw
        assert delivered_kw == pytest.approx(asked_kw, rel=0.25)
    states = list(morning.log.text[morning.log.kind == "state"])
    assert states == ["normal to emergency", "emergency to restoration", "restoration to normal"]
    ours = morning.trades[(morning.trades.bidder == "aggregator") & (morning.trades.accepted_mw > 0)]
    assert set(ours.market) == {"day-ahead", "intraday", "fcr", "afrr", "balancing"}
    assert set(morning.trades.bidder) == {"aggregator", "conventional"}


def test_the_aggregator_is_settled_for_what_the_meters_saw(morning):
    ledger = morning.ledger
    ours = (ledger.payer == "aggregator").astype(int) - (ledger.payee == "aggregator")
    assert (ledger.mwh * ours).sum() == pytest.approx(morning.timeseries.load_kw.sum() / 3600 * 50 / 1000, rel=1e-9)
    accounts = ledger.groupby("payee").eur.sum().sub(ledger.groupby("payer").eur.sum(), fill_value=0)
    assert accounts.sum() == pytest.approx(0, abs=1e-6)
    assert accounts["aggregator"] == pytest.approx(morning.metrics["aggregator_eur"])
    imbalances = ledger[ledger["item"] == "imbalance"].merge(morning.settlement, on="time")
    burden = np.sign(imbalances.short_mwh) == imbalances.direction
    regulating = np.where(imbalances.short_mwh > 0, imbalances.up_eur_mwh, imbalances.down_eur_mwh)
    price = np.where(burden, regulating, imbalances.spot_eur_mwh)
    assert imbalances.eur.to_numpy() == pytest.approx(abs(imbalances.short_mwh * price), abs=1e-5)


def test_the_folder_holds_what_the_contract_names(morning):
    summary = json.loads((morning.folder / "summary.json").read_text())
    assert [summary[key] for key in ("format", "complete", "households", "devices", "steps")] == [
        1,
        True,
        20_000,
        30_000,
        4800,
    ]
    assert summary["timing"].keys() >= {"setup_s", "simulate_s"}
    fleets = [f"{fleet}.{column}_kw" for fleet in summary["fleets"] for column in ("power", "baseline", "target")]
    for table, columns in {
        "timeseries": ["time", "frequency_1_hz", "frequency_2_hz", "tie_mw", "load_kw", *fleets],
        "network": ["time", "vm_min_pu", "vm_max_pu", "loading_max_percent", "losses_kw", "converged"],
        "ledger": ["time", "payer", "payee", "item", "eur"],
    }.items():
        frame = pd.read_parquet(morning.folder / f"{table}.parquet", columns=columns)
        assert str(frame.time.dt.tz) == "UTC"
        assert not frame.isna().any(axis=None)
    assert len(morning.network) == 2 * 80
    assert not any(entry.is_dir() for entry in morning.folder.iterdir())


def test_the_saved_scenario_gives_the_same_digest_and_another_seed_does_not(morning):
    assert gridflock.run(morning.folder / "scenario.toml", workers=0).digest == morning.digest
    short = {"time.duration": "1min", "households.count": 200, "network": None}
    runs = [gridflock.run(morning.folder / "scenario.toml", overrides=short | {"seed": n}, workers=0) for n in (1, 2)]
    assert runs[0].digest != runs[1].digest


def test_a_snapshot_solves_to_our_voltages_in_pandapower(morning, command, tmp_path):
    assert command("snapshot", morning.folder, "--at", "2024-01-17T05:20:30Z", "--out", tmp_path / "n.json")[0] == 0
    with quiet():
        net = pandapower.from_json(tmp_path / "n.json")
        ours = net.res_bus.vm_pu.copy()
        pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    assert (ours - net.res_bus.vm_pu).abs().max() < 1e-6
    assert 1000 * net.load.p_mw.sum() == pytest.approx(morning.timeseries.load_kw[30 * 60])
    for words, complaint in (
        (("--at", "3h"), "outside the run"),
        (("--at", "noon"), "such as 90min"),
        (("--at", "1h"), "exists"),
    ):
        status, _, error = command("snapshot", morning.folder, *words, "--out", tmp_path / "n.json")
        assert (status, complaint in error) == (2, True)


def test_uncontrolled_households_keep_the_network_within_its_limits():
    overrides = {f"fleets.{name}.strategy": "thermostat" for name in ("fridges", "tanks", "storage")}
    metrics = gridflock.run(
        "vpp-day", overrides=overrides | {"time.step": "5min", "output.every": None}, workers=0
    ).metrics
    assert 30 < metrics["loading_max_percent"] < 100
    assert 0.95 < metrics["vm_min_pu"] < metrics["vm_max_pu"] < 1.1


def test_a_power_flow_that_does_not_converge_is_flagged_and_left_empty(command, tmp_path):
    sets = [
        "time.start=2024-01-17T04:00:00Z",
        "time.duration=4h",
        "time.step=1h",
        "output.every=",
        "households.base_load_kw=8",
    ]
    status, printed, _ = command("run", "vpp-day", "--out", tmp_path, *(f"--set={one}" for one in sets))
    flows = gridflock.load(tmp_path).network
    assert status == 0
    assert flows.converged.iloc[0]
    assert not flows.converged.iloc[-1]
    assert flows[~flows.converged][["vm_min_pu", "vm_max_pu", "loading_max_percent", "losses_kw"]].isna().all(axis=None)
    assert f"{(~flows.converged).sum()} of 8 power flows did not converge" in printed
    assert "did not converge" in (tmp_path / "report.html").read_text(encoding="utf-8")


def loss_in_area_2(**tables):
    event = {"at": "10s", "kind": "generation-loss", "area": 2, "mw": 3000}
    plain = {"time": {"duration": "10min"}, "households": {"count": 0}, "frequency": {"secondary_control": False}}
    return gridflock.run(plain | {"events": [event]} | tables, workers=0)


def test_generators_alone_settle_where_the_closed_form_says():
    last = loss_in_area_2().timeseries.iloc[-1]
    assert last.frequency_1_hz - 50 == pytest.approx(-0.1603, abs=1e-4)
    assert last.tie_mw == pytest.approx(76.1, abs=0.05)


@pytest.mark.parametrize(("secondary", "nadirs_hz"), [(True, [-0.219, -0.188]), (False, [-0.235, -0.214])])
def test_a_run_reports_the_reference_nadirs_although_they_fall_between_its_steps(secondary, nadirs_hz):
    metrics = loss_in_area_2(frequency={"secondary_control": secondary}).metrics
    assert [metrics[f"frequency_{area}_min_hz"] - 50 for area in (1, 2)] == pytest.approx(nadirs_hz, abs=0.003)


def test_what_the_fleets_really_draw_moves_the_frequency():
    def tie_mw(represents):
        """A fleet that sells the whole of area 1's reserve, and stands for enough households to do so or not."""
        fleets = {"f": {"device": "fridge", "strategy": "stochastic-droop"}}
        results = loss_in_area_2(
            households={"count": 20_000, "represents": represents, "base_load_kw": 0}, fleets=fleets
        )
        series = results.timeseries[-200:]
        relief_mw = ((series["f.baseline_kw"] - series["f.power_kw"]) * represents / 1000).mean()
        return (
            series.tie_mw.mean(),
            relief_mw,
            50 - series.frequency_1_hz.mean(),
            series["f.reserve_kw"].mean() * represents / 1000,
        )

    for represents in (100, 290):
        tie, relief_mw, dip_hz, held_mw = tie_mw(represents)
        assert relief_mw > 0.6 * held_mw > 10
        assert tie == pytest.approx(relief_mw + (120 + (71 - held_mw) / 0.2) * dip_hz, abs=0.3)


def test_the_main_job_runs_on_published_files(shared_data, command, tmp_path):
    sets = {
        "time.start": "2024-08-26T04:00:00Z",
        "time.duration": "1h",
        "households.count": 2000,
        "network.source": shared_data / "networks/mv_oberrhein.json",
        "inputs.frequency": shared_data / "frequency/ce_2024-08-26_1s.csv.gz",
        "inputs.frequency.timezone": "UTC",
        "inputs.weather": shared_data / "weather/FIN_Helsinki.029740_IWEC.epw",
        "inputs.day_ahead_price": shared_data / "prices/entsoe_dayahead_fi_2020.csv",
    }
    words = ["run", "vpp-day", "--out", tmp_path, *(f"--set={key}={value}" for key, value in sets.items())]
    status, _, error = command(*words)
    assert (status, "inputs.day_ahead_price.start" in error) == (2, True)
    assert command(*words, "--set=inputs.day_ahead_price.start=2020-08-26")[0] == 0
    results = gridflock.load(tmp_path)
    recorded = pd.read_csv(sets["inputs.frequency"]).frequency[4 * 3600 : 5 * 3600]
    assert results.timeseries.frequency_1_hz.to_numpy() == pytest.approx(recorded.to_numpy(), abs=1e-6)
    prices = pd.read_csv(sets["inputs.day_ahead_price"], index_col=0)
    assert results.settlement.spot_eur_mwh[0] == prices.iloc[:, 0]["26.08.2020 06:00 - 26.08.2020 07:00"]
    assert results.summary["inputs"].keys() == {"network", "frequency", "weather", "day_ahead_price"}
