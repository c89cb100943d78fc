"""The kernels of on/off thermostatic loads, which touch a device only when something may happen to it.

Between events dT/dt = leak (goal - T), so a row holds the temperature at its last event, and any later one follows from
the exact solution. A device sleeps for as long as it cannot reach the limit that it is heading for. Waking it changes
nothing by itself, so the results are those of checking every device in every step.

The drift is a shift of the limits that all unlocked devices share. A row's `drifted_k` is its own part of that while it
is locked, and its distance from the shared drift while it is free.
"""

import math
from typing import Any

import numpy as np

from gridflock.agents.devices.on_off import OFF, ON
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.sparse import alarm, marked

# One cache line.
ROW = np.dtype(
    [
        ("base_c", "f8"),  # the temperature at the start of step `base_at`
        ("base_at", "i4"),
        ("free_at", "i4"),  # the first step in which it may switch again
        ("lockout_off", "i4"),  # steps after switching off
        ("lockout_on", "i4"),
        ("low_c", "f4"),  # the owner's limits
        ("high_c", "f4"),
        ("drifted_k", "f4"),
        ("leak", "f4"),  # per step
        ("rest_c", "f4"),  # where the temperature tends while off
        ("drive_k", "f4"),  # what being on adds to that
        ("goal_c", "f4"),
        ("rating_w", "f4"),
        ("surge", "f4"),  # extra power at start-up over the rating
        ("surge_s", "f4"),
    ]
)


@kernel
def charge_of(temperature_c: float, low_c: float, high_c: float, cools: bool) -> float:
    """State of charge: 0 where the thermostat would switch on, 1 where it would switch off."""
    return (high_c - temperature_c if cools else temperature_c - low_c) / (high_c - low_c)


@kernel
def _decay(x: float) -> float:
    """exp(-x). Up to 0.5, its Padé approximant of order 5 is within 1e-13, and several times quicker."""
    if x > 0.5:
        return math.exp(-x)
    square = x * x
    even, odd = 30240 + square * (3360 + 30 * square), x * (15120 + square * (420 + square))
    return (even - odd) / (even + odd)


@kernel
def temperature_of(row: Any, index: int) -> float:
    """A device's temperature at the start of a step."""
    return row.goal_c + (row.base_c - row.goal_c) * _decay(np.float64(row.leak) * (index - row.base_at))


@kernel
def temperatures(rows: Any, index: int) -> FloatArray:
    """Every device's temperature at the start of a step."""
    out = np.empty(len(rows))
    for i in range(len(rows)):
        out[i] = temperature_of(rows[i], index)
    return out


@kernel
def set_power(power_w: FloatArray, i: int, watts: float) -> int:
    """Set a device's power, and return by how many milliwatts a meter's total changes."""
    before = np.rint(np.float64(power_w[i]) * 1000.0)
    power_w[i] = watts
    return int(np.rint(np.float64(power_w[i]) * 1000.0) - before)


@kernel
def _mark_due(index: int, wake: IntArray, on: BoolArray, request: IntArray, flags: IntArray) -> None:
    now = np.uint16(index & 0xFFFF)
    for i in range(len(wake)):
        flags[i] = (wake[i] == now) | (request[i] == (np.int8(OFF) if on[i] else np.int8(ON)))


@kernel
def _mark_shifted(shift_c: FloatArray, seen_c: FloatArray, flags: IntArray) -> None:
    for i in range(len(shift_c)):
        flags[i] |= shift_c[i] != seen_c[i]
        seen_c[i] = shift_c[i]


@kernel
def advance(
    index: int,
    cools: bool,
    drift_before_k: float,
    drift_k: float,
    fastest_drift_k: float,
    rows: Any,
    power_w: FloatArray,
    on: BoolArray,
    request: IntArray,
    wake: IntArray,
    flags: IntArray,
    found: IntArray,
    shift_c: FloatArray,
    seen_c: FloatArray,
    lean_k: float = 0.0,
) -> tuple[int, int]:
    """Let thermostats and requests act. Returns how many switched, whom `found` then lists, and the change in mW.

    Alarms allow for limits that rise by `fastest_drift_k + lean_k` a step, or fall by `fastest_drift_k - lean_k`.
    """
    _mark_due(index, wake, on, request, flags)
    _mark_shifted(shift_c, seen_c, flags)
    switched = change_mw = 0
    for i in marked(flags, found, rows):
        row = rows[i]
        if row.free_at > index:  # the lockout wins over thermostat and request alike
            wake[i] = alarm(index, row.free_at - index)
            continue
        if row.free_at == index:
            row.drifted_k -= drift_before_k
        temperature_c = temperature_of(row, index)
        shift_k = row.drifted_k + drift_k + (shift_c[i] if len(shift_c) else 0.0)
        charge = charge_of(temperature_c - shift_k, row.low_c, row.high_c, cools)
        state = charge <= 0 or (charge < 1 and (on[i] if request[i] == 0 else request[i] == ON))
        if state == on[i]:  # it only ever slows down, so at its present speed it would arrive too soon
            distance_k = 0.999 * (1 - charge if state else charge) * (row.high_c - row.low_c)
            nearing_k = fastest_drift_k + (lean_k if state == cools else -lean_k)
            wake[i] = alarm(index, distance_k / (row.leak * abs(row.goal_c - temperature_c) + nearing_k + 1e-12))
            continue
        on[i] = state
        row.base_c, row.base_at = temperature_c, index
        row.goal_c = row.rest_c + row.drive_k if state else row.rest_c
        row.drifted_k += drift_k
        row.free_at = index + max(row.lockout_on if state else row.lockout_off, 1)
        wake[i] = alarm(index, row.free_at - index)
        change_mw += set_power(power_w, i, row.rating_w if state else 0.0)
        found[switched] = i
        switched += 1
    request[:] = 0
    return switched, change_mw


@kernel
def survey(
    rows: Any, on: BoolArray, step_s: float, index: int, cools: bool, margin_k: float
) -> tuple[int, float, float, float, float, float, float]:
    """The fields of a `Survey`."""
    breaches, charges, temperature, capacity_j, stored_j, running_w, idle_w = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(rows)):
        row = rows[i]
        temperature_c = temperature_of(row, index)
        breaches += (temperature_c < row.low_c - margin_k) | (temperature_c > row.high_c + margin_k)
        charge = charge_of(temperature_c, row.low_c, row.high_c, cools)
        movable_w = row.rating_w * ((row.free_at <= index) & (charge > 0) & (charge < 1))
        charges, temperature = charges + charge, temperature + temperature_c
        store_j = (row.high_c - row.low_c) * row.rating_w * step_s / (row.leak * abs(row.drive_k))
        capacity_j, stored_j = capacity_j + store_j, stored_j + charge * store_j
        running_w, idle_w = running_w + movable_w * on[i], idle_w + movable_w * (not on[i])
    return breaches, charges, temperature, capacity_j / 3.6e6, stored_j / 3.6e6, running_w / 1000, idle_w / 1000
