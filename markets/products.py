"""Reserve products as data (Alahäivälä, 2017, section 2), and what a fleet has promised under them."""

from enum import Enum
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import MINUTE_MS
from gridflock.engine.parameters import Parameters, Period, parameter, tables_with_defaults
from gridflock.engine.series import mean_over
from gridflock.markets.calendar import Calendar


class Product(Enum):
    """Capacity that is sold a day ahead. It has a table in [products], and its auction has one in [markets]."""

    FCR = "fcr"  # these three follow the frequency; their energy stays in the provider's imbalance
    FCR_N = "fcr-n"
    FCR_D = "fcr-d"
    AFRR = "afrr"  # follows the TSO's signal; its energy is paid for
    LOAD_SHEDDING = "load-shedding"  # all at once, at one frequency; its energy stays in the imbalance

    @property
    def key(self) -> str:
        """Its name in a scenario's tables."""
        return self.name.lower()


FCR, FCR_N, FCR_D, AFRR = Product.FCR, Product.FCR_N, Product.FCR_D, Product.AFRR
LOAD_SHEDDING = Product.LOAD_SHEDDING


class Requirements(Parameters):
    """What `gridflock prequalify` asks of a provider. Times count from a step to full activation."""

    symmetric: bool = parameter(True, "Whether it is called on both ways; if not, only for less consumption")
    start_within: Period | None = parameter(None, "By when a tenth of the capacity must be delivered")
    half_within: Period | None = parameter(None, "By when half of it must be")
    full_within: Period = parameter("30s", "By when all of it must be, less the tolerance")
    endurance: Period = parameter("15min", "For how long from then on it must be held; assumed")
    tolerance: float = parameter(0.1, "Share of the capacity that may be missing; assumed", low=0, high=0.49)
    excess: float | None = parameter(
        None, "Share of the capacity that may be delivered beyond what is asked; assumed, and if left out any", low=0
    )
    ramp: Period = parameter("5min", "How long the ramp test takes from no activation to full; assumed")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        times = [time for time in (self.start_within, self.half_within, self.full_within) if time is not None]
        if times != sorted(times):
            raise ValueError("start_within must not be longer than half_within, nor either longer than full_within")
        return self


class Terms(Requirements):
    """What a reserve product asks of its provider."""

    need_mw: float = parameter(400.0, "How much of it the TSO buys", unit="MW", low=0.001, high=1e6)

    def activation(self, deviation_hz: float, regulation: float) -> float:
        """The share of the capacity that is asked for, from -1 to 1."""
        return regulation if self.symmetric else max(regulation, 0.0)


class DroopTerms(Terms):
    """What a product that follows the frequency asks: nothing within the deadband, and then a straight line."""

    deadband_hz: float = parameter(0.0, "Deviation at which activation begins", unit="Hz", low=0, high=5)
    full_hz: float = parameter(0.2, "Deviation at which it is complete", unit="Hz", low=0.001, high=5)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.deadband_hz >= self.full_hz:
            raise ValueError("deadband_hz must be below full_hz")
        return self

    def activation(self, deviation_hz: float, regulation: float = 0.0) -> float:
        share = min(max(abs(deviation_hz) - self.deadband_hz, 0.0) / (self.full_hz - self.deadband_hz), 1.0)
        return share if deviation_hz < 0 else -share * self.symmetric


class Products(Parameters):
    """The reserve products. The needs for FCR and aFRR are area 1's reserves; the rest and FCR's times are assumed."""

    fcr: DroopTerms = parameter(
        {"need_mw": 71.0, "half_within": "15s", "excess": 0.2},
        "Frequency containment reserve, as in Continental Europe",
    )
    fcr_n: DroopTerms = parameter(
        {"need_mw": 71.0, "deadband_hz": 0.05, "full_hz": 0.1, "full_within": "3min", "excess": 0.2},
        "Nordic containment reserve for normal operation",
    )
    fcr_d: DroopTerms = parameter(
        {"need_mw": 142.0, "deadband_hz": 0.1, "full_hz": 0.5, "symmetric": False, "half_within": "5s", "excess": 0.2},
        "Nordic containment reserve for disturbances",
    )
    afrr: Terms = parameter(
        {"start_within": "30s", "full_within": "2min", "excess": 0.2}, "Automatic frequency restoration reserve"
    )
    load_shedding: DroopTerms = parameter(
        {"need_mw": 142.0, "deadband_hz": 0.499, "full_hz": 0.5, "symmetric": False, "full_within": "1s"},
        "Load that goes at once, at or below 49.5 Hz",
    )
    mfrr: Requirements = parameter(
        {"symmetric": False, "full_within": "15min", "excess": 0.2}, "Manual reserve, which the balancing market buys"
    )

    with_defaults = tables_with_defaults()

    def terms(self, product: Product) -> Terms:
        """The terms of one product."""
        return getattr(self, product.key)


