"""The text header. Neuralynx publishes no grammar, and converters bend the custom further."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from spikematch.errors import SpikematchError

HEADER_BYTES = 16384
SETTING = re.compile(r"^[ \t]*-([A-Za-z][^\s:]*):?(.*)$", re.MULTILINE)
BOOLEANS = {
    **dict.fromkeys(["true", "1", "enabled", "on", "yes"], True),
    **dict.fromkeys(["false", "0", "disabled", "off", "no"], False),
}
DELAY_KEY = "DspFilterDelay_µs"


def fold(key: str) -> str:
    """Keys match without case, and whatever became of the delay's micro sign."""
    return "dspfilterdelay" if key.lower().startswith("dspfilterdelay") else key.lower()


class Header(Mapping[str, str]):
    """The `-Key value` lines of a file. A value that is absent or unreadable comes back empty."""

    def __init__(self, text: str = "", size_bytes: int = 0) -> None:
        self.text = text
        self.size_bytes = size_bytes
        settings: list[tuple[str, str]] = SETTING.findall(text.replace("\r", "\n"))
        self._settings = {fold(key): (key, value.strip()) for key, value in settings}

    def __getitem__(self, key: str) -> str:
        return self._settings[fold(key)][1]

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self._settings.values())

    def __len__(self) -> int:
        return len(self._settings)

    def numbers(self, key: str) -> tuple[float, ...]:
        try:
            # MATLAB and Windows write decimal commas in some locales.
            values = [float(word.strip(",").replace(",", ".")) for word in self.words(key)]
        except ValueError:
            return ()
        sane = all(value == 0 or 1e-15 < abs(value) < 1e9 for value in values)
        return tuple(values) if sane else ()

    def positive(self, key: str) -> float | None:
        values = self.numbers(key)
        return values[0] if values and values[0] > 0 else None

    def flag(self, key: str) -> bool | None:
        values = {BOOLEANS.get(word.lower()) for word in self.words(key)}
        return values.pop() if len(values) == 1 else None

    def words(self, key: str) -> list[str]:
        return self.get(key, "").replace('"', " ").split()

    @property
    def entity(self) -> str:
        return (self.get("AcqEntName") or self.get("NLX_Base_Class_Name") or "").strip('" ')

    @property
    def application(self) -> str | None:
        """The program that wrote the file, and its version."""
        if self.words("CheetahRev"):
            return " ".join(["Cheetah", *self.words("CheetahRev")])
        return " ".join(self.words("ApplicationName")) or None


def read_header(path: Path) -> Header:
    """The file's header; an empty one of size 0 where the records start at once."""
    if path.exists() and not path.is_file():
        raise SpikematchError(f"{path} is not a file; name a spike file or a raw recording")
    with path.open("rb") as file:
        block = file.read(HEADER_BYTES)
    if not block:
        raise SpikematchError(f"{path} is empty; copy it again from the recording computer")
    if block.startswith(b"version https://git-lfs"):
        raise SpikematchError(f"{path} is only a Git LFS pointer; fetch it with 'git lfs pull'")
    raw_text = block.partition(b"\0")[0]
    try:
        text = raw_text.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw_text.decode("latin-1")
    # A record's timestamp or STX holds a NUL within its first 8 bytes.
    is_text = len(raw_text) >= 8 and not re.search(r"[\x01-\x08\x0e-\x19]", text)
    if is_text and re.search(r"^\s*[#-]", text, re.MULTILINE):
        if len(block) < HEADER_BYTES:
            raise SpikematchError(
                f"{path} ends inside its header, after {len(block)} of {HEADER_BYTES} bytes; "
                "copy it again from the recording computer"
            )
        return Header(text, HEADER_BYTES)
    return Header("", HEADER_BYTES if block == bytes(HEADER_BYTES) else 0)


def spell(value: object) -> str:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return " ".join(map(spell, value))
    if isinstance(value, float):
        return f"{value:.15g}"
    return " ".join(str(value).split())


def format_header(settings: Mapping[str, object]) -> bytes:
    """A header in Cheetah's form. Settings that are None are left out."""
    lines = ["######## Neuralynx Data File Header", '-ApplicationName spikematch "1"']
    lines += [f"-{key} {spell(value)}" for key, value in settings.items() if value is not None]
    text = "\r\n".join([*lines, ""]).encode("latin-1", "replace")
    if len(text) >= HEADER_BYTES:
        raise SpikematchError(f"a header holds {HEADER_BYTES} bytes; shorten the names in it")
    return text.ljust(HEADER_BYTES, b"\0")


@dataclass(frozen=True)
class Filters:
    """What a spike file went through. None is off or unstated; 0 taps is DCO or analogue."""

    low_cut_hz: float | None = None
    low_cut_taps: int | None = None
    high_cut_hz: float | None = None
    high_cut_taps: int | None = None

    @classmethod
    def from_header(cls, header: Header) -> "Filters":
        def cut(side: str, analogue_key: str) -> tuple[float | None, int | None]:
            hz = header.positive(f"Dsp{side}CutFrequency")
            if hz is None or header.flag(f"Dsp{side}CutFilterEnabled") is False:
                hz = header.positive(analogue_key)
                return hz, None if hz is None else 0
            if header.get(f"Dsp{side}CutFilterType", "").upper() == "DCO":
                return hz, 0
            taps = header.numbers(f"Dsp{side}CutNumTaps")
            return hz, int(taps[0]) if taps and taps[0] >= 0 else None

        return cls(*cut("Low", "AmpLowCut"), *cut("High", "AmpHiCut"))

    def settings(self) -> dict[str, object]:
        settings: dict[str, object] = {}
        for side, hz, taps in (
            ("Low", self.low_cut_hz, self.low_cut_taps),
            ("High", self.high_cut_hz, self.high_cut_taps),
        ):
            settings[f"DSP{side}CutFilterEnabled"] = hz is not None
            if hz is not None:
                settings[f"Dsp{side}CutFrequency"] = hz
                settings[f"Dsp{side}CutNumTaps"] = taps
                settings[f"Dsp{side}CutFilterType"] = "DCO" if taps == 0 else "FIR"
        return settings

    def delay_us(self, rate_hz: float) -> int:
        """As Cheetah reckons it: each FIR's half length, rounded on its own."""
        both = self.low_cut_taps, self.high_cut_taps
        return sum(round((taps - 1) / 2 * 1e6 / rate_hz) for taps in both if taps)
