"""Positions of the buses, for a map."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

from gridflock.grid.checks import slacks
from gridflock.grid.quiet import quiet

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Point = tuple[float, float]


@quiet()
def bus_positions(net: pandapowerNet) -> dict[int, Point]:
    """A position for every bus, with y pointing up.

    If at least half of the buses have geodata, that is returned as saved and the others are put beside a neighbour.
    Otherwise the network is drawn as trees that hang from their slacks.
    """
    known = {int(bus): point for bus, geo in net.bus.get("geo", {}).items() if (point := _point(geo))}
    if 2 * len(known) >= len(net.bus) and len(set(known.values())) > 1:
        positions = known if len(known) == len(net.bus) else _fill_in(_graph(net, respect_switches=False), known)
    else:
        positions = _trees(_graph(net, respect_switches=True), [bus for _, _, bus in slacks(net)])
    return dict(sorted(positions.items()))


def _point(geo: Any) -> Point | None:
    """A GeoJSON point, or the middle of a busbar that is drawn as a line."""
    try:
        coordinates = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
        points = coordinates if isinstance(coordinates[0], list | tuple) else [coordinates]
        x, y = (sum(float(point[axis]) for point in points) / len(points) for axis in (0, 1))
    except (TypeError, ValueError, LookupError):
        return None
    return (x, y) if math.isfinite(x) and math.isfinite(y) else None


def _graph(net: pandapowerNet, respect_switches: bool) -> Any:
    from pandapower.topology import create_nxgraph

    graph = create_nxgraph(net, respect_switches=respect_switches, multi=False)
    graph.add_nodes_from(net.bus.index)
    return graph


def _spread(graph: Any, start: list[int], seen: set[int]) -> list[tuple[int, int]]:
    """Breadth-first (parent, child) pairs from the start buses, to buses not yet seen."""
    seen.update(start)
    queue, pairs = list(start), []
    for parent in queue:
        for child in sorted(map(int, graph[parent])):
            if child not in seen:
                seen.add(child)
                queue.append(child)
                pairs.append((parent, child))
    return pairs


def _fill_in(graph: Any, known: dict[int, Point]) -> dict[int, Point]:
    xs, ys = zip(*known.values(), strict=True)
    step = max(max(xs) - min(xs), max(ys) - min(ys)) / (4 * math.sqrt(len(graph)))
    positions = dict(known)
    for count, (parent, child) in enumerate(_spread(graph, sorted(known), set())):
        angle = count * math.pi * (3 - math.sqrt(5))  # the golden angle never repeats a direction
        positions[child] = (
            positions[parent][0] + step * math.cos(angle),
            positions[parent][1] + step * math.sin(angle),
        )
    for count, bus in enumerate(sorted(set(map(int, graph)) - set(positions))):
        positions[bus] = (min(xs) + count * step, min(ys) - 2 * step)
    return positions


def _trees(graph: Any, roots: list[int]) -> dict[int, Point]:
    """Each leaf gets a column, and each other bus stands one row above its longest branch; scaled to 1.6 by 1."""
    cells: dict[int, tuple[int, int]] = {}
    seen: set[int] = set()
    left = 0
    for root in [*roots, *sorted(map(int, graph))]:
        if root in seen:
            continue
        pairs = _spread(graph, [root], seen)
        children: dict[int, list[int]] = {root: []} | {child: [] for _, child in pairs}
        width, height = dict.fromkeys(children, 1), dict.fromkeys(children, 0)
        for parent, child in reversed(pairs):
            width[parent] = width[child] + (width[parent] if children[parent] else 0)
            height[parent] = max(height[parent], height[child] + 1)
            children[parent].append(child)
        cells[root] = (left, 0)
        for parent, below in children.items():
            column, row = cells[parent]
            for child in sorted(below, key=lambda bus: (-height[bus], bus)):
                cells[child] = (column, row + 1)
                column += width[child]
        left += width[root] + 1
    columns, rows = (max([1, *(cell[axis] for cell in cells.values())]) for axis in (0, 1))
    return {bus: (1.6 * column / columns, 1 - row / rows) for bus, (column, row) in cells.items()}
