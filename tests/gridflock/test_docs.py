import re
import runpy

import gridflock


def test_the_scenario_reference_matches_the_declarations(root):
    reference = runpy.run_path(str(root / "docs/reference.py"))
    assert reference["page"]() == reference["PAGE"].read_text(encoding="utf-8"), "run `make docs`"


def test_every_link_between_the_docs_leads_somewhere(root):
    for page in [root / "README.md", *root.glob("docs/*.md")]:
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
