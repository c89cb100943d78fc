"""Secondary control by one broadcast threshold of charge (Vrettos, 2016, section 6.4.4, strategy C4, and chapter 8).

No device is addressed, and meters report rarely. Each grid agent runs models of its own devices between their packets,
open loop or corrected by the power at its substation, and passes up their ranking. The VPP broadcasts the charge at
which the list meets the need. Each device compares that with its true charge.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.devices.stratified_water_heater import StratifiedWaterHeater
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.tracking import ranking, twins
from gridflock.agents.strategies.tracking.limits import Band, Keeper, LimitParameters, request_band
from gridflock.agents.strategies.tracking.moving_horizon import Estimator
from gridflock.agents.strategies.tracking.substation_power import PowerGauge
from gridflock.agents.strategy import Feedback, Fleet, LocalControl, Strategy, SubstationControl
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.messages import Columns
from gridflock.engine.parameters import Period, parameter, to_ms
from gridflock.engine.streams import Stream
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Demand

LARGEST_ESTIMATED = 2000
_BINS, _MOST_ROWS = 1024, 512  # a grid agent with more devices than that passes up bins in place of rows
_REPLAYED_STEPS = 360  # a packet that is later than this many control steps is dropped
_FINEST = 0.02  # of a mean rating: no measurement is trusted more


class SocThresholdParameters(LimitParameters):
    states: Literal["predictor", "estimator"] = parameter(
        "predictor", "Between packets the models run open loop, or are corrected by moving-horizon estimation"
    )
    packet_every: Period = parameter(
        "15min", "Time between the meters' packets; equal to `every`, all states are known"
    )
    power: Literal["modelled", "measured"] = parameter(
        "modelled", "The fleet's present power: from the models' modes, or from the substation's load"
    )
    added_noise_kw: float = parameter(0.0, "White noise added to each substation's measurement", unit="kW", low=0)
    assumed_noise_kw: float | None = parameter(
        None, "The error that the estimator expects of that measurement; left out, the added noise", unit="kW", low=0
    )
    process_noise_k: float = parameter(
        0.005, "The noise that it expects in a temperature in each control step", unit="K", low=1e-4, high=10
    )
    horizon_steps: int = parameter(10, "The control steps that it looks back", low=1, high=30)

    @model_validator(mode="after")
    def _in_step(self) -> Self:
        if self.packet_every % self.every:
            raise ValueError("packet_every must be a whole multiple of every")
        return self


class Listing(NamedTuple):
    """The modelled lists. Positions are charges for idle devices, and 1 less the charge for running ones."""

    expected_w: float  # power in the next step if nothing is commanded
    binned_w: Any  # a row per list and a column per bin of position, or 0
    rows: Columns  # whether it runs, its position and its rating
    failed_solves: int


class _Step(NamedTuple):
    moment: Moment
    band: Band


@kernel
def _list(
    low: float,
    high: float,
    level: FloatArray,
    charge: FloatArray,
    on: BoolArray,
    wait_s: FloatArray,
    rating_w: FloatArray,
    places: IntArray,
    binned_w: IntArray,
) -> None:
    """Put each device in a bin of the lists, or in one of the four after them: 2 x its mode + its next mode."""
    one = np.float32(1)
    for i in range(len(on)):
        runs, free, own = on[i], wait_s[i] <= 0, np.float32(charge[i])
        cold = (level[i] <= 0) | ((level[i] < one) & (own <= np.float32(low)))
        hot = (level[i] >= one) | (own >= np.float32(high))
        depth = min(max((one - own if runs else own) * np.float32(_BINS), np.float32(0)), np.float32(_BINS - 1))
        unlisted = 2 * _BINS + 2 * runs + ((free & cold) | (runs & (not free)))
        places[i] = np.int32(depth) + _BINS * runs if free & (not cold) & (not hot) else unlisted
    for i in range(len(on)):
        binned_w[places[i]] += np.int32(rating_w[i] + np.float32(0.5))


def threshold_of(position: FloatArray, rating_w: FloatArray, need_w: float) -> float:
    """A position up to which a list adds up nearest to a need: -inf if that is none of it, and inf if it is too short.

    It passes an entry when the need covers half of it, and runs straight in between.
    """
    order = np.argsort(position, kind="stable")
    reached_w = np.cumsum(rating_w[order], dtype=float)
    if not len(order) or need_w > reached_w[-1]:
        return np.inf
    middles_w, last = reached_w - rating_w[order] / 2, position[order[-1]] + 1 / _BINS
    return float(np.interp(need_w, np.append(middles_w, reached_w[-1]), np.append(position[order], last), -np.inf))


class _Local(LocalControl):
    def __init__(self, parameters: SocThresholdParameters, device: OnOff, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self.report_bytes = twins.packet_bytes(device) + 4
        self._keeper, self._packet_ms, self._started = Keeper(parameters, device), to_ms(parameters.packet_every), False

    def describe(self) -> twins.Description:
        return twins.describe(self.device, not self._started)

    def receive(self, now: Moment, content: Band, heard: BoolArray) -> None:
        request_band(self.device, content, heard)

    def control(self, now: Moment, mains: Mains) -> None:
        self._started = True
        self._keeper.keep(now)

    def reports_at(self, now: Moment) -> bool:
        return now.begins(self._packet_ms)

    def report(self, now: Moment, heard: BoolArray) -> tuple[float, Columns]:
        power_w = float(np.sum(self.device.power_w, where=heard, dtype=float))
        return power_w, twins.packet_of(self.device, ranking.following(now), heard)


class _Substation(SubstationControl):
    parameters: SocThresholdParameters

    def __init__(self, parameters: SocThresholdParameters, calendar: Calendar) -> None:
        super().__init__(parameters, calendar)
        self._every_ms, self._gauge = to_ms(parameters.every), PowerGauge(to_ms(parameters.packet_every))
        self._twins: twins.Twins | None = None
        self._estimator: Estimator | None = None
        self._key, self._band, self._until_ms = 0, parameters.band, calendar.clock.start_ms
        self._steps: list[_Step] = []
        self._packet: Feedback | None = None
        self._failed_solves = 0  # since its last report

    def learn(self, description: twins.Description) -> None:
        if self._twins is None and description.common is not None:
            parameters, self._twins, self._key = (
                self.parameters,
                twins.twins_of(description),
                int(description.common[1][0]),
            )
            if parameters.states == "estimator":
                size, assumed_kw = len(self._twins.ids), parameters.assumed_noise_kw
                noise_w = 1000 * (parameters.added_noise_kw if assumed_kw is None else assumed_kw)
                noise_w = max(noise_w, _FINEST * description.installed_w / size)
                self._estimator = Estimator(size, parameters.horizon_steps, parameters.process_noise_k, noise_w)

    def overhear(self, now: Moment, content: Band) -> None:
        self._band = content
        self._gauge.commanded(now)

    def report(self, now: Moment, load_kw: float, feedback: Feedback | None) -> Listing | None:
        self._gauge.note(now, load_kw)
        if feedback is not None:
            self._gauge.calibrate(now, feedback.measured_ms, feedback.content[0] / 1000 / feedback.coverage)
            self._packet = feedback
        if (models := self._twins) is None or not now.begins(self._every_ms):
            return None
        measured_w = None
        if (fleet_kw := self._gauge.fleet_kw(load_kw)) is not None:
            noise = Stream(self._key).normal(models.ids[:1], now.index)[0] if self.parameters.added_noise_kw else 0.0
            measured_w = 1000 * (fleet_kw + self.parameters.added_noise_kw * float(noise))
        self._failed_solves += not self._advance(models, now.time_ms + now.step_ms, measured_w)
        if self._packet is not None:
            self._catch_up(models, self._packet)
        if self.parameters.power == "modelled":  # the models have obeyed a command that is still on its way
            return self._listing(models, None)
        return self._listing(models, measured_w) if self._gauge.settled(now) else None

    def _advance(self, models: twins.Twins, until_ms: int, measured_w: float | None) -> bool:
        """Take the models through the control step that has just ended."""
        step, solved = _Step(self.calendar.clock.moment(self._until_ms, until_ms - self._until_ms), self._band), True
        self._steps = [*self._steps, step][-_REPLAYED_STEPS:]
        self._until_ms, self._band = until_ms, self.parameters.band
        if self._estimator is None or measured_w is None:
            models.decide(step.band, step.moment.step_s)
        else:
            solved = self._estimator.decide(models, step.band, step.moment.step_s, measured_w)
        models.run(step.moment)
        return solved

    def _catch_up(self, models: twins.Twins, packet: Feedback) -> None:
        """Put the devices of a packet in place, after running them through the steps since it was made."""
        self._packet = None
        if packet.measured_ms >= self._steps[0].moment.time_ms:
            newer = type(models)(packet.content[1], models.shared)
            self._steps = [step for step in self._steps if step.moment.time_ms >= packet.measured_ms]
            for moment, band in self._steps:
                newer.decide(band, moment.step_s)
                newer.run(moment)
            models.take(newer)
            if self._estimator is not None:
                self._estimator.restart(models.places_of(newer.ids), len(self._steps))

    def _listing(self, models: twins.Twins, measured_w: float | None) -> Listing:
        failed_solves, self._failed_solves = self._failed_solves, 0
        (level, charge), on, rating_w = models.readings(), models.on, models.rating_w
        places, binned_w = np.empty(len(on), dtype=np.uint16), np.zeros(2 * _BINS + 4, dtype=np.int64)
        _list(*self.parameters.band, level, charge, on, models.wait_s, rating_w, places, binned_w)
        _, starting_w, stopping_w, held_w = binned_w[-4:]
        running_w = binned_w[_BINS:-4].sum() + stopping_w + held_w if measured_w is None else measured_w
        few = len(on) <= _MOST_ROWS
        rows = np.flatnonzero(places < 2 * _BINS) if few else np.zeros(0, dtype=int)
        return Listing(
            float(running_w + starting_w - stopping_w),
            0 if few else binned_w[:-4].reshape(2, _BINS),
            Columns((on[rows], ranking.position_by(charge[rows], on[rows]), rating_w[rows])),
            failed_solves,
        )


class _Central(ranking.Follower):
    def installed_w(self, description: twins.Description) -> float:
        return description.installed_w

    def answer(self, now: Moment, demand: Demand, feedback: Feedback) -> tuple[Band, bool]:
        expected_w, binned_w, (on, position, rating_w), failed_solves = feedback.content
        if failed_solves:
            self.desk.record("failed_solve_count", failed_solves)
        need_w = 1000 * demand.target * feedback.coverage - expected_w
        stops = need_w <= 0
        position, rating_w = position[on == stops], rating_w[on == stops]
        if np.ndim(binned_w):
            bins = np.flatnonzero(binned_w[int(stops)])
            position, rating_w = (
                np.append(position, (bins + 0.5) / _BINS),
                np.append(rating_w, binned_w[int(stops), bins]),
            )
        reach, (low, high) = threshold_of(position, rating_w, abs(need_w)), self.parameters.band
        charge = min(max(1 - reach if stops else reach, low), high)
        return Band(low, charge) if stops else Band(charge, high), reach == np.inf


@register
class SocThreshold(Strategy):
    """A fleet follows the TSO's signal by one broadcast threshold, which comes from models of its devices."""

    name = "soc-threshold"
    suits = (OnOff,)
    products = ranking.PRODUCTS
    Parameters = SocThresholdParameters
    Local = _Local
    Central = _Central
    Substation = _Substation

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterator[str]:
        parameters: Any = fleet.strategy_parameters
        if parameters.states == "estimator":
            if fleet.size > LARGEST_ESTIMATED:
                yield (
                    f"the estimator takes at most {LARGEST_ESTIMATED:,} devices, and this fleet has {fleet.size:,}; "
                    'use fewer, or states = "predictor"'
                )
            if issubclass(fleet.device, StratifiedWaterHeater):
                yield 'the estimator needs devices with one state of charge; use states = "predictor"'
