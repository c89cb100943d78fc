"""What users wrote against a release, or stored with one, works with every later one. keep.py writes the samples."""

import json
import runpy
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import gridflock
from gridflock.experiments import checkpoints, folder, tables

HERE = Path(__file__).parent


@pytest.fixture(params=sorted(HERE.glob("format-*.zip")), ids=lambda path: path.stem)
def stored(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def test_no_released_name_is_gone():
    kept = set((HERE / "names.txt").read_text(encoding="utf-8").splitlines())
    assert len(kept) > 500
    assert kept - runpy.run_path(str(HERE / "keep.py"))["names"]() == set()


def test_every_format_has_a_sample():
    newest = max(folder.FORMAT, tables.FORMAT, checkpoints.FORMAT)
    assert {path.stem for path in HERE.glob("format-*.zip")} == {f"format-{n + 1}" for n in range(newest)}


def test_a_stored_run_opens_whole(stored):
    results = gridflock.load(stored / "finished")
    assert results.metrics == json.loads((stored / "finished/summary.json").read_bytes())["metrics"]
    files = sorted((stored / "finished").glob("*.parquet"))
    assert len(files) >= 13
    for path in files:
        then, now = pq.read_table(path), results.table(path.stem)
        assert len(now) == len(then)
        assert set(then.column_names) <= set(now.columns)
    assert "tanks" in results.write_report().read_text(encoding="utf-8")
    assert results.snapshot("0min").res_bus.vm_pu.min() == pytest.approx(results.network.vm_min_pu[0])


def test_a_stored_checkpoint_is_resumed_to_the_results_of_an_undisturbed_run(stored):
    assert checkpoints.newest_first(stored / "unfinished")
    resumed = gridflock.resume(stored / "unfinished", workers=0, report=False)
    assert resumed.digest == gridflock.run(stored / "finished/scenario.toml", workers=0).digest


def test_a_stored_sweep_and_stored_scenarios_open(stored):
    measures = gridflock.compare(stored / "sweep").measures.query("measure == 'messages_lost'")
    assert [mean > 0 for mean in measures["mean"]] == [False, True]
    scenarios = sorted((stored / "scenarios").iterdir())
    assert scenarios
    for path in scenarios:
        assert gridflock.Scenario.load(path).fleets
