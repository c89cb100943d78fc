"""Writes docs/studies.md and a page per study in docs/studies, from the results of their full forms.

python docs/studies.py            runs every study, which takes a while; `make studies` does this
python docs/studies.py DIR...     takes the study.json of studies that have been run
"""

import json
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gridflock.experiments.report.study_page import claim_cells, in_words
from gridflock.experiments.study import OUTCOME, conduct, descriptions

INDEX = Path(__file__).with_name("studies.md")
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


def index() -> str:
    """The list of studies as it should be."""
    rows = [[f"[{name}](studies/{name}.md)", text.partition("\n")[0]] for name, text in descriptions().items()]
    return f"{INDEX.read_text(encoding='utf-8').partition(MARK)[0]}{MARK}\n\n{_table(['study', 'shows'], rows)}\n"


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        write_page(json.loads(Path(folder, OUTCOME).read_bytes()))
    if not sys.argv[1:]:
        for name in descriptions():
            with tempfile.TemporaryDirectory() as out:
                write_page(conduct(name, Path(out)))
    INDEX.write_text(index(), encoding="utf-8")