class Ramp(NamedTuple):
    """Power that moves along a straight line and then stays."""

    start_ms: int = 0
    length_ms: int = 1
    first: float = 0.0
    last: float = 0.0

    def at(self, time_ms: float) -> float:
        """The power at an instant from the start on."""
        return self.first + (self.last - self.first) * min((time_ms - self.start_ms) / self.length_ms, 1.0)


class Demand(NamedTuple):
    """What is asked of a fleet in one step."""

    baseline: float  # its declared consumption
    reserve: float  # the capacity that it holds
    activated: float  # the part of that which is called on; positive is less consumption
    ordered: float  # accepted balancing power; positive is less consumption

    @property
    def target(self) -> float:
        """What it should consume."""
        return self.baseline - self.activated - self.ordered


class Commitment:
    """A fleet's declared baseline, held reserve and balancing order, in one unit of power."""

    def __init__(self, calendar: Calendar, terms: Terms | None, ramps: bool = False) -> None:
        self.calendar, self.ramps = calendar, ramps  # whether minutes that rise or fall in a row stand for a line
        self.terms = terms
        self.baseline = np.zeros(calendar.periods * calendar.period_minutes)
        self.reserve = np.zeros(calendar.periods)
        self.tilt: FloatArray | None = None  # by period: up is (1 + tilt) times the reserve, and down (1 - tilt)
        self.order = Ramp()
        self.part: float | None = None  # in a pool, the share of the reserve that its band calls on in this step
        self._until_ms: int | None = None
        self._standing = (0.0, 0.0)

    def declare(self, period: int, baseline_by_minute: FloatArray) -> None:
        """Set the baseline from the start of a period on."""
        first = period * self.calendar.period_minutes
        self.baseline[first : first + len(baseline_by_minute)] = baseline_by_minute
        self._until_ms = None

    def hold(self, day: int, reserve_by_period: FloatArray, tilt: FloatArray | None = None) -> None:
        """Set a day's reserve."""
        first = self.calendar.day_starts[day]
        self.reserve[first : first + len(reserve_by_period)] = reserve_by_period
        if tilt is not None:
            self.tilt = np.zeros(self.calendar.periods) if self.tilt is None else self.tilt
            self.tilt[first : first + len(tilt)] = tilt

    def _along_ramp(self, time_ms: float) -> float:
        """How far a ramp is from its minute's mean. At either end of it, the steeper side has its slope."""
        minute, into = divmod((time_ms - self.calendar.origin_ms) / MINUTE_MS, 1)
        around = self.baseline[max(int(minute) - 1, 0) : int(minute) + 2].tolist()
        rises = around[1] - around[0], around[-1] - around[-2]
        return max(rises, key=abs) * (into - 0.5) if rises[0] * rises[1] > 0 else 0.0

    def demand(self, time_ms: int, step_ms: int, deviation_hz: float, regulation: float) -> Demand:
        """What is asked in the step that begins at `time_ms`. Steps must come in order."""
        if self._until_ms is None or time_ms >= self._until_ms:
            self._until_ms = time_ms - time_ms % MINUTE_MS + MINUTE_MS
            baseline = mean_over(self.baseline, MINUTE_MS, time_ms - self.calendar.origin_ms, step_ms)
            self._standing = baseline, float(self.reserve[self.calendar.period_at(time_ms)])
        baseline, reserve = self._standing
        if self.ramps and step_ms < MINUTE_MS:
            baseline += self._along_ramp(time_ms + step_ms / 2)
        activated = 0.0
        if reserve and self.terms:
            activated = reserve * (self.terms.activation(deviation_hz, regulation) if self.part is None else self.part)
            if self.tilt is not None:
                activated += abs(activated) * float(self.tilt[self.calendar.period_at(time_ms)])
        order = self.order
        return Demand(
            baseline, reserve, activated, order.at(time_ms + step_ms / 2) if order.first or order.last else 0.0
        )
