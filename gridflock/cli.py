"""The command line's arguments and exit status. It imports nothing heavy, so that --help is instant."""

import argparse
import logging
import os
import signal
import sys
from collections.abc import Sequence

import gridflock
from gridflock.engine.errors import InputError, RunError

KINDS = ("frequency", "regulation", "profile", "price", "weather", "load", "ev", "network")
_SCENARIO_HELP = "a built-in name (see `gridflock list`) or a TOML file"


def _workers(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected auto or a number from 0, found {text!r}")
    return text if text == "auto" else int(text)


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a number from 0, found {text!r}")
    return int(text)


def _add_scenario(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help=_SCENARIO_HELP)
    _add_set(parser, "set a dotted key; VALUE is TOML or a bare string, and an empty one removes the key")


def _add_set(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=purpose)


def _add_hosting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--workers", type=_workers, default="auto", metavar="N|auto", help="Ray actors of households; 0 is in-process")
    add("--placement", choices=("packed", "spread"), default="packed", help="spread gives every other agent an actor")
    add("--address", metavar="HOST:PORT", help="join this Ray cluster")
    add("--patience", default="10min", metavar="TIME", help="replace an actor that is silent this long (10min)")
    add("--quiet", action="store_true", help="show no progress")


def _add_inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--kind", choices=KINDS, required=True)
    parser.add_argument("--json", action="store_true", help="print JSON")
    from gridflock.experiments.inputs.spec import InputFile

    for name, field in InputFile.model_fields.items():
        if name not in ("path", "start"):
            extra: dict[str, object] = {"nargs": "?", "const": "true"} if field.annotation == bool | None else {}
            help_text = (field.description or "").replace("%", "%%")
            parser.add_argument(f"--{name.replace('_', '-')}", help=help_text, **extra)  # type: ignore[arg-type]


def _add_prequalify(parser: argparse.ArgumentParser) -> None:
    _add_scenario(parser)
    add = parser.add_argument
    add("--product", required=True, metavar="NAME", help="fcr, fcr-n, fcr-d, afrr, mfrr or load-shedding")
    add("--fleet", metavar="NAME", help="which fleet, if several can sell the product")
    add("--capacity-kw", type=float, metavar="KW", help="the capacity to judge (default: reserve_kw, or else its bid)")
    add("--out", metavar="DIR", help="the folder for the report (default: a new one in runs/)")
    add("--force", action="store_true", help="replace a prequalification that is already in that folder")
    add("--json", action="store_true", help="print JSON")
    add("--quiet", action="store_true", help="show no progress")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _add_view(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--measures", type=_names, action="extend", metavar="A,B,...", help="the metrics to show (default: key ones)")
    add("--front", type=_names, metavar="A,B", help="the trade-off's measures; min:A or max:A says which way is better")
    add("--series", type=_names, action="extend", metavar="A,B,...", help="the columns of the time series to overlay")
    add("--baseline", metavar="CASE", help="the name or number of the case to take differences from (the first)")


def _add_sweep(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", metavar="SCENARIO", help=f"{_SCENARIO_HELP}, or a sweep file")
    add("--vary", action="append", default=[], metavar="KEY=A,B,...", help="a key and its values, each as for --set")
    add("--seeds", type=_whole, metavar="N", help="how many seeds each case gets, from the scenario's own (1)")
    _add_set(parser, "set a dotted key in every case")
    add("--out", required=True, metavar="DIR", help="the folder; if it holds this sweep, only what is missing is run")
    add("--force", action="store_true", help="replace a sweep that is already in that folder")
    add("--workers", type=_workers, default="auto", metavar="N|auto", help="runs at once (all cores); 0 is in-process")
    add("--address", metavar="HOST:PORT", help="join this Ray cluster")
    add("--max-runs", type=_whole, metavar="N", help="refuse a sweep of more runs than this (10000)")
    add("--quiet", action="store_true", help="show no progress")
    _add_view(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folders", nargs="+", metavar="DIR", help="runs or sweeps; runs that differ in their seed alone are one case")
    add("--out", required=True, metavar="FILE.html", help="the page; its tables and figures go to FILE-files/")
    add("--force", action="store_true", help="replace the page and those files if they exist")
    _add_view(parser)


def _parser(command: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gridflock",
        description="Agent-based co-simulation of demand response, from appliances to grid frequency.",
        epilog="Start with `gridflock run vpp-day`. Exit status: 0 done, 2 bad input, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"gridflock {gridflock.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )

    run = add("run", "run a scenario, and write its results and report")
    _add_scenario(run)
    run.add_argument("--out", metavar="DIR", help="the folder for the results (default: a new one in runs/)")
    run.add_argument("--force", action="store_true", help="replace a run that is already in that folder")
    _add_hosting(run)

    resume = add("resume", "finish a run that was cut off")
    resume.add_argument("folder", metavar="DIR")
    _add_hosting(resume)

    _add_scenario(add("check", "list every problem of a scenario, and the memory that it needs"))

    init = add("init", "write a built-in scenario as a commented file to edit")
    init.add_argument("scenario", metavar="SCENARIO", help="a built-in name")
    init.add_argument("file", metavar="FILE")
    init.add_argument("--force", action="store_true", help="replace the file if it exists")

    listing = add("list", "list the built-in scenarios, devices, strategies and studies")
    listing.add_argument("--json", action="store_true", help="print JSON")

    inspect = add("inspect", "show how an input file is read")
    if command == "inspect":
        _add_inspect(inspect)

    snapshot = add("snapshot", "save one moment of a run as a pandapower network")
    snapshot.add_argument("folder", metavar="DIR")
    snapshot.add_argument("--at", required=True, metavar="TIME", help="an offset such as 90min, or an instant")
    snapshot.add_argument("--out", required=True, metavar="FILE.json")
    snapshot.add_argument("--copy", type=int, default=0, metavar="N", help="which copy of the network, from 0")
    snapshot.add_argument("--force", action="store_true", help="replace the file if it exists")

    _add_sweep(add("sweep", "run a grid of values times seeds, and compare the cases"))
    _add_compare(add("compare", "compare runs or sweeps on one page"))

    study = add("study", "rerun a published experiment, and judge its claims")
    study.add_argument("name", metavar="NAME", help="a name from `gridflock list`")
    study.add_argument("--seed", type=_whole, default=1, metavar="N", help="decides every random draw (1)")
    study.add_argument("--quick", action="store_true", help="a smaller and shorter form")
    _add_set(study, "give a record of your own, such as inputs.frequency=FILE, if the study takes one")
    study.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    study.add_argument("--force", action="store_true", help="replace a study that is already in that folder")
    study.add_argument("--quiet", action="store_true", help="show no progress")

    _add_prequalify(add("prequalify", "put a fleet through a product's tests, and find the most that it can sell"))

    add("report", "write a run's or a sweep's report.html again").add_argument("folder", metavar="DIR")

    node = add("node", "serve as one machine of a Ray cluster, until stopped; RAY_AUTH_TOKEN holds its token")
    role = node.add_mutually_exclusive_group(required=True)
    role.add_argument("--head", metavar="HOST:PORT", help="start a cluster at this address of this machine")
    role.add_argument("--join", metavar="HOST:PORT", help="join the cluster whose head is there")
    node.add_argument("--cores", type=_whole, metavar="N", help="how many workers it takes (default: one per core)")
    return parser


def _interrupt(*_: object) -> None:
    raise KeyboardInterrupt


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = _parser(words[0] if words else None).parse_args(words)
    log, handler = logging.getLogger("gridflock"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.WARNING if getattr(arguments, "quiet", False) else logging.INFO)
    if argv is None:
        signal.signal(signal.SIGTERM, _interrupt)
        for stream in (sys.stdout, sys.stderr):
            getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        from gridflock import commands

        commands.COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
    except InputError as error:
        several = len(error.problems) > 1
        heading = f"{len(error.problems)} problems\n  " if several else ""
        print(f"error: {heading}" + "\n  ".join(map(str, error.problems)), file=sys.stderr)
        return 2
    except (RunError, KeyboardInterrupt) as error:
        text = "interrupted" if isinstance(error, KeyboardInterrupt) else f"error: {error}"
        print(text, *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    finally:
        log.removeHandler(handler)
    return 0
