import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

import gridflock
from gridflock.experiments.sweep_plan import make_plan, parse_vary

FILE = """
format = 1
scenario = "base.toml"
seeds = 2

[set]
time.duration = "2min"
markets = ""

[vary]
"links.latency" = ["0s", "2s"]
fleets.tanks.share = [0.5]

[variants.central]
fleets.tanks.strategy = "priority-list"
inputs.weather = "weather.csv"

[variants."fully local"]
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "base.toml").write_text('seed = 7\n[markets]\n[fleets.tanks]\ndevice = "water-heater"\n')
    (tmp_path / "study.toml").write_text(FILE)
    return tmp_path / "study.toml"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0s, 2s", ["0s", "2s"]),
        ("1,2.5,true", [1, 2.5, True]),
        ("[1,2],[3,[4,5]]", [[1, 2], [3, [4, 5]]]),
        ('{at="1h", note="a,}"},{}', [{"at": "1h", "note": "a,}"}, {}]),
        ("\"a,b\",'c,d',e", ["a,b", "c,d", "e"]),
        ("o'brien.csv,d'arcy[1.csv,x=y", ["o'brien.csv", "d'arcy[1.csv", "x=y"]),
        (",pandapower:case33bw", [None, "pandapower:case33bw"]),
    ],
)
def test_values_are_split_at_commas_outside_quotes_and_brackets(text, values):
    assert parse_vary(f"key={text}") == ("key", values)


@given(st.lists(st.recursive(st.integers() | st.text("a,[]{}\"'\\ "), st.lists, max_leaves=4), min_size=1, max_size=4))
@settings(max_examples=25)
def test_any_toml_values_come_back(values):
    written = [tomli_w.dumps({"v": value}).removeprefix("v = ").strip() for value in values]
    assert parse_vary("key=" + ",".join(written)) == ("key", values)


@pytest.mark.parametrize(("text", "cause"), [("key", "expected KEY=A,B"), ("key=[1,2", "not valid TOML")])
def test_a_bad_list_of_values_is_refused(text, cause):
    with pytest.raises(gridflock.InputError, match=cause):
        parse_vary(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_sweep_file_crosses_variants_with_values_and_finds_files_beside_it(study, encoding):
    study.write_text(FILE, encoding=encoding)
    plan = make_plan(study, {}, {}, None, {"households.count": 5})
    names = [f"{v}, latency={s}, share=0.5" for v in ("central", "fully local") for s in ("0s", "2s")]
    assert ([case.name for case in plan.cases], plan.seeds) == (names, (7, 8))
    tables = plan.scenario(plan.cases[1], 8).to_dict()
    assert (tables["seed"], tables["links"]["latency"], tables["households"]["count"]) == (8, "2s", 5)
    assert tables["fleets"]["tanks"]["strategy"] == "priority-list"
    assert tables["inputs"]["weather"]["path"] == str(study.with_name("weather.csv"))
    assert "markets" not in tables
    assert plan.scenario(plan.cases[2], 7).to_dict()["fleets"]["tanks"]["strategy"] == "thermostat"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 1", "format = 2", "of format 1, not 2"),
        ("seeds =", "seed =", "seed: unknown key; did you mean 'seeds'"),
        ("seeds = 2", "seeds = [1, 1]", "seeds: expected different whole numbers"),
        ("seeds = 2", "seeds = 0", "seeds: expected a number from 1"),
        ('scenario = "base.toml"', "", "scenario: is required"),
        ("[0.5]", "0.5", "vary.fleets.tanks.share: expected a list"),
        ("[0.5]", "[]", "fleets.tanks.share: expected a list"),
        ("[0.5]", "[0.5, 0.5]", "0.5 is listed twice"),
        ("time.duration", "links.latency", "is both varied and set"),
        ("inputs.weather", "links.latency", "variants.central: sets links.latency"),
    ],
)
def test_a_bad_sweep_file_is_refused_with_the_cause(study, old, new, cause):
    study.write_text(FILE.replace(old, new))
    with pytest.raises(gridflock.InputError, match=cause):
        make_plan(study, {}, {}, None, {})


def test_an_absurd_grid_is_refused_with_its_size_before_it_is_built():
    with pytest.raises(gridflock.InputError, match=r"has 2,000,000,000,000,000,000,000 runs \(.* × 2 values of b × "):
        make_plan({}, {"a": range(10**12), "b": [1, 2]}, {}, 10**9, {})


def test_arrays_serve_as_values_and_seed_can_be_varied():
    plan = make_plan({}, {"links.loss": np.array([0, 0.5]), "seed": range(3, 5)}, {}, None, {})
    assert ([case.values for case in plan.cases], plan.seeds) == ([{"links.loss": 0}, {"links.loss": 0.5}], (3, 4))


def test_a_seed_cannot_be_both_varied_and_set():
    with pytest.raises(gridflock.InputError, match="seed: is both varied and set"):
        make_plan({}, {"seed": [1, 2]}, {}, None, {"seed": 4})
