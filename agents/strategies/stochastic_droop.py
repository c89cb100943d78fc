"""Decentralised stochastic primary frequency control by fridges and freezers (Vrettos, 2016, chapter 5).

Every meter runs the same small model of the whole population (droop_model.py) on the frequency that it measures, and
derives from it a probability of switching and a shift of its thermostat's limits. No message is needed in real time.
Exact meters all see one frequency, so the model runs once per block; with errors, it runs once per group of meters.
"""

from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.devices.doors import minute_of_day
from gridflock.agents.devices.fridge import LONGEST_LOCKOUT_S, Fridge
from gridflock.agents.devices.on_off import OFF, ON
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies import droop_model as model
from gridflock.agents.strategies.droop_model import Population, Response
from gridflock.agents.strategies.droop_model import decide as _decide
from gridflock.agents.strategy import Capacity, CentralControl, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Parameters, parameter
from gridflock.engine.streams import bits_below, bits_of, step_key
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import FCR, FCR_D, FCR_N, DroopTerms

_CONTROLLERS = {"full": model.FULL, "simple-1": model.SIMPLE_1, "simple-2": model.SIMPLE_2}
_BATCH_K = 0.002  # a group's own part of the shift is saved up to this, as applying it wakes its devices


class DroopParameters(Parameters):
    reserve_share: float = parameter(0.15, "Reserve on offer over the sum of ratings (D_r)", low=0, high=1)
    controller: Literal["full", "simple-1", "simple-2"] = parameter(
        "full", "The simple ones ignore surges, lockouts and temperature, and the second never moves the limits"
    )
    correction_per_s: float | None = parameter(
        None,
        "Gain that brings the mean temperature back (K_c); left out, the upper bound for the fleet's means",
        unit="1/s",
        low=0,
        high=model.HIGHEST_GAIN_PER_S,
    )
    tolerance_k: float | None = parameter(
        None,
        "Raise that gain until 15 h at 19.2 mHz move the mean temperature by no more, and leave a fifth 9 h later",
        unit="K",
        low=0.01,
        high=20,
    )
    averaging_s: float = parameter(
        0.0, "The meters act on the mean frequency of this long, so as not to chase swings", unit="s", low=0, high=60
    )
    deadband_hz: float = parameter(
        0.0, "The meters take a deviation up to this as none, and a larger one as it is", unit="Hz", low=0, high=1
    )
    resolution_k: float = parameter(
        0.0, "Thermostats move only in steps of this size, at random; 0 is smoothly", unit="K", low=0, high=2
    )
    largest_offset_k: float | None = parameter(
        None, "No such step takes a thermostat further than this from the fleet's mean", unit="K", low=0.001, high=20
    )
    modes: bool = parameter(False, "Whether the meters go on alert, and in an emergency override the lockouts")
    alert_below: float = parameter(0.03, "Controllability index below which they are on alert", low=0, high=1)
    emergency_below: float = parameter(0.01, "The same for an emergency", low=-1, high=1)
    alert_averaging_s: float = parameter(10.0, "`averaging_s` while on alert", unit="s", low=0, high=60)
    meter_groups: int = parameter(
        128, "With errors in [meters], how many meters of a block run the model, each for a group", low=1, high=4096
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.correction_per_s is not None and self.tolerance_k is not None:
            raise ValueError("correction_per_s and tolerance_k both set the gain; leave one out")
        if self.emergency_below > self.alert_below:
            raise ValueError("emergency_below must not be above alert_below")
        if self.largest_offset_k is not None and not 0 < self.resolution_k <= self.largest_offset_k:
            raise ValueError("largest_offset_k needs a resolution_k above 0, and no larger than itself")
        own = self.modes or any(
            one is not None for one in (self.correction_per_s, self.tolerance_k, self.largest_offset_k)
        )
        if own and self.controller != "full":
            raise ValueError('modes, correction_per_s, tolerance_k and largest_offset_k need controller = "full"')
        return self


class Terms(NamedTuple):
    """All that the aggregator ever tells the meters."""

    reserve_share: float
    correction_per_s: float
    population: Population
    droop: tuple[float, float, float]  # the deadband, the deviation of full activation, and the most that it adds


@kernel
def _draw(index: int, probability: float, key: int, ids: IntArray, request: IntArray) -> None:
    """Every device draws. A request to stay as it is, or to a locked one, changes nothing."""
    shared, bound, wish = step_key(key, index), bits_below(abs(probability)), np.int8(ON if probability > 0 else OFF)
    first = ids[0]
    if ids[-1] - first == len(ids) - 1:  # every household has one, so the ids need not be fetched from memory
        for i in range(len(ids)):
            request[i] = wish if bits_of(shared, np.uint32(first + np.uint32(i))) < bound else np.int8(0)
    else:
        for i in range(len(ids)):
            request[i] = wish if bits_of(shared, ids[i]) < bound else np.int8(0)


@kernel
def _own_draw(
    index: int, probabilities: FloatArray, group: IntArray, key: int, ids: IntArray, drawn: IntArray, request: IntArray
) -> None:
    """Let the devices that drew under the highest of the groups' probabilities answer to their own group's."""
    shared = step_key(key, index)
    for i in drawn:
        probability = probabilities[group[i]]
        request[i] = (ON if probability > 0 else OFF) * (bits_of(shared, ids[i]) < bits_below(abs(probability)))


class _Groups:
    """Meters with like errors. The middle one of each group reads the frequency for all of it."""

    def __init__(self, readings_hz: FloatArray, count: int) -> None:
        self.members = np.array_split(np.argsort(readings_hz, kind="stable").astype(np.int32), count)
        self.readers = np.array([members[len(members) // 2] for members in self.members])
        self.of = np.zeros(len(readings_hz), dtype=np.uint16)
        for number, members in enumerate(self.members):
            self.of[members] = number
        self.probabilities, self.shifts_k, self.owed_k = (np.zeros(count) for _ in range(3))


class _Local(LocalControl):
    device: Fridge

    def __init__(self, parameters: DroopParameters, device: Fridge, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._key, self._step_key = (device.cohort.stream.of(name).key for name in ("droop", "thermostat step"))
        self._share = self._setpoint_c = 0.0
        self._model: model.Model | None = None
        self._groups: _Groups | None = None
        self._leak_factors: FloatArray | None = None
        self._plain = not (parameters.modes or parameters.resolution_k)

    def describe(self) -> Population:
        device = self.device
        on_s, off_s = device.cycles_s()
        leak = device.leak_per_s()
        columns = (
            device.rest_c,
            (device.low_c + device.high_c) / 2,
            device.high_c - device.low_c,
            leak,
            leak * device.drop_k(),
            device.rating_w,
            device.rating_w * on_s / (on_s + off_s),
            device.rows["surge"],
            device.rows["surge_s"],
        )
        seconds = np.rint(device.lockout_steps * (device.cohort.step_ms / 1000)).astype(int)
        histograms = [np.bincount(column, minlength=LONGEST_LOCKOUT_S) for column in seconds.T]
        sums = [*(float(column.sum(dtype=float)) for column in columns), len(leak) * device.parameters.comfort_margin_k]
        factors = device.leak_factors() if device.parameters.door_leak else np.ones(1)
        return Population._make([*sums, *histograms, len(leak) * factors])

    def receive(self, now: Moment, content: Terms, heard: BoolArray) -> None:
        self._share, own, mean = content.reserve_share, self.parameters, content.population
        if self._model is None:
            modes = (own.alert_averaging_s, own.alert_below, own.emergency_below) if own.modes else ()
            response = Response(*content.droop, own.deadband_hz, _CONTROLLERS[own.controller], own.averaging_s, *modes)
            self._model, self._setpoint_c = (
                model.build(mean, response, self.device.cohort.step_ms / 1000),
                mean.setpoint_c,
            )
            self._leak_factors = mean.leak_factors if len(mean.leak_factors) > 1 else None
        self._model.constants[model.CORRECTION] = content.correction_per_s

    def control(self, now: Moment, mains: Mains) -> None:
        if self._model is None:
            return
        if self._leak_factors is not None:
            self._model.constants[model.LEAK_FACTOR] = self._leak_factors[minute_of_day(now.local_ms)]
        device = self.device
        if self._plain and self.panel.exact:
            probability, shift_k = _decide(mains.deviation_hz, self._share, now.step_s, *self._model)
            _draw(device.index, probability, self._key, device.cohort.ids, device.request)
            device.drift(shift_k)
        else:
            self._control_groups(now, mains, self._model)

    def _control_groups(self, now: Moment, mains: Mains, shared: model.Model) -> None:
        own, device, exact = self.parameters, self.device, self.panel.exact
        if self._groups is None:
            count = 1 if exact else min(own.meter_groups, len(device.on))
            self._groups = _Groups(self.panel.measured_hz(now, mains), count)
            self._model = shared = model.Model(*shared[:2], *(np.tile(one, (count, 1)) for one in shared[2:]))
        groups, modes_before = self._groups, shared.state[:, model.MODE].copy()
        read_hz = np.full(1, mains.deviation_hz) if exact else self.panel.measured_hz(now, mains, groups.readers)
        model.decide_each(read_hz, self._share, now.step_s, *shared, groups.probabilities, groups.shifts_k)
        if own.modes:
            self._follow_modes(groups, modes_before, shared.state[:, model.MODE])
        if own.resolution_k:
            self._move_in_steps(groups, shared.state[:, model.MEAN_C] - self._setpoint_c)
        else:
            self._move_smoothly(groups)
        self._draw_by_group(groups, groups.probabilities, self._key)

    def _draw_by_group(self, groups: _Groups, probabilities: FloatArray, key: int) -> None:
        """Fill the devices' `request` with the sign of their group's probability, or with 0."""
        index, ids, request = self.device.index, self.device.cohort.ids, self.device.request
        _draw(index, probabilities[np.abs(probabilities).argmax()], key, ids, request)
        if len(probabilities) > 1:
            _own_draw(index, probabilities, groups.of, key, ids, np.flatnonzero(request != 0), request)

    def _follow_modes(self, groups: _Groups, before: FloatArray, modes: FloatArray) -> None:
        for number in np.flatnonzero((modes > before) | (modes == model.EMERGENCY)):
            members = groups.members[number]
            if before[number] == model.NORMAL:
                self.panel.add("alert_count", len(members))
            if modes[number] == model.EMERGENCY:
                self.panel.add("emergency_count", len(members))
                self.device.unlock(members)

    def _move_smoothly(self, groups: _Groups) -> None:
        common_k = float(groups.shifts_k.sum()) / len(groups.shifts_k)
        self.device.drift(common_k)
        groups.owed_k += groups.shifts_k - common_k
        for number in np.flatnonzero(np.abs(groups.owed_k) >= _BATCH_K):
            self.device.nudge(groups.members[number], groups.owed_k[number])
            groups.owed_k[number] = 0.0

    def _move_in_steps(self, groups: _Groups, means_k: FloatArray) -> None:
        """Equations 5.52 and 5.55. A shift beyond the resolution takes several steps at once."""
        own, device = self.parameters, self.device
        sizes_k = own.resolution_k * np.maximum(np.ceil(np.abs(groups.shifts_k) / own.resolution_k), 1)
        self._draw_by_group(groups, groups.shifts_k / sizes_k, self._step_key)  # `request` is scratch space here
        drawn = np.flatnonzero(device.request != 0)
        steps_k = np.copysign(sizes_k, groups.shifts_k)[groups.of[drawn]]
        if own.largest_offset_k is not None:  # one that the mean has left behind may still follow it
            offsets_k = device.moved_k(drawn) - means_k[groups.of[drawn]]
            steps_k *= np.abs(offsets_k + steps_k) <= np.maximum(np.abs(offsets_k), own.largest_offset_k)
        device.nudge(drawn, steps_k)


class _Central(CentralControl):
    def _terms(self) -> DroopTerms:
        assert isinstance(self.desk.terms, DroopTerms)
        return self.desk.terms

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        own, terms = self.parameters, self._terms()
        mean = Population._make(total / self.size for total in description)
        used = np.flatnonzero(mean.lockouts_off + mean.lockouts_on)[-1] + 1
        self._mean = mean = mean._replace(lockouts_off=mean.lockouts_off[:used], lockouts_on=mean.lockouts_on[:used])
        spare = own.alert_below if own.modes else 0.0
        most = model.largest_share(mean, terms.symmetric, (terms.full_within + terms.endurance).total_seconds(), spare)
        ratings_kw = np.full(len(baseline_kw), self.size * mean.rating_w / 1000)
        return Capacity(own.reserve_share * ratings_kw, most * ratings_kw)

    def _gain_per_s(self, share: float) -> float:
        own, mean = self.parameters, self._mean
        if own.correction_per_s is not None:
            return own.correction_per_s
        leak_per_s = mean.leak_per_s * float(mean.leak_factors.mean())
        upper = model.highest_gain_per_s(mean.ambient_c, mean.setpoint_c, mean.band_k, leak_per_s, mean.cooling_k_s)
        pull_k_s = mean.cooling_k_s * share * self._terms().activation(-model.BIAS_HZ)
        lower = 0.0 if own.tolerance_k is None else model.lowest_gain_per_s(pull_k_s, own.tolerance_k)
        if lower > upper:
            self.desk.warn(
                f"needs a gain of {lower:.3g}/s for its tolerance_k, above the {upper:.3g}/s that keeps its baseline; "
                "a lasting bias will add to its reserve error"
            )
        return max(lower, upper)

    def instruct(self, reserve_kw: float) -> Terms:
        terms, share = self._terms(), 1000 * reserve_kw / (self.size * self._mean.rating_w)
        gain_per_s = 0.0
        if self.parameters.controller == "full":
            self.desk.record("correction_per_s", gain_per_s := self._gain_per_s(share))
        return Terms(share, gain_per_s, self._mean, (terms.deadband_hz, terms.full_hz, float(terms.symmetric)))


@register
class StochasticDroop(Strategy):
    """Fridges and freezers follow a droop line by switching at random, with no messages in real time."""

    name = "stochastic-droop"
    suits = (Fridge,)
    products = (FCR, FCR_N, FCR_D)
    Parameters = DroopParameters
    Local = _Local
    Central = _Central
