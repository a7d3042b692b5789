"""Learn units from spike files, and say what is doubtful about them."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.errors import SpikematchError, warn
from spikematch.learning.detect import detect_examples, find_electrodes
from spikematch.learning.examples import Examples
from spikematch.learning.lesson import Lesson
from spikematch.learning.options import LearnOptions
from spikematch.learning.recording import Progress
from spikematch.learning.recut import Cutter, recut
from spikematch.learning.unfilter import cheetah_fir, examples_from_file
from spikematch.neuralynx import RawFile, SpikeFile, is_raw, read_spikes
from spikematch.recordings import Signal, open_signal
from spikematch.units.unit import RATES_HZ, AnySite, UnitSet, require_range


def learn_units(
    paths: Iterable[str | Path | Signal],
    options: LearnOptions | None = None,
    progress: Progress | None = None,
) -> UnitSet:
    """One unit for each sorted cell. `progress` is told the bytes read of the raw recording."""
    options = options or LearnOptions()
    sites: list[AnySite] = []
    rates_hz: dict[float, str] = {}
    offered: set[int] = set()
    for examples in _examples(paths, options, progress):
        rates_hz.setdefault(examples.rate_hz, examples.name)
        if len(rates_hz) > 1:
            found = " and ".join(f"{name} {rate:g} Hz" for rate, name in rates_hz.items())
            raise SpikematchError(f"the rates differ, {found}; give the stream's with --rate")
        lesson = Lesson(examples, options)
        offered.update(lesson.offered)
        if site := lesson.site():
            sites += _placed(site, options)
    if missing := sorted(set(options.cells) - offered):
        known = ", ".join(map(str, sorted(offered)))
        raise SpikematchError(f"there is no cell {missing[0]}; the cells are {known or 'none'}")
    if not sites:
        raise SpikematchError("there are no spikes to learn from; give a file that has some")
    return UnitSet(next(iter(rates_hz)), tuple(sites))


def _placed(site: Any, options: LearnOptions) -> list[AnySite]:
    """The site on each set of channels that was asked for."""
    if len(options.channels) < 2:
        return [dataclasses.replace(site, channels=(*options.channels, site.channels)[0])]
    copies = []
    for channels in options.channels:
        name = f"{site.name}-ch{channels[0]}"
        units: list[Any] = [
            dataclasses.replace(unit, name=name + unit.name.removeprefix(site.name))
            for unit in site.units
        ]
        copies.append(dataclasses.replace(site, name=name, channels=channels, units=tuple(units)))
    return copies


def _examples(
    paths: Iterable[str | Path | Signal], options: LearnOptions, progress: Progress | None
) -> Iterator[Examples]:
    raw = RawFile(options.raw) if options.raw else None
    if raw and options.rate_hz not in (None, raw.rate_hz):
        raise SpikematchError(f"{raw.path} runs at {raw.rate_hz:g} Hz; leave out --rate or --raw")
    cutters = []
    for path in paths:
        if isinstance(path, Signal) or is_raw(path):
            signal = open_signal(path)
            view = (options.filter or "causal") if options.method == "envelope" else None
            electrodes = signal.electrodes or find_electrodes(signal)
            yield from detect_examples(signal, electrodes, view, progress)
            continue
        file = _completed(read_spikes(path), options)
        if not _has_spikes(file):
            continue
        name = file.plain_entity
        channels = _channels(file, options)
        rate_hz = raw.rate_hz if raw else options.rate_hz or file.rate_hz
        if rate_hz is None:
            raise SpikematchError(f"{path} does not state its sampling rate; give it with --rate")
        require_range(f"the sampling rate of {path}", rate_hz, *RATES_HZ)
        view = _view(file, rate_hz, options)
        if raw:
            cutters.append(Cutter(file, name, channels, raw, view))
        else:
            yield examples_from_file(file, name, channels, rate_hz, view)
    if raw and cutters:
        yield from recut(cutters, raw, progress)


def _completed(file: SpikeFile, options: LearnOptions) -> SpikeFile:
    """The file, with what the user says in place of what its header does not."""
    if options.microvolts_per_count is not None:
        scale = (options.microvolts_per_count,) * file.wires
        file = dataclasses.replace(file, microvolts_per_count=scale)
    if options.inverted is not None:
        file = dataclasses.replace(file, inverted=options.inverted)
    lacking = {
        "its scale (--scale MICROVOLTS_PER_COUNT)": file.microvolts_per_count is None,
        "its polarity (--inverted or --not-inverted)": file.inverted is None,
        "its channels (--channels)": not (file.channels or options.channels),
        "its sampling rate (--rate)": not (file.rate_hz or options.rate_hz or options.raw),
    }
    if len(file.cells) and any(lacking.values()):
        facts = ", ".join(fact for fact, lacks in lacking.items() if lacks)
        raise SpikematchError(f"the header of {file.path} does not state {facts}; give that")
    return file


def _has_spikes(file: SpikeFile) -> bool:
    if not len(file.cells) or file.clipped.all():
        warn(f"{file.path} has no {'unclipped ' * bool(len(file.cells))}spikes, and is left out")
        return False
    if clipped := np.count_nonzero(file.clipped):
        warn(f"{file.path}: {clipped} of {len(file.cells)} spikes are clipped, and are left out")
    for cell in sorted(
        set(np.unique(file.cells)) - set(np.unique(file.cells[~file.clipped])) - {0}
    ):
        warn(f"{file.path}: every spike of cell {cell} is clipped, so it makes no unit")
    return True


def _channels(file: SpikeFile, options: LearnOptions) -> tuple[int, ...]:
    """Where the file was recorded."""
    for channels in options.channels:
        if len(channels) != file.wires:
            raise SpikematchError(
                f"{file.path} has {file.wires} wires, but --channels names {len(channels)}; "
                "give one channel for each wire"
            )
    return file.channels or options.channels[0]


def _view(file: SpikeFile, rate_hz: float, options: LearnOptions) -> str | None:
    """The filter in front of the envelope."""
    if options.method != "envelope":
        return None
    fir = cheetah_fir(file, rate_hz)
    view = options.filter or ("cheetah" if fir else "none")
    if view == "cheetah" and not fir and not options.raw:
        raise SpikematchError(
            f"{file.path} went through no FIR filter; add --raw, or choose another --filter"
        )
    if view == "none" and fir and fir.low_cut_hz and not options.raw:
        warn(
            f"{file.path} was filtered and the raw stream is not, so with --filter none its "
            "envelopes match only a stream without offsets, as the table assumes"
        )
    return view
