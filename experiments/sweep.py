"""A sweep: every case of a grid with every seed, in one folder that a second call completes."""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from gridflock.engine.actors import refuse_other_code
from gridflock.engine.cluster import Node, by_turns, joined_cluster, live_nodes
from gridflock.engine.errors import InputError, Problem, RunError
from gridflock.engine.private_ray import private_ray
from gridflock.experiments import folder as files
from gridflock.experiments import sizing
from gridflock.experiments.comparison import Comparison, make_view
from gridflock.experiments.hosting import Hosting
from gridflock.experiments.scenario import Source
from gridflock.experiments.setting import Setting, prepare
from gridflock.experiments.simulation import PathLike
from gridflock.experiments.sweep_folder import ERROR, MANIFEST, TABLE, Sweep, finished, manifest_of, refuse_unless_same
from gridflock.experiments.sweep_plan import MAX_RUNS, Plan, View, make_plan
from gridflock.experiments.sweep_tasks import Job, in_process, on_ray

_log = logging.getLogger("gridflock")


def _first_valid(plan: Plan) -> Setting:
    """What is wrong in every case is wrong with the sweep, and is refused before anything is written."""
    errors = []
    for case in plan.cases:
        try:
            return prepare(plan.scenario(case, plan.seeds[0]))
        except InputError as error:
            errors.append(error.problems)
    shared = [problem for problem in errors[0] if all(problem in others for others in errors)]
    raise InputError(shared or list(dict.fromkeys(problem for problems in errors for problem in problems))[:20])


def _earlier_sweep(now: Sweep, force: bool) -> Sweep | None:
    """The sweep that is in the folder. Refuses a folder that holds anything which the user has not given up."""
    if not (now.folder / MANIFEST).is_file():
        if (now.folder / files.SUMMARY).exists():
            raise InputError(f"{now.folder} holds a run, whose report a sweep would replace; name another folder")
        try:
            files.refuse_unless_free(now.folder, force)
        except InputError as error:
            if now.folder.is_dir():
                advice = "name another folder, or write into this one with --force"
                raise InputError(f"{now.folder} is not empty, and holds no sweep; {advice}") from error
            raise
        return None
    try:
        then = Sweep.open(now.folder)
    except InputError as error:
        if force:
            return None
        raise InputError(f"{error}; name another folder, or replace it with --force") from error
    if not force:
        refuse_unless_same(then, now)
    return then


