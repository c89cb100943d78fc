"""A sweep's folder: what it was asked to run, and what of that is there. The runs' own folders are the only record."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from gridflock.engine.errors import InputError
from gridflock.engine.fingerprint import differences, fingerprint
from gridflock.experiments import folder as files
from gridflock.experiments.inputs.unpacking import file_sha256
from gridflock.experiments.results import Results, load
from gridflock.experiments.sweep_plan import FORMAT, LEFT_OUT, Plan, View, as_text, cell, dotted

MANIFEST, TABLE, RUNS, ERROR = files.SWEEP, "sweep.parquet", "runs", "error.txt"
_OR_ELSE = "name another folder, or replace the sweep in it with --force"


def manifest_of(plan: Plan) -> dict[str, Any]:
    """What sweep.json holds."""
    width = len(str(len(plan.cases)))
    cases = [
        {
            "name": case.name,
            "folder": f"{number:0{width}}-{re.sub(r'[^A-Za-z0-9_.]+', '-', case.name)[:60].strip('-')}".rstrip("-"),
            "variant": case.variant,
            "values": {key: cell(value) for key, value in case.values.items()},
            "sets": {key: as_text(value) for key, value in case.overrides.items()},
        }
        for number, case in enumerate(plan.cases, 1)
    ]
    return {
        "format": FORMAT,
        "name": plan.name,
        "code": fingerprint(),
        "scenario": {key: as_text(value) for key, value in dotted(plan.tables)},
        "seeds": list(plan.seeds),
        "cases": cases,
        "report": plan.view.model_dump(),
    }


def finished(folder: Path) -> Results | None:
    """The results in a run's folder, if they are complete and all there."""
    with suppress(InputError):
        results = load(folder)
        names = (files.SCENARIO, *(f"{table}.parquet" for table in files.TABLES))
        if results.summary["complete"] and all((folder / name).exists() for name in names):
            return results
    return None


def _column(values: list[Any]) -> list[Any]:
    """Parquet wants one type in a column, so values of several become text."""
    kinds = {type(value) for value in values if value is not None}
    fits = all(abs(value) < 2**63 for value in values if type(value) is int)
    return values if fits and (len(kinds) < 2 or kinds == {int, float}) else [as_text(value) for value in values]


class Sweep:
    """The runs of a sweep. `table` has a row for each; `cases` has the finished ones under their case's name."""

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder, self.manifest = folder.absolute(), manifest

    @classmethod
    def open(cls, folder: Path) -> "Sweep":
        """Read a sweep's folder."""
        path = folder / MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
            if (version := manifest["format"]) <= FORMAT:
                sweep = cls(folder, manifest)
                own = all(run.parent == sweep.folder / RUNS for *_, run in sweep.runs())
                if not own or not manifest.keys() >= {"name", "code", "scenario", "report"}:
                    raise ValueError
                return sweep
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} is damaged, or is not the record of a gridflock sweep") from error
        raise InputError(f"{folder} has format {version}, and this gridflock reads {FORMAT}; upgrade it")

    def __repr__(self) -> str:
        return f"<Sweep in {self.folder}: {len(self.manifest['cases'])} cases, {len(self.manifest['seeds'])} seeds>"

    def runs(self) -> Iterator[tuple[int, int, Path]]:
        """Each run's case (its position), seed and folder."""
        for position, case in enumerate(self.manifest["cases"]):
            for seed in self.manifest["seeds"]:
                yield position, seed, self.folder / RUNS / f"{case['folder']}-seed-{seed}"

    @property
    def view(self) -> View:
        """What its report shows."""
        return View(**self.manifest["report"])

    @cached_property
    def cases(self) -> dict[str, list[Results]]:
        """The finished runs of each case."""
        found: dict[str, list[Results]] = {case["name"]: [] for case in self.manifest["cases"]}
        for position, _, folder in self.runs():
            if results := finished(folder):
                found[self.manifest["cases"][position]["name"]].append(results)
        return found

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row a run: its case, the varied keys, `seed`, `status`, `digest`, `error`, `folder`, and its metrics."""
        done = {results.folder: results for runs in self.cases.values() for results in runs}
        rows, metrics = [], []
        for position, seed, folder in self.runs():
            case, results, error = self.manifest["cases"][position], done.get(folder), None
            if results is None and (folder / ERROR).is_file():
                error = (folder / ERROR).read_text(encoding="utf-8", errors="replace").strip()
            rows.append(
                {"case": case["name"]}
                | ({} if case["variant"] is None else {"variant": case["variant"]})
                | case["values"]
                | {"seed": seed, "status": "done" if results else "missing" if error is None else "failed"}
                | {"digest": results and results.digest, "error": error, "folder": f"{RUNS}/{folder.name}"}
            )
            metrics.append(results.metrics if results else {})
        keys = pd.DataFrame({name: _column([row[name] for row in rows]) for name in rows[0]})
        measured = pd.DataFrame(metrics, index=keys.index)
        return keys.join(measured.rename(columns={name: f"metrics.{name}" for name in keys}))

    @property
    def failures(self) -> pd.DataFrame:
        """The `case`, `seed` and `error` of each run that failed."""
        return self.table.loc[self.table.status == "failed", ["case", "seed", "error"]]

    def write_manifest(self) -> None:
        """Write sweep.json."""
        files.write_text(self.folder / MANIFEST, json.dumps(self.manifest, indent=1) + "\n")

    def write_table(self) -> None:
        """Write sweep.parquet."""
        with files.writing(self.folder / TABLE) as file:
            self.table.to_parquet(file, index=False)

    def clear(self) -> None:
        """Remove the runs' own files. Anything else stays."""
        for *_, folder in self.runs():
            files.clear(folder)
            (folder / ERROR).unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()


def _how_it_differs(then: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    def keys(there: dict[str, str], here: dict[str, str], of: str = "") -> Iterator[str]:
        for key in there | here:
            if there.get(key) != here.get(key):
                yield f"{key}{of} is {there.get(key, LEFT_OUT)} there, and {here.get(key, LEFT_OUT)} here"

    yield from keys(then["scenario"], now["scenario"])
    if len(then["cases"]) != len(now["cases"]):
        yield f"the number of cases is {len(then['cases'])} there, and {len(now['cases'])} here"
    for number, (there, here) in enumerate(zip(then["cases"], now["cases"], strict=False), 1):
        if there["name"] != here["name"]:
            yield f"case {number} is {there['name']} there, and {here['name']} here"
        yield from keys(there["sets"], here["sets"], f" of case {number}")
    if dropped := set(then["seeds"]) - set(now["seeds"]):
        yield f"it has seed {min(dropped)}, which this one lacks"


def refuse_unless_same(then: Sweep, now: Sweep) -> None:
    """Make sure that the runs in a folder are ones that this sweep would make. It may have more seeds."""
    if reason := next(_how_it_differs(then.manifest, now.manifest), None):
        raise InputError(f"{now.folder} holds another sweep: {reason}; {_OR_ELSE}")
    done = [results for runs in then.cases.values() for results in runs]
    for path, sha256 in {(file["path"], file["sha256"]) for one in done for file in one.summary["inputs"].values()}:
        if Path(path).is_file() and file_sha256(path) != sha256:  # a run that needs a missing file says so itself
            raise InputError(f"{path} has changed since the runs in {now.folder}; put it back, {_OR_ELSE}")
    if len(done) == sum(1 for _ in now.runs()):
        now.manifest["code"] = then.manifest["code"]
    elif done and (found := differences(then.manifest["code"])):
        raise InputError(f"the runs in {now.folder} were made by another version ({found}); {_OR_ELSE}")
