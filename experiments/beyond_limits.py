"""Where and when a run's network was beyond its limits, from the power flows that it recorded."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.experiments.results import Results
from gridflock.grid.limits import Limits

_BATCH_ROWS = 256


class Excess(NamedTuple):
    """Of one area, with a column for each bus or for each branch, as in a `Flow`."""

    broken: IntArray  # in how many power flows
    lowest: FloatArray  # with a row for each stretch of the run; NaN without a value
    highest: FloatArray

    def take(self, stretches: IntArray, values: FloatArray, low: float, high: float) -> None:
        """Add some power flows."""
        self.broken[:] += ((values < low) | (values > high)).sum(axis=0)
        np.fmin.at(self.lowest, stretches, values)
        np.fmax.at(self.highest, stretches, values)


def limits_of(results: Results) -> Limits:
    """The limits of a run that has a network."""
    return Limits(**{key: value for key, value in results.scenario["network"].items() if key in Limits._fields})


def kinds_broken(results: Results) -> pd.DataFrame:
    """For each row of the network table, which limits it breaks. One that did not converge is beyond them too."""
    flows, limits = results.network, limits_of(results)
    kinds = pd.DataFrame(
        {
            "undervoltage": flows.vm_min_pu < limits.lowest_pu,
            "overvoltage": flows.vm_max_pu > limits.highest_pu,
            "overload": flows.loading_max_percent > limits.loading_percent,
        }
    )
    return kinds.assign(beyond_limits=kinds.any(axis=1) | ~flows.converged)


def excesses(results: Results, stretches: int = 1, copy: int | None = None) -> dict[tuple[str, int], list[Excess]]:
    """Of the voltages and of the loadings, by grid agent and copy, for those that ever break a limit.

    The power flows are read a few at a time.
    """
    flows, limits = results.network, limits_of(results)
    broken = flows[kinds_broken(results).beyond_limits & flows.converged]
    wanted = {area for area in zip(broken.grid_agent, broken["copy"], strict=True) if copy in (None, area[1])}
    times, found = pd.Index(flows.time.unique()), dict[tuple[str, int], list[Excess]]()
    if not wanted:
        return found
    with pq.ParquetFile(results.folder / "buses.parquet") as file:
        for batch in file.iter_batches(_BATCH_ROWS, columns=["time", "grid_agent", "copy", "vm_pu", "loading_percent"]):
            for area, rows in batch.to_pandas().groupby(["grid_agent", "copy"]):
                if area in wanted:
                    vm_pu, loading = np.stack(rows.vm_pu), np.stack(rows.loading_percent)
                    if area not in found:
                        found[area] = [
                            Excess(np.zeros(count, np.int64), *np.full((2, stretches, count), np.nan))
                            for count in (vm_pu.shape[1], loading.shape[1])
                        ]
                    stretch = times.get_indexer(rows.time) * stretches // len(times)
                    found[area][0].take(stretch, vm_pu, limits.lowest_pu, limits.highest_pu)
                    found[area][1].take(stretch, loading, 0.0, limits.loading_percent)
    return found


def limit_metrics(results: Results) -> Iterator[tuple[str, float]]:
    """Shares of the moments at which any area breaks a limit, and how much of the network ever does."""
    moments = kinds_broken(results).groupby(results.network.time).any()
    yield from ((f"{kind}_percent", 100 * share) for kind, share in moments.mean().items())
    if moments.beyond_limits.any():
        yield "beyond_limits_first_s", (moments.beyond_limits.idxmax() - moments.index[0]).total_seconds()
    found = excesses(results).values()
    yield "buses_beyond_limits", sum(int(np.count_nonzero(buses.broken)) for buses, _ in found)
    yield "branches_beyond_limits", sum(int(np.count_nonzero(branches.broken)) for _, branches in found)
