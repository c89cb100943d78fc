"""On/off loads with one temperature, a hysteresis thermostat and a lockout."""

from typing import Any, ClassVar

import numpy as np

from gridflock.agents.device import Cohort, Survey
from gridflock.agents.devices import cycling
from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.metering import total_milliwatts
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.sparse import aligned_rows, scratch

_LONG_AGO = -(2**30)
_DRIFT_MEMORY = 0.999  # a step: how slowly the allowance for a fast drift is withdrawn


def _column(name: str) -> Any:
    return property(lambda self: self.rows[name])


class Thermostatic(OnOff):
    """A strategy may also use `drift`, `nudge` and `unlock`. Subclasses fill in `rows` and `on`, then call `start`."""

    rebuilt: ClassVar[tuple[str, ...]] = ("rows", "_flags", "_found")  # the rows are saved as their bytes

    low_c, high_c, rating_w = _column("low_c"), _column("high_c"), _column("rating_w")
    rest_c, drive_k, free_at = _column("rest_c"), _column("drive_k"), _column("free_at")

    def __init__(self, parameters: Any, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        size = len(cohort)
        self.rows = aligned_rows(size, cycling.ROW)
        self._bytes = self.rows.view(np.uint8)
        setpoint_c, band_k = (
            cohort.uniform("setpoint", parameters.setpoint_c),
            cohort.uniform("band", parameters.band_k),
        )
        self.low_c[:], self.high_c[:], self.free_at[:] = setpoint_c - band_k / 2, setpoint_c + band_k / 2, _LONG_AGO
        self.on = np.zeros(size, dtype=bool)
        self.index = 0  # of the next step
        self._milliwatts = 0
        self._keeps_total = type(self).step.__module__.startswith("gridflock.")  # a user's step may set `power_w`
        self._request = np.zeros(size, dtype=np.int8)
        self._wake = np.zeros(size, dtype=np.uint16)
        self._flags, self._found = scratch(size)
        self._shift_c = self._seen_c = np.zeros(0, dtype=np.float32)  # until a strategy asks for them
        self._drift_k = self._drift_before_k = self._usual_drift_k = 0.0
        self._fastest_k = [0.0, 0.0]  # the fall and the rise of the limits in a step that the alarms allow for

    def start(self, temperature_c: FloatArray) -> None:
        """Set the temperatures, and derive what follows from `on`."""
        self.rows["goal_c"] = self.rest_c + self.on * self.drive_k
        self.power_w[:] = self.on * self.rating_w
        self._milliwatts = total_milliwatts(self.power_w)
        self.temperature_c = temperature_c
        self._usual_drift_k = float(np.mean(self.rows["leak"] * np.abs(self.rest_c - temperature_c))) / 4

    def _wake_all(self) -> None:
        self._wake[:] = self.index & 0xFFFF

    @property
    def temperature_c(self) -> FloatArray:
        """Worked out when it is asked for."""
        values = cycling.temperatures(self.rows, self.index)
        values.flags.writeable = False
        return values

    @temperature_c.setter
    def temperature_c(self, values: FloatArray) -> None:
        self.rows["base_c"], self.rows["base_at"] = values, self.index
        self._wake_all()

    @property
    def request(self) -> IntArray:
        """ON or OFF for the next step, or 0."""
        return self._request

    @request.setter
    def request(self, values: IntArray) -> None:
        self._request[:] = values

    @property
    def shift_c(self) -> FloatArray:
        """Added to both of the owner's limits."""
        if not len(self._shift_c):
            self._shift_c, self._seen_c = (np.zeros(len(self.on), dtype=np.float32) for _ in range(2))
        return self._shift_c

    @shift_c.setter
    def shift_c(self, values: FloatArray) -> None:
        self.shift_c[:] = values

    def drift(self, shift_k: float) -> None:
        """Move both limits of every device that is free in the next step, for good. Unlike `shift_c`, it wakes none."""
        self._drift_k += shift_k
        rise_k, fastest_k = self._drift_k - self._drift_before_k, self._fastest_k
        for rising, speed_k in ((False, -rise_k), (True, rise_k)):
            if speed_k > fastest_k[rising]:  # the alarms of those whose limit comes towards them allowed for less
                fastest_k[rising] = max(2 * speed_k, self._usual_drift_k)
                self._wake[self.on == (rising == self.cools)] = self.index & 0xFFFF
            elif fastest_k[rising] > self._usual_drift_k and fastest_k[rising] > 2 * speed_k:
                fastest_k[rising] *= _DRIFT_MEMORY

    def nudge(self, members: IntArray, shift_k: FloatArray | float) -> None:
        """Likewise move the limits of some devices, if they are free in the next step. It wakes them."""
        self.rows["drifted_k"][members] += shift_k * (self.free_at[members] <= self.index)
        self._wake[members] = self.index & 0xFFFF

    def moved_k(self, members: IntArray) -> FloatArray:
        """How far `drift` and `nudge` have moved the limits of some devices."""
        free_at = self.free_at[members]
        shared_k = self._drift_k * (free_at <= self.index) - self._drift_before_k * (free_at == self.index)
        return self.rows["drifted_k"][members] + shared_k

    def unlock(self, members: IntArray) -> None:
        """End the lockouts of some devices with the next step."""
        locked = members[self.free_at[members] > self.index]
        self.free_at[locked], self._wake[locked] = self.index, self.index & 0xFFFF

    @property
    def lockout_steps(self) -> IntArray:
        return np.column_stack([self.rows["lockout_off"], self.rows["lockout_on"]])

    def set_lockouts(self, off_s: FloatArray | float, on_s: FloatArray | float) -> None:
        """Set how long a device must stay off, and on, rounded up to whole steps."""
        for name, seconds in (("lockout_off", off_s), ("lockout_on", on_s)):
            self.rows[name] = np.ceil(seconds * 1000 / self.cohort.step_ms)

    def store_j(self) -> FloatArray:
        per_step_k = self.rows["leak"].astype(float) * np.abs(self.drive_k)
        return (self.high_c - self.low_c) * self.rating_w * (self.cohort.step_ms / 1000) / per_step_k

    def holding_w(self, now: Moment) -> FloatArray:
        return self.rating_w * np.clip((self.temperature_c - self.rest_c) / self.drive_k, 0, 1)

    def advance(self) -> int:
        """Make a step, and return how many devices switched. `_found` then begins with them."""
        fall_k, rise_k = self._fastest_k
        switched, change_mw = cycling.advance(
            self.index,
            self.cools,
            self._drift_before_k,
            self._drift_k,
            (rise_k + fall_k) / 2,
            self.rows,
            self.power_w,
            self.on,
            self._request,
            self._wake,
            self._flags,
            self._found,
            self._shift_c,
            self._seen_c,
            (rise_k - fall_k) / 2,
        )
        self.index += 1
        self._drift_before_k = self._drift_k
        self.switchings += switched
        self._milliwatts += change_mw
        return switched

    def milliwatts(self) -> int:
        return self._milliwatts if self._keeps_total else super().milliwatts()

    def temperatures_of(self, members: list[int]) -> FloatArray:
        return cycling.temperatures(self.rows[members], self.index)

    def survey(self) -> Survey:
        step_s, margin_k = self.cohort.step_ms / 1000, self.parameters.comfort_margin_k
        return Survey(*cycling.survey(self.rows, self.on, step_s, self.index, self.cools, margin_k))
