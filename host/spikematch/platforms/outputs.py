"""Open the output that a `--ttl` text names, with every line low."""

import errno
import fcntl
import os
import re
import socket
import struct
import termios
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager

from spikematch.engine.linux import Output, kept_low, request_gpio_lines
from spikematch.engine.rules import LINES
from spikematch.errors import SpikematchError, warn
from spikematch.quantities import parse_address

FORMS = "gpio:CHIP:OFFSETS, serial:PORT[:MODE][:BAUD] or udp:HOST:PORT"
SERIAL_LINES = {"byte": 8, "levels": 8, "rts": 1, "dtr": 1}
DEFAULT_BAUD = 115_200

# A port's own name may hold colons, as under /dev/serial/by-path.
_SERIAL = re.compile(r"(.*?)(?::\s*([A-Za-z]+)\s*)?(?::\s*([0-9]{1,9}))?", re.DOTALL)
_OFFSETS = re.compile(r"([0-9]{1,5})(?:\s*-\s*([0-9]{1,5}))?")
_REMEDIES = {
    errno.EACCES: "join the group that owns it",
    errno.EBUSY: "another program or a driver holds it",
    errno.EAGAIN: "another program holds it",
}


def open_output(text: str | None, stack: ExitStack) -> Output:
    """It stays open until the stack closes."""
    if text is None:
        return Output("none", -1, LINES)
    kind, _, rest = (part.strip() for part in text.partition(":"))
    openers: dict[str, Callable[[str, ExitStack], Output]]
    openers = {"gpio": _open_gpio, "serial": _open_serial, "udp": _open_udp}
    opener = openers.get(kind.lower())
    if not opener or not rest or "\0" in rest:
        raise SpikematchError(f"{text!r} is not an output; write {FORMS}")
    with _explained(text):
        output = opener(rest, stack)
        if output.kind not in ("udp", "byte"):  # those have edges, and no level
            stack.enter_context(kept_low(output))
        return output


def open_serial_line(text: str, usual_baud: int, stack: ExitStack) -> int:
    """A raw port for data, from `PORT[:BAUD]`."""
    with _explained(text):
        output = _open_serial(text, stack, usual_baud, modes=("byte",))
        termios.tcflush(output.fd, termios.TCIOFLUSH)
        return output.fd


@contextmanager
def _explained(text: str) -> Iterator[None]:
    try:
        yield
    except (OSError, termios.error) as error:
        number, cause = error.args[:2]
        remedy = _REMEDIES.get(number, "check its name, and that it is connected")
        raise SpikematchError(f"cannot open {text}: {cause}; {remedy}") from None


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


def _open_device(name: str, stack: ExitStack) -> int:
    path = name if "/" in name else f"/dev/{name}"
    fd = os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    stack.callback(os.close, fd)
    return fd


def _open_gpio(text: str, stack: ExitStack) -> Output:
    chip, _, listed = (part.strip() for part in text.rpartition(":"))
    if not chip:
        raise SpikematchError(f"gpio:{text} needs a chip and offsets; write it like gpio:0:17,27")
    offsets = parse_offsets(listed)
    chip_fd = _open_device(f"gpiochip{chip}" if chip.isdigit() else chip, stack)
    try:
        fd = request_gpio_lines(chip_fd, offsets)
    except OSError as error:
        if error.errno == errno.ENOTTY:
            raise SpikematchError(f"{chip} is not a GPIO chip; gpiodetect lists them") from None
        if error.errno == errno.EINVAL:
            raise SpikematchError(
                f"GPIO chip {chip} refuses the offsets {listed}; check them with gpioinfo, "
                "and that Linux is 5.10 or later"
            ) from None
        raise
    stack.callback(os.close, fd)
    return Output("gpio", fd, len(offsets))


def _open_serial(
    text: str,
    stack: ExitStack,
    usual_baud: int = DEFAULT_BAUD,
    modes: Collection[str] = SERIAL_LINES,
) -> Output:
    found = _SERIAL.fullmatch(text)
    assert found  # every part is optional
    port, mode, baud = found[1].strip(), (found[2] or "byte").lower(), int(found[3] or usual_baud)
    if not port:
        raise SpikematchError(f"serial:{text} names no port; write it like serial:/dev/ttyUSB0")
    if mode not in modes:
        raise SpikematchError(f"{mode!r} is not a serial mode; use {', '.join(modes)}")
    speed = getattr(termios, f"B{baud}", 0)
    if not speed:
        raise SpikematchError(f"{baud} is not a standard baud rate; use one like 9600 or 115200")

    fd = _open_device(port, stack)
    if not os.isatty(fd):
        raise SpikematchError(f"{port} is not a serial port; name one like /dev/ttyUSB0")
    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    if mode in ("rts", "dtr"):
        _lower_modem_line(fd, port, mode)
    # Raw, with no flow control to hold a byte back. HUPCL lowers RTS and DTR if the process dies.
    control = termios.CS8 | termios.CLOCAL | termios.CREAD | termios.HUPCL
    special_characters = termios.tcgetattr(fd)[-1]
    termios.tcsetattr(fd, termios.TCSANOW, [0, 0, control, 0, speed, speed, special_characters])
    if mode in ("rts", "dtr"):
        _lower_modem_line(fd, port, mode)  # a driver may raise it along with the speed
        warn(
            f"Linux raises {mode.upper()} for a moment whenever {port} is opened; "
            "enable the stimulator only once the run has started"
        )
    elif mode == "levels":
        os.write(fd, b"\0")
    return Output(mode, fd, SERIAL_LINES[mode])


def _lower_modem_line(fd: int, port: str, mode: str) -> None:
    bit = termios.TIOCM_RTS if mode == "rts" else termios.TIOCM_DTR
    try:
        fcntl.ioctl(fd, termios.TIOCMBIC, struct.pack("i", bit))
    except OSError as error:
        raise SpikematchError(
            f"{port} has no {mode.upper()} line ({error.strerror}); use its byte mode"
        ) from None


def _open_udp(text: str, stack: ExitStack) -> Output:
    host, port = parse_address(text)
    if not port:
        raise SpikematchError(f"udp:{text} needs the port that its receiver listens on")
    sender = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    sender.connect((host, port))
    return Output("udp", sender.fileno(), LINES)
