import json
import subprocess
import sys

import pytest

import gridflock

QUICK = ["--set=time.duration=1min", "--set=households.count=50", "--set=network="]


def test_help_imports_nothing_heavy():
    code = "import sys, gridflock.cli as c\ntry: c.main(['run', '--help'])\nfinally: print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--workers" in printed
    assert not {"numpy", "pandas", "pydantic", "numba", "ray", "mesa"} & set(printed.split())


def test_every_public_name_exists():
    assert [name for name in gridflock.__all__ if getattr(gridflock, name).__name__ != name] == []


def test_list_gives_names_by_kind(command):
    listed = json.loads(command("list", "--json")[1])
    assert listed.keys() == {"scenarios", "devices", "strategies", "studies"}
    assert {"vpp-day", "million"} <= set(listed["scenarios"])
    assert "water-heater" in listed["devices"]
    assert "price-optimal" in listed["strategies"]


def test_init_writes_a_commented_file_and_never_overwrites_one(command, tmp_path):
    path = tmp_path / "mine.toml"
    assert command("init", "vpp-day", path)[0] == 0
    assert gridflock.Scenario.load(path).to_dict() == gridflock.Scenario.load("vpp-day").to_dict()
    assert path.read_text().count("#") > 10
    path.write_text("seed = 5")
    assert command("init", "vpp-day", path)[0] == 2
    assert path.read_text() == "seed = 5"


def test_run_says_where_it_runs_and_never_overwrites_without_force(command, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    status, _, error = command("run", "vpp-day", *QUICK, "--out", tmp_path)
    assert (status, "--force" in error) == (2, True)
    status, printed, error = command("run", "vpp-day", *QUICK, "--out", tmp_path, "--force")
    assert status == 0
    assert "in-process (auto" in error
    assert (digest := gridflock.load(tmp_path).digest) in printed
    assert command("run", "vpp-day", "--set=seed=x", "--out", tmp_path, "--force")[0] == 2
    assert (gridflock.load(tmp_path).digest, (tmp_path / "notes.txt").read_text()) == (digest, "mine")
    page = (tmp_path / "report.html").read_bytes()
    (tmp_path / "report.html").unlink()
    assert command("report", tmp_path)[0] == 0
    assert (tmp_path / "report.html").read_bytes() == page


def test_without_out_each_run_gets_a_new_folder(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("run", "vpp-dy")[0] == 2
    assert list(tmp_path.iterdir()) == []
    for _ in range(2):
        assert command("run", "vpp-day", *QUICK, "--set=fleets=", "--set=markets=", "--quiet")[0] == 0
    assert sorted(path.parent.name for path in tmp_path.glob("runs/*/report.html")) == ["vpp-day", "vpp-day-2"]


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["run", "vpp-dy"], "did you mean 'vpp-day'"),
        (["run", "vpp-day", "--workers", "-1"], "--workers"),
        (["run", "vpp-day", "--workers", "0", "--placement", "spread"], "needs at least 1"),
        (["check", "vpp-day", "--set", "seed"], "KEY=VALUE"),
        (["check", "."], "cannot be read"),
        (["report", "."], "not the folder of a run"),
        (["init", "nothing", "x.toml"], "no built-in scenario"),
        (["inspect", "missing.csv", "--kind", "price"], "missing.csv"),
    ],
)
def test_bad_input_gets_status_2_and_a_hint(command, tmp_path, monkeypatch, words, hint):
    monkeypatch.chdir(tmp_path)
    status, printed, error = command(*words)
    assert (status, printed) == (2, "")
    assert hint in error


def test_inspect_names_the_flag_that_settles_a_doubt(command, tmp_path):
    path = tmp_path / "f.csv"
    path.write_text("time,frequency\n2024-01-17 00:00:00,49.99\n2024-01-17 00:00:01,50.03\n2024-01-17 00:00:02,50.01\n")
    status, _, error = command("inspect", path, "--kind", "frequency")
    assert (status, "--timezone" in error) == (2, True)
    found = json.loads(command("inspect", path, "--kind", "frequency", "--timezone", "Europe/Berlin", "--json")[1])
    assert (found["values"], found["start"][:19], found["mean"]) == (3, "2024-01-16T23:00:00", pytest.approx(50.01))
