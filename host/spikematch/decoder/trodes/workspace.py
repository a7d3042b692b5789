"""What the decoder needs of a Trodes workspace."""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from spikematch.config.quantities import parse_address
from spikematch.config.text import decode_text
from spikematch.errors import SpikematchError

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 49152
DEFAULT_ADDRESS = f"tcp://{DEFAULT_HOST}:{DEFAULT_PORT}"
LONGEST_BYTES = 8 << 20
END = "</Configuration>"


@dataclass(frozen=True)
class Workspace:
    address: str
    """As it was written, which may be no address."""
    channels: dict[int, int]
    """How many each nTrode has, by its id, in the order of the LFP."""
    rate_hz: int | None


def read_address(text: str) -> str:
    """`tcp://HOST:PORT`, whose scheme may be left out."""
    host, port = parse_address(text.strip().removeprefix("tcp://"))
    if not port:
        raise SpikematchError(f"{text!r} needs a port above 0")
    return f"tcp://{host}:{port}"


def read_workspace(path: Path) -> Workspace:
    """A .trodesconf, or the head of a .rec."""
    root = _parse(path)
    channels: dict[int, int] = {}
    for ntrode in root.iter("SpikeNTrode"):
        if (name := _whole(ntrode, "id", path)) in channels:
            raise SpikematchError(f"{path} has two nTrodes with the id {name}; give each its own")
        channels[name] = len(ntrode.findall("SpikeChannel"))
    network = next((each.attrib for each in root.iter("NetworkConfiguration")), {})
    host = network.get("trodesHost", "").strip() or DEFAULT_HOST
    port = network.get("trodesPort", "").strip() or DEFAULT_PORT
    rates = (_whole(each, "samplingRate", path) for each in root.iterfind("*[@samplingRate]"))
    return Workspace(f"{host}:{port}", channels, next(rates, None))


def _parse(path: Path) -> ElementTree.Element:
    with path.open("rb") as file:
        content = file.read(LONGEST_BYTES)
    # A recording's samples follow its workspace, and are no text.
    head, found, _ = content.partition(END.encode())
    try:
        text, closed, _ = decode_text(head + found).partition(END)
    except UnicodeDecodeError:
        text = closed = ""
    if not closed or "<!ENTITY" in text:
        raise SpikematchError(
            f"{path} does not begin with a Trodes workspace of up to {LONGEST_BYTES >> 20} MB; "
            "name a .trodesconf or a .rec"
        )
    try:
        return ElementTree.fromstring(text.lstrip("\ufeff \t\r\n") + END)
    except ElementTree.ParseError as error:
        raise SpikematchError(f"{path} is damaged ({error}); save it from Trodes again") from None


def _whole(element: ElementTree.Element, name: str, path: Path) -> int:
    typed = element.get(name, "").strip()
    if not (typed.isdecimal() and len(typed) < 10):
        raise SpikematchError(
            f"{path}: the {name} of a {element.tag} is {typed[:40]!r}; give a whole number"
        )
    return int(typed)
