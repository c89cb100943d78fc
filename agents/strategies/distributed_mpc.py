"""Sequential distributed predictive control, in which temperatures stay private (Liu, 2016, equations 2.64-2.78).

Neighbouring units form groups. The VPP broadcasts one number, from which each group works out its part of the target.
Its units then take turns: each gets the group's summed plan, chooses its own best one, and passes the new sum on.

The turns are taken within the tick, over a link between neighbours that is counted but is never late and loses nothing.
The source knows the coming signal; here the present target is taken to last for the whole horizon.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices.room import Room
from gridflock.agents.registry import register
from gridflock.agents.strategies.tracking.lockouts import control_step_ms
from gridflock.agents.strategies.tracking.ranking import PRODUCTS, reserve_of
from gridflock.agents.strategies.tracking.unit_control import UnitLocal, UnitParameters, unit_problems
from gridflock.agents.strategies.tracking.unit_plans import Units, in_turns, options_of, reach_w
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, Fleet, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.messages import HEADER_BYTES
from gridflock.engine.parameters import parameter
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Demand


class DistributedMpcParameters(UnitParameters):
    group_size: int = parameter(20, "Most units that take turns with each other", low=1, high=1000)
    sweeps: int = parameter(10, "Most turns of each unit in a control step", low=1, high=100)


class Powers(NamedTuple):
    """All that a meter tells, in whole watts."""

    usual_w: int  # what holds the setpoint in this weather
    installed_w: int
    least_w: int  # in the next control step
    most_w: int


def _usual_w(units: Units) -> FloatArray:
    return np.clip(-units.rest_k / units.gain_k_w, 0, units.full_w)


class _Local(UnitLocal):
    report_bytes = 8

    def __init__(self, parameters: DistributedMpcParameters, device: Room, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        size = len(device.on)
        self._group = np.arange(size) * -(-size // parameters.group_size) // size
        self._plan_w = np.repeat(device.power_w.astype(float)[:, None], parameters.horizon, axis=1)

    def report(self, now: Moment, heard: BoolArray) -> Powers:
        units = self.units()
        options = options_of(units, self.parameters.horizon, self.parameters.comfort_weight)
        return Powers(*(int(np.rint(w)[heard].sum()) for w in (_usual_w(units), units.full_w, *reach_w(options))))

    def receive(self, now: Moment, content: float, heard: BoolArray) -> None:
        """`content` is how far the target lies above the usual power, over the installed power."""
        if not heard.any():
            return
        parameters, units = self.parameters, Units._make(column[heard] for column in self.units())
        groups = np.append(np.unique(self._group[heard], return_index=True)[1], len(units.on))
        targets_w = np.add.reduceat(_usual_w(units) + content * units.full_w, groups[:-1])
        options = options_of(units, parameters.horizon, parameters.comfort_weight)
        self._plan_w[:, :-1] = self._plan_w[:, 1:]
        self._plan_w[heard], sweeps = in_turns(options, self._plan_w[heard], groups, targets_w, parameters.sweeps)
        self.draw(np.where(heard, self._plan_w[:, 0], np.nan))
        turns = int(np.sum(sweeps * np.diff(groups)))
        passed = turns + len(units.on)  # one round before the turns adds up the last plans and the target
        self.panel.add("turn_count", turns)
        self.panel.add("message_count", passed)
        self.panel.add("byte_count", passed * (HEADER_BYTES + 4 * parameters.horizon))


class _Central(CentralControl):
    def __init__(self, parameters: DistributedMpcParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._control_ms = control_step_ms(parameters, calendar.clock.step_ms)
        self._known: Feedback | None = None

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        return reserve_of(baseline_kw, description, self.parameters.reserve_share)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> float | None:
        self._known = known = feedback or self._known  # the groups close their own loops, so an old report will do
        if known is None or not now.begins(self._control_ms):
            return None
        powers, target_w = known.content, 1000 * demand.target * known.coverage
        self.desk.record("saturated_percent", 0 if powers.least_w <= target_w <= powers.most_w else 100)
        return (target_w - powers.usual_w) / powers.installed_w


@register
class DistributedMpc(Strategy):
    """A fleet follows the TSO's signal in groups, whose units plan in turn and tell nobody their temperatures."""

    name = "distributed-mpc"
    suits = (Room,)
    products = PRODUCTS
    Parameters = DistributedMpcParameters
    Local = _Local
    Central = _Central

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterable[str]:
        return unit_problems(fleet, step_ms)
