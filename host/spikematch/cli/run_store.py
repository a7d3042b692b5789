"""The options that make a run one system of a store."""

from pathlib import Path
from typing import Any

import click

from spikematch import runs
from spikematch.cli.options import ADDRESS, DURATION, Parsed
from spikematch.cli.run_options import COUNT, choice
from spikematch.errors import SpikematchError
from spikematch.neuralynx.packets import MAX_CHANNELS
from spikematch.runs.settings import parse_count

FILE = click.Path(dir_okay=False, path_type=Path)


def parse_channels(text: str) -> tuple[int, ...]:
    """From `0,4,8-11`, in that order."""
    channels: list[int] = []
    for part in text.split(","):
        first, dash, last = part.partition("-")
        low, high = parse_count(first), parse_count(last if dash else first)
        if not low <= high < MAX_CHANNELS:
            raise SpikematchError(f"{part!r} does not count up within 0 to {MAX_CHANNELS - 1}")
        channels += range(low, high + 1)
    return tuple(dict.fromkeys(channels))


def _option(key: str, field: str, explanation: str, **details: Any) -> Any:
    return click.option(f"--store-{key}", f"store_{field}", help=explanation, **details)


STORE = [
    click.option("--store", "store_address", type=ADDRESS, help="Send the spikes to this store."),
    _option("key", "key_file", "The file of its shared key.", type=FILE),
    _option("name", "name", "Of this system.  [default: the host's name]", metavar="NAME"),
    _option("neurons", "neurons", "Bits to reserve.  [default: 1024]", type=COUNT),
    _option(
        "clock",
        "clock",
        "The common clock.  [default: amplifier]",
        type=choice(["amplifier", "host"]),
    ),
    _option("shift", "shift_us", "Add this to the amplifier's timestamps.", type=DURATION),
    _option(
        "lfp",
        "lfp",
        "Send these channels' LFP, like 0,4,8-11.",
        type=Parsed("channels", parse_channels),
    ),
    _option(
        "waveforms", "waveforms_us", "Between snapshots; 0 for none.  [default: 10s]", type=DURATION
    ),
    _option("queries", "queries_file", "Pulse for the hits of these queries.", type=FILE),
    _option(
        "max-lateness", "max_lateness_us", "A later hit is dropped.  [default: 10ms]", type=DURATION
    ),
]


def store_plugins(given: dict[str, Any]) -> list[runs.Plugin]:
    chosen = {
        name.removeprefix("store_"): value
        for name, value in given.items()
        if name.startswith("store_") and value is not None
    }
    if not chosen:
        return []
    if "address" not in chosen:
        raise click.UsageError("the --store-... options go with --store HOST:PORT.")
    # Only now, so that a run without a store does not carry it.
    from spikematch.store.box import StoreFeed
    from spikematch.store.box_options import StoreOptions

    return [StoreFeed(StoreOptions(**chosen))]
