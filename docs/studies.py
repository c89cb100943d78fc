"""Writes docs/studies.md, docs/published.md and a page per study in docs/studies, from their full forms' results.

python docs/studies.py            runs every study, which takes a while; `make studies` does this
python docs/studies.py DIR...     takes the study.json of studies that have been run
"""

import json
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gridflock.experiments.report.study_page import claim_cells, in_words
from gridflock.experiments.study import OUTCOME, conduct, descriptions

INDEX = Path(__file__).with_name("studies.md")
PUBLISHED = Path(__file__).with_name("published.md")
PAGES = Path(__file__).with_name("studies")
MARK = "<!-- Everything below is written by `make studies`. -->"


def _table(columns: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [list(columns), *map(list, rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def _parts(study: dict[str, Any]) -> Iterator[str]:
    yield from (f"# {study['name']}", MARK, study["title"], study["about"], *study["notes"])
    yield f"The figures are those of `gridflock study {study['name']} --seed {study['seed']} --out DIR`."
    claims = [[c["claim"], c["source"], *claim_cells(c), "yes" if c["holds"] else "**no**"] for c in study["claims"]]
    yield from ("## Claims", _table(["claim", "source", "expected", "measured", "holds"], claims))
    if differences := study["differences"]:
        rows = [
            [d["claim"], *(in_words(d[k], d["unit"]) for k in ("published", "measured")), d["cause"]]
            for d in differences
        ]
        yield from ("## Differences", _table(["result", "published", "measured", "likely cause"], rows))
    for table in study["tables"]:
        yield from (f"## {table['title']}", _table(table["columns"], [map(in_words, row) for row in table["rows"]]))


def write_page(study: dict[str, Any]) -> None:
    """Write one study's page."""
    if study["quick"] or study["inputs"]:
        sys.exit(f"{study['name']}: the docs hold the full form, on the study's own inputs")
    PAGES.mkdir(exist_ok=True)
    (PAGES / f"{study['name']}.md").write_text("\n\n".join(filter(None, _parts(study))) + "\n", encoding="utf-8")


def _below_mark(page: Path, table: str) -> str:
    return f"{page.read_text(encoding='utf-8').partition(MARK)[0]}{MARK}\n\n{table}\n"


def _rows(page: str, heading: str) -> Iterator[list[str]]:
    for line in page.partition(f"\n## {heading}\n\n")[2].partition("\n\n")[0].splitlines()[2:]:
        yield [cell.replace("\\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:-1]]


def published() -> str:
    """The table of published results as it should be, from the studies' pages."""
    rows = []
    for name in descriptions():
        page, link = (PAGES / f"{name}.md").read_text(encoding="utf-8"), f"[{name}](studies/{name}.md)"
        for claim, source, *values, holds in _rows(page, "Claims"):
            if source.strip() == "published":
                rows.append([link, claim, *values, "within tolerance" if holds.strip() == "yes" else "**fails**"])
        rows += [[link, *values, f"**differs:**{cause}"] for *values, cause in _rows(page, "Differences")]
    columns = ["study", "result", "published, with our tolerance", "ours", "verdict"]
    return _below_mark(PUBLISHED, _table(columns, [map(str.strip, row) for row in rows]))


def index() -> str:
    """The list of studies as it should be."""
    rows = [[f"[{name}](studies/{name}.md)", text.partition("\n")[0]] for name, text in descriptions().items()]
    return _below_mark(INDEX, _table(["study", "shows"], rows))


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        write_page(json.loads(Path(folder, OUTCOME).read_bytes()))
    if not sys.argv[1:]:
        for name in descriptions():
            with tempfile.TemporaryDirectory() as out:
                write_page(conduct(name, Path(out)))
    INDEX.write_text(index(), encoding="utf-8")
    PUBLISHED.write_text(published(), encoding="utf-8")
