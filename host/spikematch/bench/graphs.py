"""The latency of processing graphs, by the square wave of Falcon's paper."""

import json
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from spikematch.bench.live import Result, beside_the_floor
from spikematch.bench.material import Material
from spikematch.bench.trial import try_graph
from spikematch.graph import parse_graph
from spikematch.neuralynx import RAW_MICROVOLTS, build_packets

CHANNELS, RATE_HZ = 128, 32_000
SQUARE_UV, SQUARE_SAMPLES = 900, 64
PIPELINES, STAGES = 32, 8
LEVEL = {"threshold": 100, "event": "edge", "post detect block": SQUARE_SAMPLES // 2}


def graphs(material: Material, cpu: int) -> Result:
    """Every channel carries the square wave, and each packet is one sample."""
    numbers = np.arange(material.duration_us * RATE_HZ // 10**6)
    high = numbers % SQUARE_SAMPLES >= SQUARE_SAMPLES // 2
    counts = np.where(high, 1, -1) * round(SQUARE_UV / RAW_MICROVOLTS)
    packets = build_packets(10**6 + numbers * 10**6 // RATE_HZ, np.tile(counts, (CHANNELS, 1)).T)
    rows = [
        {"graph": name} | beside_the_floor(packets, cpu, try_graph, parse_graph(json.dumps(text)))
        for name, text in _graphs()
    ]
    return {"edges": len(numbers) // SQUARE_SAMPLES, "rows": rows}


def _graph(channel_map: dict[str, Any], middle: dict[str, Any], rules: list[str]) -> dict[str, Any]:
    processors = {
        "source": ("NlxReader", {"channelmap": channel_map}),
        **middle,
        "ttl": ("DigitalOutput", {"pulse width": 200, "protocols": {"edge": {"pulse": [0]}}}),
        "guard": ("Guard", {"min interval": "0", "stream timeout": "10 s"}),
    }
    entries = {name: {"class": kind, "options": own} for name, (kind, own) in processors.items()}
    return {"processors": entries, "connections": rules}


def _graphs() -> Iterator[tuple[str, dict[str, Any]]]:
    band = {"filter": {"band": [300, 6000], "order": 3}}
    yield (
        "filter and detector",
        _graph(
            {"all": [f"0-{CHANNELS - 1}"]},
            {"filter": ("MultiChannelFilter", band), "level": ("LevelCrossingDetector", LEVEL)},
            ["source=filter", "filter=level", "level=ttl"],
        ),
    )
    each, all_pass = f"(1-{PIPELINES})", {"filter": {"type": "fir", "coefficients": [1]}}
    stages = [f"pass{'I' * stage}{each}" for stage in range(1, STAGES)]
    middle = {
        **dict.fromkeys(stages, ("MultiChannelFilter", all_pass)),
        f"level{each}": ("LevelCrossingDetector", LEVEL),
        "sync": ("EventSync", {"target event": "edge"}),
        "disk": ("FileSerializer", {"format": "compact"}),
    }
    chain = [f"source.tt{each}", *stages, f"level{each}", f"s:(0-{PIPELINES - 1}).f:sync"]
    tetrodes = {f"tt{n + 1}": [f"{4 * n}-{4 * n + 3}"] for n in range(PIPELINES)}
    rules = [*map("=".join, pairwise(chain)), "sync=ttl", "source.one=disk"]
    yield f"{PIPELINES} × {STAGES}", _graph(tetrodes | {"one": [0]}, middle, rules)