def _local_workers(setting: Setting, asked: int | str, runs: int) -> int:
    try:
        each = sizing.memory_bytes(setting)
    except RunError:  # this case will fail, and say why
        each = sizing.actor_bytes(1)
    fitting = max((sizing.free_bytes() - sizing.actor_bytes(1)) // each, 1)
    workers = min(min(sizing.local_cores(), fitting) if asked == "auto" else int(asked), runs)
    if workers > fitting:
        need = f"each run needs about {sizing.gigabytes(each)} of memory"
        raise InputError([Problem("workers", f"{need}, so {workers} at once do not fit; use at most {fitting}")])
    return workers


def _start(hosting: Hosting, setting: Setting, runs: int, stack: ExitStack) -> tuple[ModuleType, Sequence[Node | None]]:
    """Ray, and a slot for each worker."""
    if not hosting.address:
        workers = _local_workers(setting, hosting.workers, runs)
        return stack.enter_context(private_ray()), [None] * workers
    ray = stack.enter_context(joined_cluster(hosting.address))
    refuse_other_code(ray, nodes := live_nodes(ray))
    cores = by_turns(nodes)
    workers = min(len(cores) if hosting.workers == "auto" else int(hosting.workers), runs)
    return ray, [cores[number % len(cores)] for number in range(workers)]


def _jobs(plan: Plan, sweep: Sweep, *, again: bool) -> list[Job]:
    """Seed by seed, so that a sweep which is cut off has whole sets of pairs."""
    order = {seed: position for position, seed in enumerate(plan.seeds)}
    return [
        Job(f"{plan.cases[case].name}, seed {seed}", folder, partial(plan.scenario, plan.cases[case], seed))
        for case, seed, folder in sorted(sweep.runs(), key=lambda run: order[run[1]])
        if again or not finished(folder)
    ]


def _record(job: Job, error: str | None, count: str, progress: bool) -> None:
    if error is None:
        (job.folder / ERROR).unlink(missing_ok=True)
        _log.log(logging.INFO if progress else logging.DEBUG, "%s %s", count, job.name)
    else:
        job.folder.parent.mkdir(exist_ok=True)
        files.write_text(job.folder / ERROR, error.encode(errors="replace").decode() + "\n")
        _log.warning("%s %s FAILED: %s", count, job.name, error.partition("\n")[0])


def write_report(sweep: Sweep) -> Path:
    """Write report.html and its exports. If the view names what the runs lack, the default one is written first."""
    from gridflock.experiments.report.comparison_page import write_page

    path = sweep.folder / files.REPORT
    try:
        write_page(Comparison(sweep.cases, sweep.view if any(sweep.cases.values()) else View()), path, [sweep])
    except InputError as error:
        write_page(Comparison(sweep.cases), path, [sweep])
        kept = Problem("", "the runs are kept, so the mended command only draws the report again")
        raise InputError([*error.problems, kept]) from error
    return path


def sweep(
    scenario: Source,
    *,
    out: PathLike,
    vary: Mapping[str, Collection[Any]] | None = None,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    seeds: int | Collection[int] | None = None,
    overrides: Mapping[str, Any] | None = None,
    workers: int | str = "auto",
    address: str | None = None,
    force: bool = False,
    max_runs: int = MAX_RUNS,
    progress: bool = False,
    report: bool = True,
    **view: Any,
) -> Sweep:
    """Run a scenario or a sweep file with every variant, every combination of `vary`, and every seed.

    A run that fails is recorded, and raises nothing. Runs that `out` already holds are kept. `view` takes the
    `measures`, `front`, `series` and `baseline` of `compare`.
    """
    hosting = Hosting(workers, address=address)
    plan = make_plan(scenario, vary or {}, variants or {}, seeds, overrides or {}, max_runs)
    now = Sweep(Path(out), manifest_of(plan) | {"report": make_view(view, plan.view).model_dump()})
    _earlier_sweep(now, force)
    total, jobs = len(plan.cases) * len(plan.seeds), _jobs(plan, now, again=force)
    with ExitStack() as claim:
        with ExitStack() as stack:
            outcomes, where = in_process(jobs), "in-process"
            if jobs:
                setting = _first_valid(plan)
                for notice in setting.notices:
                    _log.warning("%s", notice)
                if hosting.workers != 0:
                    ray, slots = _start(hosting, setting, len(jobs), stack)
                    outcomes, where = on_ray(jobs, ray, slots), f"on {len(slots)} Ray worker{'s' * (len(slots) > 1)}"
            claim.enter_context(files.claimed(now.folder))
            _take_over(now, force)
            kept = "; the others are already there" * (len(jobs) < total)
            _log.info("running %s of %s runs %s%s", f"{len(jobs):,}", f"{total:,}", where, kept)
            for number, (job, error) in enumerate(stack.enter_context(closing(outcomes)), 1):
                _record(job, error, f"[{number}/{len(jobs)}]", progress)
        now.write_table()
        if report:
            write_report(now)
    return now


def _take_over(now: Sweep, force: bool) -> None:
    """Make the folder this sweep's. Its table and report go until they are true again."""
    if (then := _earlier_sweep(now, force)) and force:
        then.clear()
    if force:
        now.clear()
    for name in (TABLE, files.REPORT):
        (now.folder / name).unlink(missing_ok=True)
    now.write_manifest()
