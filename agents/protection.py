"""The under-frequency relays on the feeders of one substation, as its grid agent runs them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridflock.agents.protocol import FromMeters, Plan, Report, Sheddable
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.streams import Stream
from gridflock.grid.feeders import Feeders
from gridflock.grid.relays import Relays, RelaySettings, Release, stages_of


@dataclass(frozen=True, eq=False)
class RelayPlan:
    """A substation's part of the operator's plan."""

    settings: RelaySettings
    feeders: Feeders
    places: FloatArray  # of each feeder, among those of all substations


class Protection:
    """An adapted plan follows what the substation's own meters report that they can shed."""

    rebuilt = ("plan", "_order")

    def __init__(self, plan: RelayPlan, step_ms: int, stream: Stream) -> None:
        self.plan, self._stream = plan, stream
        self._order = np.argsort(plan.places, kind="stable")
        self._relays, self._release = Relays(len(self._order), plan.settings, step_ms), Release(plan.settings)
        self._meters: dict[str, int] = {}
        self._sheddable: dict[str, tuple[float, int]] = {}  # by fleet: milliwatts, and the devices that are off
        self.open = np.zeros(len(self._order) + 1, dtype=bool)  # by feeder; the last stands for what is on none
        self._stage(0.0)

    def _stage(self, customer_share: float) -> None:
        settings = self.plan.settings
        stages = stages_of(self.plan.places[self._order], settings.shares, customer_share)
        self._thresholds_hz = np.append(settings.thresholds_hz, -np.inf)[stages]
        self._relays.set(self._thresholds_hz)

    def adapt(self, messages: Iterable[FromMeters], milliwatts: Sequence[int]) -> None:
        """Overhear the meters, given each fleet's power in this tick. The plan stands while any load is off."""
        heard = False
        for message in messages:
            if isinstance(message, Plan):
                self._meters[message.fleet] = message.meters
            elif isinstance(message, Report) and isinstance(content := message.content, Sheddable):
                scale, heard = self._meters[message.fleet] / message.meters, True
                self._sheddable[message.fleet] = scale * content.milliwatts, content.off
        if heard and not self.open.any() and not any(off for _, off in self._sheddable.values()):
            load = sum(max(one, 0) for one in milliwatts)
            self._stage(sum(power for power, _ in self._sheddable.values()) / max(load, 1))

    def step(self, now: Moment, deviation_hz: float) -> tuple[bool, list[str]]:
        """Whether a feeder opens or closes now, and what to log."""
        relays, said = self._relays, []
        if self._release.due(now.elapsed_ms, now.step_ms, deviation_hz):
            relays.release(now.index, self._stream.uniform(self._order, now.index))
            said.append("releases the open feeders, which close one by one")
        if relays.idle(deviation_hz):
            return False, said
        opening, closing = relays.step(now.index, deviation_hz)
        self.open[self._order[closing]], self.open[self._order[opening]] = False, True
        self._release.wanted |= bool(len(opening))
        return bool(len(opening) or len(closing)), [*said, *_openings(self._thresholds_hz[opening])]

    def dead_buses(self) -> BoolArray:
        """Which of the load buses are on open feeders."""
        return self.open[self.plan.feeders.of_load_bus]

    def dead_nodes(self) -> BoolArray:
        """The same for the nodes of the circuit."""
        return self.open[self.plan.feeders.of_node]


def _openings(thresholds_hz: FloatArray) -> Iterator[str]:
    for hz in np.unique(thresholds_hz)[::-1]:
        yield f"opens the feeders of its {hz:g} Hz stage"
