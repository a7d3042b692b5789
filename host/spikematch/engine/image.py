"""The structures of csrc/core/image.h as NumPy types, taken from the compiler's own layout."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spikematch.engine.native import ffi, lib


def dtype_of(ctype: Any) -> "np.dtype[Any]":
    if isinstance(ctype, str):
        ctype = ffi.typeof(ctype)
    if ctype.kind == "array":
        item = dtype_of(ctype.item)
        array: np.dtype[Any] = np.dtype((item.base, (ctype.length, *item.shape)))
        return array
    if ctype.kind == "primitive":
        return np.dtype(str(ctype.cname).removesuffix("_t"))
    return np.dtype(
        {
            "names": [name for name, _ in ctype.fields],
            "formats": [dtype_of(field.type) for _, field in ctype.fields],
            "offsets": [field.offset for _, field in ctype.fields],
            "itemsize": ffi.sizeof(ctype),
        }
    )


HEADER = dtype_of("struct sm_image")
NODE = dtype_of("struct sm_node_image")
SITE = dtype_of("struct sm_site_image")
EARLY = dtype_of("struct sm_early_image")
ROW_BLOCK = dtype_of("struct sm_row_block")
UNIT_RULE = dtype_of("struct sm_unit_rule")
ENVELOPE = dtype_of("struct sm_envelope_image")
BAND = dtype_of("struct sm_band")

NAT = 2 * lib.SM_WHITE_SIGMA**2
"""One unit of log odds, as a score."""


def join_node(kind: int, head: Any, *parts: Any) -> bytes:
    head["node"] = kind, head.nbytes + sum(part.nbytes for part in parts)
    return b"".join(part.tobytes() for part in (head, *parts))


def join_image(header: Any, nodes: list[bytes]) -> bytes:
    header["magic"], header["version"] = lib.SM_IMAGE_MAGIC, lib.SM_IMAGE_VERSION
    header["nodes"], header["bytes"] = len(nodes), HEADER.itemsize + sum(map(len, nodes))
    return b"".join([header.tobytes(), *nodes])


def split_image(image: bytes) -> Iterator[tuple[int, bytes]]:
    """Each node's kind and bytes."""
    offset = HEADER.itemsize
    while offset < len(image):
        kind, size = np.frombuffer(image, NODE, 1, offset)[0].item()
        yield kind, image[offset : offset + size]
        offset += size


def site_units(image: bytes) -> Iterator[range]:
    """For each site, its units' places in the plan."""
    for _, node in split_image(image):
        site = np.frombuffer(node, SITE, 1)[0]["site"]
        yield range(site["first_unit"], site["first_unit"] + site["units"])


def split_early(node: bytes) -> tuple[Any, Any, Any]:
    """Its head, row blocks and unit rules."""
    head = np.frombuffer(node, EARLY, 1)[0]
    blocks = np.frombuffer(node, ROW_BLOCK, head["blocks"], EARLY.itemsize)
    return head, blocks, np.frombuffer(node[EARLY.itemsize + blocks.nbytes :], UNIT_RULE)


def split_envelope(node: bytes) -> tuple[Any, Any, Any]:
    """Its head, bands [wire, unit] and FIR."""
    head = np.frombuffer(node, ENVELOPE, 1)[0]
    wires, units = int(head["site"]["wires"]), int(head["site"]["units"])
    bands = np.frombuffer(node, BAND, wires * units, ENVELOPE.itemsize).reshape(wires, units)
    return head, bands, np.frombuffer(node[ENVELOPE.itemsize + bands.nbytes :], np.int16)
