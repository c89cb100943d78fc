"""The whole engine on a million fridges, against plain Mesa, NumPy, mosaik, and merely reading the fridges' arrays.

    python benchmarks/fridges.py [--rounds N]

All run on one core and take turns; each keeps its best round. mosaik needs `pip install '.[benchmarks]'`.
"""

import argparse
import importlib.util
import sys
import time

import baselines
import numba
import numpy as np

from gridflock.experiments import sizing
from gridflock.experiments.setting import prepare

COUNT, STEPS = 1_000_000, 300
STEP_BYTES = 40  # what a step would have to read of every fridge if none slept


@numba.njit
def read(words: np.ndarray) -> int:
    total = 0
    for k in range(len(words)):
        total += words[k]
    return total


def reading_ns(bytes_each: float) -> float:
    """The time per fridge to read that many bytes of each, from one array, which is the quickest way."""
    words, times = np.ones(int(bytes_each * COUNT / 8), dtype=np.int64), []
    for _ in range(30):
        began_s = time.perf_counter()
        read(words)
        times.append(time.perf_counter() - began_s)
    return 1e9 * float(np.median(times)) / COUNT


def same_statistics(ours: baselines.Outcome, theirs: baselines.Outcome, count: int) -> bool:
    """Within four standard deviations of what other random draws would give."""
    power_w, switchings = 4 * 80 * np.sqrt(0.24 * 0.76 / count), 4 * np.sqrt(2 * ours.switchings / count)
    return bool(np.all(np.abs(np.subtract(ours[1:], theirs[1:])) <= [power_w, power_w, switchings]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=3)
    rivals = {"NumPy": (baselines.run_numpy, COUNT), "Mesa": (baselines.run_mesa, 100_000)}
    if importlib.util.find_spec("mosaik"):
        rivals["mosaik"] = baselines.run_mosaik, 2000
    setting = prepare(baselines.scenario(COUNT, STEPS))
    held = sizing.device_bytes(setting, setting.scenario.fleets[0])
    references = {name: baselines.run_engine(count, STEPS) for name, (_, count) in rivals.items()}
    rounds = [
        {"gridflock": baselines.run_engine(COUNT, STEPS)}
        | {name: run(count, STEPS) for name, (run, count) in rivals.items()}
        | {size: reading_ns(size) for size in (held, STEP_BYTES)}
        for _ in range(parser.parse_args().rounds)
    ]
    best = {name: min(one[name] for one in rounds) for name in rounds[0]}
    ours, agree = best["gridflock"], True
    print(f"gridflock  {COUNT:>9,} fridges {ours.ns_per_device_step:9,.2f} ns per device-step")
    for name, (_, count) in rivals.items():
        theirs, ratio = best[name], best[name].ns_per_device_step / ours.ns_per_device_step
        agree &= (same := same_statistics(references[name], theirs, count))
        print(f"{name:10} {count:>9,} fridges {theirs.ns_per_device_step:9,.2f} ns: {ratio:,.1f} times ours")
        pairs = zip(theirs._fields[1:], theirs[1:], references[name][1:], strict=True)
        print(" " * 11 + ", ".join(f"{key} {a:.3f} (ours {b:.3f})" for key, a, b in pairs), "" if same else "DIFFERENT")
    for size, what in ((held, "all that a fridge holds"), (STEP_BYTES, "the least without sleeping")):
        ratio = ours.ns_per_device_step / best[size]
        print(f"reading {size:.0f} bytes each ({what}): {best[size]:.2f} ns; the engine takes {ratio:.2f} times that")
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
