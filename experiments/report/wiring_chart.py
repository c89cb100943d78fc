"""The wiring of a run, drawn from its graph."""

import networkx as nx

from gridflock.experiments.link_tables import Architecture
from gridflock.experiments.report import drawing
from gridflock.experiments.results import Results
from gridflock.experiments.topology import wiring_graph
from gridflock.experiments.traffic import aggregators_of


def wiring_chart(results: Results) -> drawing.Chart:
    """A column for each tier, with an arrow for each direction of each level of links."""
    architecture = Architecture(**results.scenario.get("architecture", {}))
    graph = wiring_graph(architecture, names := aggregators_of(results))
    tiers = nx.utils.groups(dict(graph.nodes(data="tier")))
    places = {
        node: (tier, (len(nodes) - 1) / 2 - k) for tier, nodes in tiers.items() for k, node in enumerate(sorted(nodes))
    }
    figure, axes = drawing.panels([0.5 + 0.6 * min(len(names), 12)])
    box = {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": drawing.INK}
    labels = {}
    for node, place in places.items():
        role, _, name = node.replace("VPP of", "VPP").partition(" ")
        text = role if len(names) == 1 and graph.nodes[node]["tier"] < 3 else f"{role}\n{drawing.short(name, 14)}"
        labels[node] = axes.text(*place, text.strip(), ha="center", va="center", bbox=box, zorder=3)
    for start, end, edge in graph.edges(data=True):
        style = {"color": drawing.BLUE} if edge["real_time"] else {"color": drawing.GREY, "linestyle": ":"}
        ends = {"patchA": labels[start].get_bbox_patch(), "patchB": labels[end].get_bbox_patch()}
        arrow = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=-0.15"} | style | ends
        axes.annotate("", places[end], places[start], arrowprops=arrow, zorder=4)
    axes.set(xlim=(-0.4, max(tiers) + 0.4), ylim=(-len(names) / 2, len(names) / 2))
    axes.set_axis_off()
    caption = "Blue arrows carry messages in real time; dotted ones only plans, terms and meter readings."
    return drawing.chart(figure, f"The wiring is {architecture.kind}. {caption}")
