import re
import tomllib

import pytest

import gridflock
from gridflock.experiments.scenario_files import built_in_names, built_in_text, parse_override

BAD = """
sed = 1
[time]
duration = 2
step = "7s"
timezone = "Europe/Helsnki"
[network]
source = "pandapower:mv_oberhein"
[households]
count = -5
[fleets.a]
device = "frige"
share = 1.5
[fleets.b]
device = "pv"
strategy = "priority-list"
peak_kw = 3
[fleets.c]
device = "fridge"
[fleets.c.fridge]
band_k = [3, 1]
surg = 1
[[events]]
kind = "blackout"
mw = "many"
[links.meter]
loss = true
"""


def problems(source, overrides=None):
    with pytest.raises(gridflock.InputError) as raised:
        gridflock.Scenario.load(source, overrides)
    return {problem.key: problem.message for problem in raised.value.problems}


def test_a_bad_scenario_gets_status_2_and_every_problem_with_its_key(command, tmp_path):
    (tmp_path / "bad.toml").write_text(BAD)
    status, printed, error = command("run", tmp_path / "bad.toml", "--out", tmp_path / "out")
    assert (status, printed) == (2, "")
    expected = {
        "sed": "did you mean 'seed'",
        "time.duration": "with its unit",
        "time.step": "divide a minute",
        "time.timezone": "Europe/Helsinki",
        "network.source": "mv_oberrhein",
        "households.count": "at least 0, found -5",
        "fleets.a.device": "did you mean 'fridge'",
        "fleets.a.share": "at most 1",
        "fleets.b.strategy": "cannot control a pv",
        "fleets.b.peak_kw": "belongs in [fleets.b.pv]",
        "fleets.c.fridge.band_k": "in that order",
        "fleets.c.fridge.surg": "did you mean 'surge'",
        "events.0.at": "is required",
        "events.0.kind": '"generation-loss"',
        "events.0.mw": "a number",
        "links.meter.loss": "a number, found true",
    }
    found = dict(re.findall(r"^  (\S+): (.*)$", error, flags=re.MULTILINE))
    assert found.keys() == expected.keys()
    assert [key for key, hint in expected.items() if hint not in found[key]] == []
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("time", 5),
        ("time.start", "2024-01-17T00:00:00"),
        ("time.start", "2024-01-17T00:00:00.5Z"),
        ("time.duration", "1500ms"),
        ("time.duration", "50000d"),
        ("output.every", "2500ms"),
        ("output.sample", [20_000]),
        ("markets.period", "7min"),
        ("markets.balancing.every", "25min"),
        ("markets.day_ahead.gate", "10min"),
        ("households.represents", float("nan")),
        ("fleets.base_load", {"device": "pv"}),
        ("fleets.fridges", "fridge"),
        ("fleets.fridges.fridge", {"ambient_c": 3}),
        ("events", {"at": "1h"}),
        ("events.0", 4),
        ("events.7.mw", 4),
        ("seed.deeper", 4),
        ("inputs.wether", "x.epw"),
        ("format", 2),
    ],
)
def test_one_mistake_gives_one_problem(key, value):
    if key == "format":
        assert problems({"format": 2, "novelty": 1}).keys() == {"format"}
    else:
        assert problems("vpp-day", {key: value}).keys() == {key}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_file_from_a_windows_editor_reads_like_a_clean_one(tmp_path, encoding):
    text = built_in_text("vpp-day").replace("fleets.fridges", 'fleets."Kühlschränke"')
    (tmp_path / "s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert (
        gridflock.Scenario.load(tmp_path / "s.toml").to_dict() == gridflock.Scenario.load(tomllib.loads(text)).to_dict()
    )


def test_a_stray_byte_does_not_turn_the_other_letters_into_nonsense(tmp_path):
    (tmp_path / "s.toml").write_bytes(b"# 20 \xb0C\n" + '[fleets."Kühlschränke"]\ndevice = "fridge"'.encode())
    assert "save it as UTF-8" in problems(tmp_path / "s.toml")[""]


@pytest.mark.parametrize("name", built_in_names())
def test_a_scenario_with_its_defaults_filled_in_is_the_same_scenario(name):
    scenario = gridflock.Scenario.load(name)
    filled = tomllib.loads(scenario.to_toml())
    assert filled["fleets"]["tanks"]["water-heater"]["band_k"] == [5, 15]
    assert gridflock.Scenario.load(filled).to_toml() == scenario.to_toml()


def test_paths_are_relative_to_the_file_and_in_overrides_to_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "study/data").mkdir(parents=True)
    (tmp_path / "study/data/w.epw").touch()
    (tmp_path / "study/s.toml").write_text("[inputs]\nweather = 'data\\w.epw'\n")
    monkeypatch.chdir(tmp_path)
    inputs = gridflock.Scenario.load("study/s.toml", {"inputs.frequency": "f.csv"}).to_dict()["inputs"]
    assert inputs == {
        "weather": {"path": str(tmp_path / "study/data/w.epw")},
        "frequency": {"path": str(tmp_path / "f.csv")},
    }


@pytest.mark.parametrize(
    ("text", "value"),
    [("a=2", 2), ("a=2h", "2h"), ('a="2"', "2"), ("a=[1, 2]", [1, 2]), ("a=", None), ("a=x=y", "x=y")],
)
def test_an_override_is_toml_or_else_a_bare_string(text, value):
    assert parse_override(text) == ("a", value)


def test_a_plug_in_that_fails_is_named_with_its_line(tmp_path):
    (tmp_path / "mine.py").write_text("import gridflock\n\n1 / 0\n")
    found = problems({"plugins": [tmp_path / "mine.py"], "fleets": {"f": {"device": "mine"}}})
    assert found.keys() == {"plugins.0"}
    assert re.search(r"ZeroDivisionError.*mine.py\", line 3", found["plugins.0"], flags=re.DOTALL)


def test_the_example_of_the_design_runs_as_it_stands(shared_data, tmp_path):
    text = re.search(r"```toml\n(.*?)```", (shared_data.parent / "design.md").read_text(), flags=re.DOTALL)[1]
    (tmp_path / "s.toml").write_text(text)
    results = gridflock.run(tmp_path / "s.toml", workers=0)
    assert results.summary["steps"] == 7200
    assert results.trades.empty
    assert results.ledger.empty
    assert results.metrics["fridges.reserve_kw"] == pytest.approx(240)
    assert results.metrics["tanks.reserve_kw"] == pytest.approx(300)
