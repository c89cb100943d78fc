"""Measuring power in whole milliwatts, so that no sum depends on its order or on how households are split."""

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray, kernel

IMPOSSIBLE = 2**62
# Adding this to a float leaves its nearest integer in the low bits. Unlike a conversion, that vectorises.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))


@kernel
def total_milliwatts(power_w: FloatArray) -> int:
    """The sum of all devices' power, each rounded first. A NaN or an infinity gives IMPOSSIBLE."""
    total = seen = np.int64(0)
    for i in range(len(power_w)):
        bits = np.float64(np.float64(power_w[i]) * 1000.0 + _ROUNDER).view(np.int64)
        total += bits  # wraps around, and is put right below
        seen |= bits  # the sign and the exponent stay the rounder's for every plausible value
    plausible = (seen | _ROUNDER_BITS) >> 52 == _ROUNDER_BITS >> 52
    return int(total - len(power_w) * _ROUNDER_BITS) if plausible else IMPOSSIBLE


@kernel
def add_per_bus(power_w: FloatArray, starts: IntArray, milliwatts: IntArray) -> None:
    """Add the power of the devices between `starts` to each bus."""
    for bus in range(len(starts) - 1):
        milliwatts[bus] += total_milliwatts(power_w[starts[bus] : starts[bus + 1]])


@kernel
def add_mean_load(summed_milliwatts: IntArray, steps: int, kvar_per_kw: float, load: IntArray) -> None:
    """Add each bus's mean active and reactive power over some steps to the two rows of `load`."""
    for bus in range(len(summed_milliwatts)):
        load[0, bus] += round(summed_milliwatts[bus] / steps)
        load[1, bus] += round(summed_milliwatts[bus] / steps * kvar_per_kw)
