"""Measuring power in whole milliwatts, so that no sum depends on its order or on how households are split."""

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray, kernel

# Adding this to a float leaves its nearest integer in the low bits. Unlike a conversion, that vectorises.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))


@kernel
def total_milliwatts(power_w: FloatArray) -> int:
    """The sum of all devices' power, each rounded first. A NaN or an infinity gives a huge number."""
    total = largest = np.int64(0)
    for i in range(len(power_w)):
        milliwatts = np.float64(np.float64(power_w[i]) * 1000.0 + _ROUNDER).view(np.int64) - _ROUNDER_BITS
        total += milliwatts
        largest |= milliwatts + 2**50  # stays within 51 bits for every plausible value
    return int(total) if largest >> 51 == 0 else 2**62


@kernel
def add_per_bus(power_w: FloatArray, starts: IntArray, weight: float, kvar_per_kw: float, load: IntArray) -> None:
    """Add the active and reactive power of the devices between `starts` to the two rows of `load`."""
    for bus in range(len(starts) - 1):
        milliwatts = weight * total_milliwatts(power_w[starts[bus] : starts[bus + 1]])
        load[0, bus] += round(milliwatts)
        load[1, bus] += round(milliwatts * kvar_per_kw)
