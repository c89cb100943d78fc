"""Rules that keep a home's PV power in the home (Vrettos, 2016, chapter 3). They use no forecast, price or message.

With S the surplus of PV over the other loads, and P the heat pump's rating:

    rules  heat pump, while no guard holds                        battery
    A0     its own control                                        rests
    A1     runs if S >= alpha P                                   rests
    A2     its own control                                        takes S less the heat pump's power
    A3     as A1                                                  as A2
    A4     runs if S less what the battery can take >= alpha P    takes S; as A2 if the heat pump had no choice
"""

import math
from collections.abc import Iterable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from gridflock.agents.devices.battery import YEAR_MS, Battery
from gridflock.agents.devices.compressor import FREE, MUST_RUN, Compressor
from gridflock.agents.devices.pv import Pv
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.homes.investment import Investment, net_present_value_eur
from gridflock.agents.strategy import CentralControl, Fleet, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.parameters import parameter
from gridflock.markets.calendar import Calendar

RuleSet = Literal["A0", "A1", "A2", "A3", "A4"]
_LONGEST_STEP_MS = 15 * MINUTE_MS
_GENERATED, _KEPT, _OWN, _NET, _NET_WITHOUT, _SAVED, _LOST = range(7)  # kWh, but the last two are EUR


class SelfConsumptionParameters(Investment):
    rules: Annotated[
        list[RuleSet], Field(min_length=1), BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
    ] = parameter(["A3"], '"A0" to "A4", alike for a home\'s fleets; households get those of a list in turn, by number')
    surplus_share: float = parameter(
        1.0, "The surplus that starts the heat pump, over its rating (alpha)", low=0, high=1
    )


@kernel
def _book(hours: float, rest_w: FloatArray, pv_w: FloatArray, own_w: FloatArray, totals: FloatArray) -> None:
    """Add a step to each home's registers. PV energy is kept if it is not exported in the same step."""
    for i in range(len(own_w)):
        rest, own, generated = rest_w[i] * hours / 1000, own_w[i] * hours / 1000, max(-pv_w[i], 0.0) * hours / 1000
        totals[_GENERATED, i] += generated
        totals[_KEPT, i] += max(generated - max(-rest - own, 0.0), 0.0)
        totals[_OWN, i] += own
        totals[_NET, i] += rest + own
        totals[_NET_WITHOUT, i] += rest


@kernel
def _value(buy_eur_mwh: float, sell_eur_mwh: float, totals: FloatArray) -> None:
    """Empty the net registers, as the bill does: into what the device saved on imports, and lost on exports."""
    for i in range(totals.shape[1]):
        net, without = totals[_NET, i], totals[_NET_WITHOUT, i]
        totals[_SAVED, i] += (max(without, 0.0) - max(net, 0.0)) * buy_eur_mwh / 1000
        totals[_LOST, i] += (max(-without, 0.0) - max(-net, 0.0)) * sell_eur_mwh / 1000
        totals[_NET, i] = totals[_NET_WITHOUT, i] = 0.0


@kernel
def _switch(
    share: float, shifts: BoolArray, spare_w: FloatArray, rating_w: FloatArray, guard: IntArray, order_w: FloatArray
) -> None:
    for i in range(len(guard)):
        runs = guard[i] == MUST_RUN or (guard[i] == FREE and spare_w[i] > 0 and spare_w[i] >= share * rating_w[i])
        order_w[i] = rating_w[i] * runs if shifts[i] else math.nan


