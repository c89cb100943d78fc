"""Each strategy's step on a million devices, against that of `thermostat` on the same devices.

    python benchmarks/strategies.py [STRATEGY...] [--count N] [--steps N] [--rounds N] [--loss]

A time is the processor time of the whole engine, in closed loop with random load and a regulation signal, over 15 min
that hold the end of a delivery period. All run on one core and take turns; each keeps its best round. The targets are
for that ordinary operation, and the exit status is 1 if one is missed.
With --loss, a last column adds a loss of 3,000 MW.
Building a million water heaters takes most of the command's time.
"""

import argparse
import logging
import sys
import time
from typing import NamedTuple

import gridflock
from gridflock.agents import registry

WARM_UP_S = 60
LOSS = {"at": f"{WARM_UP_S + 30}s", "kind": "generation-loss", "area": 2, "mw": 3000}


class Case(NamedTuple):
    strategy: str
    device: str
    target: float  # the most that it may take, in steps of `thermostat`


CASES = (
    Case("stochastic-droop", "fridge", 2),
    Case("stochastic-droop", "freezer", 2),
    Case("setpoint-droop", "water-heater", 2),
    Case("trigger-frequency", "water-heater", 2),
    Case("load-shedding", "water-heater", 2),
    Case("random-blocking", "water-heater", 3),
    Case("willingness-to-switch", "water-heater", 3),
    Case("priority-list", "water-heater", 3),
    Case("soc-threshold", "water-heater", 3),
    Case("bin-mpc", "air-conditioner", 3),
)


def step_ms(strategy: str, device: str, disturbed: bool, count: int, steps: int) -> float:
    """The mean processor time of a step."""
    tables = {
        "time": {"start": "2024-07-17T11:52:00Z", "duration": f"{WARM_UP_S + steps + 1}s"},
        "households": {"count": count, "base_load_kw": 0},
        "fleets": {"f": {"device": device, "strategy": strategy}},
        "frequency": {"noise_mw": 30},
        "regulation": {"shape": "noise", "period": "5min"},
        "events": [LOSS] if disturbed else [],
    }
    with gridflock.Simulation(tables, workers=0) as simulation:
        simulation.run_until(f"{WARM_UP_S}s")
        began_s = time.process_time()
        simulation.run_until(f"{WARM_UP_S + steps}s")
        return 1000 * (time.process_time() - began_s) / steps


def main() -> int:
    names = sorted({case.strategy for case in CASES})
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("strategies", nargs="*", metavar="STRATEGY", help=f"only these, of {', '.join(names)}")
    parser.add_argument("--count", type=int, default=1_000_000)
    parser.add_argument("--steps", type=int, default=900)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--loss", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.strategies) - set(names):
        parser.error(f"there is no case for {', '.join(sorted(unknown))}")
    if min(given.count, given.rounds) < 1 or given.steps < 60:
        parser.error("--count and --rounds must be at least 1, and --steps at least 60")
    logging.getLogger("gridflock").setLevel(logging.ERROR)
    cases = [case for case in CASES if case.strategy in (given.strategies or names)]
    missed = [case for case in cases if case.strategy not in registry.strategies()]
    for case in missed:
        print(f"{case.strategy} is not installed")
    cases = [case for case in cases if case not in missed]
    runs = dict.fromkeys(
        run
        for strategy, device, _ in cases
        for run in (("thermostat", device, False), (strategy, device, False), (strategy, device, given.loss))
    )
    for run in runs:  # so that no kernel is compiled while it is timed
        step_ms(*run, 1000, 60)
    rounds = [{run: step_ms(*run, given.count, given.steps) for run in runs} for _ in range(given.rounds)]
    best_ms = {run: min(one[run] for one in rounds) for run in runs}
    print(f"{'strategy':22} {'device':16} thermostat, ms  its own, ms  ratio  target" + "  after a loss" * given.loss)
    for case in cases:
        alone_ms, own_ms = (best_ms[name, case.device, False] for name in ("thermostat", case.strategy))
        ratio, disturbed = own_ms / alone_ms, best_ms[case.strategy, case.device, given.loss] / alone_ms
        missed += [case] * (ratio > case.target)
        figures = f"{alone_ms:14.3f} {own_ms:12.3f} {ratio:6.2f} {case.target:7g}" + f" {disturbed:13.2f}" * given.loss
        print(f"{case.strategy:22} {case.device:16} {figures}{'  MISSED' * (case in missed)}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
