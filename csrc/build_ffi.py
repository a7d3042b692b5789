"""Build the engine's extension. cffi reads the real headers, so nothing is declared twice."""

import re
from pathlib import Path

import cffi

ROOT = Path("csrc")
FOLDERS = ["core", "kernels", "graph", "decoder", "store", "linux", "bench"]
# What Python may see, each header after those that it includes.
HEADERS = [
    "core/packet.h",
    "core/stream.h",
    "core/detector.h",
    "core/image.h",
    "core/scan.h",
    "linux/player.h",
    "core/event.h",
    "core/guard.h",
    "core/engine.h",
    "core/replay.h",
    "core/link.h",
    "linux/output.h",
    "linux/watchdog.h",
    "linux/realtime.h",
    "core/tap.h",
    "core/lateness.h",
    "linux/forwarder.h",
    "graph/include/processor.h",
    "graph/flow.h",
    "graph/source.h",
    "graph/channels.h",
    "graph/detectors.h",
    "graph/events.h",
    "graph/stimulator.h",
    "graph/native.h",
    "decoder/marks.h",
    "decoder/posterior.h",
    "decoder/decoder.h",
    "decoder/rows.h",
    "decoder/nodes.h",
    "decoder/rule_gate.h",
    "decoder/rules.h",
    "decoder/ripples.h",
    "store/bits.h",
    "linux/worker.h",
    "linux/block_ring.h",
    "linux/loop.h",
    "bench/thesis.h",
    "linux/responder.h",
]


def declarations(header: str) -> str:
    """A header without what cffi cannot parse: the preprocessor, and its C-only last part."""
    text = (ROOT / header).read_text().partition("/* C only */")[0]
    return re.sub(r"^\s*#.*$", "", text, flags=re.MULTILINE)


def files(pattern: str) -> list[str]:
    return sorted(str(path) for folder in FOLDERS for path in (ROOT / folder).rglob(pattern))


ffi = cffi.FFI()
ffi.cdef("\n".join(map(declarations, HEADERS)))
ffi.set_source(
    "spikematch.engine._native",
    "\n".join(f'#include "{header}"' for header in HEADERS),
    sources=files("*.c"),
    depends=files("*.h"),
    include_dirs=[str(ROOT)],
    extra_compile_args=["-std=gnu11", "-O3", "-fvisibility=hidden"],
    libraries=["m"],
    extra_link_args=["-pthread", "-Wl,-z,now"],  # no lazy binding on the real-time thread
)
