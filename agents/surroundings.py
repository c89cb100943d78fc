"""What households live in, and how well it is foreseen.

A forecast is the truth plus an error. The error is a smooth random curve over time that all agents share, as they would
share a weather service, and it grows with the root of how far ahead the forecast looks. All sizes are assumed.
"""

from dataclasses import dataclass, field

import numpy as np

from gridflock.agents.charging_log import Sessions
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import DAY_MS, HOUR_MS
from gridflock.engine.parameters import Parameters, parameter
from gridflock.engine.series import Series
from gridflock.engine.streams import Stream

HISTORY_STEP_MS = 10_000
_KNOT_MS = 6 * HOUR_MS  # between independent draws of an error
_LONGEST_LEAD_DAYS = 4  # beyond this, errors grow no more


class Forecasts(Parameters):
    """What agents expect. Each error is the standard deviation for a forecast that looks 24 hours ahead."""

    perfect_foresight: bool = parameter(
        False, "Agents know the weather, and all reference and given regulating prices; the results are labelled so"
    )
    temperature_error_k: float = parameter(1.5, "Of the outdoor temperature", unit="K", low=0, high=50)
    irradiance_error: float = parameter(0.2, "Of the irradiance, as a share of it", low=0, high=5)
    demand_error: float = parameter(0.03, "Of all households' base load together, as a share of it", low=0, high=1)
    price_error_eur_mwh: float = parameter(
        3.0, "Added in each hour to the forecast that a day's prices repeat the last ones", unit="EUR/MWh", low=0
    )


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Devices live in the series. Whatever looks ahead must go through the `expected` methods."""

    temperature_c: Series
    irradiance_w_m2: Series  # global, on the horizontal
    measured_days_kw: FloatArray | None = None  # a measured household: a row a day, a column a minute
    forecasts: Forecasts = field(default_factory=Forecasts)
    stream: Stream = field(default_factory=lambda: Stream(0))
    past_deviation_hz: FloatArray | None = None  # the frequency before the run, a value every `HISTORY_STEP_MS`
    past_regulation: FloatArray | None = field(default=None, kw_only=True)  # the TSO's signal, likewise
    sessions: Sessions | None = field(default=None, kw_only=True)  # of cars, recorded

    rebuilt = ("measured_days_kw", "past_deviation_hz", "past_regulation", "sessions")

    def error_scale(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        """The errors' size in adjoining intervals, over that at 24 hours ahead. It is 0 for the past."""
        lead_days = (start_ms + length_ms * (np.arange(count) + 0.5) - now_ms) / DAY_MS
        return np.sqrt(np.clip(lead_days, 0, _LONGEST_LEAD_DAYS)) * (not self.forecasts.perfect_foresight)

    def _error(self, purpose: str, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        knots, past_ms = np.divmod(start_ms + length_ms * np.arange(count) + length_ms // 2, _KNOT_MS)
        draws = self.stream.of(purpose).normal(np.arange(knots[0], knots[-1] + 2))
        angle, knots = np.pi / 2 * past_ms / _KNOT_MS, knots - knots[0]  # these weights keep the variance at 1
        curve = draws[knots] * np.cos(angle) + draws[knots + 1] * np.sin(angle)
        return curve * self.error_scale(now_ms, start_ms, length_ms, count)

    def expected_c(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        """The outdoor temperature in adjoining intervals, as it is known at `now_ms`."""
        error_k = self.forecasts.temperature_error_k * self._error("temperature", now_ms, start_ms, length_ms, count)
        return self.temperature_c.means(start_ms, length_ms, count) + error_k

    def expected_w_m2(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        """The irradiance, likewise."""
        error = self.forecasts.irradiance_error * self._error("irradiance", now_ms, start_ms, length_ms, count)
        return self.irradiance_w_m2.means(start_ms, length_ms, count) * np.maximum(1 + error, 0)

    def expected_demand(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        """The factor by which a forecast of the base load is off, likewise."""
        return self.expected_factor("demand", self.forecasts.demand_error, now_ms, start_ms, length_ms, count)

    def expected_factor(
        self, purpose: str, error: float, now_ms: int, start_ms: int, length_ms: int, count: int
    ) -> FloatArray:
        """The same for any quantity whose error 24 hours ahead is this share of it."""
        return np.maximum(1 + error * self._error(purpose, now_ms, start_ms, length_ms, count), 0)
