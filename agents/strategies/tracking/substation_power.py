"""A fleet's power, as a grid agent can tell it from the power of all its households (Vrettos, 2016, section 8.2)."""

from gridflock.engine.clock import Moment

_KEPT = 64  # a reading that is more than this many periods late is ignored


class PowerGauge:
    """The other load is taken to stay what it was when the fleet's meters last gave their own power."""

    def __init__(self, every_ms: int) -> None:
        self._every_ms = every_ms
        self._loads_kw: dict[int, float] = {}  # at the moments when the meters were read
        self._other_kw: float | None = None
        self._latency_ms = self._shows_ms = 0  # of the link to the meters; since the start of the run

    def note(self, now: Moment, load_kw: float) -> None:
        """Take the load in a tick."""
        if now.begins(self._every_ms):
            self._loads_kw[now.time_ms + now.step_ms] = load_kw
            if len(self._loads_kw) > _KEPT:
                del self._loads_kw[next(iter(self._loads_kw))]

    def calibrate(self, now: Moment, measured_ms: int, fleet_kw: float) -> None:
        """Take what the fleet drew in the tick that ended then. The reading's age is the link's latency."""
        self._latency_ms = now.time_ms + now.step_ms - measured_ms
        if measured_ms in self._loads_kw:
            self._other_kw = self._loads_kw[measured_ms] - fleet_kw

    def commanded(self, now: Moment) -> None:
        """A command goes down to the meters, which takes as long as their readings do to come up."""
        self._shows_ms = now.elapsed_ms + self._latency_ms

    def settled(self, now: Moment) -> bool:
        """Whether this tick's load shows the last command. If not, a report would have the same error mended twice."""
        return now.elapsed_ms >= self._shows_ms

    def fleet_kw(self, load_kw: float) -> float | None:
        """The fleet's part of a load; None before the first reading."""
        return None if self._other_kw is None else load_kw - self._other_kw
