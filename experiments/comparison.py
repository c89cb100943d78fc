"""Cases side by side: what differs in their scenarios, their measures over seeds, and the trade-off front.

A case is a scenario, run with one or more seeds. Intervals are Student's t over seeds. Two cases with the same seed
share their random numbers, so their difference is taken seed by seed; otherwise it has Welch's interval.
"""

import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtrit

from gridflock.engine.errors import InputError, Problem, suggest
from gridflock.experiments.results import Results, load
from gridflock.experiments.sweep_folder import MANIFEST, Sweep
from gridflock.experiments.sweep_plan import LEFT_OUT, View, as_text, cell
from gridflock.experiments.validation import Findings, validate

CONFIDENCE = 0.95
Cases = Mapping[str, Sequence[Results]]
Samples = Mapping[str, Mapping[int, Mapping[str, float]]]  # case, seed, measure

# The measures that are shown unless others are asked for, by what they judge.
_KEY_MEASURES = (
    ("*.reserve_error_percent", "*.balancing_error_percent", "*.rmse_kw"),
    ("aggregator_eur", "bill_due_eur"),
    ("*.breach_percent", "*.switchings_per_device_day"),
    ("messages",),
    ("frequency_1_min_hz", "frequency_1_rms_mhz"),
    ("peak_load_kw", "vm_min_pu", "loading_max_percent"),
    ("energy_kwh",),
)
_MORE_IS_BETTER = ("*_min_hz", "vm_min_pu", "*.pjm_*", "*.reserve_kw", "aggregator_*", "accounts.*", "bill_rewards_eur")
_MOST_MEASURES, _MOST_OUTLINED = 9, 5


class Estimate(NamedTuple):
    """A mean and its confidence interval, whose ends are NaN if one value gives none."""

    mean: float
    low: float
    high: float
    seeds: int


class Goal(NamedTuple):
    """A measure, and which way is better."""

    measure: str
    maximise: bool


def _around(mean: float, variance: float, freedom: float, seeds: int) -> Estimate:
    half = float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * math.sqrt(variance)
    return Estimate(mean, mean - half, mean + half, seeds)


def _moments(values: Sequence[float]) -> tuple[float, float]:
    """The mean and its variance. Equal values give exactly that value, and 0."""
    mean = values[0] + math.fsum(value - values[0] for value in values) / len(values)
    squares = math.fsum((value - mean) ** 2 for value in values)
    return mean, squares / (len(values) - 1) / len(values) if len(values) > 1 else math.nan


def estimate(values: Iterable[float]) -> Estimate:
    """The mean of one or more independent values."""
    listed = list(values)
    return _around(*_moments(listed), len(listed) - 1, len(listed))


def difference(case: Mapping[int, float], baseline: Mapping[int, float]) -> tuple[Estimate, bool]:
    """A case less the baseline, from their values by seed, and whether that is paired."""
    shared = sorted(case.keys() & baseline.keys())
    if len(shared) >= min(2, len(case), len(baseline)):
        return estimate(case[seed] - baseline[seed] for seed in shared), True
    (one, of_one), (other, of_other) = _moments([*case.values()]), _moments([*baseline.values()])
    variance, freedom = of_one + of_other, 1.0
    if variance > 0:
        freedom = 1 / ((of_one / variance) ** 2 / (len(case) - 1) + (of_other / variance) ** 2 / (len(baseline) - 1))
    return _around(one - other, variance, freedom, len(case)), False


def on_front(costs: ArrayLike) -> NDArray[np.bool_]:
    """Which rows no other row beats: none is as low in every column and lower in one."""
    points = np.asarray(costs, dtype=float)
    return np.array([not ((points <= row).all(1) & (points < row).any(1)).any() for row in points], dtype=bool)


def _scenario(results: Results) -> dict[str, Any]:
    """Read through a copy, or each of thousands of runs would keep its scenario."""
    return Results(results.folder, results.summary).scenario


