"""spikematch simulate"""

import json
import shlex
import shutil
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
from click.core import ParameterSource

from spikematch.cli.options import ADDRESS, DURATION
from spikematch.cli.progress import byte_progress
from spikematch.cli.signal_options import FACTS, binary_options, signal_facts
from spikematch.errors import SpikematchError, warn
from spikematch.neuralynx import read_spikes
from spikematch.neuralynx.packets import Packets, packet_bytes
from spikematch.quantities import format_address
from spikematch.recordings import Signal, open_signal
from spikematch.recordings.binary import BinarySignal
from spikematch.rig import Amplifier, Electrode, NetworkFaults, Recording, Scene, save_session
from spikematch.rig.amplifier import schedule
from spikematch.rig.closed_loop import (
    DEMO_CELLS,
    ClosedLoop,
    SimulatedAnimal,
    WiredAnimal,
    demo_scene,
)
from spikematch.rig.scene import channels_for

SAVED_US = 30_000_000
NOTICEABLE_LATENESS_US = 100_000
DRAWING = ["electrodes", "wires", "neurons"]
SCENE = [*DRAWING, "like", "channels", "rate", "noise", "drift"]
PLAYING = ["to", "speed", "loss", "duplicates", "swaps", "old_byte_order", "spin", "cpu"]

FILE = click.Path(dir_okay=False, path_type=Path)
CHANCE = click.FloatRange(0, 1)


@click.command(context_settings={"show_default": True})
@click.argument("files", metavar="[RECORDING]...", nargs=-1, type=click.Path(path_type=Path))
@click.option("--to", type=ADDRESS, default="127.0.0.1:26090", help="Where to send the packets.")
@click.option("--duration", type=DURATION, help="How long. By default until stopped; 30s saved.")
@click.option(
    "--save",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Send nothing, but write spike files, raw recordings and the truth to a new folder.",
)
@click.option(
    "--brain",
    type=ADDRESS,
    help="Be the brain of 'collide --demo', and take the pulses of a udp: output at this address.",
)
@click.option(
    "--loopback",
    type=ADDRESS,
    help="Wire the pulses of a udp: output at this address to the digital input.",
)
@click.option("--added-delay", type=DURATION, default="0", help="Of the --loopback wire.")
@click.option("--electrodes", type=click.IntRange(1), default=1, help="How many electrodes.")
@click.option("--wires", type=int, default=4, help="Wires on each electrode: 1, 2 or 4.")
@click.option("--neurons", type=click.IntRange(0, 31), default=3, help="Cells on each electrode.")
@click.option("--like", type=FILE, multiple=True, help="Play the cells of this spike file instead.")
@click.option("--channels", type=int, help="A multiple of 32. By default the fewest that do.")
@click.option("--rate", type=float, default=32000, metavar="HZ", help="The sampling rate.")
@click.option("--noise", type=float, default=10, metavar="MICROVOLTS", help="In the spike band.")
@click.option("--drift", type=float, default=0, metavar="PERCENT", help="Of amplitudes, a minute.")
@click.option("--seed", type=click.IntRange(0), default=1, help="The same seed, the same stream.")
@click.option("--loss", type=CHANCE, default=0, help="The chance that a packet is lost.")
@click.option("--duplicates", type=CHANCE, default=0, help="The chance that it is sent twice.")
@click.option("--swaps", type=CHANCE, default=0, help="The chance that it goes one place late.")
@click.option("--old-byte-order", is_flag=True, help="Send as firmware from before 2012 does.")
@click.option(
    "--speed",
    type=click.FloatRange(0.001, 1),
    default=1,
    help="Against real time, for --device sim.",
)
@click.option("--spin", is_flag=True, help="Keep time exactly, at the cost of a whole core.")
@click.option("--cpu", type=click.IntRange(0), help="Pin the sender to this core.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@binary_options
def simulate(
    files: tuple[Path, ...], duration: int | None, save: Path | None, as_json: bool, **options: Any
) -> None:
    """Be an amplifier: send simulated neurons, or a recording, over UDP."""
    if duration == 0:
        raise click.UsageError("--duration must be more than 0.")
    if not files:
        refuse([name for name in FACTS if name != "rate_hz"], "simulated neurons")
    if given("added_delay") and not options["loopback"]:
        raise click.UsageError("--added-delay goes with --loopback.")
    if options["loopback"]:
        refuse([*PLAYING[2:], "files", "brain", "save", "drift"], "--loopback")
        wired = WiredAnimal(make_scene(options), options["added_delay"], options["seed"])
        result, text = answer_pulses(wired, "loopback", duration, options)
    elif options["brain"]:
        refuse([*SCENE, *PLAYING[2:], "files"], "--brain")
        scene = demo_scene(options["seed"])
        if save:
            result, text = write(Recording(scene, duration or SAVED_US, options["seed"]), save)
        else:
            animal = SimulatedAnimal(scene, DEMO_CELLS, options["seed"])
            result, text = answer_pulses(animal, "brain", duration, options)
    elif files:
        facts = signal_facts({**options, "rate_hz": options["rate"] if given("rate") else None})
        raw = open_signal(files, facts)
        ruled_out = [name for name in SCENE if name != "rate" or not isinstance(raw, BinarySignal)]
        refuse([*ruled_out, "save"], "a raw recording")
        source = raw.blocks() if duration is None else opening_of(raw, duration)
        result, text = play(source, f"{raw.path}, {raw.channels} channels", options)
    elif save:
        refuse(PLAYING, "--save")
        recording = Recording(make_scene(options), duration or SAVED_US, options["seed"])
        result, text = write(recording, save)
    else:
        recording = Recording(make_scene(options), duration, options["seed"])
        result, text = play(recording, f"simulated neurons, {recording.channels} channels", options)
    click.echo(json.dumps(result) if as_json else text)


def given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def refuse(names: list[str], other: str) -> None:
    for option in click.get_current_context().command.params:
        if option.name in names and given(str(option.name)):
            raise click.UsageError(f"{option.opts[0]} does not go with {other}.")


def make_scene(options: dict[str, Any]) -> Scene:
    return steady_scene(options).drifting(options["drift"] / 100)


def steady_scene(options: dict[str, Any]) -> Scene:
    channels, rate_hz, noise_uv = options["channels"], options["rate"], options["noise"]
    if not options["like"]:
        counts = {name: options[name] for name in DRAWING}
        return Scene.random(
            options["seed"], channels=channels, rate_hz=rate_hz, noise_uv=noise_uv, **counts
        )
    refuse(DRAWING, "--like")
    files = [read_spikes(path) for path in options["like"]]
    electrodes = tuple(map(Electrode.like, files))
    if not given("rate"):
        rate_hz = files[0].rate_hz
    channels = channels_for(electrodes) if channels is None else channels
    return Scene(electrodes, channels, rate_hz, noise_uv)


def opening_of(raw: Signal, duration_us: int) -> Iterator[Packets]:
    for packets, due_us in schedule(raw.blocks(), raw.rate_hz):
        if len(beyond := np.flatnonzero(due_us >= duration_us)):
            yield packets[: beyond[0]]
            return
        yield packets


def play(source: Any, what: str, options: dict[str, Any]) -> tuple[dict[str, Any], str]:
    faults = NetworkFaults(*(options[name] for name in ("loss", "duplicates", "swaps", "seed")))
    sending = {name: options[name] for name in ("old_byte_order", "speed", "spin", "cpu")}
    amplifier = Amplifier(source, options["to"], faults=faults, keep_send_times=False, **sending)
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: amplifier.stop())
    click.echo(f"Sending {what}, to {format_address(options['to'])}. Ctrl-C stops.", err=True)
    amplifier.start().wait()
    if amplifier.worst_lateness_us > NOTICEABLE_LATENESS_US:
        warn(
            f"the stream fell up to {amplifier.worst_lateness_us / 1000:.0f} ms behind; "
            "free a core, or use fewer channels"
        )
    packets, lateness_us = amplifier.packets_sent, round(amplifier.worst_lateness_us)
    text = f"Sent {packets} packets, at worst {lateness_us} µs late."
    return {"packets": packets, "worst_lateness_us": lateness_us}, text


