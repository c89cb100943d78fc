"""Weather and prices for a run without input files. They are plausible for central Europe, and fitted to nothing."""

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, HOUR_MS, MINUTE_MS
from gridflock.engine.series import Series
from gridflock.engine.streams import Stream
from gridflock.markets.calendar import Calendar

_LATITUDE = np.radians(48.5)
_YEAR_DAYS = 365.2425
# EUR/MWh in each local hour: cheapest before dawn, with a morning and an evening peak.
_PRICES = np.array(
    [66, 58, 54, 52, 53, 57, 76, 98, 106, 97, 88, 82, 78, 77, 81, 89, 101, 116, 119, 108, 94, 84, 78, 71]
)


def _local_ms(calendar: Calendar, step_ms: int) -> IntArray:
    times_ms = np.arange(calendar.origin_ms, calendar.start_ms(calendar.periods), step_ms)
    return calendar.clock.local_ms(times_ms) + step_ms // 2


def _drifting(stream: Stream, days: FloatArray) -> FloatArray:
    """A draw from (0, 1) for each midnight, joined by straight lines."""
    whole = np.floor(days).astype(np.int64)
    return stream.uniform(whole) * (whole + 1 - days) + stream.uniform(whole + 1) * (days - whole)


def weather(calendar: Calendar, stream: Stream) -> tuple[Series, Series]:
    """Air temperature and global horizontal irradiance, by the minute."""
    days = _local_ms(calendar, MINUTE_MS) / DAY_MS
    season, hour_angle = 2 * np.pi * (days % _YEAR_DAYS) / _YEAR_DAYS, 2 * np.pi * (days % 1 - 0.5)
    temperature_c = 10.5 - 9.5 * np.cos(season - 0.3) + 3.5 * np.cos(hour_angle - np.pi / 4)
    temperature_c += 8 * (_drifting(stream.of("warmth"), days) - 0.5)
    declination = np.radians(-23.44) * np.cos(season + 0.17)
    height = np.sin(_LATITUDE) * np.sin(declination) + np.cos(_LATITUDE) * np.cos(declination) * np.cos(hour_angle)
    clear_w_m2 = 1098 * np.maximum(height, 0) * np.exp(-0.057 / np.maximum(height, 1e-3))  # Haurwitz (1945)
    irradiance_w_m2 = clear_w_m2 * (0.3 + 0.7 * _drifting(stream.of("cloud"), days))
    return Series(calendar.origin_ms, MINUTE_MS, temperature_c), Series(calendar.origin_ms, MINUTE_MS, irradiance_w_m2)


def day_ahead_prices(calendar: Calendar, stream: Stream) -> Series:
    """Hourly prices: one daily shape, at a level that differs from day to day by up to a fifth."""
    local_ms = _local_ms(calendar, HOUR_MS)
    level = 0.8 + 0.4 * stream.of("price").uniform(local_ms // DAY_MS)
    return Series(calendar.origin_ms, HOUR_MS, np.round(_PRICES[local_ms % DAY_MS // HOUR_MS] * level, 2))
