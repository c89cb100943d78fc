"""Weather and prices for a run without input files. They are plausible for central Europe, and fitted to nothing."""

from dataclasses import replace

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, HOUR_MS, MINUTE_MS
from gridflock.engine.series import Series
from gridflock.engine.streams import Stream
from gridflock.markets.calendar import Calendar

_LATITUDE = np.radians(48.5)
_YEAR_DAYS = 365.2425
# EUR/MWh in each local hour: cheapest before dawn, with a morning and an evening peak.
TYPICAL_EUR_MWH = np.array(
    [66, 58, 54, 52, 53, 57, 76, 98, 106, 97, 88, 82, 78, 77, 81, 89, 101, 116, 119, 108, 94, 84, 78, 71]
)
_REGULATED_SHARE, _PERSISTENCE, _MEAN_PREMIUM_EUR_MWH = 0.3, 0.7, 20.0  # the share is that of each direction
# Local hours, and the share of the peak in each.
_DEMAND = (0, 4, 8, 12, 15, 19, 22), (0.55, 0.48, 0.82, 0.92, 0.84, 1.0, 0.72)
_HOT_WATER = (1, 5, 7, 10, 16, 19, 22), (0.05, 0.1, 1.0, 0.5, 0.35, 0.85, 0.4)


def _local_ms(calendar: Calendar, step_ms: int) -> IntArray:
    """The middles of steps from a day before the first to two days after the last, which forecasts look at."""
    times_ms = np.arange(calendar.origin_ms - DAY_MS, calendar.start_ms(calendar.periods) + 2 * DAY_MS, step_ms)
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
    start_ms = calendar.origin_ms - DAY_MS
    return Series(start_ms, MINUTE_MS, temperature_c), Series(start_ms, MINUTE_MS, irradiance_w_m2)


def day_ahead_prices(calendar: Calendar, stream: Stream) -> Series:
    """Hourly prices: one daily shape, at a level that differs from day to day by up to a fifth."""
    local_ms = _local_ms(calendar, HOUR_MS)
    level = 0.8 + 0.4 * stream.of("price").uniform(local_ms // DAY_MS)
    return Series(
        calendar.origin_ms - DAY_MS, HOUR_MS, np.round(TYPICAL_EUR_MWH[local_ms % DAY_MS // HOUR_MS] * level, 2)
    )


def regulating_premium(calendar: Calendar, stream: Stream) -> Series:
    """How far each hour's regulating price lies above the day-ahead price. Its direction tends to last some hours."""
    hours = calendar.origin_ms // HOUR_MS + np.arange(-24, calendar.periods * calendar.period_ms // HOUR_MS + 1)
    changes = np.flatnonzero(np.append(True, stream.of("change").uniform(hours[1:]) > _PERSISTENCE))
    draw = stream.of("direction").uniform(hours)[changes[np.searchsorted(changes, np.arange(len(hours)), "right") - 1]]
    direction = (draw < _REGULATED_SHARE).astype(float) - (draw > 1 - _REGULATED_SHARE)
    size = -_MEAN_PREMIUM_EUR_MWH * np.log(stream.of("premium").uniform(hours))
    return Series(calendar.origin_ms - DAY_MS, HOUR_MS, np.round(direction * size, 2))


def unit_profiles(calendar: Calendar, stream: Stream, irradiance_w_m2: Series) -> dict[str, Series]:
    """What units follow without a file of their own, from 0 to 1, by the quarter-hour. PV follows the run's sun."""
    step_ms = 15 * MINUTE_MS
    days = _local_ms(calendar, step_ms) / DAY_MS
    hours, weekend = days % 1 * 24, (np.floor(days) + 3) % 7 >= 5
    speed = 0.7 * _drifting(stream.of("fronts"), days / 1.5) + 0.3 * _drifting(stream.of("gusts"), days * 6)
    values = {
        "wind_power": np.clip((speed / 0.85) ** 3, 0, 1),
        "demand": np.interp(hours, *_DEMAND, period=24) * np.where(weekend, 0.85, 1.0),
        "heat_demand": np.interp(hours, *_HOT_WATER, period=24),
        "inflow": 0.4 + 0.6 * _drifting(stream.of("rain"), days / 3),
        "constant": np.ones(1),
    }
    sun = replace(irradiance_w_m2, values=np.minimum(irradiance_w_m2.values / 1000, 1.0))
    return {key: Series(calendar.origin_ms - DAY_MS, step_ms, one) for key, one in values.items()} | {"pv_power": sun}
