"""Continuous files (NCS): one channel, in records of 512 samples."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.neuralynx.header import Filters, read_header
from spikematch.neuralynx.records import LATEST_US, require_kind
from spikematch.neuralynx.spikes import stated_channels, stated_scale, timestamp_lag_us

RECORD_SAMPLES = 512
RECORD = np.dtype(
    [
        ("time", "<u8"),
        ("channel", "<u4"),
        ("rate", "<u4"),
        ("valid", "<u4"),
        ("samples", "<i2", (RECORD_SAMPLES,)),
    ]
)
PROBED_RECORDS = 256

Chunk = tuple[NDArray[np.int64], NDArray[np.int16]]


def is_sound(records: NDArray[Any]) -> NDArray[np.bool_]:
    sound: NDArray[np.bool_] = (records["time"] < LATEST_US) & (records["valid"] <= RECORD_SAMPLES)
    return sound


class ContinuousFile:
    """An NCS file of any length. A fact that its header does not give is None."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.header = header = read_header(self.path)
        require_kind(self.path, header, "continuous", "an NCS file")
        size = self.path.stat().st_size - header.size_bytes
        self.records, self.cut_bytes = divmod(size, RECORD.itemsize)
        self.bad_records = 0
        self.entity = header.entity or self.path.stem
        self.channel = (stated_channels(header, 1) or (None,))[0]
        self.microvolts_per_count = (stated_scale(self.path, header, 1) or (None,))[0]
        self.inverted = header.flag("InputInverted")
        self.filters = Filters.from_header(header)
        self.rate_hz = self._find_rate()
        self.timestamp_lag_us = timestamp_lag_us(header, self.filters, self.rate_hz)

    def chunks(self, records: int = 64) -> Iterator[Chunk]:
        """The valid samples as stored, and the timestamp of each. A pass counts `bad_records`."""
        self.bad_records = 0
        places = np.arange(RECORD_SAMPLES)
        offsets_us = np.round(places * 1e6 / self.rate_hz).astype(np.int64)
        for first in range(0, self.records, records):
            block = self._read(first, records)
            sound = is_sound(block)
            self.bad_records += int((~sound).sum())
            block = block[sound]
            valid = places < block["valid"][:, None]
            if valid.any():
                times_us = block["time"].astype(np.int64)[:, None] + offsets_us
                yield times_us[valid], block["samples"][valid]

    def _read(self, first: int, count: int) -> NDArray[Any]:
        offset = self.header.size_bytes + first * RECORD.itemsize
        return np.fromfile(self.path, RECORD, min(count, self.records - first), offset=offset)

    def _find_rate(self) -> float:
        """Old systems state a rate that their timestamps contradict, so those decide."""
        records = self._read(0, PROBED_RECORDS)
        sound = is_sound(records)
        if sound.sum() < len(records) / 2:
            raise SpikematchError(
                f"{self.path} does not hold Neuralynx continuous records; "
                "check that it is an NCS file and was copied whole, in binary mode"
            )
        records = records[sound]
        stated = self.header.positive("SamplingFrequency") or float(records["rate"][:1].sum())
        steps_us = np.diff(records["time"].astype(np.int64))
        steps_us = np.sort(steps_us[(records["valid"][:-1] == RECORD_SAMPLES) & (steps_us > 0)])
        rate_hz = stated
        if len(steps_us) >= (8 if stated else 1):
            measured = RECORD_SAMPLES * 1e6 / float(steps_us[len(steps_us) // 4])
            # Within this, a record's last sample is less than half a period from its place.
            if abs(stated / measured - 1) > 0.5 / RECORD_SAMPLES:
                rate_hz = round(measured, 1)
        if not 0.1 <= rate_hz <= 1e6:
            raise SpikematchError(
                f"{self.path} states no usable sampling rate, and its timestamps give none; "
                "give a longer recording"
            )
        return rate_hz
