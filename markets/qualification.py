"""The tests of a product's prequalification, and how a response to them is judged.

An activation is a share of the capacity, from -1 to 1, and positive for less consumption. A response is given per step,
in the same unit. The product's times come from its `Requirements`; the shapes of the tests are ours.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from gridflock.engine.arrays import FloatArray
from gridflock.engine.parameters import to_ms
from gridflock.markets.products import Requirements

LEAD_MS = 120_000  # without activation; the response counts from the mean of this time's second half
WINDOW_MS = 60_000  # endurance and ramps are judged by means over this long
_STARTED = 0.1  # the share of the capacity at which a response has begun
_ROUNDING = 1e-9

Points = list[tuple[int, float]]  # milliseconds from the start, and the signal as a share of that for full activation


class Check(NamedTuple):
    """One requirement, and how a fleet did."""

    test: str
    requirement: str
    limit: float
    at_most: bool  # or else at least
    measured: float  # infinite for a time that never came
    unit: str

    @property
    def passed(self) -> bool:
        return self.measured <= self.limit + _ROUNDING if self.at_most else self.measured >= self.limit - _ROUNDING


class Trace(NamedTuple):
    """One test, by the step, in kW less than the fleet would have drawn."""

    test: str
    step_ms: int
    asked_kw: FloatArray
    delivered_kw: FloatArray


def _whole_windows_ms(length_ms: int) -> int:
    return -(-length_ms // WINDOW_MS) * WINDOW_MS


def step_points(terms: Requirements, sign: int) -> Points:
    """A step to full activation, which is held through the endurance test."""
    end_ms = LEAD_MS + _whole_windows_ms(to_ms(terms.full_within) + _whole_windows_ms(to_ms(terms.endurance)))
    return [(LEAD_MS, 0.0), (LEAD_MS, sign), (end_ms, sign)]


def ramp_points(terms: Requirements) -> Points:
    """Up to full activation, down to the opposite if the product has one, and back; each level is held a while."""
    ramp_ms, hold_ms = _whole_windows_ms(to_ms(terms.ramp)), _whole_windows_ms(to_ms(terms.full_within)) + WINDOW_MS
    points = [(LEAD_MS, 0.0)]
    for level in (1.0, -1.0, 0.0) if terms.symmetric else (1.0, 0.0):
        reached_ms = points[-1][0] + round(abs(level - points[-1][1])) * ramp_ms
        points += [(reached_ms, level), (reached_ms + hold_ms, level)]
    return points


def _window_means(values: FloatArray, step_ms: int) -> FloatArray:
    steps = WINDOW_MS // step_ms
    return values[: len(values) // steps * steps].reshape(-1, steps).mean(axis=1)


def levels(terms: Requirements) -> list[tuple[str, float, float]]:
    """What the response to a step must reach: each level's name, time in seconds, and share of the capacity."""
    every = (
        ("start", terms.start_within, _STARTED),
        ("half", terms.half_within, 0.5),
        ("full", terms.full_within, 1 - terms.tolerance),
    )
    return [(name, within.total_seconds(), share) for name, within, share in every if within is not None]


def judge_step(test: str, terms: Requirements, response: FloatArray, step_ms: int) -> list[Check]:
    """Judge the response from the step on, with full activation as 1. A level counts from the end of its step."""
    checks, enough = [], 1 - terms.tolerance
    for name, within_s, level in levels(terms):
        reached = np.flatnonzero(response >= level - _ROUNDING)
        seconds = (int(reached[0]) + 1) * step_ms / 1000 if len(reached) else math.inf
        checks.append(Check(test, f"time to {name}", within_s, True, seconds, "s"))
    windows = _whole_windows_ms(to_ms(terms.endurance)) // WINDOW_MS
    means = _window_means(response[to_ms(terms.full_within) // step_ms :], step_ms)[:windows]
    lasted_min = float(np.logical_and.accumulate(means >= enough - _ROUNDING).sum()) * WINDOW_MS / 60_000
    checks.append(Check(test, "endurance", terms.endurance.total_seconds() / 60, False, lasted_min, "min"))
    if terms.excess is not None:
        checks.append(Check(test, "excess", 100 * terms.excess, True, 100 * max(float(means.max()) - 1, 0.0), "%"))
    return checks


def corridor(terms: Requirements, asked: FloatArray, step_ms: int) -> tuple[FloatArray, FloatArray]:
    """The least and the most that was asked within the product's time to full activation, before each step."""
    size = to_ms(terms.full_within) // step_ms + 1
    options = {"size": size, "mode": "constant", "origin": (size - 1) // 2}
    return minimum_filter1d(asked, **options), maximum_filter1d(asked, **options)


def judge_ramp(test: str, terms: Requirements, asked: FloatArray, response: FloatArray, step_ms: int) -> list[Check]:
    """Judge how far the response leaves the corridor: towards no activation and past it, or away from it."""
    least, most, means = (_window_means(one, step_ms) for one in (*corridor(terms, asked, step_ms), response))
    below, above = np.maximum(least - means, 0), np.maximum(means - most, 0)
    missing = float(np.maximum(below * (least > 0), above * (most < 0)).max())
    checks = [Check(test, "shortfall", 100 * terms.tolerance, True, 100 * missing, "%")]
    if terms.excess is not None:
        beyond = float(np.maximum(below * (least <= 0), above * (most >= 0)).max())
        checks.append(Check(test, "excess", 100 * terms.excess, True, 100 * beyond, "%"))
    return checks
