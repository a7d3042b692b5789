"""`simulate --amplifier` and `--open-ephys`: be an acquisition program."""

import signal
from dataclasses import replace
from typing import Any

import click

from spikematch.cli.simulate_options import given, refuse
from spikematch.cli.simulate_sending import NOTICEABLE_LATENESS_US
from spikematch.config.quantities import format_address, parse_address
from spikematch.errors import warn
from spikematch.recordings import Signal
from spikematch.rig import Recording
from spikematch.rig.closed_loop import ClosedLoop, SimulatedAnimal
from spikematch.rig.programs import OPEN_EPHYS, PROGRAMS, RATE_HZ, SPIKEGLX, Program

LYNX, LOOPBACK = "lynx", "127.0.0.1"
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
    name, _, place = options["amplifier"].partition(":")
    plugin = options["open_ephys"]
    if name not in (SPIKEGLX, OPEN_EPHYS) and options["amplifier"] != LYNX:
        raise click.UsageError(
            f"The simulator cannot be {options['amplifier'][:100]!r}; give --amplifier "
            f"{LYNX}, {SPIKEGLX}[:HOST[:PORT]] or {OPEN_EPHYS}[:HOST[:PORT]]."
        )
    if given("amplifier") and name != OPEN_EPHYS:
        refuse(["open_ephys"], f"--amplifier {name}")
    if not plugin and name != OPEN_EPHYS:
        refuse(["block"], "a run that has no --open-ephys")
    if not (program := PROGRAMS.get(plugin or name)):
        return None
    refuse(LYNX_ONLY, "--open-ephys" if plugin else f"--amplifier {name}")
    if place:
        refuse(["to"], "an address in --amplifier")
        options["to"] = parse_address(place if ":" in place else f"{place}:{program.port}")
    elif not given("to"):
        options["to"] = LOOPBACK, program.port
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
