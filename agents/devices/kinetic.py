"""The kinetic battery model, KiBaM, as Vrettos (2016, equations 2.31-2.34) uses it, with its input matrix corrected.

A share b1 of the capacity is available at once (E1), and the rest is bound (E2). With p taken from the cells:

    dE1/dt = -p - b2 ((1 - b1) E1 - b1 E2)        dE2/dt = b2 ((1 - b1) E1 - b1 E2)

Power is limited by 0 <= E1 <= b1 E_max. With b1 = 1 this is the simple model: one well, which takes any power.
"""

import math
from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray


class Wells(NamedTuple):
    """An exact step: E1' = `kept` E1 + `freed` (E1 + E2) - `drawn_s` p, while E1 + E2 falls by `step_s` p."""

    share: float  # b1
    kept: float
    freed: float
    drawn_s: float
    step_s: float

    def matrices(self) -> tuple[FloatArray, FloatArray]:
        """A and B of (E1, E2)' = A (E1, E2) + B p, for energy in J and power in W."""
        first = np.array([self.kept + self.freed, self.freed])
        return np.array([first, 1 - first]), np.array([-self.drawn_s, self.drawn_s - self.step_s])


def wells(share: float, rate_per_h: float, step_s: float) -> Wells:
    """For b1, b2 and steps of one length."""
    gone = -math.expm1(-rate_per_h * step_s / 3600)
    return Wells(share, 1 - gone, share * gone, share * step_s + (1 - share) * gone * 3600 / rate_per_h, step_s)
