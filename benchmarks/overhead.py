"""The engine's own share of a week of 100,000 households at a 15 min step, with no frequency model.

    python benchmarks/overhead.py

Timers around the models (devices, strategies and the power flow) count their time. All the rest of simulating is the
engine's: messages, metering, markets, records and checkpoints, and the timers themselves.
"""

import functools
import time
from collections import Counter
from typing import Any

import gridflock
from gridflock.agents import registry
from gridflock.grid.powerflow import PowerFlow

WEEK = {"time.duration": "7d", "time.step": "15min", "frequency.model": "none", "events": [], "output": None}
SIZE = {"households.count": 100_000, "households.represents": 10, "network.copies": 5}
spent_s: Counter[str] = Counter()
inside = False


def timed(owner: type, name: str, label: str) -> None:
    method = vars(owner)[name]

    @functools.wraps(method)
    def wrapper(*arguments: Any) -> Any:
        global inside
        if inside:
            return method(*arguments)
        inside, began_s = True, time.perf_counter()
        result = method(*arguments)
        spent_s[label] += time.perf_counter() - began_s
        inside = False
        return result

    setattr(owner, name, wrapper)


def main() -> None:
    timed(PowerFlow, "solve", "power flow")
    halves = {half for strategy in registry.strategies().values() for half in (strategy.Local, strategy.Central)}
    for label, classes, names in (
        ("devices", registry.devices().values(), ("step", "forecast_w")),
        (
            "strategies",
            halves - {gridflock.LocalControl, gridflock.CentralControl},
            ("control", "plan", "offer", "report", "receive", "command"),
        ),
    ):
        for cls in classes:
            for name in set(names) & set(vars(cls)):
                timed(cls, name, label)
    with gridflock.Simulation("vpp-day", overrides=WEEK | SIZE, workers=0) as simulation:
        spent_s.clear()  # of the set-up
        total_s = simulation.finish(report=False).summary["timing"]["simulate_s"]
    for label, seconds in (spent_s | Counter(engine=total_s - spent_s.total())).most_common():
        print(f"{label:11} {seconds:5.1f} s {100 * seconds / total_s:5.1f} %")


if __name__ == "__main__":
    main()
