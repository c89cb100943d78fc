"""One power flow of a finished run, put back on its network."""

from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import pandas as pd

from gridflock.engine.errors import InputError
from gridflock.engine.parameters import epoch_ms, parse_duration, to_ms
from gridflock.experiments.folder import NETWORK
from gridflock.grid.areas import split_areas
from gridflock.grid.network import load_network
from gridflock.grid.snapshot import AreaState, snapshot_network

if TYPE_CHECKING:
    from gridflock.experiments.results import Results


def network_at(results: "Results", at: str | datetime | timedelta, copy: int) -> Any:
    """The network with the households' loads and our results, at the last power flow up to `at`."""
    from gridflock.experiments.results import offset_ms

    scenario = results.scenario
    if "network" not in scenario:
        raise InputError(f"the run in {results.folder} has no network")
    if not 0 <= copy < (copies := scenario["network"]["copies"]):
        raise InputError(f"there is no copy {copy} of the network; the run has {copies}, numbered from 0")
    start, duration = scenario["time"]["start"], scenario["time"]["duration"]
    offset = offset_ms(at, epoch_ms(start))
    if not 0 <= offset <= to_ms(parse_duration(duration)):
        raise InputError(f"{at} lies outside the run, which lasts {duration} from {start:%Y-%m-%dT%H:%M:%SZ}")
    times = results.table("network", ["time"]).time
    moment: pd.Timestamp = times[times <= start + timedelta(milliseconds=offset)].max()
    rows = results.table("buses", filters=[("time", "=", moment), ("copy", "=", copy)])
    net = load_network(str(results.folder / NETWORK))
    states = [
        AreaState(
            area,
            epoch_ms(moment),
            row.p_kw,
            row.q_kvar,
            row.vm_pu,
            row.va_degree,
            row.loading_percent,
            [int(line) for line in getattr(row, "open_lines", ())],
        )
        for area, row in zip(split_areas(net), rows.itertuples(), strict=True)
    ]
    snapshot = snapshot_network(net, states)
    snapshot.name = f"{results.summary['name']} at {moment:%Y-%m-%d %H:%M:%S} UTC"
    return snapshot
