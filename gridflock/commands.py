"""What each command does. Data goes to standard output, progress to standard error."""

import json
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gridflock.engine.errors import InputError, Problem, RunError
from gridflock.experiments import folder as files
from gridflock.experiments.scenario_files import built_in_names, built_in_text, parse_override


def _overrides(arguments: Namespace) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for key, value in map(parse_override, arguments.set):
        overrides.pop(key, None)  # the last word on a key also comes last
        overrides[key] = value
    return overrides


def _hosting(arguments: Namespace) -> dict[str, Any]:
    names = ("workers", "placement", "address", "patience")
    return {name: getattr(arguments, name) for name in names} | {"progress": not arguments.quiet}


@contextmanager
def _resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except (RunError, KeyboardInterrupt) as error:
        with suppress(InputError):
            if not files.read_summary(folder)["complete"]:
                error.add_note(f"to go on from the last checkpoint: gridflock resume {shlex.quote(str(folder))}")
        raise


@contextmanager
def _out(arguments: Namespace, suffix: str = "") -> Iterator[Path]:
    """The folder that was named, or a new one, which is removed again if it stays empty."""
    name = (Path(arguments.scenario).stem or "run") + suffix
    out = Path(arguments.out) if arguments.out else files.fresh_folder(name)
    try:
        yield out
    finally:
        if not arguments.out:
            with suppress(OSError):  # only empty folders go
                out.rmdir()
                out.parent.rmdir()


def _run(arguments: Namespace) -> None:
    from gridflock.experiments.simulation import run
    from gridflock.experiments.summary import summarise

    overrides = _overrides(arguments)
    with _out(arguments) as out, _resumable(out):
        results = run(arguments.scenario, out=out, overrides=overrides, force=arguments.force, **_hosting(arguments))
    print(summarise(results, out))


def _resume(arguments: Namespace) -> None:
    from gridflock.experiments.simulation import resume
    from gridflock.experiments.summary import summarise

    with _resumable(Path(arguments.folder)):
        results = resume(arguments.folder, **_hosting(arguments))
    print(summarise(results, Path(arguments.folder)))


def _check(arguments: Namespace) -> None:
    from gridflock.experiments import sizing
    from gridflock.experiments.consistency import BASE_LOAD
    from gridflock.experiments.setting import prepare

    setting = prepare(arguments.scenario, _overrides(arguments))
    for notice in setting.notices:
        print(notice, file=sys.stderr)
    scenario, size = setting.scenario, sizing.gigabytes
    devices = sum(fleet.size for fleet in scenario.fleets if fleet.name != BASE_LOAD)
    needed, free = sizing.memory_bytes(setting), sizing.free_bytes()
    on_two = needed + sizing.actor_bytes(2)
    counts = (
        f"{scenario.tables.households.count:,} households, {devices:,} devices, {setting.calendar.clock.ticks:,} steps"
    )
    print(f"{arguments.scenario} is valid: {counts}")
    print(f"memory: about {size(needed)} in-process, {size(on_two)} on 2 workers; {size(free)} free")
    if needed > free:
        print("it does not fit on this machine, so `run` would refuse it; a cluster (--address) may hold it")


def _new_file(name: str, force: bool) -> Path:
    path = Path(name)
    if path.exists() and not force:
        raise InputError(f"{path} exists; name another file, or replace it with --force")
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _init(arguments: Namespace) -> None:
    text = built_in_text(arguments.scenario)
    path = _new_file(arguments.file, arguments.force)
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror})") from error
    print(f"wrote {path}; run it with: gridflock run {shlex.quote(str(path))}", file=sys.stderr)


def _list(arguments: Namespace) -> None:
    from gridflock.agents import registry
    from gridflock.experiments.study import descriptions

    groups = {
        "scenarios": {name: built_in_text(name).removeprefix("# ") for name in built_in_names()},
        "devices": {name: cls.__doc__ or "" for name, cls in registry.devices().items()},
        "strategies": {name: cls.__doc__ or "" for name, cls in registry.strategies().items()},
        "studies": descriptions(),
    }
    if arguments.json:
        print(json.dumps({group: list(entries) for group, entries in groups.items()}))
        return
    for group, entries in groups.items():
        if entries:
            print(
                f"{group}:", *(f"  {name:25}{text.partition(chr(10))[0]}" for name, text in entries.items()), sep="\n"
            )


def _option(text: str, annotation: Any) -> Any:
    """A flag's text as the value that a scenario would hold."""
    if annotation in (bool | None, float | None) or (text.isdecimal() and "int" in str(annotation)):
        return parse_override(f"option={text}")[1]
    return text


def _inspect_series(arguments: Namespace) -> dict[str, Any]:
    from gridflock.experiments.inputs.inspection import inspect_file
    from gridflock.experiments.inputs.spec import InputFile
    from gridflock.experiments.validation import Findings, validate

    fields, findings = InputFile.model_fields, Findings()
    given = {
        n: _option(text, fields[n].annotation)
        for n, text in vars(arguments).items()
        if n in fields and text is not None
    }
    spec = validate(InputFile, given | {"path": arguments.file}, findings)
    try:
        if spec is None or findings.problems:
            raise InputError(findings.problems)
        return inspect_file(arguments.kind, spec)
    except InputError as error:
        flags = {name: f"--{name.replace('_', '-')}" for name in fields} | {"path": ""}
        raise InputError([Problem(flags.get(p.key, p.key), p.message) for p in error.problems]) from error


