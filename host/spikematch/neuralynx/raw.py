"""Raw recordings (NRD): a header, then the packets as they came off the wire."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError, warn
from spikematch.neuralynx.header import Header, format_header, read_header
from spikematch.neuralynx.packets import (
    MAX_CHANNELS,
    RAW_FULL_SCALE,
    RAW_MICROVOLTS,
    RawPackets,
    packet_bytes,
    packet_timestamps,
)
from spikematch.neuralynx.scan import Damage, PacketFormat, find_layout, scan

PROBE_BYTES = 256 * 2**20
RATE_PACKETS = 8000
AMPLIFIER_RATES_HZ = [*range(16_000, 40_001, 2000), 32_768]


def states_raw(header: Header) -> bool:
    return header.get("FileType", "").lower().startswith(("raw", "nrd"))


def is_raw(path: str | Path) -> bool:
    """Whether the file's name or header says that it is a raw recording."""
    return Path(path).suffix.lower() == ".nrd" or states_raw(read_header(Path(path)))


class RawFile:
    """A raw recording of any length, read block by block."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.header = read_header(self.path)
        self.size_bytes = self.path.stat().st_size
        self.damage = Damage()
        self.electrodes: dict[str, tuple[int, ...]] | None = None  # the stream does not say
        self._layout = self._find_layout()
        self.channels = self._layout.channels
        if self.channels > MAX_CHANNELS:
            raise SpikematchError(
                f"{self.path} has {self.channels} channels, and the limit is {MAX_CHANNELS}; "
                "record with fewer boards"
            )
        self.rate_hz = self._find_rate()

    def blocks(self, progress: Callable[[int], None] | None = None) -> Iterator[RawPackets]:
        """The good packets, in file order. Each pass counts `damage` afresh."""
        self.damage = Damage()
        for packets, done_bytes in self._scan(self.damage):
            if len(packets):
                yield packets
            if progress:
                progress(done_bytes)

    def _scan(self, damage: Damage) -> Iterator[tuple[RawPackets, int]]:
        with self.path.open("rb", buffering=0) as file:
            file.seek(self.header.size_bytes)
            for packets in scan(file, self._layout, damage):
                yield packets, file.tell()

    def _find_layout(self) -> PacketFormat:
        with self.path.open("rb") as file:
            file.seek(self.header.size_bytes)
            layout = find_layout(file, PROBE_BYTES)
        if layout:
            return layout
        stated = self.header.positive("NumADChannels") or self.header.positive("NumChannels")
        if stated and stated >= 1 and states_raw(self.header):
            return PacketFormat(int(stated))
        where = f" in its first {PROBE_BYTES // 2**20} MiB" if self.size_bytes > PROBE_BYTES else ""
        raise SpikematchError(
            f"{self.path} holds no Digital Lynx packet{where}; give a raw recording (NRD)"
        )

    def _find_rate(self) -> float:
        times, damage = np.zeros(0, np.int64), Damage()
        for packets, done_bytes in self._scan(damage):
            times = np.append(times, packet_timestamps(packets))
            if len(times) >= RATE_PACKETS or done_bytes > PROBE_BYTES:
                break
        stated, measured = self.header.positive("SamplingFrequency"), measure_rate(times)
        # A few packets, or the remnant of a wrecked file, are too little to overrule the header.
        convincing = len(times) >= 1000 + 10 * damage.bad_check_words
        if stated and measured and convincing and abs(measured / stated - 1) > 0.02:
            warn(
                f"{self.path}: the header says {stated:g} Hz, "
                f"but the timestamps say {measured:g} Hz, which is used"
            )
            return measured
        rate_hz = stated or measured
        if rate_hz is None:
            raise SpikematchError(
                f"{self.path} states no sampling rate, and has too few packets to measure one; "
                "give a longer recording"
            )
        return rate_hz


def measure_rate(timestamps_us: NDArray[np.int64]) -> float | None:
    """From the ordinary steps alone, so that losses, swaps and pauses do not count."""
    steps = np.diff(timestamps_us)
    steps = np.sort(steps[steps > 0])
    if not len(steps):
        return None
    steps = steps[np.abs(steps - steps[len(steps) // 4]) <= 1]
    rate_hz = 1e6 / float(steps.mean())
    nearest = min(AMPLIFIER_RATES_HZ, key=lambda known: abs(known - rate_hz))
    tolerance = max(1e-3, 1 / float(steps.sum()))  # timestamps are whole microseconds
    return float(nearest) if abs(nearest / rate_hz - 1) <= tolerance else round(rate_hz, 1)


class RawWriter:
    """Writes an NRD. The header goes first, so the file is readable however the writing ends."""

    def __init__(self, path: str | Path, channels: int, rate_hz: float) -> None:
        self.path, self.channels = Path(path), channels
        header = {
            "FileType": "Raw",
            "RecordSize": packet_bytes(channels),
            "SamplingFrequency": rate_hz,
            "NumADChannels": channels,
            "ADMaxValue": RAW_FULL_SCALE,
            "ADBitVolts": RAW_MICROVOLTS / 1e6,
        }
        self._file = self.path.open("wb")
        self._file.write(format_header(header))

    def write(self, packets: RawPackets) -> None:
        if 4 * packets.shape[-1] != packet_bytes(self.channels):
            raise SpikematchError(f"{self.path} takes only packets of {self.channels} channels")
        self._file.write(np.ascontiguousarray(packets, np.uint32).data)

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> "RawWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
