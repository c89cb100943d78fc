"""The wiring of a scenario as a graph of roles, and whether each strategy finds the links that it needs in it."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import networkx as nx

from gridflock.agents.needs import sends_commands, sends_reports
from gridflock.agents.strategy import Fleet
from gridflock.experiments.link_tables import Architecture
from gridflock.experiments.validation import Findings

METERS, GRID_AGENTS = "meters", "grid agents"
_CONCENTRATORS = {"secondary": "secondary substations", "feeder": "feeders"}


def vpp_of(aggregator: str) -> str:
    """The node of an aggregator's VPP."""
    return f"VPP of {aggregator}"


def wiring_graph(architecture: Architecture, aggregators: Iterable[str]) -> nx.DiGraph:
    """A node for each aggregator and VPP, and one for each tier below them, with its `tier` from 0 at the TSO.

    An edge is one direction of a `level` of links. All carry plans and readings; `real_time` tells which carry more.
    """
    kind, graph = architecture.kind, nx.DiGraph()
    tiers = [(METERS, "meter"), *((_CONCENTRATORS[level], level) for level in architecture.tiers())]
    tiers += [(GRID_AGENTS, "vpp")] * (kind != "direct")

    def join(upper: str, lower: str, level: str, down: bool = True, up: bool = True) -> None:
        graph.add_node(lower, tier=graph.nodes[upper]["tier"] + 1)
        graph.add_edge(upper, lower, level=level, real_time=down)
        graph.add_edge(lower, upper, level=level, real_time=up)

    graph.add_node("TSO", tier=0)
    directions = kind != "local", kind not in ("local", "broadcast")
    for name in aggregators:
        join("TSO", f"aggregator {name}", "tso")
        join(f"aggregator {name}", vpp_of(name), "aggregator")
        join(vpp_of(name), *tiers[-1], *directions)
    for (upper, _), lower in pairwise(reversed(tiers)):
        join(upper, *lower, *directions)
    return graph


def check_wiring(architecture: Architecture, fleets: Sequence[Fleet], findings: Findings) -> None:
    """A closed loop that the wiring leaves open is a problem; a strategy that can do part of its job gets a notice."""
    kind, tiers = architecture.kind, architecture.tiers()
    if kind == "direct":
        for level in tiers:
            findings.add(f"architecture.households_per_{level}", 'there is no tier between with kind = "direct"')
    if len(tiers) == 2 and tiers["feeder"] % tiers["secondary"]:
        findings.add("architecture.households_per_feeder", "must be a multiple of households_per_secondary")
    if not fleets or not findings.sound("architecture"):
        return
    graph = wiring_graph(architecture, sorted({fleet.aggregator for fleet in fleets}))
    live = nx.subgraph_view(graph, filter_edge=lambda a, b: graph.edges[a, b]["real_time"])
    for fleet in (fleet for fleet in fleets if fleet.size):
        strategy, vpp, key = fleet.strategy, vpp_of(fleet.aggregator), f"fleets.{fleet.name}.strategy"
        commands, reports = sends_commands(strategy), sends_reports(strategy) or strategy.Substation is not None
        missing = []
        if commands and not nx.has_path(live, vpp, METERS):
            missing.append("from the VPP to the meters")
        if reports and not nx.has_path(live, METERS, vpp):
            missing.append("from the meters to the VPP")
        lack = f'a real-time link {" and one ".join(missing)}, which architecture.kind = "{kind}" lacks'
        if (strategy.Substation or strategy.Area) and GRID_AGENTS not in graph:
            findings.add(
                key, f'{strategy.name} needs a link through grid agents, which architecture.kind = "{kind}" lacks'
            )
        elif missing and commands and reports:
            findings.add(key, f"{strategy.name} closes its loop over {lack}")
        elif missing:
            lost = "commands" if commands else "reports"
            findings.notices.append(f"{key}: {strategy.name} runs without its {lost}, as they need {lack}")
