import csv
import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gridflock
from gridflock.experiments.comparison import Goal, difference, estimate, front_table, measures_table, on_front
from gridflock.experiments.report.comparison_exports import csv_bytes
from gridflock.experiments.report.comparison_page import with_interval

SMALL = {
    "time": {"duration": "2min", "step": "2s"},
    "households": {"count": 50},
    "fleets": {"tanks": {"device": "water-heater"}},
}
CONTROLLED = {"fleets.tanks.strategy": "priority-list", "fleets.tanks.reserve_kw": 10}
CONTROLLED["events"] = [{"at": "30s", "kind": "generation-loss", "mw": 900}]
HOSTILE = "=1+1<script>$x^$"


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    runs = {"plain": {}, "plain-2": {"seed": 2}, HOSTILE: CONTROLLED, "other": CONTROLLED | {"seed": 2}}
    return [gridflock.run(SMALL, overrides=o, out=root / n, workers=0, report=False).folder for n, o in runs.items()]


def test_intervals_are_those_of_the_t_tests():
    one, other = [1.0, 2.5, 4.0, 3.0], [0.5, 2.0, 3.0, 2.9]
    assert estimate(one)[1:3] == pytest.approx(stats.ttest_1samp(one, 0).confidence_interval())
    found, paired = difference(dict(enumerate(one)), dict(reversed([*enumerate(other)])))
    assert (found[1:3], paired) == (pytest.approx(stats.ttest_rel(one, other).confidence_interval()), True)
    found, paired = difference(dict(enumerate(one)), dict(enumerate(other[:3], 10)))
    welch = stats.ttest_ind(one, other[:3], equal_var=False).confidence_interval()
    assert (found[1:3], paired) == (pytest.approx(welch), False)


def test_one_seed_gives_no_interval_and_equal_values_an_empty_one():
    assert np.isnan(estimate([3.0])[1:3]).all()
    assert np.isnan(difference({1: 3.0}, {2: 1.0, 3: 2.0})[0][1:3]).all()
    assert estimate([0.1] * 3) == (0.1, 0.1, 0.1, 3)
    assert with_interval(49.77612, 49.79345) == "49.776 ± 0.017"
    assert with_interval(1200.0, np.nan, signed=True) == "+1,200"


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1))
def test_the_front_covers_every_point_and_beats_none_of_its_own(points):
    best = {point for point, chosen in zip(points, on_front(points), strict=True) if chosen}
    for x, y in points:
        covering = {(a, b) for a, b in best if a <= x and b <= y}
        assert covering == {(x, y)} if (x, y) in best else covering


def test_the_front_follows_each_goal_and_leaves_out_cases_without_one():
    samples = {"a": {1: {"cost": 1, "gain": 1}}, "b": {1: {"cost": 2, "gain": 3}}, "c": {1: {"cost": 0}}}
    for maximise, expected in ((True, [True, True]), (False, [True, False])):
        front = front_table(measures_table(samples), [Goal("cost", False), Goal("gain", maximise)])
        assert (list(front.case), list(front.on_front)) == (["a", "b"], expected)


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers():
    texts = ["=1+1", " +A1", "-x", "@SUM(1)", "a;=1", "1-2", "007", 'plain, "ä"', "loss=-1"]
    data = csv_bytes(pd.DataFrame({"=name": texts, "value": -0.1}))
    header, *rows = csv.reader(io.StringIO(data.decode("utf-8-sig")))
    assert header == ["'=name", "value"]
    assert [row[0] for row in rows] == ["'=1+1", "' +A1", "'-x", "'@SUM(1)", "a;'=1", "'1-2", "'007", *texts[-2:]]
    assert {row[1] for row in rows} == {"-0.1"}


def test_runs_that_differ_in_their_seed_alone_are_one_case(folders):
    comparison = gridflock.compare(folders)
    assert list(comparison.settings.case) == ["plain and 1 more", f"{HOSTILE} and 1 more"]
    assert set(comparison.settings) == {"case", "fleets.tanks.strategy", "fleets.tanks.reserve_kw", "events.0"}
    nadirs = [gridflock.load(folder).metrics["frequency_1_min_hz"] for folder in folders]
    found = comparison.differences.set_index("measure").loc["frequency_1_min_hz"]
    assert found["mean"] == pytest.approx(np.mean(nadirs[2:]) - np.mean(nadirs[:2]))
    assert (found.paired, found.seeds) == (True, 2)
    assert gridflock.compare({"a": folders[:2], "b": folders[2]}, baseline=2).differences.case.unique().tolist() == [
        "a"
    ]


def test_the_page_stands_alone_escapes_names_and_exports(folders, command, tmp_path):
    words = ["compare", *folders, "--out", tmp_path / "page.html", "--front", "max:messages,frequency_1_min_hz"]
    assert command(*words)[0] == 0
    page, exports = (tmp_path / "page.html").read_text(), tmp_path / "page-files"
    assert "<script" not in page
    assert "=1+1&lt;script&gt;" in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"#]+)"', page)} == {"data:"}
    for name in ("measures", "timeseries", "front"):
        assert ElementTree.parse(exports / f"{name}.svg").getroot().tag.endswith("svg")
    front = pd.read_csv(exports / "front.csv")
    assert list(front) == ["case", "messages", "frequency_1_min_hz", "on_front"]
    assert (front.case[1], list(front.on_front)) == (f"'{HOSTILE} and 1 more", [True, True])
    status, _, said = command(*words)
    assert (status, "page.html exists" in said) == (2, True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--measures", "mesages"], "did you mean 'messages'?"),
        (["--front", "messages"], "expected two measures"),
        (["--series", "lod_kw"], "did you mean 'load_kw'?"),
        (["--baseline", "9"], "there is no case '9'"),
        (["nowhere"], "is not the folder of a run"),
    ],
)
def test_what_cannot_be_shown_is_refused(folders, command, tmp_path, words, cause):
    status, _, said = command("compare", "--out", tmp_path / "page.html", *folders, *words)
    assert (status, cause in said, list(tmp_path.iterdir())) == (2, True, [])


def test_a_run_cannot_hide_behind_a_sweep_in_the_same_folder(tmp_path):
    gridflock.sweep(SMALL, out=tmp_path, workers=0, report=False)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(gridflock.InputError, match="holds a sweep"):
        gridflock.run(SMALL, out=tmp_path, workers=0, force=True)
    assert sorted(tmp_path.rglob("*")) == before
