import json
import signal

import pandas as pd
import pytest

import gridflock
from gridflock.engine.actors import pack
from gridflock.experiments.setting import prepare
from gridflock.experiments.sweep_folder import finished
from gridflock.experiments.sweep_tasks import _store, _task

from ..failures.support import GRIDFLOCK, Command, wait_until

SCENARIO = """
plugins = ["moody.py"]
[time]
duration = "2min"
step = "10s"
[households]
count = 20
[fleets.lamps]
device = "moody"
[inputs]
day_ahead_price = { path = "prices.csv", timezone = "UTC" }
"""
PLUGIN = """
import os, pathlib, time
import gridflock

@gridflock.register
class Moody(gridflock.Device):
    name = "moody"

    class Parameters(gridflock.Parameters):
        mood: str = gridflock.parameter("fine", "What it does")
        watts: float = gridflock.parameter(40.0, "Its power")

    def __init__(self, parameters, cohort):
        super().__init__(parameters, cohort)
        self.mood, self.power_w[:] = parameters.mood, parameters.watts + cohort.uniform("own", (0, 100))

    def step(self, now, mains):
        here = pathlib.Path(__file__)
        if now.index > 7 and not here.with_name("mended").exists():
            if self.mood == "raises":
                raise ZeroDivisionError("out of sorts")
            if self.mood == "dies":
                os._exit(3)
            if self.mood == "hangs":
                here.with_name("hanging").touch()
                time.sleep(600)
"""
MOOD, WATTS = "fleets.lamps.moody.mood", "fleets.lamps.moody.watts"


@pytest.fixture
def case(tmp_path):
    (tmp_path / "moody.py").write_text(PLUGIN)
    hours = pd.date_range("2024-01-16", periods=96, freq="h")
    (tmp_path / "prices.csv").write_text("time,price EUR/MWh\n" + "".join(f"{h},{h.hour}.5\n" for h in hours))
    (tmp_path / "case.toml").write_text(SCENARIO)
    return tmp_path / "case.toml"


def sweep(case, **options):
    return gridflock.sweep(case, **{"out": case.with_name("out"), "workers": 0, "report": False} | options)


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("runs/*/timeseries.parquet")}


def test_cases_share_random_numbers_and_have_the_digest_of_a_single_run(case):
    done = sweep(case, vary={WATTS: [40, 70]}, seeds=2)
    table = pd.read_parquet(done.folder / "sweep.parquet")
    assert table[[WATTS, "seed"]].to_numpy().tolist() == [[40, 1], [40, 2], [70, 1], [70, 2]]
    assert table.digest[3] == gridflock.run(case, overrides={WATTS: 70, "seed": 2}, workers=0).digest
    assert table.digest[1] == gridflock.load(done.folder / table.folder[1]).digest
    assert abs(table["lamps.energy_kwh"][0] - table["lamps.energy_kwh"][1]) > 1e-4
    gain = gridflock.compare(done).differences.set_index("measure").loc["lamps.energy_kwh"]
    assert gain.paired
    assert [gain.low, gain.high] == pytest.approx([20 * 0.030 / 30] * 2, abs=1e-6)  # 20 lamps, 30 W, 2 minutes


def test_failures_are_recorded_and_a_second_call_does_only_what_is_missing(case, command):
    out = case.with_name("out")
    words = ["sweep", case, "--vary", f"{MOOD}=raises,fine,3", "--set", "output.checkpoint_every=1min"]
    words += ["--workers", 0, "--out", out]
    status, _, said = command(*words)
    table = pd.read_parquet(out / "sweep.parquet")
    assert (status, list(table.status), list(table[MOOD])) == (1, ["failed", "done", "failed"], ["raises", "fine", "3"])
    assert "2 of 3 runs failed" in said
    assert "expected text in quotes" in table.error[2]
    assert "ZeroDivisionError: out of sorts" in (out / "report.html").read_text()

    before = stamps(out)
    case.with_name("mended").touch()
    assert "running 2 of 3 runs" in command(*words)[2]
    table = pd.read_parquet(out / "sweep.parquet")
    assert (list(table.status), table.digest[0]) == (["done", "done", "failed"], table.digest[1])
    assert before.items() < stamps(out).items()
    assert not (out / table.folder[0] / "error.txt").exists()


