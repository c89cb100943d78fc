"""Joining a Ray cluster that is already running, and what its nodes offer."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, NamedTuple

from gridflock.engine.private_ray import private_ray


class Node(NamedTuple):
    """One machine of a cluster."""

    id: str
    address: str
    cores: int
    memory_bytes: int


@contextmanager
def joined_cluster(address: str) -> Iterator[ModuleType]:
    """Ray, connected to the cluster whose head is at HOST:PORT."""
    with private_ray(address) as ray:
        yield ray


def live_nodes(ray: ModuleType) -> list[Node]:
    """The nodes that can take actors: those with cores, or all if none has any."""
    nodes = [
        Node(
            n["NodeID"],
            n["NodeManagerAddress"],
            int(n["Resources"].get("CPU", 0)),
            int(n["Resources"].get("memory", 0)),
        )
        for n in ray.nodes()
        if n["Alive"]
    ]
    return sorted([node for node in nodes if node.cores] or nodes, key=lambda node: (node.address, node.id))


def pinned_to(node: Node) -> Any:
    """The scheduling strategy that puts an actor on this node."""
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return NodeAffinitySchedulingStrategy(node.id, soft=True)
