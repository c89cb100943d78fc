import json
import runpy
import sys
import types

import pytest

from gridflock.experiments import study as studies

NAMES = list(studies.descriptions())


@pytest.mark.parametrize("name", NAMES)
def test_the_quick_form_of_a_study_holds(name, command, tmp_path):
    status, printed, error = command("study", name, "--quick", "--out", tmp_path)
    assert status == 0, printed + error
    claims = json.loads((tmp_path / "study.json").read_text(encoding="utf-8"))["claims"]
    assert claims
    for claim in claims:
        assert claim.keys() >= {"claim", "source", "expected", "measured"}
        assert claim["source"] in ("published", "derived", "ordering")
        assert claim["holds"] is True
    assert "<img" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert list(tmp_path.glob("runs/*/summary.json"))


def test_the_docs_list_every_study_with_its_present_description_and_no_failed_claim(root):
    writers = runpy.run_path(root / "docs/studies.py")
    assert writers["index"]() == (root / "docs/studies.md").read_text(encoding="utf-8")
    assert writers["published"]() == (root / "docs/published.md").read_text(encoding="utf-8")
    for name, text in studies.descriptions().items():
        page = (root / f"docs/studies/{name}.md").read_text(encoding="utf-8")
        assert text in page
        assert "**no**" not in page


@pytest.fixture
def made_up(monkeypatch):
    def conduct(study):
        study.near("<b>near</b>", "published", 1.0, 1.5, 0.1, "kW")
        study.within("within", "derived", 0, 1, float("nan"))
        study.rising("rising", {"a": 1, "b": 2})
        study.rising("flat", {"a": 1, "b": 1})
        study.note(f"own: {study.own('frequency')}")

    monkeypatch.setattr(studies, "descriptions", lambda: {"made-up": "A title.\n\nMore."})
    module = types.SimpleNamespace(conduct=conduct, INPUTS=("frequency",))
    monkeypatch.setitem(sys.modules, "gridflock.experiments.studies.made_up", module)


@pytest.mark.usefixtures("made_up")
def test_a_failed_claim_is_written_shown_and_sets_the_exit_status(command, tmp_path):
    status, printed, error = command("study", "made-up", "--out", tmp_path, "--set", "inputs.frequency=f.csv")
    outcome = json.loads((tmp_path / "study.json").read_text(encoding="utf-8"))
    assert (status, [claim["holds"] for claim in outcome["claims"]]) == (1, [False, False, True, False])
    assert "3 of 4 claims fail" in error
    assert printed.count("FAILS") == 3
    assert "f.csv" in outcome["notes"][0]
    assert "&lt;b&gt;near" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("made_up")
@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["made-op"], "made-up"),
        (["made-up", "--set", "time.step=1s"], "only inputs.frequency"),
        (["made-up"], "not empty"),
    ],
)
def test_bad_input_to_a_study_is_refused_and_destroys_nothing(command, tmp_path, words, complaint):
    (tmp_path / "report.html").write_text("mine")
    status, _, error = command("study", *words, "--out", tmp_path)
    assert (status, complaint in error, (tmp_path / "report.html").read_text()) == (2, True, "mine")
