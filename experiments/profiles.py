"""Test profiles that take the place of the TSO's regulation signal."""

from typing import Literal

import numpy as np

from gridflock.engine.clock import Clock
from gridflock.engine.parameters import Duration, Parameters, Period, parameter, to_ms
from gridflock.engine.series import Series
from gridflock.engine.streams import Stream


class Profile(Parameters):
    """A test profile in place of the TSO's signal. Fleets that sell aFRR follow it, times their reserve."""

    shape: Literal["steps", "sine", "two-sines", "triangle", "levels", "noise"] = parameter(
        "sine",
        "Up, zero, down and zero; one sine, or two with periods in the ratio 1 to 0.41; ramps; a random level in each "
        "period; or smooth noise with the period as its correlation time",
    )
    period: Period = parameter("30min", "Its time scale")
    size: float = parameter(1.0, "Its largest value, as a share of the reserve", low=0, high=1)
    after: Duration = parameter("0s", "It is zero until then")


def profile_series(profile: Profile, clock: Clock, stream: Stream) -> Series:
    """The profile, by the step or by the second if that is shorter."""
    step_ms = min(clock.step_ms, 1000)
    steps = np.arange(-((clock.start_ms - clock.end_ms) // step_ms))
    turns = ((steps + 0.5) * step_ms - to_ms(profile.after)) / to_ms(profile.period)
    match profile.shape:
        case "steps":
            values = np.array([1.0, 0.0, -1.0, 0.0])[(turns % 1 * 4).astype(int)]
        case "sine":
            values = np.sin(2 * np.pi * turns)
        case "two-sines":
            values = 0.6 * np.sin(2 * np.pi * turns) + 0.4 * np.sin(2 * np.pi * turns / 0.41)
        case "triangle":
            values = 1 - np.abs((4 * turns + 1) % 4 - 2)
        case "levels":
            values = 2 * stream.uniform(np.maximum(turns, 0).astype(np.int64)) - 1
        case "noise":  # with a standard deviation of a third
            from scipy.signal import lfilter

            memory = np.exp(-step_ms / to_ms(profile.period))
            values = np.clip(lfilter([np.sqrt(1 - memory**2) / 3], [1, -memory], stream.normal(steps)), -1, 1)
    return Series(clock.start_ms, step_ms, profile.size * values * (turns > 0))
