"""A fleet's power, as a grid agent can tell it from the power of all its households (Vrettos, 2016, section 8.2)."""

from gridflock.engine.clock import Moment

_KEPT = 64  # a reading that is more than this many periods late is ignored


class PowerGauge:
    """The other load is taken to stay what it was when the fleet's meters last gave their own power."""

    def __init__(self, every_ms: int) -> None:
        self._every_ms = every_ms
        self._loads_kw: dict[int, float] = {}  # at the moments when the meters were read
        self._other_kw: float | None = None

    def note(self, now: Moment, load_kw: float) -> None:
        """Take the load in a tick."""
        if now.begins(self._every_ms):
            self._loads_kw[now.time_ms + now.step_ms] = load_kw
            if len(self._loads_kw) > _KEPT:
                del self._loads_kw[next(iter(self._loads_kw))]

    def calibrate(self, measured_ms: int, fleet_kw: float) -> None:
        """Take what the fleet drew in the tick that ended then."""
        if measured_ms in self._loads_kw:
            self._other_kw = self._loads_kw[measured_ms] - fleet_kw

    def fleet_kw(self, load_kw: float) -> float | None:
        """The fleet's part of a load; None before the first reading."""
        return None if self._other_kw is None else load_kw - self._other_kw
