"""What a page shows of a running graph. A stream is copied only while somebody looks at it."""

from collections import defaultdict
from typing import Any

import numpy as np

from spikematch.control.server import Request
from spikematch.engine.flows import Flows, LivePipe
from spikematch.errors import SpikematchError
from spikematch.graph.drawing import arrange_graph
from spikematch.graph.layout import Layout
from spikematch.graph.tasks import join_rows
from spikematch.runs.view import Recent


class GraphView:
    def __init__(self, layout: Layout, flows: Flows) -> None:
        self._layout, self._flows = layout, flows
        self._recent: dict[str, Recent] = defaultdict(Recent)
        self._open: dict[str, LivePipe] = {}

    def describe(self, _: Request) -> dict[str, Any]:
        graph = self._layout.graph
        boxes, edges, places, routes = arrange_graph(graph)
        return {
            "boxes": [
                {"key": key, "names": names, "place": places[key]}
                | {"class": graph.entries[names[0]].class_name}
                for key, names in boxes.items()
            ],
            "edges": [
                {"type": edge[3], "stops": [places[stop] for stop in routes[edge]]}
                for edge in edges
            ],
            "states": {
                name: [
                    {"name": state.name, "help": state.help, "writable": cell.permission == "write"}
                    | {"unit": "".join(getattr(check, "unit", "") for check in cell.checks[:1])}
                    for state in processor.states
                    if (cell := processor.cells[state.name]).permission != "none"
                ]
                for name, processor in graph.processors.items()
            },
            "gauges": {name: gauge.describe() for name, gauge in self._layout.gauges.items()},
        }

    def probe(self, request: Request) -> dict[str, Any]:
        """The new rows of a processor's gauge are attached."""
        name = str(request.arguments.get("name"))
        if name not in self._layout.gauges:
            raise SpikematchError(f"the graph has nothing to show of {name[:100]!r}")
        self.tend()
        recent = self._recent[name]
        blocks = recent.since(request.arguments.get("blocks"))
        if name not in self._open:
            self._open[name] = self._flows.open_probe(name)
        return {
            "blocks": recent.count,
            "columns": self._layout.schedule.probes[name].pipe.columns,
            "attachments": [b"".join(each.tobytes() for each in blocks)],
        }

    def tend(self) -> None:
        for name, pipe in list(self._open.items()):
            recent = self._recent[name]
            if len(packets := pipe.take(pipe.capacity)):
                recent.add(join_rows(packets)[1].astype(np.float32))
            if not recent.is_watched:
                self._flows.close_probe(name)
                recent.clear()
                del self._open[name]
