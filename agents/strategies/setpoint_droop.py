"""Frequency response by thermostats whose limits move with the frequency (Alahäivälä, 2017, section 3.3.2).

Less frequency lowers a heater's limits and raises a cooler's. No message is needed in real time: the VPP only tells the
meters how far to move at full activation. docs/models/frequency-reserves.md has the equations.
"""

import math
from typing import NamedTuple

import numpy as np

from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.planning.limits import Limits, SleepingLimits
from gridflock.agents.strategies.planning.rebound import Recovery
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Duration, Parameters, Period, Spread, format_duration, parameter, spread, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import FCR, FCR_D, FCR_N, Demand, DroopTerms

_OF_MARGIN = 0.8  # the limits move by at most this share of the comfort margin; the rest is for overshoot


class SetpointDroopParameters(Parameters):
    shift_k: float | None = parameter(
        None,
        "Shift of the limits at full activation of all the reserve on offer; left out, half the mean band",
        unit="K",
        low=0,
        high=30,
    )
    endurance: Period = parameter("15min", "The shift must release the energy of full activation for this long")
    one_gain: bool = parameter(
        False, "Whether the limits move equally far both ways, as in the source; one way then gives more than is asked"
    )
    rebound_reduction: bool = parameter(False, "Whether devices take up their undisturbed cycles after a disturbance")
    recovery_cycles: Spread = spread((1, 3), "How long each then keeps to that cycle", low=0, high=100)
    normal_hz: float = parameter(
        0.05, "A disturbance is a deviation beyond this, and beyond the deadband", unit="Hz", low=0.001, high=5
    )
    calm: Duration = parameter("10s", "How long the frequency must be normal for a disturbance to be over")


class Stores(NamedTuple):
    """Sums over devices."""

    rating_w: float
    band_k_w: float  # the band's width times the rating
    store_j_k: float
    reach_k: float  # how far comfort lets the limits move

    @property
    def band_k(self) -> float:
        """The mean width of the band."""
        return self.band_k_w / self.rating_w


class Setting(NamedTuple):
    """All that the VPP ever tells the meters."""

    less_k: float  # the shift at full activation, for less consumption
    more_k: float  # and for more
    deadband_hz: float
    full_hz: float
    symmetric: bool


def reserve_kw_k(stores: Stores, movable_kw: FloatArray, endurance_s: float) -> FloatArray:
    """The reserve that a kelvin of shift gives: what switches at once, or less if its energy would not last."""
    return np.minimum(movable_kw / stores.band_k, stores.store_j_k / 1000 / endurance_s)


