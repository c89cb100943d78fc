"""Traffic between hosts, the cost of the barrier, and a forecast of step time against nodes that is fitted to them.

    python benchmarks/cluster_model.py

    step = households x household / workers + barrier + workers x per_worker + copies x per_copy + network round trip

`household` is the slope of `million`'s step time over its size. `per_worker` is what the driver spends on each worker
in a step, one after the other: its own processor time over 1, 2 and 4 workers. `barrier` is the rest of an empty step.
`per_copy` is the driver's time to fetch and write the records of one copy of the network, and of its households.
"""

import pickle
import time
from typing import Any

import numpy as np

import gridflock
from gridflock.engine.private_ray import private_ray

STEPS, CORES_PER_NODE, NETWORK_S, FORECAST_HOUSEHOLDS = 600, 32, 200e-6, 100_000_000


def sized(count: int) -> dict[str, Any]:
    return {"households.count": count, "network.copies": count // 20_000, "households.represents": 1e6 / count}


def step_costs_s(overrides: dict[str, Any], workers: int) -> tuple[float, float]:
    """Wall time and the driver's processor time per step."""
    with gridflock.Simulation("million", overrides=overrides, workers=workers) as simulation:
        simulation.run_until("60s")
        began = time.perf_counter(), time.thread_time()
        simulation.run_until(f"{60 + STEPS}s")
        return (time.perf_counter() - began[0]) / STEPS, (time.thread_time() - began[1]) / STEPS


def traffic(count: int) -> tuple[float, float, float]:
    """Per step on two workers: bytes of messages, bytes of records, and the seconds to fetch and write the records."""
    sizes = []
    with gridflock.Simulation("million", overrides=sized(count), workers=2) as simulation:
        simulation.run_until("60s")
        conductor, recorder = simulation._driver.conductor, simulation._driver.recorder
        recorder.flush()
        conductor.run(range(60, 60 + STEPS))
        began_s = time.perf_counter()
        recorder.add(conductor.collect())
        recorder.flush()
        recording_s = time.perf_counter() - began_s

        def counting(call: Any) -> Any:
            def counted(*arguments: Any) -> Any:
                result = call(*arguments)
                sizes.append(len(pickle.dumps(arguments or result, protocol=5)))
                return result

            return counted

        for handle in conductor.handles[1:]:
            handle.ask, handle.answer = counting(handle.ask), counting(handle.answer)
        conductor.run(range(60 + STEPS, 60 + 2 * STEPS))
        messages = sum(sizes)
        conductor.collect()
    return messages / STEPS, (sum(sizes) - messages) / STEPS, recording_s / STEPS


def ordinary_barrier_s(ray: Any) -> float:
    """The same round trip over two actors by Ray's own calls."""

    class Idle:
        def step(self) -> None:
            pass

    actors = [ray.remote(num_cpus=0)(Idle).remote() for _ in range(2)]
    for _ in range(2):
        began_s = time.perf_counter()
        for _ in range(STEPS):
            ray.get([actor.step.remote() for actor in actors])
    return (time.perf_counter() - began_s) / STEPS


def main() -> None:
    counts = [500_000, 1_000_000, 2_000_000]
    household_s = np.polyfit(counts, [step_costs_s(sized(count), 0)[0] for count in counts], 1)[0]
    with private_ray() as ray:
        for count in (100_000, 1_000_000):
            messages, records, recording_s = traffic(count)
            print(f"{count:>9,} households: {messages:,.0f} bytes of messages and {records:,.0f} of records per step")
        per_copy_s = recording_s / (count // 20_000)
        tiny = {"households.count": 400, "network.copies": 4, "output.sample": []}
        costs = {workers: step_costs_s(tiny, workers) for workers in (1, 2, 4)}
        one_block = tiny | {"network": None}
        barrier_s = step_costs_s(one_block, 1)[0]
        print(f"an all but empty step on a worker: {1e6 * barrier_s:.0f} µs")
        print(f"a round trip by ordinary Ray calls alone: {1e6 * ordinary_barrier_s(ray):.0f} µs")
    per_worker_s = np.polyfit(list(costs), [driver_s for _, driver_s in costs.values()], 1)[0]
    print(f"fitted: household {1e9 * household_s:.1f} ns, per_worker {1e6 * per_worker_s:.0f} µs")
    print(f"fitted: per_copy {1e6 * per_copy_s:.1f} µs")

    def step_s(households: int, workers: int, network_s: float) -> float:
        driver_s = workers * per_worker_s + households / 20_000 * per_copy_s
        return households * household_s / workers + barrier_s + driver_s + network_s

    measured_s = step_costs_s({}, 2)[0]
    print(f"million on 2 workers: model {1000 * step_s(10**6, 2, 0):.2f} ms, measured {1000 * measured_s:.2f} ms")
    print(f"FORECAST for {FORECAST_HOUSEHOLDS:,} households, {CORES_PER_NODE} cores a node:")
    for nodes in (1, 2, 4, 8, 16):
        seconds = step_s(FORECAST_HOUSEHOLDS, nodes * CORES_PER_NODE, NETWORK_S)
        print(f"{nodes:4} nodes: {1000 * seconds:5.1f} ms a step, {1 / seconds:.0f} times real time")


if __name__ == "__main__":
    main()
