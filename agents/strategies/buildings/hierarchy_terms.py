"""What both halves of `reserve-hierarchy` go by."""

from datetime import timedelta
from typing import Literal, Self

from pydantic import model_validator

from gridflock.agents.devices.office import OfficeParameters
from gridflock.agents.strategies.buildings.handover import Handover
from gridflock.agents.strategies.buildings.reserve_programme import Rules
from gridflock.engine.clock import HOUR_MS, Moment
from gridflock.engine.parameters import Duration, Parameters, Period, parameter, to_ms
from gridflock.markets.calendar import Calendar

_HOUR = timedelta(hours=1)


class HierarchyParameters(Parameters):
    method: Literal["robust", "robust-energy", "scenario", "scenario-energy"] = parameter(
        "robust-energy",
        "Comfort holds for any signal (RPC); for any whose means are limited (RPEC); or for sampled paths of a signal "
        "with a bias (SPC) or without one (SPEC)",
    )
    symmetry: Literal["building", "pool", "none"] = parameter(
        "building", "Where the reserves up and down are equal; with none, their mean is sold"
    )
    block: Period = parameter("1d", "For how long the pool's reserve stays the same; whole hours that divide a day")
    price_ratio: float = parameter(1.1, "Expected price of capacity, over the day's mean of energy", low=0, high=1000)
    capacity_eur_mw_h: float | None = parameter(
        None, "Expected price of capacity, in place of that ratio", unit="EUR/MW/h", low=0, high=1e6
    )
    window: Period = parameter("2h", "Over which the signal's mean is limited; whole hours that divide a day")
    up_limit: float | None = parameter(
        None, "The greatest such mean; left out, that of `inputs.regulation_history`, or else 0.3", low=0, high=1
    )
    down_limit: float | None = parameter(None, "The greatest towards more consumption, likewise", low=0, high=1)
    risk: float = parameter(0.1, "Chance of a breach in an hour that the scenario methods accept", low=0.01, high=0.9)
    margin_k: float = parameter(0.1, "How far plans keep inside the comfort band", unit="K", low=0, high=5)
    group_size: int = parameter(
        6, "Offices that are scheduled together; more bid a little more, and take longer", low=1, high=1000
    )
    shift: Period = parameter("2h", "For how long each office's share stays the same; whole hours that divide a day")
    nodes: int = parameter(20, "The most that a search for the compressors' states may branch", low=1, high=10**6)
    every: Period = parameter("1h", "Time between each building's plans; whole minutes that divide an hour")
    shortest_period: Period | None = parameter(None, "Quicker swings of the signal are filtered out; left out, none")
    remove_bias: bool = parameter(False, "Whether swings that are slower than `window` are filtered out")
    tracking: bool = parameter(True, "Whether a PI loop corrects the order by the metered power, at steps up to 5 s")
    smoothing: Duration = parameter("8min", "Length of the ramp to each new plan, up to 15 min; 0s makes it a step")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("block", "window", "shift"):
            if getattr(self, key) % _HOUR or 24 * _HOUR % getattr(self, key):
                raise ValueError(f'{key} must be whole hours that divide a day, such as "1h", "4h" or "1d"')
        if _HOUR % self.every or self.every % timedelta(minutes=1):
            raise ValueError('every must be whole minutes that divide an hour, such as "15min"')
        if self.smoothing > min(self.every, _HOUR / 4):
            raise ValueError("smoothing must be at most 15min, and no longer than every")
        if self.method == "robust-energy" and self.symmetry != "building":
            raise ValueError('method = "robust-energy" needs symmetry = "building"; the other methods take any')
        return self

    def rules(self, office: OfficeParameters) -> Rules:
        """For the programmes of such offices. A compressor stops only after the ramp, so its pause begins late."""
        handover = self.handover(office)
        late_s = (handover.start_ms + handover.ramp_ms) / 1000 if office.lockout_off_s else 0.0
        return Rules(self.margin_k, office.lockout_on_s / 3600, (office.lockout_off_s + late_s) / 3600, self.nodes)

    def handover(self, office: OfficeParameters) -> Handover:
        """How such offices go from one plan to the next."""
        return Handover.of(office, to_ms(self.smoothing), to_ms(self.every))

    def plans_at(self, now: Moment, calendar: Calendar) -> bool:
        """Whether the buildings plan in the tick that begins with this step."""
        tick_ms, since_ms = calendar.clock.step_ms, now.time_ms - calendar.origin_ms
        return now.elapsed_ms == 0 or (since_ms % to_ms(self.every) < tick_ms and now.elapsed_ms % tick_ms == 0)


def hours_of(calendar: Calendar, day: int) -> range:
    """The hours of a day, numbered from the calendar's origin."""
    periods = calendar.periods_of(day)
    return range(-(-periods.start * calendar.period_ms // HOUR_MS), -(-periods.stop * calendar.period_ms // HOUR_MS))
