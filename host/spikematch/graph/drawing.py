"""A picture of a graph, from left to right. The processors of one range share a box."""

from collections import defaultdict
from collections.abc import Hashable
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikematch.errors import SpikematchError
from spikematch.graph.graph import Graph
from spikematch.graph.names import port_name
from spikematch.units.plot import check_picture_path, new_figure

MAX_BOXES = 200
COLUMN, ROW, BOX = 3.0, 0.75, np.array([1.8, 0.5])  # inches
COLOURS = {"multichannel": "C0", "event": "C3", "spike": "C2", "mua": "C1", "vector": "C7"}

Edge = tuple[str, str, str, str]
"""The upstream box, the downstream one, its input port and the type of data."""


class Arrangement(NamedTuple):
    boxes: dict[str, list[str]]
    """Each with its processors."""
    edges: dict[Edge, list[str]]
    places: dict[Any, Any]
    routes: dict[Edge, list[Any]]


def arrange_graph(graph: Graph) -> Arrangement:
    boxes: dict[str, list[str]] = defaultdict(list)
    for processor in graph.in_order():
        boxes[graph.entries[processor.name].key].append(processor.name)
    if len(boxes) > MAX_BOXES:
        raise SpikematchError(f"a picture has room for {MAX_BOXES} boxes; use ranges like a(1-32)")
    edges = _edges(graph)
    return Arrangement(boxes, edges, *_arrange(list(boxes), list(edges)))


def draw_graph(graph: Graph, path: str | Path) -> None:
    check_picture_path(path)
    boxes, edges, places, routes = arrange_graph(graph)
    width, height = (np.max(list(places.values()), axis=0) * [COLUMN, ROW]) + [COLUMN, 2 * ROW]
    figure = new_figure(max(width, 5), height + 0.4)
    axes = figure.add_subplot(xlim=(-COLUMN / 2, width - COLUMN / 2), ylim=(height - ROW, -ROW))
    axes.axis("off")
    inches = {name: np.array(place) * [COLUMN, ROW] for name, place in places.items()}
    for edge, ports in edges.items():
        _draw_edge(axes, graph, edge, ports, [inches[stop] for stop in routes[edge]])
    for key, names in boxes.items():
        _draw_box(axes, graph, key, names, inches[key])
    for alias in graph.aliases.values():
        keys = [graph.entries[member.partition(".")[0]].key for member in alias.members]
        for one, other in pairwise(dict.fromkeys(keys)):
            line = {"arrowstyle": "-", "ls": ":", "connectionstyle": "arc3,rad=0.25"}
            axes.annotate("", inches[other], inches[one], arrowprops=line, zorder=0)
    for kind in dict.fromkeys(edge[3] for edge in edges):
        axes.plot([], color=COLOURS.get(kind, "C4"), label=kind)
    if graph.aliases:
        axes.plot([], "k:", label="shared state")
    if edges:
        figure.legend(loc="lower center", ncol=7, frameon=False, fontsize=8)
    figure.savefig(path)


def _edges(graph: Graph) -> dict[Edge, list[str]]:
    """Each with the upstream ports of its links."""
    edges = defaultdict(list)
    for up, down in graph.links:
        types = {port_name(p.name): p.type.name for p in graph.processors[up.processor].outputs}
        ends = graph.entries[up.processor].key, graph.entries[down.processor].key
        if ends[0] != ends[1]:
            edges[(*ends, down.port, types[up.port])].append(up.port)
    return edges


def _arrange(boxes: list[str], edges: list[Edge]) -> tuple[dict[Any, Any], dict[Edge, list[Any]]]:
    """Each box's column and row, and each edge's stops: one in every column that it passes."""
    columns: dict[Hashable, int] = {}
    for box in boxes:
        columns[box] = max(
            (columns.get(up, 0) + 1 for up, down, *_ in edges if down == box), default=0
        )
    routes: dict[Edge, list[Any]] = {}
    neighbours = defaultdict(list)
    for edge in edges:
        between = {(edge, at): at for at in range(columns[edge[0]] + 1, columns[edge[1]])}
        columns.update(between.items())
        routes[edge] = [edge[0], *between, edge[1]]
        for one, other in pairwise(routes[edge]):
            neighbours[one].append(other)
            neighbours[other].append(one)
    layers = [[s for s in columns if columns[s] == at] for at in range(max(columns.values()) + 1)]
    tallest, rows = max(map(len, layers)), dict.fromkeys(columns, 0.0)
    for layer in [*layers, *layers[::-1]] * 4:
        layer.sort(key=lambda s: sum(rows[n] for n in neighbours[s]) / max(len(neighbours[s]), 1))
        rows |= {stop: row + (tallest - len(layer)) / 2 for row, stop in enumerate(layer)}
    return {stop: (columns[stop], rows[stop]) for stop in columns}, routes


def _draw_edge(axes: Any, graph: Graph, edge: Edge, ports: list[str], stops: list[Any]) -> None:
    colour, half, along = COLOURS.get(edge[3], "C4"), BOX * [0.5, 0], np.linspace(0, 1)
    eased = np.column_stack([along, along**2 * (3 - 2 * along)])
    bends = [a + half + eased * (b - a - 2 * half) for a, b in pairwise(stops)]
    axes.plot(*np.vstack(bends).T, color=colour, linewidth=1.2, zorder=1)
    axes.plot(*(bends[-1][-1] - [0.04, 0]), ">", color=colour, markersize=5)
    names = list(dict.fromkeys(ports))
    label = names[0] if len(names) == 1 else f"{names[0]} … {names[-1]}"
    label += f" ×{len(ports)}" if len(ports) > 1 else ""
    label += "" if edge[2] in ("data", *names) else f"\nto {edge[2]}"
    paper = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.8}
    axes.text(*bends[0][28], label, ha="center", va="center", fontsize=7, bbox=paper)


def _draw_box(axes: Any, graph: Graph, key: str, names: list[str], centre: Any) -> None:
    kind = graph.entries[names[0]].class_name
    x, y = centre[:, None] + np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) * BOX[:, None] / 2
    axes.fill(x, y, facecolor="0.95", edgecolor="0.3", zorder=2)
    for text, offset, weight in (key, -0.1, "bold"), (kind, 0.12, "normal"):
        size = min(8.5, 190 / len(text))
        axes.text(
            centre[0], centre[1] + offset, text, ha="center", va="center", size=size, weight=weight
        )
