"""The Linux port: the real-time thread, and the outputs that it can write."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from spikematch.engine.driver import Driver, find_kernels, kernels_name
from spikematch.engine.native import ffi, lib


@dataclass(frozen=True)
class Output:
    kind: str
    """`none`, `gpio`, `udp`, `byte`, `levels`, `rts` or `dtr`."""
    fd: int
    lines: int


def request_gpio_lines(chip: int, offsets: Sequence[int]) -> int:
    """A descriptor for these lines of an open chip, as outputs that start low."""
    fd: int = lib.sm_gpio_request(chip, list(offsets), len(offsets))
    if fd < 0:
        raise OSError(-fd, os.strerror(-fd))
    return fd


class Loop:
    """The thread runs from `start` to `stop`, and its descriptors must stay open meanwhile."""

    def __init__(
        self,
        driver: Driver,
        socket: int,
        output: Output,
        *,
        kernels: str | None,
        policy: int,
        priority: int,
        cpu: int | None,
        spin: bool,
    ) -> None:
        chosen = find_kernels(kernels)
        kind = getattr(lib, f"SM_OUTPUT_{output.kind.upper()}")
        options = ffi.new(
            "struct sm_loop_options *",
            {
                "socket": socket,
                "output": (kind, output.fd, output.lines),
                "kernels": chosen,
                "policy": policy,
                "priority": priority,
                "cpu": -1 if cpu is None else cpu,
                "spin": spin,
            },
        )
        self.kernels = kernels_name(chosen)
        self.grant = ffi.new("struct sm_loop_grant *")
        self._driver = driver
        self._arguments = driver.engine, options, self.grant
        self._loop = ffi.NULL

    def start(self) -> None:
        self._loop = lib.sm_loop_start(*self._arguments)
        if not self._loop:
            raise OSError(ffi.errno, f"no real-time thread: {os.strerror(ffi.errno)}")
        self._driver.threaded = True

    def stop(self) -> None:
        loop, self._loop = self._loop, ffi.NULL
        if loop:
            lib.sm_loop_stop(loop)
        self._driver.threaded = False
