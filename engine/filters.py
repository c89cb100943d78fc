"""A causal Chebyshev filter that splits a signal into a slow and a fast band (Vrettos, 2016, sections 9.6 and 11.2).

The thesis gives the order alone; type I and 0.5 dB of ripple are assumed. The filter is the analogue one, solved
exactly for an input that is held over each step, so it is the same filter at any step, even one beyond its period.
"""

import math

import numpy as np
from scipy.linalg import expm

from gridflock.engine.arrays import FloatArray

_ORDER, _RIPPLE_DB = 3, 0.5


def _denominator() -> FloatArray:
    """Of the low-pass whose band ends at 1 rad/s, highest power first. Its poles lie on an ellipse."""
    spread = math.asinh(1 / math.sqrt(10 ** (_RIPPLE_DB / 10) - 1)) / _ORDER
    angles = math.pi * (np.arange(_ORDER) + 0.5) / _ORDER
    return np.poly(-math.sinh(spread) * np.sin(angles) + 1j * math.cosh(spread) * np.cos(angles)).real


class LowPass:
    """Passes periods longer than `period_s`, about a third of it late. The fast band is the input less the output."""

    def __init__(self, period_s: float, step_s: float) -> None:
        if not (period_s > 0 and step_s > 0):
            raise ValueError(f"a filter's period and step must be positive, not {period_s} s and {step_s} s")
        denominator, angle = _denominator(), 2 * math.pi * step_s / period_s
        # The states are the output and its derivatives, then the held input, and the output's mean over the step.
        system = np.zeros((_ORDER + 2, _ORDER + 2))
        system[:_ORDER, :_ORDER] = angle * np.eye(_ORDER, k=1)
        system[_ORDER - 1, : _ORDER + 1] = angle * np.append(-denominator[:0:-1], denominator[-1])
        system[-1, 0] = 1.0
        self._matrix = expm(system)[[*range(_ORDER), -1], :-1]
        self._state = np.zeros(_ORDER + 1)

    def step(self, value: float) -> float:
        """Take the input of the next step, and give the output's mean over that step. It starts from rest at 0."""
        self._state[-1] = value
        self._state = self._matrix @ self._state
        return float(self._state[-1])


def low_pass(values: FloatArray, period_s: float, step_s: float) -> FloatArray:
    """The slow band of a whole record."""
    band = LowPass(period_s, step_s)
    return np.array([band.step(value) for value in np.asarray(values, dtype=float).tolist()])
