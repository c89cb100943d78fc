"""Decentralised stochastic primary frequency control by refrigerators (Vrettos, 2016, chapter 5).

Every meter runs the same small model of the whole population on the frequency that it measures, and derives from it a
probability of switching and a shift of its thermostat's limits. No message is needed in real time. A block's meters all
see one frequency, so the model runs once per block. docs/models.md has the equations and the repairs to the source.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices.fridge import LONGEST_LOCKOUT_S, Fridge, surge_left
from gridflock.agents.devices.on_off import OFF, ON
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategy import Capacity, CentralControl, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Parameters, parameter
from gridflock.engine.streams import bits_below, bits_of, step_key
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import FCR, FCR_D, FCR_N, DroopTerms

_TINY = 1e-6  # guards the denominators, which vanish when no device is free to switch
# The model's state, which ends with the latest measurements.
_MEAN_C, _DUTY, _SWITCHED, _BASE_DUTY, _RECENT_HZ = range(5)


class DroopParameters(Parameters):
    reserve_share: float = parameter(0.15, "Reserve on offer over the sum of ratings (D_r)", low=0, high=1)
    correction_per_s: float = parameter(
        0.5e-4, "Gain that brings the mean temperature back (K_c)", unit="1/s", low=0, high=0.01
    )
    averaging_s: float = parameter(
        0.0, "The meters act on the mean frequency of this long, so as not to chase swings", unit="s", low=0, high=60
    )


class Population(NamedTuple):
    """Sums over devices on the way up, and their means on the way down."""

    ambient_c: float
    setpoint_c: float
    band_k: float
    leak_per_s: float
    cooling_k_s: float  # beta P_n
    rating_w: float
    running_w: float  # rating times duty cycle
    surge: float
    surge_s: float
    lockouts_off: FloatArray  # histograms by the second
    lockouts_on: FloatArray


class Terms(NamedTuple):
    """All that the aggregator ever tells the meters."""

    reserve_share: float
    population: Population
    droop: tuple[float, float, float]  # the deadband, the deviation of full activation, and the most that it adds


@kernel
def _cycle_s(
    mean_c: float, ambient_c: float, band_k: float, leak_per_s: float, cooling_k_s: float
) -> tuple[float, float]:
    """Times on and off of the mean device around a mean temperature."""
    above_k = ambient_c - mean_c
    below_k = cooling_k_s / leak_per_s - above_k
    on_s = math.log((max(below_k, band_k) + band_k / 2) / (max(below_k, band_k) - band_k / 2)) / leak_per_s
    return on_s, math.log((max(above_k, band_k) + band_k / 2) / (max(above_k, band_k) - band_k / 2)) / leak_per_s


@kernel
def _decide(
    deviation_hz: float,
    share: float,
    step_s: float,
    constants: FloatArray,
    lags: FloatArray,
    history: FloatArray,
    state: FloatArray,
) -> tuple[float, float]:
    """One step of the population model: the signed probability of switching, and the shift of the limits."""
    ambient_c, setpoint_c, band_k, leak, cooling, lock_off_s, lock_on_s, duty_offset, correction = constants[:9]
    deadband_hz, full_hz, highest = constants[9:]
    mean_hz, window = deviation_hz, state[_RECENT_HZ:]
    for age in range(len(window) - 1, 0, -1):
        window[age] = window[age - 1]
        mean_hz += window[age]
    window[0] = deviation_hz
    beyond_hz = math.copysign(max(abs(mean_hz) / len(window) - deadband_hz, 0.0), mean_hz)
    wanted_share = share * min(max(beyond_hz / (full_hz - deadband_hz), -1.0), highest)
    # 1. The baseline follows the mean temperature, and the modelled duty follows the baseline.
    on_s, off_s = _cycle_s(state[_MEAN_C], ambient_c, band_k, leak, cooling)
    base = on_s / (on_s + off_s) + duty_offset
    duty = state[_DUTY] + base - state[_BASE_DUTY]
    surging = passing_on = passing_off = 0.0
    for lag in range(len(history) - 1, 0, -1):
        past = history[lag] = history[lag - 1]
        surging += max(past, 0.0) * lags[0, lag]
        passing_off += max(-past, 0.0) * lags[1, lag]
        passing_on += max(past, 0.0) * lags[2, lag]
    # 2. The fraction to switch, net of the surges of earlier starts and of its own.
    error = base + wanted_share - duty - surging
    fraction = error / (1 + lags[0, 0]) if error >= 0 else error
    # 3. The locked fractions: those of steady cycling, and those that the controller caused.
    steady_on, steady_off = lock_on_s / (on_s + off_s), lock_off_s / (on_s + off_s)
    locked_on, locked_off = steady_on + passing_on, steady_off + passing_off
    # 4. The probability. When it would pass 1, the model counts only the devices that can switch.
    available = max(1 - duty - locked_off if fraction >= 0 else duty - locked_on, _TINY)
    fraction = min(max(fraction, -available), available)
    # 5. Moving the limits keeps the thermostats from undoing the response.
    warming = leak * (ambient_c - state[_MEAN_C])
    unlocked = max(1 - locked_on - locked_off, _TINY)
    drift = -cooling * state[_SWITCHED] - (warming - cooling) * passing_on - warming * passing_off
    resetting = (1 - steady_on - steady_off) / unlocked * step_s * drift
    # 6. A weak pull back to the nominal temperature.
    shift_k = resetting - correction * step_s * (state[_MEAN_C] - setpoint_c)
    state[_MEAN_C] += shift_k * unlocked
    # 7. Remember.
    state[_DUTY], state[_BASE_DUTY] = duty + fraction, base
    state[_SWITCHED] += fraction
    history[0] = fraction
    return fraction / available, shift_k


@kernel
def _request(index: int, probability: float, key: int, ids: IntArray, request: IntArray) -> None:
    """Every device draws. A request to stay as it is, or to a locked one, changes nothing."""
    shared, bound, wish = step_key(key, index), bits_below(abs(probability)), np.int8(ON if probability > 0 else OFF)
    first = ids[0]
    if ids[-1] - first == len(ids) - 1:  # every household has one, so the ids need not be fetched from memory
        for i in range(len(ids)):
            request[i] = wish if bits_of(shared, np.uint32(first + np.uint32(i))) < bound else np.int8(0)
    else:
        for i in range(len(ids)):
            request[i] = wish if bits_of(shared, ids[i]) < bound else np.int8(0)


def _mean_s(histogram: FloatArray) -> float:
    return float(np.sum(histogram * np.arange(len(histogram))))


class _Local(LocalControl):
    device: Fridge

    def __init__(self, parameters: DroopParameters, device: Fridge, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._key = device.cohort.stream.of("droop").key
        self._share = 0.0
        self._model: tuple[FloatArray, FloatArray, FloatArray, FloatArray] | None = None

    def describe(self) -> Population:
        device = self.device
        on_s, off_s = device.cycles_s()
        leak = device.leak_per_s()
        columns = (
            device.rest_c,
            (device.low_c + device.high_c) / 2,
            device.high_c - device.low_c,
            leak,
            -leak * device.drive_k,
            device.rating_w,
            device.rating_w * on_s / (on_s + off_s),
            device.rows["surge"],
            device.rows["surge_s"],
        )
        seconds = np.rint(device.lockout_steps * (device.cohort.step_ms / 1000)).astype(int)
        histograms = [np.bincount(column, minlength=LONGEST_LOCKOUT_S) for column in seconds.T]
        return Population._make([*(float(column.sum(dtype=float)) for column in columns), *histograms])

    def receive(self, now: Moment, content: Terms, heard: BoolArray) -> None:
        self._share = content.reserve_share
        if self._model is None:
            self._model = self._build_model(content.population, content.droop)

    def _build_model(
        self, mean: Population, droop: tuple[float, ...]
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        step_s = self.device.cohort.step_ms / 1000
        longest_s = max(mean.surge_s, np.flatnonzero(mean.lockouts_off + mean.lockouts_on)[-1])
        ages_s = np.arange(math.ceil(longest_s / step_s) + 1) * step_s
        lags = [mean.surge * np.array([surge_left(age_s, step_s, mean.surge_s) for age_s in ages_s])]
        for histogram in (mean.lockouts_off, mean.lockouts_on):
            still_locked = np.append(np.cumsum(histogram[::-1])[::-1][1:], 0.0)
            lags.append(still_locked[np.minimum(ages_s.astype(int), len(histogram) - 1)])
        thermal = (mean.ambient_c, mean.band_k, mean.leak_per_s, mean.cooling_k_s)
        on_s, off_s = _cycle_s(mean.setpoint_c, *thermal)
        duty = mean.running_w / mean.rating_w  # the fleet's own, which differs a little from the mean device's
        constants = [
            mean.ambient_c,
            mean.setpoint_c,
            *thermal[1:],
            _mean_s(mean.lockouts_off),
            _mean_s(mean.lockouts_on),
            duty - on_s / (on_s + off_s),
            self.parameters.correction_per_s,
            *droop,
        ]
        state = [mean.setpoint_c, duty, 0.0, duty, *[0.0] * max(round(self.parameters.averaging_s / step_s), 1)]
        return np.array(constants), np.array(lags), np.zeros(len(ages_s)), np.array(state)

    def control(self, now: Moment, mains: Mains) -> None:
        if self._model is not None:
            device = self.device
            probability, shift_k = _decide(mains.deviation_hz, self._share, now.step_s, *self._model)
            _request(device.index, probability, self._key, device.cohort.ids, device.request)
            device.drift(shift_k)


class _Central(CentralControl):
    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        self._mean = mean = Population._make(total / self.size for total in description)
        on_s, off_s = _cycle_s(mean.setpoint_c, mean.ambient_c, mean.band_k, mean.leak_per_s, mean.cooling_k_s)
        duty = mean.running_w / mean.rating_w
        # Only devices that are running and past their lockout can stop, and only those idle and past it can start.
        most = min(
            duty - _mean_s(mean.lockouts_on) / (on_s + off_s), 1 - duty - _mean_s(mean.lockouts_off) / (on_s + off_s)
        )
        ratings_kw = np.full(len(baseline_kw), self.size * mean.rating_w / 1000)
        return Capacity(self.parameters.reserve_share * ratings_kw, max(most, 0.0) * ratings_kw)

    def instruct(self, reserve_kw: float) -> Terms:
        terms = self.desk.terms
        assert isinstance(terms, DroopTerms)
        droop = terms.deadband_hz, terms.full_hz, float(terms.symmetric)
        return Terms(1000 * reserve_kw / (self.size * self._mean.rating_w), self._mean, droop)


@register
class StochasticDroop(Strategy):
    """Fridges follow a droop line by switching at random, with no messages in real time."""

    name = "stochastic-droop"
    suits = (Fridge,)
    products = (FCR, FCR_N, FCR_D)
    Parameters = DroopParameters
    Local = _Local
    Central = _Central
