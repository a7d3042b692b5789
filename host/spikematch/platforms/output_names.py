"""Read a `--ttl` text. Nothing is opened."""

import re
from collections.abc import Collection
from pathlib import Path

from spikematch.config.quantities import parse_address
from spikematch.config.user_files import split_user_file
from spikematch.engine.rules import LINES
from spikematch.errors import SpikematchError

FORMS = "gpio:CHIP:OFFSETS, serial:PORT[:MODE][:BAUD], udp:HOST:PORT or FILE.py[:ARGUMENT]"
SERIAL_LINES = {"byte": 8, "levels": 8, "rts": 1, "dtr": 1}
DEFAULT_BAUD = 115_200

# A port's own name may hold colons, as under /dev/serial/by-path.
_SERIAL = re.compile(r"(.*?)(?::\s*([A-Za-z]+)\s*)?(?::\s*([0-9]{1,9}))?", re.DOTALL)
_OFFSETS = re.compile(r"([0-9]{1,5})(?:\s*-\s*([0-9]{1,5}))?")


def split_output(text: str) -> tuple[str, str]:
    """Its kind, and the rest."""
    kind, _, rest = (part.strip() for part in text.partition(":"))
    known = kind.lower() in ("gpio", "serial", "udp")
    if not known and split_user_file(text):
        return "python", text
    if not known or not rest or "\0" in rest:
        raise SpikematchError(f"{text!r} is not an output; write {FORMS}")
    return kind.lower(), rest


def parse_python(text: str) -> tuple[Path, str]:
    """The file, and its argument."""
    found = split_user_file(text)
    assert found  # `split_output` has seen it
    return found


def parse_gpio(text: str) -> tuple[str, list[int]]:
    """The chip's path, and the offsets."""
    chip, _, listed = (part.strip() for part in text.rpartition(":"))
    if not chip:
        raise SpikematchError(f"gpio:{text} needs a chip and offsets; write it like gpio:0:17,27")
    return _device_path(f"gpiochip{chip}" if chip.isdigit() else chip), parse_offsets(listed)


def parse_serial(
    text: str, usual_baud: int = DEFAULT_BAUD, modes: Collection[str] = SERIAL_LINES
) -> tuple[str, str, int]:
    """The port's path, its mode and its baud rate."""
    found = _SERIAL.fullmatch(text)
    assert found  # every part is optional
    port, mode, baud = found[1].strip(), (found[2] or "byte").lower(), int(found[3] or usual_baud)
    if not port:
        raise SpikematchError(f"serial:{text} names no port; write it like serial:/dev/ttyUSB0")
    if mode not in modes:
        raise SpikematchError(f"{mode!r} is not a serial mode; use {', '.join(modes)}")
    return _device_path(port), mode, baud


def parse_udp(text: str) -> tuple[str, int]:
    host, port = parse_address(text)
    if not port:
        raise SpikematchError(f"udp:{text} needs the port that its receiver listens on")
    return host, port


def parse_offsets(text: str) -> list[int]:
    """From `17`, `17,27` or `0-7,12`. A range may run downwards."""
    offsets: list[int] = []
    for part in text.split(","):
        found = _OFFSETS.fullmatch(part.strip())
        if not found:
            raise SpikematchError(f"{text!r} is not a list of GPIO offsets; write it like 17,20-23")
        first, last = int(found[1]), int(found[2] or found[1])
        step = 1 if first <= last else -1
        offsets += range(first, last + step, step)
        if len(offsets) > LINES:
            raise SpikematchError(f"{text!r} names too many GPIO offsets; the limit is {LINES}")
    if len(set(offsets)) < len(offsets):
        raise SpikematchError(f"{text!r} names a GPIO offset twice; give each line its own")
    return offsets


def _device_path(name: str) -> str:
    return name if "/" in name else f"/dev/{name}"
