"""Kills runs with SIGKILL at seeded points and resumes them: kill_points.py SCENARIO FOLDER COUNT.

Each run is a fork of this process, which has imported and compiled everything. A point is the n-th moment of one
kind. Prints one line of JSON per run.
"""

import gc
import io
import json
import os
import random
import signal
import sys
from collections import Counter
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import gridflock
from gridflock.engine.conductor import Conductor

KINDS = ("tick", "part", "checkpoint", "result", "os.rename", "os.remove")
scenario, root, count = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
moments, fatal = Counter(), None


def moment(kind, last_act=lambda: None):
    moments[kind] += 1
    if (kind, moments[kind]) == fatal:
        last_act()
        os.kill(os.getpid(), signal.SIGKILL)


class TornFile(io.FileIO):
    """Gets half of a write to the disk if that is the fatal moment."""

    def write(self, data):
        kind = {"parts": "part", "checkpoints": "checkpoint"}.get(Path(self.name).parent.name, "result")
        if begun(self.name):
            moment(kind, lambda: io.FileIO.write(self, bytes(data)[: len(data) // 2]))
        return super().write(data)


def begun(path):
    """A run exists from when its folder holds its scenario."""
    path = Path(os.fsdecode(path))
    return path.is_relative_to(root) and (root / path.relative_to(root).parts[0] / "scenario.toml").exists()


def watch():
    path_open, run = Path.open, Conductor.run

    def open_torn(path, mode="r", *arguments, **options):
        ours = mode == "wb" and path.is_relative_to(root)
        return TornFile(path, "w") if ours else path_open(path, mode, *arguments, **options)

    def run_watched(conductor, ticks):
        run(conductor, ticks)
        moment("tick")

    def audit(event, arguments):
        if event in KINDS and begun(arguments[0]):
            moment(event)

    Path.open, Conductor.run = open_torn, run_watched
    sys.addaudithook(audit)


def status_of(point, act):
    """Do something in a fork that dies at this point, if it gets there."""

    def child():
        global fatal
        fatal = point
        moments.clear()
        act()

    process = get_context("fork").Process(target=child)
    process.start()
    process.join()
    return process.exitcode


def trial(number):
    draw, folder, kind = random.Random(number), root / str(number), KINDS[number % len(KINDS)]
    # The first runs take each kind's first and last moment. About every third is killed again while it is resumed.
    point = kind, {0: 1, 1: totals[kind]}.get(number // len(KINDS)) or draw.randint(1, totals[kind])
    again = [(draw.choice(KINDS), draw.randint(1, 6))] if draw.random() < 1 / 3 else []
    killed = status_of(point, lambda: gridflock.run(scenario, out=folder, workers=0, report=False))
    torn = [str(path.relative_to(folder)) for path in folder.rglob("*.unfinished")]
    resume = partial(gridflock.resume, folder, workers=0, report=False)
    statuses = [status_of(later, resume) for later in again]
    resume()
    line = {"folder": str(folder), "point": point, "killed": killed, "torn": torn, "again": statuses}
    os.write(1, json.dumps(line).encode() + b"\n")


watch()
gridflock.run(scenario, out=root / "whole", workers=0, report=False)
totals = moments.copy()
gc.freeze()  # or each fork would copy every page
lanes = [get_context("fork").Process(target=lambda k=k: list(map(trial, range(k, count, 2)))) for k in range(2)]
for lane in lanes:
    lane.start()
for lane in lanes:
    lane.join()
