"""Open the output that a `--ttl` text names, with every line low."""

import errno
import fcntl
import os
import socket
import struct
import termios
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager

from spikematch.engine.linux import Output, kept_low, request_gpio_lines
from spikematch.engine.rules import LINES
from spikematch.errors import SpikematchError, warn
from spikematch.platforms.output_names import (
    DEFAULT_BAUD,
    SERIAL_LINES,
    parse_gpio,
    parse_python,
    parse_serial,
    parse_udp,
    split_output,
)
from spikematch.platforms.python_outputs import PythonOutputs

_REMEDIES = {
    errno.EACCES: "join the group that owns it",
    errno.EBUSY: "another program or a driver holds it",
    errno.EAGAIN: "another program holds it",
}


def open_output(
    text: str | None,
    stack: ExitStack,
    python: PythonOutputs | None = None,
    lines: range = range(LINES),
) -> Output:
    """It stays open until the stack closes. `lines` are those of the guard that lead to it."""
    if text is None:
        return Output("none", -1, LINES)
    kind, rest = split_output(text)
    if kind == "python":
        if not python:
            raise SpikematchError("an output in Python needs the software platform; use spp")
        return python.open(*parse_python(rest), stack, lines)
    openers: dict[str, Callable[[str, ExitStack], Output]]
    openers = {"gpio": _open_gpio, "serial": _open_serial, "udp": _open_udp}
    with _explained(text):
        output = openers[kind](rest, stack)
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


def _open_device(path: str, stack: ExitStack) -> int:
    fd = os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    stack.callback(os.close, fd)
    return fd


def _open_gpio(text: str, stack: ExitStack) -> Output:
    chip, offsets = parse_gpio(text)
    chip_fd = _open_device(chip, stack)
    try:
        fd = request_gpio_lines(chip_fd, offsets)
    except OSError as error:
        if error.errno == errno.ENOTTY:
            raise SpikematchError(f"{chip} is not a GPIO chip; gpiodetect lists them") from None
        if error.errno == errno.EINVAL:
            raise SpikematchError(
                f"GPIO chip {chip} refuses the offsets {','.join(map(str, offsets))}; check them "
                "with gpioinfo, and that Linux is 5.10 or later"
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
    port, mode, baud = parse_serial(text, usual_baud, modes)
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
    address = parse_udp(text)
    sender = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    sender.connect(address)
    return Output("udp", sender.fileno(), LINES)