class _Local(LocalControl):
    """Orders its device from what the home's other devices draw in this step, and keeps the home's registers."""

    def __init__(self, parameters: SelfConsumptionParameters, device: Battery | Compressor, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        rules = np.array(parameters.rules)[device.cohort.ids % len(parameters.rules)]
        self.stores = isinstance(device, Battery)
        self.acts = np.isin(rules, ["A2", "A3", "A4"] if self.stores else ["A1", "A3", "A4"])
        self.battery_first = rules == "A4"
        self.chose = np.zeros(len(rules), dtype=bool)  # heat pumps that run on what their battery leaves
        self._any_first = bool(self.battery_first.any())
        self._totals = np.zeros((7, len(rules)))
        self._open: tuple[int, float, FloatArray, FloatArray] | None = None  # the step that is not yet booked

    def _with(self, peer: "_Local", values: FloatArray) -> FloatArray:
        """A peer's values in this fleet's homes."""
        ours, theirs = self.panel.shared_homes(peer.panel.fleet)
        if isinstance(ours, slice):
            return values
        aligned = np.zeros(len(self.acts), dtype=values.dtype)
        aligned[ours] = values[theirs]
        return aligned

    def _later_w(self) -> list[FloatArray]:
        """The power of the peers that act after this one, which is that of the step before."""
        return [self._with(peer, peer.device.power_w) for peer in self.peers[self.peers.index(self) + 1 :]]

    def _settle(self, later_w: list[FloatArray], netted: bool) -> None:
        if self._open is not None:
            (time_ms, hours, rest_w, pv_w), self._open = self._open, None
            _book(hours, sum(later_w, rest_w), pv_w, self.device.power_w, self._totals)
            if netted and self.stores:
                buy, sell = self.panel.prices_in(self.calendar.period_at(time_ms))
                _value(buy, sell, self._totals)

    def close(self, now: Moment, period: int) -> None:
        self._settle(self._later_w(), True)

    def control(self, now: Moment, mains: Mains) -> None:
        self._settle(later_w := self._later_w(), self.panel.nets_each_step)
        rest_w = self.panel.others_w()
        for power_w in later_w:
            rest_w -= power_w
        (self._order_battery if self.stores else self._order_heat_pump)(-rest_w)
        pv_w = self.panel.others_w(Pv)
        if (live := self.panel.outage.live) is not None:  # a meter on an open feeder counts nothing
            rest_w, pv_w = rest_w * live, pv_w * live
        self._open = now.time_ms, now.step_s / 3600, rest_w, pv_w

    def _order_heat_pump(self, spare_w: FloatArray) -> None:
        device = self.device
        for peer in self.peers if self._any_first else ():
            if peer.stores:
                wish_w = peer._with(self, np.maximum(spare_w, 0) * self.battery_first) * peer.acts
                spare_w = spare_w - self._with(peer, peer.device.would_draw_w(wish_w))
        _switch(self.parameters.surplus_share, self.acts, spare_w, device.rating_w, device.guard, device.order_w)
        if self._any_first:
            self.chose = self.battery_first & (device.guard == FREE) & (device.order_w > 0)

    def _order_battery(self, spare_w: FloatArray) -> None:
        for peer in self.peers:
            if peer._any_first and not peer.stores:
                spare_w = spare_w + self._with(peer, peer.device.power_w * peer.chose)
        np.multiply(spare_w, self.acts, out=self.device.order_w)

    def plan(self, now: Moment, day: int) -> FloatArray | None:
        """A battery expects to follow the forecast of its home's base load and PV."""
        if not self.stores:
            return None
        calendar, periods = self.calendar, self.calendar.periods_of(day)
        now_ms = max(now.time_ms, calendar.clock.start_ms)
        first = min(calendar.period_at(now_ms), periods.stop - 1)
        spare_w = -self.panel.rest_of_home_w(now_ms, first, periods.stop - first) * self.acts[:, None]
        total_w = self.device.would_follow_w(spare_w, calendar.period_ms).sum(axis=0)
        return np.pad(total_w, (max(first - periods.start, 0), 0))[-len(periods) :]

    def outcomes(self) -> dict[str, FloatArray]:
        totals, generated_kwh = self._totals, self._totals[_GENERATED]
        figures = {
            "pv_kwh": generated_kwh,
            "device_kwh": totals[_OWN],
            "self_consumption_percent": 100 * totals[_KEPT] / np.where(generated_kwh > 0, generated_kwh, math.nan),
        }
        if self.stores:
            clock, battery = self.calendar.clock, self.device
            yearly_eur = totals[[_SAVED, _LOST]] * YEAR_MS / (clock.end_ms - clock.start_ms)
            yearly_eur[0] *= battery.cycled_share()  # the charge of the start is saved once, and not in every run
            figures["saving_eur"] = totals[_SAVED] - totals[_LOST]
            figures["npv_eur"] = net_present_value_eur(
                self.parameters, battery.capacity_j / 3.6e6, battery.life_years(), *yearly_eur
            )
        return figures


class _Central(CentralControl):
    _warned = False

    def schedule(self, day: int, description: Any) -> None:
        clock = self.calendar.clock
        if self.fleet.device is Battery and clock.end_ms - clock.start_ms < YEAR_MS and not self._warned:
            self._warned = True
            self.desk.warn("runs for less than a year; its batteries' life and value take the whole year to be alike")


@register
class SelfConsumption(Strategy):
    """Runs a home's heat pump and battery on its PV surplus, by one of the rule sets A0 to A4."""

    name = "self-consumption"
    suits = (Compressor, Battery)
    Parameters = SelfConsumptionParameters
    Local = _Local
    Central = _Central

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterable[str]:
        if step_ms > _LONGEST_STEP_MS:
            yield "self-consumption answers the home's power step by step; set time.step to 15min or less"