def _seed(results: Results) -> int:
    return _scenario(results)["seed"]


def samples_of(cases: Cases) -> Samples:
    """The runs' metrics, in the form that the tables below take."""
    return {name: {_seed(results): results.metrics for results in runs} for name, runs in cases.items()}


def _names(samples: Samples) -> list[str]:
    return list({name: None for runs in samples.values() for metrics in runs.values() for name in metrics})


def _by_seed(runs: Mapping[int, Mapping[str, float]], measure: str) -> dict[int, float]:
    return {seed: metrics[measure] for seed, metrics in runs.items() if measure in metrics}


def measures_table(samples: Samples) -> pd.DataFrame:
    """`case`, `measure`, `mean`, `low`, `high` and `seeds`, for every measure that a case has."""
    names = _names(samples)
    rows = [
        (case, measure, *estimate(values.values()))
        for case, runs in samples.items()
        for measure in names
        if (values := _by_seed(runs, measure))
    ]
    return pd.DataFrame(rows, columns=["case", "measure", *Estimate._fields])


def differences_table(samples: Samples, baseline: str) -> pd.DataFrame:
    """The same for each other case less the `baseline`, and whether it is `paired`."""
    rows, references = [], {measure: _by_seed(samples[baseline], measure) for measure in _names(samples)}
    for case, runs in samples.items():
        for measure, reference in references.items():
            if case != baseline and reference and (values := _by_seed(runs, measure)):
                found, paired = difference(values, reference)
                rows.append((case, baseline, measure, *found, paired))
    return pd.DataFrame(rows, columns=["case", "baseline", "measure", *Estimate._fields, "paired"])


def front_table(measures: pd.DataFrame, goals: Sequence[Goal]) -> pd.DataFrame:
    """Each `case` of a table of measures that has all the goals: their means, and whether it is `on_front`."""
    names = [goal.measure for goal in goals]
    means = measures[measures.measure.isin(names)].pivot(index="case", columns="measure", values="mean")
    means = means.reindex(index=pd.Index(measures.case.unique(), name="case"), columns=names).dropna()
    costs = means.to_numpy() * [-1 if goal.maximise else 1 for goal in goals]
    return means.assign(on_front=on_front(costs)).rename_axis(columns=None).reset_index()


def _settings(results: Results) -> dict[str, Any]:
    """All that decides a run besides its seed."""
    tables = {key: value for key, value in _scenario(results).items() if key != "seed"}
    tables["events"] = {str(number): event for number, event in enumerate(tables.get("events", []))}
    hashes = {f"{key} (SHA-256)": file["sha256"][:12] for key, file in results.summary["inputs"].items()}
    return tables | hashes | {f"{name} (version)": version for name, version in results.summary["versions"].items()}


def _differing(tables: Sequence[Mapping[str, Any] | None], under: str = "") -> Iterator[tuple[str, list[Any]]]:
    """The keys that differ among the cases that have this table. A table that only some have is one key."""
    present = [table for table in tables if table is not None]
    for key in {key: None for table in present for key in table}:
        values = [None if table is None else table.get(key) for table in tables]
        own = [table.get(key) for table in present]
        if all(value is None or isinstance(value, dict) for value in own):
            chosen = any(key in (table.get("device"), table.get("strategy")) for table in present)
            if None in own and not chosen:  # a strategy's parameters come and go with its name
                yield under + key, [_outline(value) for value in values]
            yield from _differing(values, f"{under}{key}.")
        elif len({cell(value) for value in own}) > 1:
            yield under + key, [LEFT_OUT if value is None else cell(value) for value in values]


def _outline(table: Mapping[str, Any] | None) -> str:
    if table is None:
        return LEFT_OUT
    words = [f"{key}={as_text(value)}" for key, value in table.items() if not isinstance(value, dict)]
    return ", ".join(words[:_MOST_OUTLINED] + ["…"] * (len(table) > min(len(words), _MOST_OUTLINED))) or "given"