def test_more_seeds_and_lost_files_are_made_up_for(case):
    first = sweep(case, seeds=2)
    (first.cases["base"][1].folder / "ledger.parquet").unlink()
    before = stamps(first.folder)
    assert list(sweep(case, seeds=3).table.status) == ["done"] * 3
    assert [path.parent.name for path, _ in before.items() & stamps(first.folder).items()] == ["1-base-seed-1"]


def test_another_sweep_is_refused_and_force_removes_only_our_own_files(case):
    out = sweep(case, vary={WATTS: [40]}).folder
    (notes := out / "runs/1-watts-40-seed-1/notes.txt").write_text("mine")
    before = stamps(out)
    for options, cause in (
        ({"vary": {WATTS: [50]}}, "another sweep: case 1 is watts=40 there, and watts=50 here"),
        ({"overrides": {"households.count": 9}}, "households.count is 20 there, and 9 here"),
        ({"seeds": [2]}, "it has seed 1"),
        ({"out": case.parent}, "is not empty, and holds no sweep"),
        ({"out": notes.parent, "force": True}, "holds a run"),
    ):
        with pytest.raises(gridflock.InputError, match=cause):
            sweep(case, **{"vary": {WATTS: [40]}} | options)
    manifest = json.loads((out / "sweep.json").read_text())
    (out / "sweep.json").write_text(json.dumps(manifest | {"code": manifest["code"] | {"numpy": "1.0"}}))
    with pytest.raises(gridflock.InputError, match=r"another version \(numpy 1.0 there"):
        sweep(case, vary={WATTS: [40]}, seeds=2)
    case.with_name("moody.py").write_text(PLUGIN + "# changed\n")
    with pytest.raises(gridflock.InputError, match=r"moody\.py has changed"):
        sweep(case, vary={WATTS: [40]})
    assert stamps(out) == before
    sweep(case, vary={WATTS: [50]}, force=True)
    assert list(notes.parent.iterdir()) == [notes]


def test_what_is_wrong_in_every_case_is_refused_before_anything_is_written(case, command):
    status, _, said = command("sweep", case, "--vary", "links.latncy=0s,1s", "--out", case.with_name("out"))
    assert (status, said) == (2, "error: links.latncy: unknown key; did you mean 'latency'?\n")
    assert not case.with_name("out").exists()


def test_a_task_on_another_node_needs_no_file_and_sends_its_own_back(case, tmp_path):
    expected, setting = gridflock.run(case, workers=0), prepare(case)
    packed = pack(setting)
    for name in ("case.toml", "moody.py", "prices.csv"):
        case.with_name(name).unlink()
    error, _, written = _task(setting.scenario.plugins, packed, None)
    assert error is None
    _store(tmp_path / "far", written)
    assert finished(tmp_path / "far").digest == expected.digest
    pd.testing.assert_frame_equal(gridflock.load(tmp_path / "far").timeseries, expected.timeseries)


def test_on_ray_a_dead_worker_fails_its_run_alone_and_ctrl_c_leaves_no_process(case):
    out = case.with_name("out")
    words = ["sweep", case, "--vary", f"{MOOD}=dies,fine,raises,hangs", "--workers", 1, "--out", out]
    with Command([*GRIDFLOCK, *words]) as running:
        wait_until(lambda: case.with_name("hanging").exists() or running.process.poll() is not None, "the last run")
        assert len(running.family()) > 3
        running.process.send_signal(signal.SIGINT)
        assert running.finish() == 1
        assert not running.family()
    assert running.err.endswith("interrupted\nto finish what is missing, run the same command again\n")
    table = gridflock.Sweep.open(out).table
    assert list(table.status) == ["failed", "done", "failed", "missing"]
    assert table.digest[1] == gridflock.run(case, workers=0).digest
    assert "process died" in table.error[0]
    assert "out of sorts" in table.error[2]