def _inspect(arguments: Namespace) -> None:
    from gridflock.grid.network import inspect_network

    found = inspect_network(arguments.file) if arguments.kind == "network" else _inspect_series(arguments)
    if arguments.json:
        print(json.dumps(found))
        return
    for key, value in found.items():
        for item in value if isinstance(value, list) else [value]:
            print(f"{key:16}{f'{item:.8g}' if isinstance(item, float) else item}")


def _snapshot(arguments: Namespace) -> None:
    from gridflock.experiments.results import load
    from gridflock.grid.network import save_network

    net = load(arguments.folder).snapshot(arguments.at, arguments.copy)
    save_network(net, _new_file(arguments.out, arguments.force))
    caveat = "" if net.converged else "; its power flow did not converge, so it holds the loads and no results"
    print(f"wrote {arguments.out}: {net.name}{caveat}", file=sys.stderr)


def _study(arguments: Namespace) -> None:
    from gridflock.experiments.report.study_page import claim_cells
    from gridflock.experiments.study import conduct

    options = {name: getattr(arguments, name) for name in ("seed", "quick", "force")}
    outcome = conduct(arguments.name, out := Path(arguments.out), overrides=_overrides(arguments), **options)
    for claim in outcome["claims"]:
        print(f"{'holds' if claim['holds'] else 'FAILS':9}{claim['claim']}")
        print(" " * 11 + "expected {}; measured {}".format(*claim_cells(claim)))
    for difference in outcome["differences"]:
        print(f"{'differs':9}{difference['claim']}")
    print(f"{'report':9}{out / files.REPORT}")
    if failed := sum(not claim["holds"] for claim in outcome["claims"]):
        raise RunError(f"{failed} of {len(outcome['claims'])} claims fail")


def _prequalify(arguments: Namespace) -> None:
    from gridflock.experiments.prequalification import prequalify
    from gridflock.experiments.report.qualification_page import cells, sentences

    options = {name: getattr(arguments, name) for name in ("fleet", "capacity_kw", "force")}
    overrides = _overrides(arguments)
    with _out(arguments, "-prequalification") as out:
        outcome = prequalify(arguments.scenario, arguments.product, overrides=overrides, out=out, **options)
    if arguments.json:
        print(json.dumps(outcome))
    else:
        for row in outcome["requirements"]:
            name = f"{row['test']}: {row['requirement']}"
            print("{:7}{:26}{:20}{}".format("pass" if row["passed"] else "FAIL", name, *cells(row)))
        print(*sentences(outcome), f"report: {out / files.REPORT}", sep="\n")
    if failed := sum(not row["passed"] for row in outcome["requirements"]):
        raise RunError(f"{failed} of {len(outcome['requirements'])} requirements are not met")


def _report(arguments: Namespace) -> None:
    from gridflock.experiments.results import load
    from gridflock.experiments.sweep import write_report
    from gridflock.experiments.sweep_folder import MANIFEST, Sweep

    folder = Path(arguments.folder)
    print(write_report(Sweep.open(folder)) if (folder / MANIFEST).is_file() else load(folder).write_report())


def _view(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("measures", "front", "series", "baseline")}


def _sweep(arguments: Namespace) -> None:
    from gridflock.experiments.comparison import Comparison
    from gridflock.experiments.report.comparison_page import in_lines
    from gridflock.experiments.sweep import sweep
    from gridflock.experiments.sweep_folder import MANIFEST, TABLE
    from gridflock.experiments.sweep_plan import parse_vary

    vary, out = {}, Path(arguments.out)
    for key, values in map(parse_vary, arguments.vary):
        if key in vary:
            raise InputError([Problem(key, "is varied twice; list all its values in one --vary")])
        vary[key] = values
    names = ("seeds", "workers", "address", "force", "max_runs")
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None} | _view(arguments)
    try:
        done = sweep(arguments.scenario, out=out, vary=vary, overrides=_overrides(arguments), progress=True, **options)
    except (RunError, KeyboardInterrupt) as error:
        if (out / MANIFEST).is_file():
            error.add_note(
                "to finish what is missing, run the same command again" + ", without --force" * arguments.force
            )
        raise
    if any(done.cases.values()):
        print(*in_lines(Comparison(done.cases, done.view)), sep="\n")
    print(f"table: {out / TABLE}", f"report: {out / files.REPORT}", sep="\n")
    if failed := len(done.failures):
        first = done.failures.iloc[0]
        raise RunError(
            f"{failed} of {len(done.table)} runs failed, and running the sweep again tries only those. "
            f"The first is {first.case}, seed {first.seed}:\n{first.error}"
        )


def _compare(arguments: Namespace) -> None:
    from gridflock.experiments.comparison import compare
    from gridflock.experiments.report.comparison_page import exports_folder, in_lines

    out = Path(arguments.out)
    comparison = compare(arguments.folders, out=out, force=arguments.force, **_view(arguments))
    print(*in_lines(comparison), f"report: {out}", f"tables and figures: {exports_folder(out)}", sep="\n")


def _node(arguments: Namespace) -> None:
    from gridflock.engine.cluster import serve_as_node
    from gridflock.experiments.sizing import local_cores

    cores, head = local_cores() if arguments.cores is None else arguments.cores, arguments.head is not None
    with suppress(KeyboardInterrupt):  # the way to stop a node
        serve_as_node(arguments.head if head else arguments.join, head=head, cores=cores)


COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "run": _run,
    "resume": _resume,
    "check": _check,
    "init": _init,
    "list": _list,
    "inspect": _inspect,
    "snapshot": _snapshot,
    "sweep": _sweep,
    "compare": _compare,
    "study": _study,
    "prequalify": _prequalify,
    "report": _report,
    "node": _node,
}
