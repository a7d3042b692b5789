"""The clusterless decoder's memory in C."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.engine.native import Block, ffi, lib

Floats = NDArray[np.float64]

MAX_BINS, MAX_DIMENSIONS = int(lib.SM_MAX_BINS), int(lib.SM_MAX_DIMENSIONS)
MAX_STATES, MAX_SMOOTHING = int(lib.SM_MAX_STATES), int(lib.SM_MAX_SMOOTHING)
LARGEST_MARK_UV, SHARP_SLOTS = int(lib.SM_LARGEST_MARK_UV), int(lib.SM_SHARP_SLOTS)
STALE_FRAME_US = int(lib.SM_STALE_FRAME_US)
ASKED_GROUP, ASKED_MARK = int(lib.SM_ASKED_GROUP), int(lib.SM_ASKED_MARK)

_DOUBLES = ffi.typeof("double[]")


def enum_names(enum: str, prefix: str) -> tuple[str, ...]:
    """A C enum's members in order, in lower case and without their prefix."""
    members = ffi.typeof(f"enum sm_{enum}").elements
    return tuple(members[value].removeprefix(prefix).lower() for value in sorted(members))


def store_bytes(dimensions: int, bins: int, capacity: int) -> int:
    return int(lib.sm_marks_memory(dimensions, bins, capacity))


def credible_bins(probabilities: Floats, mass: float) -> int:
    values = np.ascontiguousarray(probabilities, np.float64)
    return int(lib.sm_credible_bins(ffi.from_buffer(_DOUBLES, values), len(values), mass))


class MarkStore:
    """Its callers have checked the sizes, the marks and their bins."""

    def __init__(self, dimensions: int, bins: int, capacity: int, sigma: float) -> None:
        self.dimensions, self.bins = dimensions, bins
        self._memory = Block(store_bytes(dimensions, bins, capacity))
        self.pointer = lib.sm_marks_create(self._memory.pointer, dimensions, bins, capacity, sigma)

    def __len__(self) -> int:
        return int(lib.sm_marks_count(self.pointer))

    @property
    def offered(self) -> int:
        return int(lib.sm_marks_offered(self.pointer))

    def load(self, marks: Floats, bins: NDArray[Any], offered: int = 0) -> None:
        values = ffi.from_buffer(_DOUBLES, np.ascontiguousarray(marks, np.float64))
        places = ffi.from_buffer("uint32_t[]", np.ascontiguousarray(bins, np.uint32))
        lib.sm_marks_load(self.pointer, values, places, len(bins), offered)

    def export(self) -> tuple[Floats, NDArray[np.uint32]]:
        room = len(self)
        marks, bins = np.empty((room, self.dimensions)), np.empty(room, np.uint32)
        values, places = ffi.from_buffer(_DOUBLES, marks), ffi.from_buffer("uint32_t[]", bins)
        count = lib.sm_marks_export(self.pointer, values, places, room)
        return marks[:count], bins[:count]

    def intensity(self, weights: Any, mark: list[float]) -> Floats | None:
        """`weights` is from `doubles`. An invalid mark has none."""
        found = np.empty(self.bins)
        valid = lib.sm_mark_intensity(self.pointer, weights, mark, ffi.from_buffer(_DOUBLES, found))
        return found if valid else None

    def near(self, mark: list[float], half_width: float) -> int:
        return int(lib.sm_marks_near(self.pointer, mark, half_width, 2**32 - 1))


def doubles(values: Floats) -> Any:
    return ffi.new(_DOUBLES, values.ravel().tolist())


class NativeDecoder:
    """`struct sm_decoder`. `arrays` holds the memory that its pointers lead to, by their names."""

    def __init__(
        self,
        stores: Sequence[MarkStore],
        fields: Mapping[str, Any],
        chain: Mapping[str, NDArray[Any]],
    ) -> None:
        self.stores = stores
        groups, bins, states = fields["groups"], fields["bins"], len(chain["switches"])
        self.struct = struct = ffi.new("struct sm_decoder *", dict(fields))
        struct.chain.bins, struct.chain.states = bins, states
        struct.marks = self._marks = ffi.new("struct sm_marks *[]", [s.pointer for s in stores])
        struct.waiting = self._waiting = ffi.new("struct sm_waiting_spike[]", struct.waiting_room)
        shapes: dict[str, Any] = {
            **dict.fromkeys(["occupancy", "spike_counts", "intensity"], bins),
            **dict.fromkeys(["likelihood", "posterior"], bins),
            **dict.fromkeys(["joint", "next"], (states, bins)),
            "state_probabilities": states,
            "firing": (groups, bins),
            "intensities": (struct.waiting_room, bins),
        }
        # Filled, and not only reserved, so that the real-time thread takes no page fault.
        self.arrays = {name: np.full(shape, 0.0) for name, shape in shapes.items()}
        for name, values in chain.items():
            self.arrays[name] = np.array(values, np.uint32 if name == "movements" else np.float64)
        for name, array in self.arrays.items():
            owner = struct if hasattr(struct, name) else struct.chain
            setattr(owner, name, ffi.cast(ffi.typeof(getattr(owner, name)), array.ctypes.data))
        lib.sm_decoder_restart(struct)

    def counts(self) -> dict[str, int]:
        return {name: getattr(self.struct.counts, name) for name in dir(self.struct.counts)}

    def move(self, timestamp: int, bin: int, training: bool) -> None:
        lib.sm_decoder_move(self.struct, timestamp, bin, training)

    def spike(self, timestamp: int, group: int, mark: list[float]) -> int:
        return int(lib.sm_decoder_spike(self.struct, timestamp, group, mark))

    def answer(self, rows: Floats, shares: int) -> None:
        """Fill in these answers to another decoder's questions."""
        lib.sm_decoder_answer(self.struct, ffi.from_buffer(_DOUBLES, rows), len(rows), shares)

    def update(self, timestamp: int) -> None:
        lib.sm_decoder_update(self.struct, timestamp)


def catching_up(answers: Callable[[], NDArray[Any]], failed: Callable[..., None]) -> Any:
    """A replay's `catch_up`, from what gives parcels. `failed` is given any `sys.exc_info()`."""

    def catch_up(processor: Any) -> None:
        parcels = answers()
        lib.sm_decoding_hear(processor, ffi.from_buffer(parcels), len(parcels))

    return ffi.callback("void(struct sm_processor *)", catch_up, onerror=failed)
