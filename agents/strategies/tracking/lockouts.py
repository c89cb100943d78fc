"""Control steps, and lockouts counted in them: what the predictive controllers share (Liu, 2016, chapter 2)."""

import numpy as np

from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.strategies.tracking.ranking import TrackingParameters
from gridflock.engine.arrays import BoolArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import to_ms


def control_step_ms(parameters: TrackingParameters, tick_ms: int) -> int:
    """`every`, rounded up to whole ticks: a model needs steps of one length."""
    return -(-to_ms(parameters.every) // tick_ms) * tick_ms


def ends_control_step(now: Moment, control_ms: int) -> bool:
    """Whether the meters report at the end of this tick, so that a command opens the next control step."""
    return (now.elapsed_ms + now.step_ms) % control_ms == 0


def in_control_steps(device: OnOff, steps: IntArray, control_ms: int) -> IntArray:
    """How many control steps it takes for some of a device's own steps to pass; 0 for those that are past."""
    return -(-np.maximum(steps, 0).astype(np.int64) * device.cohort.step_ms // control_ms)


def sequences(horizon: int) -> BoolArray:
    """Every course of off and on, one in a row."""
    return (np.arange(2**horizon)[:, None] >> np.arange(horizon) & 1).astype(bool)


def allowed(courses: BoolArray, on: BoolArray, locked_for: IntArray, lockouts: IntArray) -> BoolArray:
    """Which courses (columns) each device (rows) may take.

    `locked_for` is what is left of its present lockout, and `lockouts` has two columns: its shortest pause and run.
    """
    fits = np.ones((len(on), len(courses)), dtype=bool)
    was, free_at = on[:, None], locked_for[:, None]
    for step, state in enumerate(courses.T):
        switches = was != state
        fits &= ~switches | (free_at <= step)
        was, free_at = state, np.where(switches, step + lockouts[:, state.astype(int)], free_at)
    return fits
