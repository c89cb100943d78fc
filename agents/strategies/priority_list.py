"""Secondary control by a priority list (Vrettos, 2016, section 6.3, strategy C2), merged as a histogram.

Devices are ranked by state of charge. To consume more, the emptiest idle ones start; to consume less, the fullest
running ones stop; a device outside its band obeys its thermostat. The ranking goes up as power per bin of charge and
comes down as one threshold. In the bin at the threshold each device switches with the probability that meets the need.
"""

from typing import Any

from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.registry import register
from gridflock.agents.strategies.tracking import ranking
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Demand


class _Local(LocalControl):
    report_bytes = 4  # state, bin and rating

    def __init__(self, parameters: ranking.TrackingParameters, device: OnOff, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._every_ms = to_ms(parameters.every)
        self._ranker = ranking.Ranker(device, "priority list")

    def describe(self) -> float:
        return float(self.device.rating_w.sum(dtype=float))

    def reports_at(self, now: Moment) -> bool:
        return now.begins(self._every_ms)

    def report(self, now: Moment, heard: BoolArray) -> ranking.Ranking:
        return self._ranker.rank(now, heard)

    def receive(self, now: Moment, content: ranking.Threshold, heard: BoolArray) -> None:
        self._ranker.obey(now, content, heard)


class _Central(CentralControl):
    def __init__(self, parameters: ranking.TrackingParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._pacer = ranking.Pacer()

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        return ranking.reserve_of(baseline_kw, description, self.parameters.reserve_share)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> ranking.Threshold | None:
        if feedback is None or not self._pacer.admits(now, feedback):
            return None
        threshold, saturated = ranking.threshold_for(feedback.content, 1000 * demand.target * feedback.coverage)
        self.desk.record("saturated_percent", 100 * saturated)
        return threshold


@register
class PriorityList(Strategy):
    """A fleet follows the TSO's signal by switching the devices that are nearest to switching anyway."""

    name = "priority-list"
    suits = (OnOff,)
    products = ranking.PRODUCTS
    Parameters = ranking.TrackingParameters
    Local = _Local
    Central = _Central
