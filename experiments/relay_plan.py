"""The operator's relay plan, over all substations and all copies of the network."""

from collections.abc import Sequence

import numpy as np

from gridflock.agents.protection import RelayPlan
from gridflock.engine.arrays import FloatArray
from gridflock.engine.parameters import format_duration, to_ms
from gridflock.engine.streams import Stream
from gridflock.experiments.tables import Tables
from gridflock.experiments.validation import Findings
from gridflock.grid.areas import Area
from gridflock.grid.feeders import Feeders, find_feeders
from gridflock.grid.relays import feeder_shares, places_in_plan, stages_of

_NOTICED_MISS = 0.03


def plan_relays(tables: Tables, areas: Sequence[Area], findings: Findings) -> tuple[RelayPlan, ...]:
    """A plan for each grid agent, copy by copy. Without a network, the households are on equal feeders."""
    if (settings := tables.relays) is None:
        return ()
    weights: list[FloatArray]
    if tables.network is None:
        each, copies = np.arange(settings.feeders), 1
        found, weights = [Feeders(settings.feeders, each[:0], each)], [np.ones(settings.feeders)]
    else:
        found, weights = [find_feeders(area) for area in areas], [area.load_weights for area in areas]
        copies = tables.network.copies
    loads = [np.bincount(one.of_load_bus, w, one.count + 1)[:-1] for one, w in zip(found, weights, strict=True)]
    shares = np.tile(np.concatenate(loads), copies) / (copies * np.concatenate(weights).sum())
    places = places_in_plan(shares, Stream(tables.seed).of("relay plan").uniform(np.arange(len(shares))))
    stages = len(settings.shares)
    reached = np.cumsum(np.bincount(stages_of(places, settings.shares), shares, stages + 1))[:-1]
    if np.abs(reached - feeder_shares(settings.shares)).max() > _NOTICED_MISS:
        findings.notices.append(
            f"relays.shares cannot be met with {len(shares):,} feeder(s): the stages take "
            f"{', '.join(f'{100 * one:.0f}' for one in np.diff(reached, prepend=0))} % of the households; "
            f"more {'network.copies' if tables.network else 'relays.feeders'} come closer"
        )
    if settings.too_coarse(to_ms(tables.time.step)):
        findings.notices.append(
            f"relays act within {format_duration(settings.detect + settings.trip)}, which steps of "
            f"{format_duration(tables.time.step)} do not resolve; a nadir needs steps of about 10ms"
        )
    parts = np.split(places, np.cumsum([one.count for one in found] * copies)[:-1])
    return tuple(RelayPlan(settings, feeders, part) for feeders, part in zip(found * copies, parts, strict=True))
