"""`simulate --amplifier` and `--open-ephys`: be an acquisition program."""

import signal
from dataclasses import replace
from typing import Any

import click

from spikematch.cli.options import refuse
from spikematch.cli.simulate_options import given
from spikematch.cli.simulate_sending import NOTICEABLE_LATENESS_US
from spikematch.config.amplifiers import LYNX, OPEN_EPHYS, parse_amplifier
from spikematch.config.quantities import format_address
from spikematch.errors import warn
from spikematch.recordings import Signal
from spikematch.rig import Recording
from spikematch.rig.closed_loop import ClosedLoop, SimulatedAnimal
from spikematch.rig.programs import PROGRAMS, RATE_HZ, Program

PLAIN_BLOCK_SAMPLES = 320
PROGRAM_OPTIONS = [
    click.option(
        "--amplifier",
        metavar="NAME[:HOST[:PORT]]",
        default=LYNX,
        help="lynx; or spikeglx or open-ephys, at 30 kHz and with that program's delay.",
    ),
    click.option(
        "--open-ephys",
        type=click.Choice([name for name, each in PROGRAMS.items() if each.plugin == name]),
        help="Publish as the Falcon Output or ZMQ Interface plugin does, at its port or at --to.",
    ),
    click.option(
        "--block", type=click.IntRange(1, 8192), help="Samples in each of Open Ephys's blocks."
    ),
]
LYNX_ONLY = ["config", "source", "loss", "duplicates", "swaps", "old_byte_order", "spin", "cpu"]


def choose_program(options: dict[str, Any]) -> Program | None:
    """None is the Digital Lynx. For a program, it sets the options `to` and `rate`."""
    amplifier, plugin = parse_amplifier(options["amplifier"]), options["open_ephys"]
    if amplifier.path or amplifier.argument:
        raise click.UsageError(
            "The simulator has one stream; give --amplifier lynx, spikeglx[:HOST[:PORT]] "
            "or open-ephys[:HOST[:PORT]]."
        )
    name = amplifier.kind
    if given("amplifier") and name != OPEN_EPHYS:
        refuse(["open_ephys"], f"--amplifier {name}")
    if not plugin and name != OPEN_EPHYS:
        refuse(["block"], "a run that has no --open-ephys")
    if not (program := PROGRAMS.get(plugin or name)):
        return None
    refuse(LYNX_ONLY, "--open-ephys" if plugin else f"--amplifier {name}")
    if ":" in options["amplifier"]:
        refuse(["to"], "an address in --amplifier")
    if not given("to"):
        options["to"] = amplifier.host, amplifier.port or program.port
    if not any(map(given, ["amplifier", "brain", "loopback", "save"])):
        program = replace(program, block_samples=PLAIN_BLOCK_SAMPLES)
    elif not given("rate"):
        options["rate"] = RATE_HZ
    return replace(program, block_samples=options["block"] or program.block_samples)


def publish(
    program: Program, source: Recording | Signal, duration_us: int | None, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    with program.serve(options["to"], source.channels, source.rate_hz) as server:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: server.stop.set())
        _announce(program, server.address, source.channels, source.rate_hz)
        if server.wait_for_subscriber():
            server.play(
                source, program.block_samples, duration_us=duration_us, speed=options["speed"]
            )
    if (lateness_us := round(server.worst_lateness_us)) > NOTICEABLE_LATENESS_US:
        warn(f"the stream fell up to {lateness_us // 1000} ms behind; use fewer channels")
    result = {"messages": server.messages_sent, "samples": server.samples_sent}
    text = "Published {samples} samples in {messages} messages".format(**result)
    return result | {"worst_lateness_us": lateness_us}, f"{text}, at worst {lateness_us} µs late."


def answer_pulses_as(
    program: Program,
    animal: SimulatedAnimal,
    role: str,
    duration_us: int | None,
    options: dict[str, Any],
) -> tuple[dict[str, Any], str]:
    loop, scene = ClosedLoop(animal, options[role], options["speed"]), animal.scene
    with program.serve(options["to"], scene.channels, scene.rate_hz) as server:
        loop.stop = server.stop
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: server.stop.set())
        _announce(program, server.address, scene.channels, scene.rate_hz)
        click.echo(f"Use --ttl udp:{format_address(loop.ttl_address)}.", err=True)
        server.wait_for_subscriber()
        loop.play_through(server, program, duration_us)
    result = {"samples": loop.packets_sent, "stimuli": animal.stimuli}
    return result, "Published {samples} samples, and took {stimuli} stimuli.".format(**result)


def _announce(program: Program, address: tuple[str, int], channels: int, rate_hz: float) -> None:
    click.echo(
        f"Simulating {program.title} at {format_address(address)}: {channels} channels "
        f"at {rate_hz:g} Hz, once a reader has connected. Ctrl-C stops.",
        err=True,
    )
