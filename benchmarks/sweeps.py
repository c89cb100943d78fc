"""Sweeps on Ray: the speed-up of several workers over one, and whether memory stays flat over many runs.

    python benchmarks/sweeps.py [speed|memory] [--cases N] [--duration TIME] [--workers N] [--rounds N]

speed times the whole command, with its imports, Ray's start and the report, and also the stretch from the first run's
start to the last one's end. All cases are the same work, so the range of their times shows whether the machine kept its
speed. One round can be off by a quarter where it does not, so the two sides take turns and their times are added up.
memory reads the driver's and the workers' memory after each run.
"""

import argparse
import logging
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd
import psutil

import gridflock

LEAST_SPEED_UP_EACH, MOST_GROWTH = 0.9, 1.05


def losses(cases: int) -> list[float]:
    return [number / 10_000 for number in range(1, cases + 1)]


def timed(words: list[str], out: Path, workers: int) -> tuple[float, tuple[str, ...]]:
    """The seconds that one sweep takes, and its cases' digests."""
    began_s = time.perf_counter()
    subprocess.run([*words, f"--workers={workers}", f"--out={out}"], check=True, stdout=subprocess.DEVNULL)
    whole_s = time.perf_counter() - began_s
    starts, ends = ([p.stat().st_mtime for p in out.glob(f"runs/*/{n}")] for n in ("scenario.toml", "summary.json"))
    each_s = [gridflock.load(run).summary["timing"]["simulate_s"] for run in out.glob("runs/*")]
    print(
        f"{len(each_s)} cases on {workers} worker(s): {whole_s:.1f} s, of which the runs "
        f"{max(ends) - min(starts):.1f} s; one simulates for {statistics.mean(each_s):.1f} s "
        f"({min(each_s):.1f} to {max(each_s):.1f})"
    )
    return whole_s, tuple(pd.read_parquet(out / "sweep.parquet").digest)


def speed(folder: Path, cases: int, duration: str, workers: int, rounds: int) -> bool:
    settings = {"time.start": "2024-01-17T04:00:00Z", "time.duration": duration, "events.0.at": "1min"}
    gridflock.run("vpp-day", overrides=settings | {"time.duration": "2min", "links.loss": 0.01}, workers=0)  # compiles
    words = [sys.executable, "-m", "gridflock", "sweep", "vpp-day", "--quiet"]
    words += [f"--set={key}={value}" for key, value in settings.items()]
    words.append("--vary=links.loss=" + ",".join(map(str, losses(cases))))
    one_s: list[float] = []
    several_s: list[float] = []
    sides, digests = [("one", 1, one_s), ("several", workers, several_s)], set()
    for number in range(rounds):
        for name, count, times_s in sides:
            whole_s, digest = timed(words, folder / f"{name}-{number}", count)
            times_s.append(whole_s)
            digests.add(digest)
        sides.reverse()  # so that a steady drift of the machine favours neither
    speed_up, same = sum(one_s) / sum(several_s), len(digests) == 1
    each = ", ".join(f"{one / several:.2f}" for one, several in zip(one_s, several_s, strict=True))
    print(f"speed-up {speed_up:.2f} over all rounds ({each})", end="; ")
    print(f"target {LEAST_SPEED_UP_EACH * workers:.1f}; {'the same' if same else 'OTHER'} digests")
    return same and speed_up >= LEAST_SPEED_UP_EACH * workers


class Gauge(logging.Handler):
    """Takes a reading whenever the sweep says that a run has ended."""

    def __init__(self) -> None:
        super().__init__()
        self.readings_mb: list[tuple[float, float]] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("["):
            driver, others = psutil.Process(), 0
            for process in driver.children(recursive=True):
                with suppress(psutil.Error):
                    others += process.memory_info().rss
            self.readings_mb.append((driver.memory_info().rss / 1e6, others / 1e6))


def memory(folder: Path, cases: int, duration: str, workers: int) -> bool:
    log, gauge = logging.getLogger("gridflock"), Gauge()
    log.addHandler(gauge)
    log.setLevel(logging.INFO)
    settings = {"time.duration": duration, "events.0.at": "1min", "network": None}
    vary = {"links.loss": losses(cases)}
    done = gridflock.sweep(
        "vpp-day", out=folder / "many", vary=vary, overrides=settings, workers=workers, progress=True
    )
    flat, tenth = done.failures.empty, max(cases // 10, 1)
    for name, readings in zip(("the driver", "Ray and the workers"), zip(*gauge.readings_mb, strict=True), strict=True):
        early, late = statistics.median(readings[tenth : 2 * tenth]), statistics.median(readings[-tenth:])
        print(f"{name}: {early:,.0f} MB in the second tenth of {cases} cases, {late:,.0f} MB in the last")
        flat &= late <= MOST_GROWTH * early
    print(f"memory is {'flat' if flat else 'NOT flat'}, within {MOST_GROWTH - 1:.0%}")
    return flat


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", nargs="?", choices=["speed", "memory"], help="left out, both")
    parser.add_argument("--cases", type=int, help="16 for speed, 200 for memory")
    parser.add_argument("--duration", help="of each run: 24h for speed, 5min for memory")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=4, help="of speed; each takes some 15 min")
    given = parser.parse_args()
    parts = {"speed": (partial(speed, rounds=given.rounds), 16, "24h"), "memory": (memory, 200, "5min")}
    with tempfile.TemporaryDirectory(prefix="gridflock-sweeps-") as scratch:
        met = [
            measure(Path(scratch), given.cases or cases, given.duration or duration, given.workers)
            for name, (measure, cases, duration) in parts.items()
            if given.part in (None, name)
        ]
    sys.exit(0 if all(met) else 1)
