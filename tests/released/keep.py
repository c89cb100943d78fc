"""Writes what every later release must still open or offer. Run it before a release.

    python tests/released/keep.py

names.txt gains the names that are new, and loses none. format-N.zip is written if this format has none yet.
"""

import argparse
import inspect
import shutil
import tempfile
from pathlib import Path
from typing import Literal, get_args, get_origin

import gridflock
from gridflock import cli
from gridflock.agents import registry
from gridflock.experiments import folder
from gridflock.experiments.scenario_files import built_in_names
from gridflock.experiments.study import descriptions
from gridflock.experiments.tables import Tables
from gridflock.experiments.validation import models_in

HERE = Path(__file__).parent
NAMES = HERE / "names.txt"
SMALL = {
    "time": {"start": "2024-01-17T06:50:00Z", "duration": "20min", "step": "10s"},
    "network": {"source": "pandapower:simple_four_bus_system", "power_flow_every": "5min"},
    "households": {"count": 20, "represents": 1000},
    "fleets": {
        "tanks": {"device": "water-heater", "strategy": "priority-list", "reserve_kw": 2},
        "stores": {"device": "storage-heater", "strategy": "price-optimal", "share": 0.25},
    },
    "events": [{"at": "5min", "kind": "generation-loss", "mw": 300}],
    "markets": {},
    "tariff": {},
    "output": {"every": "1min", "checkpoint_every": "5min", "sample": [0]},
}


def _keys(model, path):
    for key, field in model.model_fields.items():
        yield f"key {path}{key}"
        if get_origin(field.annotation) is Literal:
            yield from (f"key {path}{key} = {choice}" for choice in get_args(field.annotation))
        for inner in models_in(field.annotation):
            yield from _keys(inner, f"{path}{key}.")


def _flags():
    (commands,) = (a for a in cli._parser("inspect")._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        yield from (f"command {name} {flag}" for action in parser._actions for flag in action.option_strings[-1:])


def _python(name, value):
    yield f"python {name}"
    if inspect.isfunction(value):
        for place, one in enumerate(inspect.signature(value).parameters.values()):
            yield f"python {name}({f'{place}: ' * (one.kind is one.POSITIONAL_OR_KEYWORD)}{one.name})"
    elif inspect.isclass(value) and "." not in name:
        documented = (HERE.parents[1] / "docs/python.md").read_text(encoding="utf-8")
        for owner in (base for base in value.__mro__ if base.__module__.startswith("gridflock")):
            for member, inner in vars(owner).items():
                if f"`{member}`" in documented or f"`{member}(" in documented:
                    yield from _python(f"{name}.{member}", inner)


def names():
    """Scenario keys and their choices, what `gridflock list` shows, the commands' flags, and the Python names."""
    found = [*_keys(Tables, ""), *_flags()]
    for name, cls in (registry.devices() | registry.strategies()).items():
        if cls.__module__.startswith("gridflock."):
            found += [f"key fleets.{name}", *_keys(cls.Parameters, f"fleets.{name}.")]
    found += [f"study {name}" for name in descriptions()] + [f"scenario {name}" for name in built_in_names()]
    return {*found, *(line for name in gridflock.__all__ for line in _python(name, getattr(gridflock, name)))}


def store(archive):
    """A finished run, one that stopped after a checkpoint, a sweep, and scenario files with every default."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        gridflock.run(SMALL, out=out / "finished", workers=0, report=False)
        with gridflock.Simulation(SMALL, out=out / "unfinished", workers=0) as simulation:
            simulation.run_until("7min")
        plain = {"network": None, "markets": None, "tariff": None, "fleets.stores": None}
        vary = {"links.loss": [0, 0.5]}
        gridflock.sweep(SMALL, out=out / "sweep", vary=vary, overrides=plain, workers=0, report=False)
        (out / "scenarios").mkdir()
        for name in built_in_names():
            (out / "scenarios" / f"{name}.toml").write_text(gridflock.Scenario.load(name).to_toml(), encoding="utf-8")
        shutil.make_archive(str(archive.with_suffix("")), "zip", out)


if __name__ == "__main__":
    kept = set(NAMES.read_text(encoding="utf-8").splitlines()) if NAMES.exists() else set()
    NAMES.write_text("".join(f"{name}\n" for name in sorted(kept | names())), encoding="utf-8")
    if not (archive := HERE / f"format-{folder.FORMAT}.zip").exists():
        store(archive)
