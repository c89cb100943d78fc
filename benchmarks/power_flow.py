"""Times gridflock's power flow against pandapower's runpp, with and without `recycle`.

    python benchmarks/power_flow.py [SOURCE ...] [--cases N]

All three solve the whole network for the same random loads, and return voltages and loadings. They take turns, so
that a busy machine slows them alike. Only pandapower's solve is timed, not the writing of its load table.
"""

import argparse
import copy
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandapower

from gridflock.engine.arrays import FloatArray
from gridflock.grid.areas import split_areas
from gridflock.grid.network import load_network
from gridflock.grid.powerflow import Flow, PowerFlow
from gridflock.grid.quiet import quiet
from gridflock.grid.snapshot import AreaState, snapshot_network

RECYCLE = {"bus_pq": True, "trafo": False, "gen": False}
KVAR_PER_KW = 0.2
TIME_MS = 0


def solve_all(solvers: list[PowerFlow], loads_kw: list[FloatArray]) -> list[Flow]:
    return [solver.solve(p_kw, KVAR_PER_KW * p_kw, TIME_MS) for solver, p_kw in zip(solvers, loads_kw, strict=True)]


def median_seconds(calls: list[Callable[[], object]]) -> float:
    durations = []
    for call in calls:
        start = time.perf_counter()
        call()
        durations.append(time.perf_counter() - start)
    return statistics.median(durations)


@quiet()
def compare(source: str, cases: int, rounds: int = 3) -> None:
    net = load_network(source)
    areas = split_areas(net)
    solvers = [PowerFlow(area) for area in areas]
    generator = np.random.default_rng(1)
    loads = [
        [1000 * area.load_weights * generator.uniform(0.6, 1.1, len(area.load_weights)) for area in areas]
        for _ in range(cases)
    ]
    states = [
        AreaState(area, TIME_MS, p_kw, KVAR_PER_KW * p_kw, flow.vm_pu, flow.va_degree, flow.loading_percent)
        for area, p_kw, flow in zip(areas, loads[0], solve_all(solvers, loads[0]), strict=True)
    ]
    plain = snapshot_network(net, states)
    pandapower.runpp(plain)  # compiles pandapower's kernels, and builds what `recycle` keeps
    recycled = copy.deepcopy(plain)
    references = {"runpp": (plain, {}), "runpp with recycle": (recycled, {"recycle": RECYCLE})}

    seconds: dict[str, list[float]] = {name: [] for name in ("gridflock", *references)}
    differences = []
    for _ in range(rounds):
        seconds["gridflock"].append(median_seconds([partial(solve_all, solvers, case) for case in loads]))
        for name, (reference, options) in references.items():
            for case in loads:
                reference.load["p_mw"] = np.concatenate(case) / 1000
                reference.load["q_mvar"] = KVAR_PER_KW * reference.load.p_mw
                seconds[name].append(median_seconds([partial(pandapower.runpp, reference, **options)]))
                for area, flow in zip(areas, solve_all(solvers, case), strict=True):
                    differences.append(np.abs(flow.vm_pu - reference.res_bus.vm_pu[area.buses].to_numpy()).max())

    print(f"{source}: {len(net.bus)} buses, {len(areas)} area(s); largest difference {np.max(differences):.1e} pu")
    medians = {name: statistics.median(durations) for name, durations in seconds.items()}
    for name, median in medians.items():
        print(f"  {name:<20}{1000 * median:10.3f} ms{median / medians['gridflock']:10.1f} x gridflock's time")


def main() -> None:
    parser = argparse.ArgumentParser(description="Time gridflock's power flow against pandapower's.")
    parser.add_argument("sources", nargs="*", default=["pandapower:mv_oberrhein"], metavar="SOURCE")
    parser.add_argument("--cases", type=int, default=20, help="random load cases per round (default: 20)")
    arguments = parser.parse_args()
    for source in arguments.sources:
        compare(source, arguments.cases)


if __name__ == "__main__":
    main()
