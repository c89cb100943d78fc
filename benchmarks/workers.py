"""A built-in scenario in-process and on Ray workers: speed, equal digests, and whether `auto` picks the faster.

    python benchmarks/workers.py [SCENARIO] [--workers N]

The two runs take turns, a twelfth of the duration at a time, so that a machine whose speed wanders slows both alike.
So does a yardstick: N separate processes, each with its share of the households and no barrier at all. No way of
sharing the work can beat that on this machine.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from datetime import timedelta
from typing import Any

import gridflock
from gridflock.experiments import sizing
from gridflock.experiments.assembly import assemble
from gridflock.experiments.setting import prepare

TURNS = 12
share: list[gridflock.Simulation] = []  # in a process of the yardstick


def begin_share(name: str, overrides: dict[str, Any]) -> None:
    share.append(gridflock.Simulation(name, overrides=overrides, workers=0))


def advance_share(until: timedelta) -> None:
    share[0].run_until(until)
    if share[0].done:
        share.pop().close()


def compare(name: str, workers: int) -> bool:
    setting = prepare(name)
    tables, apart_s = setting.scenario.tables, 0.0
    count, represents, copies = tables.households.count, tables.households.represents, tables.network.copies
    part = {"households.count": count // workers, "households.represents": represents * workers}
    part["network.copies"] = copies // workers
    with ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        pools = [stack.enter_context(ProcessPoolExecutor(1, context)) for _ in range(workers * (copies % workers == 0))]
        for started in [pool.submit(begin_share, name, part) for pool in pools]:
            started.result()
        runs = [stack.enter_context(gridflock.Simulation(name, workers=n)) for n in (0, workers)]
        for turn in range(1, TURNS + 1):
            until = tables.time.duration * turn / TURNS
            for run in runs:
                run.run_until(until)
            began_s = time.perf_counter()
            for advancing in [pool.submit(advance_share, until) for pool in pools]:
                advancing.result()
            apart_s += time.perf_counter() - began_s
        here, there = (run.finish(report=False).summary for run in runs)
    for summary in (here, there):
        timing = summary["timing"]
        speed = f"{tables.time.duration.total_seconds() / timing['simulate_s']:,.0f} times real time"
        print(f"{summary['workers']} workers: {timing['simulate_s']:.1f} s ({speed}); set-up {timing['setup_s']:.1f} s")
    alone_s, same = here["timing"]["simulate_s"], here["digest"] == there["digest"]
    print(f"speed-up {alone_s / there['timing']['simulate_s']:.2f}, with {'the same' if same else 'ANOTHER'} digest")
    if pools:
        print(f"the yardstick: {apart_s:.1f} s, a speed-up of {alone_s / apart_s:.2f}")
    picked = sizing.fastest(setting, assemble(setting), "packed", workers, sizing.free_bytes()).workers
    print(f"auto picks {picked} workers")
    return same


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("scenario", nargs="?", default="million")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    sys.exit(0 if compare(arguments.scenario, arguments.workers) else 1)
