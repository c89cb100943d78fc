"""Everything in a household that nobody controls.

Each day a household replays one day of a pool, shifted by its own offset of up to an hour either way and scaled by its
own log-normal factor of mean 1. The pool is a measured household's days, or else one assumed smooth day, on which a
random factor that lasts ten minutes stands for appliances going on and off.
"""

from functools import lru_cache

import numpy as np

from gridflock.agents.device import Cohort, Device
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.surroundings import Surroundings
from gridflock.engine.arrays import FloatArray, IntArray, kernel
from gridflock.engine.clock import DAY_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, parameter
from gridflock.engine.streams import bits_of, step_key

_MINUTES = 1440
_SHIFT_MIN = 60
_SIZE_SPREAD = 0.4  # standard deviation of the logarithm of a household's factor
_USE_MIN, _USE_SPREAD = 10, 0.6
_DEFAULT_KW = 0.45
# Relative load at each full hour: low at night, a morning shoulder and an evening peak.
_SHAPE = [
    66,
    55,
    50,
    48,
    49,
    56,
    80,
    108,
    112,
    106,
    104,
    108,
    116,
    110,
    102,
    100,
    112,
    140,
    165,
    168,
    152,
    130,
    108,
    84,
]


class BaseLoadParameters(Parameters):
    mean_kw: float | None = parameter(
        None, "Mean per household; left out, 0.45 or that of the measured household", unit="kW", low=0, high=1000
    )
    alike: bool = parameter(False, "Whether all households have the same size and timing, and no random factor")


@kernel
def _replay(
    minute: int,
    day_key: int,
    use_key: int,
    use_spread: float,
    pool_w: FloatArray,
    ids: IntArray,
    factor: FloatArray,
    shift_min: IntArray,
    power_w: FloatArray,
) -> None:
    # A household's own minute depends on its shift alone, so the keys are worked out once per shift.
    own = minute + np.arange(-_SHIFT_MIN, _SHIFT_MIN + 1)
    of_day = own % _MINUTES
    days = np.array([step_key(day_key, int(m) // _MINUTES) for m in own])
    uses = np.array([step_key(use_key, int(m) // _USE_MIN) for m in own])
    for i in range(len(ids)):
        k = shift_min[i] + _SHIFT_MIN
        day = (np.int64(bits_of(days[k], ids[i])) * len(pool_w)) >> 32
        use = 1 + use_spread * (bits_of(uses[k], ids[i]) / 2.0**31 - 1)
        power_w[i] = factor[i] * use * pool_w[day, of_day[k]]


@lru_cache(maxsize=4)  # all blocks of a host share one pool
def _pool_w(surroundings: Surroundings, mean_kw: float | None, step_ms: int) -> tuple[FloatArray, FloatArray]:
    """The days to replay, as the mean over a step that begins in each minute; and the mean day."""
    pool = surroundings.measured_days_kw
    if pool is None:
        pool = np.interp((np.arange(_MINUTES) + 0.5) / 60, np.arange(24), _SHAPE, period=24)[None, :]
        mean_kw = _DEFAULT_KW if mean_kw is None else mean_kw
    pool_w = 1000 * pool * (1.0 if mean_kw is None or not pool.mean() else mean_kw / pool.mean())
    ahead = range(max(step_ms // MINUTE_MS, 1))
    over_step_w = sum((np.roll(pool_w, -k, axis=1) for k in ahead), np.zeros_like(pool_w)) / len(ahead)
    return over_step_w.astype(np.float32), pool_w.mean(axis=0)


@register
class BaseLoad(Device):
    """Uncontrolled household load. Every household has one; a fleet of these adds more."""

    name = "base-load"
    Parameters = BaseLoadParameters
    by_the_minute = True
    kvar_per_kw = 0.33  # a power factor of 0.95
    rebuilt = ("_pool_w", "_mean_day_w", "_total_day_w")

    def __init__(self, parameters: BaseLoadParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self._use_spread = _USE_SPREAD if cohort.surroundings.measured_days_kw is None and not parameters.alike else 0.0
        self._pool_w, self._mean_day_w = _pool_w(cohort.surroundings, parameters.mean_kw, cohort.step_ms)
        logarithm = _SIZE_SPREAD * cohort.stream.of("size").normal(cohort.ids) - _SIZE_SPREAD**2 / 2
        self._factor = np.exp(logarithm).astype(np.float32)
        self._shift_min = np.floor(cohort.uniform("shift", (-_SHIFT_MIN, _SHIFT_MIN + 1))).astype(np.int8)
        if parameters.alike:
            self._factor[:], self._shift_min[:] = 1.0, 0
        self._keys = cohort.stream.of("day").key, cohort.stream.of("use").key
        weights = np.bincount(self._shift_min.astype(int) + _SHIFT_MIN, self._factor, 2 * _SHIFT_MIN + 1)
        self._total_day_w = np.correlate(np.pad(self._mean_day_w, _SHIFT_MIN, mode="wrap"), weights)

    def step(self, now: Moment, mains: Mains) -> None:
        _replay(
            now.local_ms // MINUTE_MS,
            *self._keys,
            self._use_spread,
            self._pool_w,
            self.cohort.ids,
            self._factor,
            self._shift_min,
            self.power_w,
        )

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        factor = self.cohort.surroundings.expected_demand(now_ms, int(minutes_ms[0]), MINUTE_MS, len(minutes_ms))
        return factor * self._total_day_w[self.cohort.clock.local_ms(minutes_ms) % DAY_MS // MINUTE_MS]

    def forecast_each_w(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray:
        minutes = self.cohort.clock.local_ms(np.arange(start_ms, start_ms + count * length_ms, MINUTE_MS)) // MINUTE_MS
        shifts, which = np.unique(self._shift_min, return_inverse=True)
        shifted_w = self._mean_day_w[np.add.outer(shifts, minutes) % _MINUTES]
        means_w = shifted_w.reshape(len(shifted_w), count, -1).mean(axis=2)
        means_w *= self.cohort.surroundings.expected_demand(now_ms, start_ms, length_ms, count)
        return self._factor[:, None] * means_w[which]
