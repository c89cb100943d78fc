"""The engine's own share of a week of 100,000 households at a 15 min step, with no frequency model.

    python benchmarks/overhead.py

A timer samples the call stack 200 times a second. A sample within a device, a strategy or the power flow is a model's.
Every other one is the engine's: messages, metering, markets, records and checkpoints.
"""

import logging
import signal
from collections import Counter
from types import FrameType

import gridflock

WEEK = {"time.duration": "7d", "time.step": "15min", "frequency.model": "none", "events": [], "output": None}
SIZE = {"households.count": 100_000, "households.represents": 10}
MODELS = {
    "devices": "gridflock.agents.devices",
    "strategies": "gridflock.agents.strategies",
    "power flow": "gridflock.grid",
}
samples: Counter[str] = Counter()


def sample(_: int, frame: FrameType | None) -> None:
    label = "engine"
    while frame:  # the outermost model counts
        module = frame.f_globals.get("__name__", "")
        label = next((name for name, package in MODELS.items() if module.startswith(package)), label)
        frame = frame.f_back
    samples[label] += 1


def measure(label: str, network: dict[str, int | None]) -> None:
    samples.clear()
    with gridflock.Simulation("vpp-day", overrides=WEEK | SIZE | network, workers=0) as simulation:
        signal.setitimer(signal.ITIMER_REAL, 0.005, 0.005)
        simulation.run_until("7d")
        signal.setitimer(signal.ITIMER_REAL, 0)
        seconds = simulation.finish(report=False).summary["timing"]["simulate_s"]
    shares = ", ".join(f"{name} {100 * count / samples.total():.1f} %" for name, count in samples.most_common())
    print(f"{label}: {seconds:.1f} s; {shares}")


if __name__ == "__main__":
    logging.getLogger("gridflock").setLevel(logging.ERROR)
    gridflock.run("vpp-day", overrides=WEEK | {"time.duration": "2h"}, workers=0)  # loads every kernel
    signal.signal(signal.SIGALRM, sample)
    measure("no network", {"network": None})
    measure("five copies of the network", {"network.copies": 5})
