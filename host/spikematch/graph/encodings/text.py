"""YAML, laid out as yaml-cpp does it: a file's preamble, and each packet as a list of one item."""

import json
import re
import time
from typing import Any

import yaml
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.graph.encodings.encoder import Encoded, Encoder, Item
from spikematch.graph.encodings.fields import describe
from spikematch.graph.streams import MUA, Stream
from spikematch.graph.tasks import Packets

VERSION = 1
OPENING, CLOSING = b"---\n", b"\n...\n"

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_PLAIN = re.compile(r"(?!(null|Null|NULL)$)\w([\w .+/()=-]*[\w.+/()=-])?")
_NOT_FINITE = {"nan": ".nan", "inf": ".inf", "-inf": "-.inf"}
_DEEPEST = 8


def preamble(creator: str, stream: Stream, slot: int, format: str, encoding: str) -> bytes:
    fields = "".join(f"\n  - {line}" for line in describe(stream, format)) or "\n  []"
    text = (
        f"creator: {_scalar(creator)}\ndate: {time.strftime('%Y-%m-%d %H:%M:%S')}\n"
        f"version: {VERSION}\ninterleaved: false\nformat: {format.upper()}\n"
        f"encoding: {encoding.upper()}\nstream: {slot}\ndata:{fields}"
    )
    return OPENING + text.encode() + CLOSING


class YamlEncoder(Encoder):
    def encode(self, packets: Packets, numbers: NDArray[Any]) -> Encoded:
        items = zip(numbers.tolist(), self.items(packets), strict=True)
        return Encoded.joining([self._entry(number, *item).encode() for number, item in items])

    def _entry(self, number: int, stamps: Item, payload: Item) -> str:
        if self.format == "compact":
            kept = {"MUA": payload["MUA"]} if self.stream.type == MUA else payload
            return "- {" + ", ".join(_in_flow(*pair) for pair in kept.items()) + "}\n"
        header = f"- stream: {self.slot}\n  packet: {number}\n"
        if self.format == "streamheader":
            return header
        data = stamps | payload if self.format == "full" else stamps
        return header + "  data:\n" + "".join(_in_block(*pair) for pair in data.items())


def _in_flow(key: str, value: Any) -> str:
    if isinstance(value, list):
        return f"{key}: [{', '.join(map(_scalar, value))}]"
    return f"{key}: {_scalar(value)}"


def _in_block(key: str, value: Any) -> str:
    if isinstance(value, list):
        lines = "".join(f"      - {_scalar(each)}\n" for each in value)
        return f"    {key}:\n" + (lines or "      []\n")
    return f"    {key}: {_scalar(value)}\n"


def _scalar(value: float | str) -> str:
    if isinstance(value, float):
        digits = f"{value:.17g}"
        return _NOT_FINITE.get(digits, digits)
    if isinstance(value, str) and not _PLAIN.fullmatch(value):
        return json.dumps(value, ensure_ascii=False)
    return str(value)


def parse(text: bytes) -> Any:
    """Every scalar stays text, since a field's type is known and an event may be called `on`."""
    try:
        depth = 0
        for event in yaml.parse(text, _LOADER):  # libyaml overflows its stack on deep nesting
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _DEEPEST or isinstance(event, yaml.AliasEvent):
                raise yaml.YAMLError
        return yaml.load(text, _LOADER)
    except yaml.YAMLError:
        raise SpikematchError("it is not a serializer's YAML") from None


def next_item(data: Any, first: int) -> tuple[Item, int]:
    """The packet that begins here, and where it ends."""
    end = data.find(b"\n- ", first) + 1 or len(data)
    if data[end - 2 : end] == b"\n-":
        end -= 1  # the next was cut after one byte
    match parse(entry := data[first:end]):
        case [{"packet": _, "data": dict(inner)} as item] if entry.endswith(b"\n"):
            del item["data"]
            return item | inner, end
        case [dict(item)] if entry.endswith(b"\n"):
            return item, end
    raise SpikematchError("it is not a list of one packet")