def settings_table(cases: Cases) -> pd.DataFrame:
    """A row for each `case`, and a column for each key, input file or package version that is not the same in all."""
    differing = _differing([_settings(runs[0]) for runs in cases.values()])
    return pd.DataFrame({"case": list(cases)} | dict(differing), dtype=object)


def make_view(given: Mapping[str, Any], defaults: View | None = None) -> View:
    """Check what a comparison is asked to show."""
    chosen = {key: value for key, value in given.items() if value is not None}
    for key in chosen.keys() & {"measures", "front", "series"}:
        chosen[key] = [chosen[key]] if isinstance(chosen[key], str) else list(chosen[key])
    findings = Findings()
    view = validate(View, (defaults.model_dump() if defaults else {}) | chosen, findings)
    if view and view.front and not len(view.front) == len({_goal(text).measure for text in view.front}) == 2:
        findings.add("front", f"expected two measures, such as messages,max:aggregator_eur; found {view.front}")
    if view is None or findings.problems:
        raise InputError(findings.problems)
    return view


def _matches(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _goal(text: str) -> Goal:
    if text.startswith(("min:", "max:")):
        return Goal(text[4:], text.startswith("max:"))
    return Goal(text, _matches(text, _MORE_IS_BETTER))


class Comparison:
    """Cases by name, each with its runs. `settings`, `measures`, `differences` and `front` are DataFrames."""

    def __init__(self, cases: Cases, view: View | None = None) -> None:
        self.numbers = {name: number for number, name in enumerate(cases, 1)}  # a case without runs keeps its own
        self.cases = cases = {name: runs for name, runs in cases.items() if runs}
        self.view, self.samples = view or View(), samples_of(cases)
        known = _names(self.samples)
        asked = {"measures": self.view.measures, "front": [_goal(text).measure for text in self.view.front]}
        problems = [
            Problem(key, f"no run has the measure {name!r}; {suggest(name, known)}")
            for key, names in asked.items()
            for name in names
            if name not in known
        ]
        numbered = {str(self.numbers[name]): name for name in cases} | {name: name for name in cases}
        wanted = next(iter(cases), "") if self.view.baseline is None else str(self.view.baseline)
        self.baseline = numbered.get(wanted, "")
        if cases and wanted not in numbered:
            problems.append(Problem("baseline", f"there is no case {wanted!r} with a run; {suggest(wanted, cases)}"))
        if problems:
            raise InputError(problems)

    @cached_property
    def settings(self) -> pd.DataFrame:
        """What differs between the cases' scenarios."""
        return settings_table(self.cases)

    @cached_property
    def measures(self) -> pd.DataFrame:
        """Each case's mean of each metric, with its interval."""
        return measures_table(self.samples)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Each other case less the baseline."""
        return differences_table(self.samples or {"": {}}, self.baseline)

    @cached_property
    def _candidates(self) -> list[list[str]]:
        """The key measures, by kind. Those that are the same in all cases count only if none differs."""
        means = self.measures.groupby("measure", sort=False)["mean"].agg(["min", "max", "size"])
        differs = ~np.isclose(means["min"].astype(float), means["max"].astype(float), rtol=1e-9, atol=1e-12)
        for names in (means.index[differs], means.index):
            ordered = sorted(names, key=lambda name: -means["size"][name])
            kinds = [[n for pattern in kind for n in ordered if fnmatchcase(n, pattern)] for kind in _KEY_MEASURES]
            if any(kinds):
                return [kind for kind in kinds if kind]
        return []

    @cached_property
    def shown(self) -> list[str]:
        """The measures of the main tables: those asked for, or else some of each kind."""
        ranked = sorted((rank, place) for place, kind in enumerate(self._candidates) for rank in range(len(kind)))
        chosen = sorted((place, rank) for rank, place in ranked[:_MOST_MEASURES])
        return list(dict.fromkeys(self.view.measures)) or [self._candidates[place][rank] for place, rank in chosen]

    @cached_property
    def goals(self) -> list[Goal]:
        """The two measures of the front, or none if there are not two. By default, ones that the most cases have."""
        counts = Counter(self.measures.measure)
        firsts = [max(kind, key=counts.__getitem__) for kind in self._candidates]
        usual = sorted(self.shown if len(self.view.measures) > 1 else firsts, key=lambda name: -counts[name])
        names = self.view.front or usual[:2]
        return [_goal(name) for name in names] if len(names) == 2 else []

    @cached_property
    def front(self) -> pd.DataFrame:
        """The means of the two goals, and which cases no other beats in both."""
        return front_table(self.measures, self.goals) if self.goals else pd.DataFrame(columns=["case", "on_front"])


def _grouped(runs: Sequence[Results]) -> Iterator[tuple[str, list[Results]]]:
    """Runs that differ in their seed alone are one case, which is named after their folders."""
    groups: list[tuple[dict[str, Any], dict[int, Results]]] = []
    for results in runs:
        settings, seed = _settings(results), _seed(results)
        group = next((members for same, members in groups if same == settings and seed not in members), None)
        if group is None:
            groups.append((settings, group := {}))
        group[seed] = results
    twice = {name for name, count in Counter(results.folder.name for results in runs).items() if count > 1}
    for _, members in groups:
        first = next(iter(members.values())).folder
        name = f"{first.parent.name}/{first.name}" if first.name in twice else first.name
        yield name + f" and {len(members) - 1} more" * (len(members) > 1), list(members.values())


def _open(source: Any) -> Results | Sweep:
    if not isinstance(source, Results | Sweep):
        folder = Path(os.path.abspath(source))  # noqa: PTH100 (the name of ".." too, and no link is followed)
        source = Sweep.open(folder) if (folder / MANIFEST).is_file() else load(folder)
    if isinstance(source, Results) and not source.summary["complete"]:
        raise InputError(f"the run in {source.folder} is unfinished; finish it with `gridflock resume`")
    return source


def _cases(sources: Any) -> tuple[Cases, list[Sweep]]:
    if isinstance(sources, Mapping):
        named = {str(name): runs if isinstance(runs, list | tuple) else [runs] for name, runs in sources.items()}
        cases: dict[str, Any] = {name: [_open(run) for run in runs] for name, runs in named.items()}
        for name, runs in cases.items():
            if not runs or not all(isinstance(run, Results) for run in runs) or len({*map(_seed, runs)}) < len(runs):
                raise InputError(f"case {name!r} needs one or more runs, each with a seed of its own")
        return cases, []
    opened = [
        _open(one) for one in ([sources] if isinstance(sources, str | os.PathLike | Sweep | Results) else sources)
    ]
    sweeps = [one for one in opened if isinstance(one, Sweep)]
    found = list(_grouped([one for one in opened if isinstance(one, Results)]))
    for sweep in sweeps:
        found += [(f"{sweep.folder.name}: " * (len(opened) > 1) + name, runs) for name, runs in sweep.cases.items()]
    cases = {}
    for number, (name, runs) in enumerate(found, 1):
        cases[f"{name} ({number})" if name in cases else name] = runs
    return cases, sweeps


def compare(sources: Any, *, out: str | os.PathLike[str] | None = None, force: bool = False, **view: Any) -> Comparison:
    """Compare runs and sweeps, given as folders or results: a list of them, or a dict from a name to a case's runs.

    With `out` it writes that page, and the tables and figures in a folder beside it. `view` takes `measures`,
    `front`, `series` and `baseline`.
    """
    cases, sweeps = _cases(sources)
    if not any(cases.values()):
        raise InputError("there is no finished run to compare")
    comparison = Comparison(cases, make_view(view))
    if out is not None:
        from gridflock.experiments.report.comparison_page import refuse_unless_new, write_page

        refuse_unless_new(Path(out), force)
        write_page(comparison, Path(out), sweeps)
    return comparison