class _Local(LocalControl):
    device: OnOff

    def __init__(self, parameters: SetpointDroopParameters, device: OnOff, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        reach_k = _OF_MARGIN * device.parameters.comfort_margin_k
        terms = reach_k, not parameters.rebound_reduction
        self._limits = SleepingLimits(device, *terms) if isinstance(device, Thermostatic) else Limits(device, *terms)
        self._recovery = None
        if parameters.rebound_reduction:
            self._recovery = Recovery(self._limits, parameters.recovery_cycles, to_ms(parameters.calm))
        self._setting = Setting(0.0, 0.0, 0.0, 1.0, True)

    def describe(self) -> Stores:
        device = self.device
        band_k = device.high_c - device.low_c
        sums = device.rating_w, device.rating_w * band_k, device.store_j() / band_k
        return Stores._make([*(float(column.sum(dtype=float)) for column in sums), self._limits.reach_k * len(band_k)])

    def receive(self, now: Moment, content: Setting, heard: BoolArray) -> None:
        self._setting = content

    def control(self, now: Moment, mains: Mains) -> None:
        less_k, more_k, deadband_hz, full_hz, symmetric = self._setting
        normal_hz, span_hz = max(deadband_hz, self.parameters.normal_hz), full_hz - deadband_hz
        size_hz = abs(mains.deviation_hz) if symmetric else -mains.deviation_hz
        if self.panel.exact or not less_k or size_hz + self.panel.largest_error_hz <= deadband_hz:
            if self._recovery is not None:
                self._recovery.step(now, less_k > 0 and size_hz > normal_hz)
            shift_k = less_k if mains.deviation_hz < 0 else more_k
            size_k = min(shift_k / span_hz * max(size_hz - deadband_hz, 0.0), shift_k)
            self._limits.move(math.copysign(size_k, mains.deviation_hz))
        else:
            read_hz = self.panel.measured_hz(now, mains)
            sizes_hz = np.abs(read_hz) if symmetric else -read_hz
            if self._recovery is not None:
                self._recovery.step(now, sizes_hz > normal_hz)
            activations = np.clip((sizes_hz - deadband_hz) / span_hz, 0, 1)
            self._limits.move_each(activations * np.where(read_hz < 0, -less_k, more_k))


class _Central(CentralControl):
    def __init__(self, parameters: SetpointDroopParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._told: Setting | None = None
        self._period = -1

    def _terms(self) -> DroopTerms:
        assert isinstance(self.desk.terms, DroopTerms)
        return self.desk.terms

    def _movable_kw(self, baseline_kw: FloatArray) -> FloatArray:
        """Only what runs can stop (row 0), and only what is idle can start (row 1, if the product asks for that)."""
        running_kw, idle_kw = baseline_kw.min(axis=1), self._stores.rating_w / 1000 - baseline_kw.max(axis=1)
        return np.maximum([running_kw, idle_kw if self._terms().symmetric else running_kw], 0.0)

    def _warn_of_short_cycles(self, baseline_kw: FloatArray) -> None:
        """Devices that a shift has switched together switch back together, after about their time on or off."""
        stores, endurance = self._stores, self.parameters.endurance
        simulated = np.isin(self.planning[0] + np.arange(len(baseline_kw)), self.calendar.simulated_periods)
        running_w = 1000 * baseline_kw[simulated].mean(axis=1)
        fastest_w = float(np.maximum(running_w, stores.rating_w - running_w).max(initial=0))
        if (store_j := stores.store_j_k * stores.band_k) < fastest_w * endurance.total_seconds() / 2:
            self.desk.warn(
                f"runs or rests for only about {store_j / fastest_w / 60:.1f} min, so under a lasting deviation it "
                f"holds its reserve as a mean over {format_duration(endurance)}, and not in every minute"
            )

    def capacity(self, baseline_kw: FloatArray, description: Stores) -> Capacity:
        self._stores, parameters = description, self.parameters
        self._warn_of_short_cycles(baseline_kw)
        movable_kw, reach_k = self._movable_kw(baseline_kw).min(axis=0), description.reach_k / self.size
        kw_k = reserve_kw_k(description, movable_kw, parameters.endurance.total_seconds())
        shift_k = min(description.band_k / 2, reach_k) if parameters.shift_k is None else parameters.shift_k
        return Capacity(np.minimum(kw_k * shift_k, movable_kw), np.minimum(kw_k * reach_k, movable_kw))

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> None:
        """The same reserve takes another shift when the baseline is another, so each period has its own."""
        if (period := self.calendar.period_at(now.time_ms)) == self._period:
            return
        self._period, minutes, terms = period, self.calendar.period_minutes, self._terms()
        movable_kw = self._movable_kw(self.desk.commitment.baseline[None, period * minutes : (period + 1) * minutes])
        kw_k = reserve_kw_k(self._stores, movable_kw[:, 0], self.parameters.endurance.total_seconds())
        shifts_k = np.minimum(demand.reserve / np.maximum(kw_k, 1e-12), self._stores.reach_k / self.size).tolist()
        less_k, more_k = [max(shifts_k)] * 2 if self.parameters.one_gain else shifts_k
        self.desk.record("shift_k", max(shifts_k))
        if (setting := Setting(less_k, more_k, terms.deadband_hz, terms.full_hz, terms.symmetric)) != self._told:
            self._told = setting
            self.desk.instruct(setting)


@register
class SetpointDroop(Strategy):
    """Thermostats move their limits with the frequency, with no messages in real time."""

    name = "setpoint-droop"
    suits = (OnOff,)
    products = (FCR_N, FCR_D, FCR)
    Parameters = SetpointDroopParameters
    Local = _Local
    Central = _Central
