"""Processing graphs, in Falcon's language, on our engine."""

from pathlib import Path

from spikematch.config.mistakes import GraphError
from spikematch.graph import options
from spikematch.graph.client import Client
from spikematch.graph.encodings import StreamFile, decode_message, read_stream
from spikematch.graph.graph import Graph
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option
from spikematch.graph.processor import Context, Inputs, Outputs, Processor
from spikematch.graph.reading import load_graph, parse_graph
from spikematch.graph.run_options import RunOptions
from spikematch.graph.running import GraphRun, replay_graph
from spikematch.graph.serving import GraphServer, ServerOptions
from spikematch.graph.states import State
from spikematch.graph.streams import (
    ANY,
    EVENT,
    MUA,
    MULTICHANNEL,
    SPIKE,
    VECTOR,
    DataType,
    Port,
    Stream,
)
from spikematch.graph.tasks import Packets, PythonProcessor

INCLUDE = Path(__file__).parent / "include"
"""The folder of `processor.h`, for a processor in C."""

__all__ = [
    "ANY",
    "EVENT",
    "INCLUDE",
    "MUA",
    "MULTICHANNEL",
    "SPIKE",
    "VECTOR",
    "Client",
    "Context",
    "DataType",
    "Graph",
    "GraphError",
    "GraphRun",
    "GraphServer",
    "Inputs",
    "Layout",
    "Option",
    "Outputs",
    "Packets",
    "Port",
    "Processor",
    "PythonProcessor",
    "RunOptions",
    "ServerOptions",
    "State",
    "Stream",
    "StreamFile",
    "decode_message",
    "load_graph",
    "options",
    "parse_graph",
    "read_stream",
    "replay_graph",
]
