"""Which host holds which agent. Host 0 is the driver's own process; every other one is a Ray actor."""

import heapq
from collections.abc import Mapping
from dataclasses import dataclass

from gridflock.experiments.assembly import Assembly

PLACEMENTS = ("packed", "spread")
_BLOCK_HOUSEHOLDS = 5000  # what stepping a block costs apart from its households, in households
_ACCEPTED_IMBALANCE = 1.1


@dataclass(frozen=True)
class Placement:
    """The host of each agent, and what to call each host."""

    hosts: Mapping[str, int]
    names: tuple[str, ...]
    workers: int
    busiest_share: float  # of the households' work, on one worker


def _share_out(costs: Mapping[str, int], workers: int) -> tuple[dict[str, int], int]:
    """Largest first, each to the worker with the least so far. Returns the workers, from 1, and the largest load."""
    loads, chosen = [(0, worker) for worker in range(1, workers + 1)], {}
    for name in sorted(costs, key=lambda name: -costs[name]):
        load, chosen[name] = loads[0]
        heapq.heapreplace(loads, (load + costs[name], chosen[name]))
    return chosen, max(loads)[0]


def place(assembly: Assembly, workers: int, placement: str) -> Placement:
    """Share the blocks among workers; there are never more workers than blocks.

    When packed, grid agents go with their blocks if that balances. Otherwise all of them stay with the VPP, since
    having some on either side would take three round trips a tick instead of one.
    """
    hosts = dict.fromkeys(assembly.builders, 0)
    costs = {block: size + _BLOCK_HOUSEHOLDS for blocks in assembly.blocks.values() for block, size in blocks.items()}
    workers = min(workers, len(costs))
    if not workers:
        return Placement(hosts, ("the driver",), 0, 1.0)
    names = ["the driver", *(f"worker {worker}" for worker in range(1, workers + 1))]
    chosen, most = _share_out(costs, workers)
    if placement == "spread":
        for address in (*assembly.centre, *assembly.blocks):
            hosts[address] = len(names)
            names.append(address)
    elif len(assembly.blocks) >= workers:
        whole = {agent: sum(costs[block] for block in blocks) for agent, blocks in assembly.blocks.items()}
        together, most_together = _share_out(whole, workers)
        if most_together <= _ACCEPTED_IMBALANCE * most:
            most = most_together
            chosen = together | {
                block: together[agent] for agent, blocks in assembly.blocks.items() for block in blocks
            }
    return Placement(hosts | chosen, tuple(names), workers, most / sum(costs.values()))
