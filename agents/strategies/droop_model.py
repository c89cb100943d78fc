"""The model of a whole fleet of fridges that each meter runs under `stochastic-droop` (Vrettos, 2016, chapter 5).

From the frequency alone it gives a probability of switching and a shift of the thermostat's limits.
docs/models/fridges.md has the equations, and the repairs to the source.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from gridflock.agents.devices.fridge import surge_left
from gridflock.engine.arrays import FloatArray, kernel

NORMAL, ALERT, EMERGENCY = range(3)
FULL, SIMPLE_1, SIMPLE_2 = range(3)
# The model's state, which ends with the latest measurements.
MEAN_C, _DUTY, _SWITCHED, _BASE_DUTY, MODE, _SINCE_UNLOCK, _RECENT_HZ = range(7)
LEAK_FACTOR, CORRECTION = range(2)  # the constants that change now and then
HIGHEST_GAIN_PER_S = 0.01
# The lasting bias of section 5.14: its size, how long it lasts, and the time and the share allowed for recovery.
BIAS_HZ, BIAS_S, RECOVERY_S, RESIDUE_SHARE = 0.0192, 15 * 3600.0, 9 * 3600.0, 0.2
_TINY = 1e-6  # guards the denominators, which vanish when no device is free to switch
_HYSTERESIS = 0.01  # how far above its threshold the index must be for an alert to end; assumed


class Population(NamedTuple):
    """Sums over devices on the way up, and their means on the way down."""

    ambient_c: float
    setpoint_c: float
    band_k: float
    leak_per_s: float
    cooling_k_s: float  # beta P_n
    rating_w: float
    running_w: float  # rating times duty cycle, with the door shut
    surge: float
    surge_s: float
    margin_k: float  # of comfort
    lockouts_off: FloatArray  # histograms by the second, of one length
    lockouts_on: FloatArray
    leak_factors: FloatArray  # of the doors, by the minute of the day; a single 1 if they stay shut

    def cycle_s(self, leak_factor: float = 1.0) -> tuple[float, float]:
        """Times on and off of the mean device."""
        return _cycle_s(self.setpoint_c, self.ambient_c, self.band_k, self.leak_per_s * leak_factor, self.cooling_k_s)

    def lockouts_s(self) -> tuple[float, float]:
        """The mean lockouts after switching off, and on."""
        seconds = np.arange(len(self.lockouts_off))
        return float(np.sum(self.lockouts_off * seconds)), float(np.sum(self.lockouts_on * seconds))

    def duty_offset(self) -> float:
        """How far the fleet's duty cycle lies above the mean device's."""
        on_s, off_s = self.cycle_s()
        return self.running_w / self.rating_w - on_s / (on_s + off_s)


class Response(NamedTuple):
    """How the meters answer the frequency."""

    deadband_hz: float  # the product's
    full_hz: float
    highest: float  # the most that it adds, over the reserve: 1 or 0
    ignored_hz: float = 0.0  # the meters' own deadband
    controller: int = FULL
    averaging_s: float = 0.0
    alert_averaging_s: float = 0.0
    alert_below: float = -math.inf
    emergency_below: float = -math.inf


class Model(NamedTuple):
    """The arrays that `decide` takes. For `decide_each`, the last two have a row per group of meters."""

    constants: FloatArray
    lags: FloatArray  # by age: a start's surge, and the chances that a stop and a start are still locked
    history: FloatArray  # the fractions that were switched
    state: FloatArray


@kernel
def _cycle_s(
    mean_c: float, ambient_c: float, band_k: float, leak_per_s: float, cooling_k_s: float
) -> tuple[float, float]:
    """Times on and off of the mean device around a mean temperature."""
    above_k = ambient_c - mean_c
    below_k = cooling_k_s / leak_per_s - above_k
    on_s = math.log((max(below_k, band_k) + band_k / 2) / (max(below_k, band_k) - band_k / 2)) / leak_per_s
    return on_s, math.log((max(above_k, band_k) + band_k / 2) / (max(above_k, band_k) - band_k / 2)) / leak_per_s


def highest_gain_per_s(ambient_c: float, mean_c: float, band_k: float, leak_per_s: float, cooling_k_s: float) -> float:
    """The upper bound on K_c, |beta P_n dD/dT| (5.45). With it, the correction just keeps the baseline where it was."""
    step_k = 1e-3
    cycles = [_cycle_s(mean_c + sign * step_k, ambient_c, band_k, leak_per_s, cooling_k_s) for sign in (-1, 1)]
    colder, warmer = (on_s / (on_s + off_s) for on_s, off_s in cycles)
    return cooling_k_s * abs(colder - warmer) / (2 * step_k)


def excursions_k(gain_per_s: float, pull_k_s: float) -> tuple[float, float]:
    """How far the bias moves the mean temperature, and what is left after recovery (5.49, 5.50).

    `pull_k_s` is beta P_n times the change of duty cycle that the bias asks for.
    """
    peak_k = pull_k_s * (-math.expm1(-gain_per_s * BIAS_S) / gain_per_s if gain_per_s else BIAS_S)
    return peak_k, peak_k * math.exp(-gain_per_s * RECOVERY_S)


def lowest_gain_per_s(pull_k_s: float, tolerance_k: float) -> float:
    """The lower bound on K_c: the bias moves the mean temperature by the tolerance at most, and leaves a fifth."""

    def excess_k(gain_per_s: float) -> float:
        peak_k, residue_k = excursions_k(gain_per_s, pull_k_s)
        return max(peak_k, residue_k / RESIDUE_SHARE) - tolerance_k

    if excess_k(0.0) <= 0:
        return 0.0
    return HIGHEST_GAIN_PER_S if excess_k(HIGHEST_GAIN_PER_S) > 0 else brentq(excess_k, 0.0, HIGHEST_GAIN_PER_S)


def critical_swing_hz(spare: float, share: float, half_period_s: int, still_locked: FloatArray) -> float:
    """The swing of a triangle wave at which the controllability index reaches zero under FCR (5.29).

    `spare` is the index at rest, and `still_locked` the chance that a start is locked, by its age in seconds.
    """
    rising = np.arange(len(still_locked)) // half_period_s % 2 == 0
    return spare * 0.2 * half_period_s / (share * float(still_locked[rising].sum()))


def largest_share(mean: Population, symmetric: bool, hold_s: float, spare: float = 0.0) -> float:
    """The most reserve, over the ratings, that can be delivered in full for `hold_s` with `spare` of the fleet free.

    Only devices that are running and past their lockout can stop, and only those idle and past it can start. The first
    are fewest with all doors shut, and the second at the busiest time; both dwindle as the temperature moves.
    """
    lock_off_s, lock_on_s = mean.lockouts_s()
    on_s, off_s = mean.cycle_s()
    free = mean.duty_offset() + (on_s - lock_on_s) / (on_s + off_s)
    if symmetric:
        on_s, off_s = mean.cycle_s(float(mean.leak_factors.max()))
        free = min(free, (off_s - lock_off_s) / (on_s + off_s) - mean.duty_offset())
    comfortable = mean.margin_k / (mean.cooling_k_s * hold_s)
    return max(min((free - spare) / (1 + mean.leak_per_s * hold_s), comfortable), 0.0)


def build(mean: Population, response: Response, step_s: float, leak_factor: float = 1.0) -> Model:
    """The model at rest, with no correction yet. The simple controllers know of neither surges nor lockouts."""
    longest_s = max(mean.surge_s, len(mean.lockouts_off) - 1)
    ages_s = np.arange(math.ceil(longest_s / step_s) + 1 if response.controller == FULL else 1) * step_s
    lags = [mean.surge * np.array([surge_left(age_s, step_s, mean.surge_s) for age_s in ages_s])]
    for histogram in (mean.lockouts_off, mean.lockouts_on):
        still_locked = np.append(np.cumsum(histogram[::-1])[::-1][1:], 0.0)
        lags.append(still_locked[np.minimum(ages_s.astype(int), len(histogram) - 1)])
    knows = float(response.controller == FULL)
    usual = max(round(response.averaging_s / step_s), 1)
    alert = max(round(response.alert_averaging_s / step_s), usual)
    constants = [leak_factor, 0.0, *mean[:5], *(knows * one for one in mean.lockouts_s()), mean.duty_offset()]
    constants += response._replace(averaging_s=usual, alert_averaging_s=alert)  # now in steps
    on_s, off_s = mean.cycle_s(leak_factor)
    duty = on_s / (on_s + off_s) + mean.duty_offset()
    state = [mean.setpoint_c, duty, 0.0, duty, NORMAL, math.inf, *[0.0] * alert]
    return Model(np.array(constants), knows * np.array(lags), np.zeros(len(ages_s)), np.array(state))


@kernel
def decide(
    deviation_hz: float,
    share: float,
    step_s: float,
    constants: FloatArray,
    lags: FloatArray,
    history: FloatArray,
    state: FloatArray,
) -> tuple[float, float]:
    """One step: the signed probability of switching, and the shift of the limits. An emergency unlocks all devices."""
    leak_factor, correction, ambient_c, setpoint_c, band_k, leak, cooling = constants[:7]
    lock_off_s, lock_on_s, duty_offset, deadband_hz, full_hz, highest, ignored_hz = constants[7:14]
    controller, usual_steps, alert_steps, alert_below, emergency_below = constants[14:]
    # 1. The baseline follows the mean temperature and the doors, and the modelled duty follows the baseline.
    on_s, off_s = _cycle_s(state[MEAN_C], ambient_c, band_k, leak * leak_factor, cooling)
    base = on_s / (on_s + off_s) + duty_offset
    duty = state[_DUTY] + base - state[_BASE_DUTY]
    # 2. The locked fractions: those of steady cycling, and those that the controller caused.
    since = state[_SINCE_UNLOCK] + 1
    steady_on, steady_off = lock_on_s / (on_s + off_s), lock_off_s / (on_s + off_s)
    surging = passing_on = passing_off = released_on = released_off = 0.0
    for lag in range(len(history) - 1, 0, -1):
        past = history[lag] = history[lag - 1]
        surging += max(past, 0.0) * lags[0, lag]
        passing_off += max(-past, 0.0) * lags[1, lag]
        passing_on += max(past, 0.0) * lags[2, lag]
        if lag > since:
            released_on, released_off = passing_on, passing_off
    # 3. The mode, from the share of devices that would still be free at full activation. Lockouts that an emergency has
    # ended still count towards an alert, or the swing that caused it would be followed again at once.
    spare_on, spare_off = base - share - steady_on - passing_on, 1 - base - share * highest - steady_off - passing_off
    mode = NORMAL
    if share > 0 and min(spare_on, spare_off) < alert_below + _HYSTERESIS * (state[MODE] != NORMAL):
        mode = ALERT
        if min(spare_on + released_on, spare_off + released_off) < emergency_below:
            mode, since, released_on, released_off = EMERGENCY, 0.0, passing_on, passing_off
    steady_on = min(steady_on, since * step_s / (on_s + off_s))
    steady_off = min(steady_off, since * step_s / (on_s + off_s))
    locked_on, locked_off = steady_on + passing_on - released_on, steady_off + passing_off - released_off
    # 4. What the frequency asks for.
    window, steps = state[_RECENT_HZ:], int(usual_steps if mode == NORMAL else alert_steps)
    total_hz = deviation_hz
    for age in range(len(window) - 1, 0, -1):
        window[age] = window[age - 1]
        total_hz += window[age] * (age < steps)
    window[0], size_hz = deviation_hz, abs(total_hz) / steps
    beyond_hz = math.copysign(max(size_hz - deadband_hz, 0.0) if size_hz > ignored_hz else 0.0, total_hz)
    wanted_share = share * min(max(beyond_hz / (full_hz - deadband_hz), -1.0), highest)
    # 5. The fraction to switch, net of the surges of earlier starts and of its own, and within what can switch.
    error = base + wanted_share - duty - surging
    fraction = error / (1 + lags[0, 0]) if error >= 0 else error
    available = max(1 - duty - locked_off if fraction >= 0 else duty - locked_on, _TINY)
    fraction = min(max(fraction, -available), available)
    if controller == FULL:
        # 6. Moving the limits keeps the thermostats from undoing the response. The source's terms for locked starts
        # and stops cancel over time only if the lockouts are in the cycle's proportion, so the larger is scaled down.
        warming = leak * leak_factor * (ambient_c - state[MEAN_C])
        unlocked = max(1 - locked_on - locked_off, _TINY)
        held_on_s, held_off_s = max(lock_on_s - step_s, _TINY), max(lock_off_s - step_s, _TINY)
        held_k = min((cooling - warming) * held_on_s, warming * held_off_s)
        drift = -cooling * state[_SWITCHED] + held_k * (passing_on / held_on_s - passing_off / held_off_s)
        resetting = (1 - steady_on - steady_off) / unlocked * step_s * drift
        # 7. A weak pull back to the nominal temperature.
        shift_k = resetting - correction * step_s * (state[MEAN_C] - setpoint_c)
        state[MEAN_C] += shift_k * unlocked
    else:
        shift_k = -cooling * step_s * wanted_share if controller == SIMPLE_1 else 0.0
    state[_DUTY], state[_BASE_DUTY], state[MODE], state[_SINCE_UNLOCK] = duty + fraction, base, mode, since
    state[_SWITCHED] += fraction
    history[0] = fraction
    return fraction / available, shift_k


@kernel
def decide_each(
    deviations_hz: FloatArray,
    share: float,
    step_s: float,
    constants: FloatArray,
    lags: FloatArray,
    histories: FloatArray,
    states: FloatArray,
    probabilities: FloatArray,
    shifts_k: FloatArray,
) -> None:
    """The same for several meters, each on its own reading. It fills the last two arrays."""
    for k in range(len(deviations_hz)):
        probabilities[k], shifts_k[k] = decide(
            deviations_hz[k], share, step_s, constants, lags, histories[k], states[k]
        )
