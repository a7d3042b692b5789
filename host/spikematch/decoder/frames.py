"""A tracker's messages: JSON or msgpack maps, or lines of numbers."""

import csv
import json
import math
import re
from itertools import takewhile
from typing import Any

from spikematch.config.text import decode_text
from spikematch.decoder.sources import LATEST_US
from spikematch.decoder.streams import TRACKING
from spikematch.errors import SpikematchError, import_extra

Frame = tuple[int | None, list[float]]
"""Its time, if it has one, and a row of `TRACKING`."""

TIME = "timestamp_us"
LONGEST_BYTES = 65_536
_MSGPACK_MAPS = {*range(0x80, 0x90), 0xDE, 0xDF}
_ABSENT = dict.fromkeys(TRACKING.fields, math.nan) | {"segment": -1.0}


def read_frames(message: bytes) -> list[Frame]:
    """One, or one for each line."""
    if len(message) > LONGEST_BYTES:
        raise SpikematchError(f"it is over {LONGEST_BYTES:,} bytes; send each frame alone")
    try:
        if message and message[0] in _MSGPACK_MAPS:
            return [_from_map(import_extra("msgpack", "decoder").unpackb(message))]
        text = decode_text(message).strip("\0\x1a\ufeff \t\r\n")
        if text.startswith("{"):
            return [_from_map(each) for each in _json_maps(text)]
        return [_from_line(line) for line in text.splitlines() if line.strip()]
    except (ValueError, RecursionError, csv.Error):
        raise SpikematchError("it is not valid JSON, msgpack or text; check the tracker") from None


def _json_maps(text: str) -> list[Any]:
    found = []
    while text:
        value, end = json.JSONDecoder().raw_decode(text)
        found.append(value)
        text = text[end:].lstrip()
    return found


def _from_line(line: str) -> Frame:
    """Values come in pairs, so an odd one is the time. Bonsai prints a point in brackets."""
    line = re.sub(r"[][()]", "", line).strip()
    separator = next((each for each in ",;\t" if each in line), " ")
    [cells] = csv.reader([line], delimiter=separator, skipinitialspace=True)
    # Empty cells come in pairs too, so an odd one is only a separator that ends the line.
    if len(list(takewhile(lambda cell: not cell, reversed(cells)))) % 2:
        cells.pop()
    if not 2 <= len(cells) <= 1 + len(TRACKING.fields):
        raise SpikematchError("a line has 2 to 7 numbers; send [timestamp_us,] x, y and so on")
    names = (TIME, *TRACKING.fields) if len(cells) % 2 else TRACKING.fields
    return _from_map(dict(zip(names, cells, strict=False)))


def _from_map(message: Any) -> Frame:
    given = {str(k).strip().lower(): v for k, v in message.items()} if type(message) is dict else {}
    if not given.keys() >= {"x", "y"}:
        raise SpikematchError("it lacks x or y; send both, as null while the animal is not seen")
    row = [_number(given.get(name), name, absent) for name, absent in _ABSENT.items()]
    if math.isnan(time_us := _number(given.get(TIME), TIME, math.nan)):
        return None, row
    if not 0 <= time_us <= LATEST_US:
        raise SpikematchError(f"its {TIME} is out of range; count microseconds from 0")
    return round(time_us), row


def _number(value: Any, name: str, absent: float) -> float:
    if value is None or (isinstance(value, str) and not value.strip()):
        return absent
    try:
        if type(value) in (int, float, str):
            return float(value)
    except (ValueError, OverflowError):
        pass
    raise SpikematchError(f"its {name} is not a number; write it like 12.5, with no heading")
