"""One set-point signal for all space heaters (Alahäivälä, 2017, section 3.2.4).

Each period the VPP broadcasts u from -1 to 1, and each thermostat moves by u times what its owner allows. The VPP knows
nothing of the houses: at first it sends a random signal, and from then on it fits a regression to what was metered.
With that it schedules the signal a day ahead. What the aggregator gains by it goes to the households as a bonus.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from gridflock.agents.devices.house import dynamics, hold
from gridflock.agents.devices.space_heater import SpaceHeater
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.broadcasting import Repeater
from gridflock.agents.strategies.planning.self_scheduling import Regression, identify, schedule_signal
from gridflock.agents.strategy import CentralControl, Feedback, Fleet, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import DAY_MS, HOUR_MS, Moment
from gridflock.engine.parameters import Parameters, Period, Spread, parameter, spread, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.day_ahead import SupplyCurve
from gridflock.markets.products import Demand

_AFTER_MS, _MEMORY_MS = 12 * HOUR_MS, 14 * DAY_MS
_PROBE = 0.7  # the size of the random signal


class SetpointBroadcastParameters(Parameters):
    swing_k: Spread = spread((0.3, 1.2), "How far each owner lets the set-point move", unit="K", low=0, high=5)
    balance: Period = parameter("24h", "The signal sums to zero over each block of this length in a day")
    learning: Period = parameter("1.5d", "The metered history that it needs at a day-ahead gate to schedule that day")
    own_lags: int = parameter(1, "Earlier periods of the power in the regression", low=1, high=48)
    input_lags: int = parameter(2, "Earlier periods of the signal and the weather in it", low=1, high=48)
    price_maker: bool = parameter(True, "Whether it reckons with the effect of its purchase on the price")
    bonus: Literal["temperature", "power"] = parameter(
        "temperature", "Households share the bonus by the deviation that they bore, or by the power that they shifted"
    )
    bonus_share: float = parameter(1.0, "The part of the aggregator's gain that is paid out", low=0, high=1)
    nodes: int = parameter(20, "The most nodes of the search for the best schedule", low=1, high=10**7)


class Signal(NamedTuple):
    """From -1 to 1."""

    u: float


class Bonus(NamedTuple):
    """What each household gets for a unit of the weight that it has just reported."""

    eur_per_weight: float


class _Local(LocalControl):
    """Each meter runs a model of its house without the signal, and weighs its household by the distance from that."""

    device: SpaceHeater
    offer_bytes = 4

    def __init__(self, parameters: SetpointBroadcastParameters, device: SpaceHeater, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._swing_k = device.cohort.uniform("swing", parameters.swing_k)
        self._twin_c = np.array([device.setpoint_c, device.mass_c])
        self._sum, self._weight, self._reported = np.zeros((3, len(device.on)))
        self._steps = 0

    def describe(self) -> float:
        return float(self.device.rating_w.sum())

    def control(self, now: Moment, mains: Mains) -> None:
        self._sum += self.device.temperature_c if self.parameters.bonus == "temperature" else self.device.power_w
        self._steps += 1

    def close(self, now: Moment, period: int) -> None:
        device, surroundings, (start_ms, length_ms) = (
            self.device,
            self.device.cohort.surroundings,
            self.calendar.simulated(period),
        )
        weather = (
            surroundings.temperature_c.mean(start_ms, length_ms),
            surroundings.irradiance_w_m2.mean(start_ms, length_ms),
        )
        heat_w = np.empty(len(self._sum))
        hold(
            dynamics(device.houses, length_ms / 1000),
            self._twin_c,
            device.setpoint_c,
            device.rating_w,
            *weather,
            heat_w,
        )
        undisturbed = self._twin_c[0] if self.parameters.bonus == "temperature" else heat_w / 1000
        mean = self._sum / self._steps / (1 if self.parameters.bonus == "temperature" else 1000)
        self._weight += np.abs(mean - undisturbed) * length_ms / HOUR_MS
        self._sum[:], self._steps = 0.0, 0

    def offer(self, now: Moment, period: int) -> float | None:
        """Asked about the running period, it gives its weight: kelvin-hours, or kilowatt-hours."""
        if now.elapsed_ms < 0 or period != self.calendar.period_at(now.time_ms):
            return None
        self._reported[:] = self._weight
        return float(self._weight.sum())

    def receive(self, now: Moment, content: Signal | Bonus, heard: BoolArray) -> None:
        if isinstance(content, Bonus):
            self.panel.reward("bonus", content.eur_per_weight * self._reported)
            self._weight -= self._reported
        else:
            np.copyto(self.device.shift_c, content.u * self._swing_k, where=heard)


class _Central(CentralControl):
    def __init__(self, parameters: SetpointBroadcastParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._signals = np.zeros(calendar.periods)
        self._scheduled = np.zeros(calendar.periods, dtype=bool)
        self._model: Regression | None = None
        self._repeater, self._period, self._closing = Repeater(), -1, False
        self._first = -((calendar.origin_ms - calendar.clock.start_ms) // calendar.period_ms)  # the first whole period

    def _inputs(self, first: int, end: int) -> FloatArray:
        return np.array([self._signals[first:end], *self.desk.outlook.weather(first, end - first)])

    def _predict_kw(self, until: int) -> FloatArray:
        """From the running period on, with the signal as it is scheduled."""
        assert self._model is not None
        before_kw = self.desk.metered_kw[self._period - self.parameters.own_lags : self._period]
        return self._model.simulate(before_kw, self._inputs(self._period - self.parameters.input_lags, until))

    def _identify(self) -> Regression | None:
        parameters, period_ms = self.parameters, self.calendar.period_ms
        if (self._period - self._first) * period_ms < to_ms(parameters.learning):
            return None
        first = max(self._first, self._period - max(_MEMORY_MS, to_ms(parameters.learning)) // period_ms)
        history = self.desk.metered_kw[first : self._period], self._inputs(first, self._period)
        if (model := identify(*history, parameters.own_lags, parameters.input_lags)) is None:
            self.desk.warn("shows no usable answer to its signal, as when nobody heats; it is probed for another day")
        return model

    def schedule(self, day: int, description: Any) -> None:
        desk, outlook, periods = self.desk, self.desk.outlook, self.calendar.periods_of(day)
        first, count, scale = periods.start, len(periods), desk.mw_per_kw
        if (model := self._identify()) is None:  # pairs of opposite signals, so that no house drifts
            signs = np.where(desk.stream.uniform(np.array(periods[::2])) < 0.5, -_PROBE, _PROBE)
            self._signals[first : periods.stop] = np.outer(signs, [1, -1]).ravel()[:count]
            return
        self._model, after = model, _AFTER_MS // self.calendar.period_ms
        curves = [outlook.supply(period) for period in periods]
        if not self.parameters.price_maker:
            curves = [SupplyCurve(np.array([-np.inf, np.inf]), p[None]) for p in outlook.spot_eur_mwh(first, count)]
        best = schedule_signal(
            curves,
            scale * (outlook.wanted_kw(first, count) / desk.weight - desk.expected_kw(first, count)),
            scale * self._predict_kw(periods.stop)[-count:],
            scale * model.effect(np.eye(1, count + after)[0]),
            scale * description / 1000,
            outlook.spot_eur_mwh(periods.stop, after),
            max(to_ms(self.parameters.balance) // self.calendar.period_ms, 1),
            self.parameters.nodes,
        )
        desk.record("explained_percent", 100 * model.explained)
        if best is None:
            desk.record("failed_solve_count", 1)
        else:
            self._signals[first : periods.stop] = best[0]
            desk.record("gap_percent", best[1])
        self._scheduled[first : periods.stop] = True
        desk.declare(first, np.maximum(self._predict_kw(periods.stop)[-count:], 0))

    def _renew_baseline(self, period: int) -> None:
        """Predict anew the periods whose intraday gate comes next."""
        rules = self.desk.outlook.rules
        ahead = period + -(-to_ms(rules.intraday.gate) // self.calendar.period_ms) if rules else self.calendar.periods
        if ahead < self.calendar.periods and self._scheduled[ahead]:
            self.desk.declare(ahead, max(float(self._predict_kw(ahead + 1)[-1]), 0.0))

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Signal | None:
        calendar = self.calendar
        if (period := calendar.period_at(now.time_ms)) != self._period:
            self._period = period
            self.desk.record("signal", self._signals[period])
            self._renew_baseline(period)
        day_end_ms = min(calendar.start_ms(calendar.periods_of(calendar.day_of(period)).stop), calendar.clock.end_ms)
        self._closing = now.time_ms + 2 * now.step_ms == day_end_ms  # so that the bonus is paid in the day's last tick
        if self._closing:
            self.desk.ask_offers(period)
        return self._repeater.due(now, Signal(float(self._signals[period])))

    def _gains_eur(self, periods: range) -> FloatArray:
        """By the model and the published curves: what the signal saved in purchases, and that less the lost sales."""
        assert self._model is not None
        outlook, tariff, gains_eur = self.desk.outlook, self.desk.outlook.tariff, np.zeros(2)
        added_kw = self._model.effect(self._signals[: periods.stop])
        for period in periods:
            curve, bought_kw = outlook.supply(period), float(outlook.wanted_kw(period, 1)[0]) / self.desk.weight
            both_kw = np.array([bought_kw - added_kw[period], bought_kw])  # without the signal, and with it
            spot = np.array([curve.at(kw * self.desk.mw_per_kw) for kw in both_kw])
            if tariff is None:
                sold = 0 * spot
            elif tariff.kind == "spot":
                sold = spot + tariff.margin_eur_mwh
            else:
                sold = outlook.retail(period, 1).buy_eur_mwh - tariff.network_eur_mwh
            gains_eur -= (
                np.diff([spot * both_kw, (spot - sold) * both_kw])[:, 0] * self.calendar.simulated_h(period) / 1000
            )
        return gains_eur

    def bids(self, period: int, offer: Any) -> None:
        if self._closing:
            self._closing, gain_eur = False, 0.0
            if self._scheduled[period]:
                savings_eur, gain_eur = self._gains_eur(self.calendar.periods_of(self.calendar.day_of(period)))
                self.desk.record("savings_eur", savings_eur)
                self.desk.record("gain_eur", gain_eur)
            self.desk.instruct(Bonus(self.parameters.bonus_share * max(gain_eur, 0.0) / offer if offer else 0.0))


@register
class SetpointBroadcast(Strategy):
    """One signal moves all set-points. The VPP learns the answer from its meters, and schedules as a price-maker."""

    name = "setpoint-broadcast"
    suits = (SpaceHeater,)
    Parameters = SetpointBroadcastParameters
    Local = _Local
    Central = _Central

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterator[str]:
        given = fleet.strategy_parameters
        assert isinstance(given, SetpointBroadcastParameters)
        unknowns = given.own_lags + 3 * (given.input_lags + 1) + 1
        if (needed := 2 * unknowns + max(given.own_lags, given.input_lags)) * period_ms > to_ms(given.learning):
            yield f"its learning must last {needed} periods or more, to fit {unknowns} coefficients; or take fewer lags"
