import re
import runpy
import tomllib

import gridflock
from gridflock.agents import registry


def test_the_scenario_reference_matches_the_declarations(root):
    reference = runpy.run_path(str(root / "docs/reference.py"))
    assert reference["page"]() == reference["PAGE"].read_text(encoding="utf-8"), "run `make docs`"


def test_every_link_between_the_docs_leads_somewhere(root):
    for page in [root / "README.md", *root.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), flags=re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], page.name


def test_every_public_name_is_documented(root):
    text = (root / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in gridflock.__all__ if not re.search(rf"`(@?gridflock\.)?{name}\b", text)] == []


def test_the_python_in_the_docs_runs(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (root / "docs/python.md").read_text(encoding="utf-8"), flags=re.DOTALL)
    names = {"__name__": "__main__"}
    for block in blocks:
        exec(block, names)
    assert names["results"].summary["complete"]


def test_every_strategy_is_in_the_table_to_choose_from(root):
    text = (root / "docs/choosing.md").read_text(encoding="utf-8")
    ours = [name for name, cls in registry.strategies().items() if cls.__module__.startswith("gridflock.")]
    assert [name for name in ours if f"`{name}`" not in text] == []


def test_the_whole_scenarios_on_the_models_pages_pass_the_check(root):
    blocks = [
        tomllib.loads(block)
        for page in sorted(root.glob("docs/models/*.md"))
        for block in re.findall(r"```toml\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    ]
    whole = [tables for tables in blocks if "time" in tables]
    assert len(whole) >= 8
    for tables in whole:
        assert gridflock.Scenario.load(tables).fleets


def test_the_tutorials_own_strategy_follows_the_signal(root, tmp_path, monkeypatch, command):
    text = (root / "docs/comparing.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for name, language in (("dice.py", "python"), ("cases.toml", "toml")):
        (tmp_path / name).write_text(re.search(rf"```{language}\n(.*?)```", text, flags=re.DOTALL)[1])
    monkeypatch.setattr(registry, "_strategies", registry.strategies())
    assert command("init", "vpp-day", "mine.toml")[0] == 0
    smaller = {"seeds": 1, "vary": {"links.meter.preset": ["fibre"]}, "overrides": {"time.duration": "12min"}}
    done = gridflock.sweep("cases.toml", out="cases", workers=0, report=False, **smaller)
    assert len(done.table) == 3
    assert (done.table["tanks.reserve_error_percent"] < 25).all()
