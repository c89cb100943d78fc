"""Resuming in-process, and what a user is told when that cannot go as planned."""

import json
import math
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import gridflock
from gridflock.cli import main
from gridflock.experiments import checkpoints

from .support import Namespaces, assert_same_results


def resumed(folder, reference):
    gridflock.resume(folder, workers=0, report=False)
    return assert_same_results(folder, reference)["incidents"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def cut_in_half(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def rewrite_manifest(path, change):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(entries["manifest.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (entries | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)


def test_the_case_has_trades_payments_and_lost_and_late_messages(undisturbed):
    sold = undisturbed.trades.query("bidder == 'aggregator' and outcome == 'accepted'")
    assert {"fcr", "afrr", "day-ahead"} <= set(sold.market)
    assert len(undisturbed.ledger)
    assert (undisturbed.messages.groupby("level")[["lost", "late"]].sum().loc[["meter", "vpp", "tso"]] > 0).all(
        axis=None
    )
    assert all(undisturbed.timeseries[f"{fleet}.power_kw"].std() > 0 for fleet in ("own", "kettles", "storage"))


def test_the_command_resumes_from_the_newest_checkpoint(cut_off, undisturbed, capsys):
    assert main(["resume", str(cut_off), "--workers", "0"]) == 0
    assert assert_same_results(cut_off, undisturbed)["incidents"] == ["resumed at 28min"]
    assert undisturbed.digest in capsys.readouterr().out
    finished = contents(cut_off)
    assert main(["resume", str(cut_off)]) == 0
    assert contents(cut_off) == finished


@pytest.mark.parametrize(
    "overrides",
    [
        {"time.step": "100ms", "time.duration": "40s", "events.0.at": "3s", "output.checkpoint_every": "20s"},
        {
            "time.start": "2024-01-18T09:00:00Z",
            "time.step": "15min",
            "time.duration": "3h",
            "markets.day_ahead.gate": "2h",
            "output.every": None,
            "output.checkpoint_every": "90min",
        },
    ],
    ids=["short steps", "long steps in sunshine"],
)
def test_other_steps_resume_alike(case, tmp_path, overrides):
    overrides = overrides | {"links.latency": overrides["time.step"]}
    with gridflock.Simulation(case, out=tmp_path / "whole", overrides=overrides, workers=0) as simulation:
        simulation.run_until(overrides["output.checkpoint_every"])
        shutil.copytree(tmp_path / "whole", tmp_path / "cut")
        whole = simulation.finish(report=False)
    assert resumed(tmp_path / "cut", whole) == [f"resumed at {overrides['output.checkpoint_every']}"]


def test_a_checkpoint_holds_json_and_raw_arrays_alone(cut_off):
    newest, _ = checkpoints.newest_first(cut_off)
    with zipfile.ZipFile(newest) as archive:
        assert json.loads(archive.read("manifest.json"))["format"] == checkpoints.FORMAT
        states = [archive.read(name).split(b"\n", 1) for name in archive.namelist() if name != "manifest.json"]

    def array_bytes(node):
        if isinstance(node, list) and len(node) == 6 and node[0] in ("array", "number"):
            return np.dtype(node[1]).itemsize * math.prod(node[2])
        return sum(map(array_bytes, node.values() if isinstance(node, dict) else node if type(node) is list else ()))

    assert len(states) == 9  # TSO, aggregator, VPP, two grid agents and four blocks
    assert [array_bytes(json.loads(tree)) for tree, _ in states] == [len(arrays) for _, arrays in states]


@pytest.mark.parametrize("damage", [flip_a_bit, cut_in_half])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(cut_off, undisturbed, damage):
    damage(newest := checkpoints.newest_first(cut_off)[0])
    assert resumed(cut_off, undisturbed) == [
        f"checkpoint {newest.name} is damaged; going back further",
        "resumed at 21min",
    ]


@pytest.mark.parametrize(("which", "damage", "at"), [(-1, flip_a_bit, "21min"), (0, Path.unlink, "0s")])
def test_a_damaged_part_is_simulated_again(cut_off, undisturbed, which, damage, at):
    damage(part := sorted(cut_off.glob("parts/timeseries-*"))[which])
    incidents = resumed(cut_off, undisturbed)
    assert f"parts/{part.name}, which is missing or damaged" in incidents[0]
    assert incidents[-1] == f"resumed at {at}"


def test_checkpoints_of_other_code_are_refused_and_the_run_is_replayed(cut_off, undisturbed):
    newer, older = checkpoints.newest_first(cut_off)
    rewrite_manifest(newer, lambda manifest: manifest["code"].update({"gridflock": "0.0.1"}))
    rewrite_manifest(older, lambda manifest: manifest.update(format=checkpoints.FORMAT + 1, code=None))
    first, second, last = resumed(cut_off, undisturbed)
    assert f"written by another version (gridflock 0.0.1 there, {gridflock.__version__} here)" in first
    assert f"written by another version (format {checkpoints.FORMAT + 1})" in second
    assert last == "resumed at 0s"


def test_a_changed_input_is_named_and_nothing_is_lost(case, undisturbed, tmp_path, capsys):
    inputs, out = shutil.copytree(case.parent, tmp_path / "inputs"), tmp_path / "run"
    with gridflock.Simulation(inputs / case.name, out=out, workers=0) as simulation:
        simulation.run_until("50min")
    kept = contents(out)
    for path in (inputs / "prices.csv", inputs / "own_models.py", inputs / "network.json", out / "scenario.toml"):
        original = path.read_bytes()
        path.write_bytes(original + b"\n")
        assert main(["resume", str(out)]) == 2
        assert f"{path} has changed since the run began" in capsys.readouterr().err
        path.write_bytes(original)
    (inputs / "prices.csv").rename(inputs / "moved.csv")
    assert main(["resume", str(out)]) == 2
    assert str(inputs / "prices.csv") in capsys.readouterr().err
    (inputs / "moved.csv").rename(inputs / "prices.csv")
    assert contents(out) == kept
    assert resumed(out, undisturbed) == ["resumed at 49min"]


def test_an_exception_in_a_strategy_names_the_agent_the_time_and_the_line(case, notices, tmp_path, capsys):
    fault = "fleets.own.rota.fail_at_s=600"
    assert main(["run", str(case), "--out", str(tmp_path), "--workers", "0", "--quiet", "--set", fault]) == 1
    heading, place, line, _ = capsys.readouterr().err.removeprefix(notices).splitlines()
    assert (
        heading == "error: meters 000000.00000 failed at 2024-01-17 23:25:00 UTC: ZeroDivisionError: the rota is empty"
    )
    assert re.fullmatch(r'  File ".*own_models.py", line \d+, in control', place)
    assert line.strip() == 'raise ZeroDivisionError("the rota is empty")'


@pytest.mark.parametrize(("rebuilt", "at"), [("()", "0s"), ('("lock",)', "49min")])
def test_state_that_cannot_be_saved_costs_the_checkpoints_and_not_the_run(
    case, undisturbed, tmp_path, caplog, rebuilt, at
):
    inputs = shutil.copytree(case.parent, tmp_path / "inputs")
    source = (inputs / "own_models.py").read_text().replace("import sys\n", "import sys\nimport threading\n")
    source = source.replace("self.running = ", "self.lock = threading.Lock()\n        self.running = ")
    (inputs / "own_models.py").write_text(f"{source}RotaCentral.rebuilt = {rebuilt}\n")
    with gridflock.Simulation(inputs / case.name, out=tmp_path / "run", workers=0) as simulation:
        simulation.run_until("50min")
    told = "no more checkpoints are written: RotaCentral.lock holds a _thread.lock" in caplog.text
    assert told == (at == "0s")
    assert resumed(tmp_path / "run", undisturbed).count(f"resumed at {at}") == 1


def test_a_full_disk_is_named_and_the_run_resumes_once_there_is_room(case, undisturbed, tmp_path, capsys):
    with Namespaces("--mount") as machine:
        machine.run(f"mount -t tmpfs -o size=4k none {tmp_path}")
        out, unwritten = machine.path(tmp_path / "run"), set()
        for size_kib, command in ((128, ["run", str(case), "--out"]), (256, ["resume"])):
            machine.run(f"mount -o remount,size={size_kib}k {tmp_path}")
            assert main([*command, str(out), "--workers", "0", "--quiet"]) == 1
            *_, error, advice = capsys.readouterr().err.splitlines()
            unwritten.add(re.fullmatch(rf"error: {out}/(\w+)/.* cannot be written: the disk is full", error)[1])
            assert advice.endswith(f"gridflock resume {out}")
        assert unwritten == {"parts", "checkpoints"}

        machine.run(f"mount -o remount,size=32m {tmp_path}")
        with gridflock.Simulation(case, out=out, workers=0, force=True) as simulation:
            simulation.run_until("1h")
            filler = out.with_name("filler")
            filler.write_bytes(bytes(shutil.disk_usage(out).free - 8192))
            with pytest.raises(gridflock.RunError, match=r"timeseries.parquet cannot be written: the disk is full"):
                simulation.finish()
        filler.unlink()
        assert resumed(out, undisturbed) == ["resumed at 56min"]


def test_a_folder_takes_one_run_at_a_time(case, undisturbed, tmp_path):
    with gridflock.Simulation(case, out=tmp_path, workers=0) as simulation:
        simulation.run_until("10min")
        with pytest.raises(gridflock.InputError, match="another run is writing"):
            gridflock.resume(tmp_path, workers=0)
        with pytest.raises(gridflock.InputError, match="another run is writing"):
            gridflock.run(case, out=tmp_path, workers=0, force=True)
        simulation.finish(report=False)
    assert_same_results(tmp_path, undisturbed)


def test_a_folder_without_a_run_is_not_resumed(tmp_path, capsys):
    assert main(["resume", str(tmp_path)]) == 2
    assert "holds no run to resume" in capsys.readouterr().err
