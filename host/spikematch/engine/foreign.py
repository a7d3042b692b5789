"""A user's processor in C: its library, and what it needs in a run."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from spikematch.engine.native import ffi, lib
from spikematch.errors import SpikematchError

MISTAKES = {
    lib.SM_NATIVE_OVERFILLED: "it sent more rows than its output was described with",
    lib.SM_NATIVE_UNKNOWN_EVENT: "it sent an event that its output was not described with",
    lib.SM_NATIVE_UNKNOWN_WIRE: "it sent on a wire that is none of its outputs",
}


@dataclass(frozen=True)
class Foreign:
    definition: Any
    own: Callable[[], ctypes.Structure]
    texts: Sequence[Sequence[int]]
    """The events that each output may carry."""


def load_definition(library: str | Path, name: str, own: ctypes.Structure) -> Any:
    """What SM_PROCESSOR exports, if it suits this version and `own`. It is never unloaded."""
    path = library.absolute() if isinstance(library, Path) else _module_file(library)
    try:
        exported = ctypes.c_char.in_dll(ctypes.CDLL(str(path)), f"sm_processor_{name}")
    except OSError as error:
        raise SpikematchError(f"{error}; build and install its package again") from None
    except ValueError:
        raise SpikematchError(f"{path} lacks {name}; export it with SM_PROCESSOR") from None
    definition = ffi.cast("struct sm_definition *", ctypes.addressof(exported))
    if definition.abi != lib.SM_PROCESSOR_ABI:
        raise SpikematchError(
            f"{path} was built with version {definition.abi} of processor.h, and this spikematch "
            f"has version {lib.SM_PROCESSOR_ABI}; build it again"
        )
    if definition.own_bytes != ctypes.sizeof(own):
        raise SpikematchError(
            f"its struct has {definition.own_bytes} bytes in C and {ctypes.sizeof(own)} in Python; "
            f"give {type(own).__name__} the same fields"
        )
    return definition


def _module_file(module: str) -> Path:
    try:
        spec = find_spec(module)
    except (ImportError, ValueError):
        spec = None
    if not spec or not spec.origin:
        raise SpikematchError(f"there is no module {module!r}; build and install its package")
    return Path(spec.origin)
