"""What a run will cost in memory and time, before it starts. The constants are rounded from benchmarks/."""

import os
import tracemalloc
from pathlib import Path

import mesa
import numpy as np
import psutil

from gridflock.agents.device import Cohort
from gridflock.agents.strategy import Fleet
from gridflock.engine.errors import InputError, Problem, blame
from gridflock.engine.host import release
from gridflock.engine.streams import Stream
from gridflock.experiments.assembly import Assembly
from gridflock.experiments.placement import Placement, place
from gridflock.experiments.setting import Setting

_MIB = 2**20
_DRIVER_BYTES, _RAY_BYTES, _ACTOR_BYTES = 500 * _MIB, 450 * _MIB, 280 * _MIB
_BLOCK_BYTES, _BUS_BYTES = 40_000, 2500
_BUILDING_BYTES = 150  # per household of a block, while it is built or planned
_PROBE_SIZES = (64, 576)

_RAY_START_S, _ROUND_TRIP_S = 5.0, 500e-6
_CIRCUIT_STEP_S, _DEVICE_STEP_S, _PLAIN_AGENT_STEP_S = 18e-6, 2e-9, 1.5e-6


def device_bytes(setting: Setting, fleet: Fleet) -> float:
    """Build a few of a fleet's devices, and see what each further one takes."""
    clock, model, held = setting.calendar.clock, mesa.Model(), []
    already_tracing = tracemalloc.is_tracing()
    try:
        for round_, size in enumerate((_PROBE_SIZES[0], *_PROBE_SIZES)):
            if round_ == 1 and not already_tracing:  # the first round loads the kernels
                tracemalloc.start()
            before = tracemalloc.get_traced_memory()[0]
            ids, step_ms = np.arange(size, dtype=np.uint32), fleet.device.step_for(clock.step_ms)
            device = fleet.device(
                fleet.device_parameters, Cohort(ids, Stream(0), clock, step_ms, setting.surroundings, model)
            )
            local = fleet.strategy.Local(fleet.strategy_parameters, device, setting.calendar)
            held.append((tracemalloc.get_traced_memory()[0] - before, local))
    except Exception as error:
        raise blame(error, f"fleet {fleet.name} could not be built") from error
    finally:
        release(model)
        if not already_tracing:
            tracemalloc.stop()
    return max(held[2][0] - held[1][0], 0) / (_PROBE_SIZES[1] - _PROBE_SIZES[0]) + 1


def memory_bytes(setting: Setting, actors: int = 0) -> int:
    """The memory that all processes of a run need together."""
    tables = setting.scenario.tables
    copies = tables.network.copies if tables.network else 1
    blocks = tables.households.count // tables.households.block_size + copies * max(len(setting.areas), 1)
    devices = sum(
        fleet.size * device_bytes(setting, fleet) for fleet in setting.scenario.fleets if fleet.size and fleet.in_homes
    )
    network = copies * sum(len(area.buses) for area in setting.areas) * _BUS_BYTES
    building = min(tables.households.count, tables.households.block_size) * _BUILDING_BYTES
    return int(_DRIVER_BYTES + devices + building + network + blocks * _BLOCK_BYTES + actor_bytes(actors))


def actor_bytes(actors: int) -> int:
    """What Ray and its empty actors take."""
    return _RAY_BYTES + actors * _ACTOR_BYTES if actors else 0


def free_bytes() -> int:
    """The memory that this machine, or this container, has left."""
    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    for limit in (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if limit.is_file() and (text := limit.read_text().strip()).isdecimal():
            free = min(free, int(text))
    return free


def gigabytes(size_bytes: float) -> str:
    """A size for a message."""
    return f"{size_bytes / 1e9:,.1f} GB"


def refuse_unless_fits(needed: int, free: int, key: str, advice: str) -> None:
    """Stop a run that would only end in the system killing it."""
    if needed > free:
        message = f"the run needs about {gigabytes(needed)} of memory, and {gigabytes(free)} are free; {advice}"
        raise InputError([Problem(key, message)])


def local_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def expected_s(setting: Setting, assembly: Assembly, placement: Placement) -> float:
    """A rough time for the run, good enough to compare placements."""
    clock = setting.calendar.clock
    blocks, tick_s = sum(map(len, assembly.blocks.values())), 0.0
    for fleet in setting.scenario.fleets:
        each_s = _PLAIN_AGENT_STEP_S if hasattr(fleet.device, "household") else _DEVICE_STEP_S
        steps = clock.step_ms / fleet.device.step_for(clock.step_ms)
        tick_s += steps * (min(blocks, fleet.size) * _CIRCUIT_STEP_S + fleet.size * each_s)
    if not placement.workers:
        return clock.ticks * tick_s
    return _RAY_START_S + clock.ticks * (tick_s * placement.busiest_share + _ROUND_TRIP_S * placement.workers**0.5)


def fastest(setting: Setting, assembly: Assembly, placement: str, cores: int, spare_bytes: int) -> Placement:
    """The placement that `auto` picks. Only a packed one can be in-process."""
    counts = [n for n in range(1, cores + 1) if n == 1 or actor_bytes(n) <= spare_bytes]
    options = [place(assembly, workers, placement) for workers in ([0] if placement == "packed" else []) + counts]
    return min(options, key=lambda option: expected_s(setting, assembly, option))
