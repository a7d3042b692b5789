"""`simulate --source` and `simulate --config`."""

from typing import Any

from spikematch.cli.simulate_options import given, refuse
from spikematch.cli.simulate_sending import opening_of, play
from spikematch.config.quantities import format_address
from spikematch.errors import SpikematchError, warn
from spikematch.graph.options import choice
from spikematch.rig.testbench import CLASSES, BenchSource, first_packets, load_config


def play_source(duration_us: int | None, options: dict[str, Any]) -> tuple[dict[str, Any], str]:
    config = load_config(options["config"]) if options["config"] else None
    if config and not given("to"):
        if not config.is_local:
            address = format_address(config.address)
            raise SpikematchError(
                f"{options['config']} sends to {address}, which is not loopback; disconnect any "
                f"stimulator there and confirm with --to {address}, or give --to another address"
            )
        options = options | {"to": config.address}
    name = options["source"]
    source = _changed(
        config.choose(name) if config else BenchSource(choice(*CLASSES)(name)), options
    )
    signal = source.open(options["seed"])

    packet_hz = options["packet_rate"] or (config.packet_hz if config else signal.rate_hz)
    if given("speed"):
        refuse(["packet_rate"], "--speed")
        packet_hz = options["speed"] * signal.rate_hz
    speed = packet_hz / signal.rate_hz
    if config and not (given("speed") or given("packet_rate")) and abs(speed - 1) > 0.01:
        warn(
            f"{packet_hz:g} packets a second are {speed:.3g} times real time; "
            "give --speed 1 for the sampling rate's own pace"
        )
    blocks = signal.blocks()
    if count := (config.packets if config and not given("packets") else options["packets"]):
        blocks = first_packets(blocks, count)
    if duration_us:
        blocks = opening_of(blocks, signal.rate_hz, duration_us)
    swapped = options["old_byte_order"] or source.settings["convert byte order"]
    what = f"the {source.kind} source, {signal.channels} channels at {signal.rate_hz:g} Hz"
    return play(blocks, what, options | {"speed": speed, "old_byte_order": swapped})


def _changed(source: BenchSource, options: dict[str, Any]) -> BenchSource:
    noise = "stdev" if source.kind == "noise" else "noise stdev"
    shorthands = {"channels": "nchannels", "rate": "sampling rate", "noise": noise}
    if source.kind == "nlx":
        refuse(list(shorthands), "the nlx source")
    typed = {name: str(options[flag]) for flag, name in shorthands.items() if given(flag)}
    source, changes = source.changed(typed), dict(options["changes"])
    rhythm = {name: changes.pop(name) for name in ("duration", "interval") if name in changes}
    if source.kind == "ripple" and rhythm:
        return source.changed({"ripple param": {"*": rhythm}}).changed(changes)
    return source.changed(changes | rhythm)
