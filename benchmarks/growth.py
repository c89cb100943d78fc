"""How time and memory grow with the number of devices and with the duration.

    python benchmarks/growth.py

Each case is a whole in-process run in a process of its own, so that its peak of resident memory is its own.
"""

import multiprocessing
import resource
import sys
from typing import Any

import baselines

import gridflock
from gridflock.experiments import sizing
from gridflock.experiments.setting import prepare

SIZES = {100_000: 6000, 1_000_000: 900, 10_000_000: 180}  # fridges: steps
MIX = {"households.count": 100_000, "network.copies": 5}


def measure(source: Any, overrides: dict[str, Any]) -> tuple[float, float]:
    """Seconds per step, and the peak of memory in bytes."""
    summary = gridflock.run(source, overrides=overrides, workers=0).summary
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return summary["timing"]["simulate_s"] / summary["steps"], peak


def apart(source: Any, overrides: dict[str, Any], rounds: int = 2) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return min(pool.apply(measure, (source, overrides)) for _ in range(rounds))


def estimate_gb(source: Any) -> float:
    return sizing.memory_bytes(prepare(source)) / 1e9


def main() -> None:
    each_ns, peaks = {}, {}
    for count, steps in SIZES.items():
        step_s, peaks[count] = apart(baselines.scenario(count, steps), {"events": []})
        each_ns[count] = 1e9 * step_s / count
        memory = f"{peaks[count] / 1e9:.2f} GB (`check` says {estimate_gb(baselines.scenario(count, steps)):.2f})"
        print(f"{count:>10,} fridges: {each_ns[count]:.2f} ns per device-step, {memory}")
    least, most = min(SIZES), max(SIZES)
    print(f"time per device-step grows {each_ns[most] / each_ns[least]:.2f} times")
    print(f"memory per device: {(peaks[most] - peaks[least]) / (most - least):.0f} bytes")
    short, long = (apart("million", MIX | {"time.duration": duration}, 1) for duration in ("3h", "30h"))
    for duration, (step_s, peak) in (("3 h", short), ("30 h", long)):
        print(f"100,000 households for {duration}: {1000 * step_s:.2f} ms a step, {peak / 1e9:.2f} GB")
    print(f"ten times the duration: time per step × {long[0] / short[0]:.2f}, memory × {long[1] / short[1]:.2f}")


if __name__ == "__main__":
    main()