def answer_pulses(
    animal: SimulatedAnimal, role: str, duration_us: int | None, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    loop = ClosedLoop(animal, options[role], options["speed"])
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: loop.stop.set())
    to, ttl = format_address(options["to"]), format_address(loop.ttl_address)
    click.echo(f"Sending a simulated {role} to {to}. Use --ttl udp:{ttl}. Ctrl-C stops.", err=True)
    loop.play(options["to"], duration_us)
    result = {"packets": loop.packets_sent, "stimuli": loop.animal.stimuli}
    return result, "Sent {packets} packets, and took {stimuli} stimuli.".format(**result)


def write(recording: Recording, folder: Path) -> tuple[dict[str, Any], str]:
    total_bytes = 2 * (recording.samples or 0) * packet_bytes(recording.channels)
    place = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if total_bytes > (free_bytes := shutil.disk_usage(place).free):
        raise SpikematchError(
            f"the recordings need {total_bytes / 1e9:.1f} GB, and {free_bytes / 1e9:.1f} GB are "
            "free; shorten --duration"
        )
    with byte_progress("Simulating", total_bytes) as progress:
        saved = save_session(recording, folder, progress)
    spike_files = list(map(str, saved.spike_files))
    paths = {name: str(getattr(saved, name)) for name in ("train", "test", "truth")}
    upload = shlex.join(["spikematch", "upload", *spike_files, "--raw", paths["train"]])
    replay = shlex.join(["spikematch", "replay", paths["test"], "--out", str(folder / "replay")])
    text = f"Saved a simulated session in {folder}. Try:\n  {upload}\n  {replay}"
    return {"spike_files": spike_files, **paths}, text
