"""`update`, `retrieve` and `apply`: each reply has the shape of its request."""

import json
from collections.abc import Callable
from typing import Any

from spikematch.config.text import Text, parse_placed
from spikematch.errors import SpikematchError
from spikematch.graph.graph import Graph
from spikematch.graph.mistakes import as_map
from spikematch.graph.processor import Log

LONGEST_REQUEST = 1 << 18


def _update(graph: Graph, name: str, value: Any) -> bool:
    if not isinstance(value, str):
        raise SpikematchError("give one plain value")
    graph.set(name, value)
    return True


def _retrieve(graph: Graph, name: str, _: Any) -> Text:
    graph.get(name)  # checks the permission
    return Text(graph.cell(name).text)


def _apply(graph: Graph, name: str, argument: Any) -> Any:
    processor, _, method = name.partition(".")
    return json.loads(json.dumps(graph.apply(processor, method, argument), default=str))


ACTIONS: dict[str, Callable[[Graph, str, Any], Any]]
ACTIONS = {"update": _update, "retrieve": _retrieve, "apply": _apply}


def steer(graph: Graph, action: str, request: str, log: Log) -> dict[Any, Any]:
    if len(request) > LONGEST_REQUEST:
        raise SpikematchError(f"the request is over {LONGEST_REQUEST:,} characters; split it")

    def attempt(name: str, value: Any) -> Any:
        try:
            result = ACTIONS[action](graph, name, value)
        except Exception as error:
            log("ERROR", f"cannot {action} {name}: {error}")
            return False if action == "update" else None
        if action == "update":
            log("UPDATE", f"{name} is set to {value}")
        return result

    reply = dict(as_map(parse_placed(request, "the request"), "the request"))
    for key, entry in reply.items():
        if not isinstance(entry, dict):
            reply[key] = attempt(key, entry)
            continue
        try:
            graph.processor(key)
        except SpikematchError as error:
            log("ERROR", f"cannot {action}: {error}")
        else:
            reply[key] = {name: attempt(f"{key}.{name}", value) for name, value in entry.items()}
    return reply
