"""Which options of `simulate` were given, and the scene that they describe."""

from dataclasses import replace
from typing import Any

from spikematch.cli.options import given_flags, refuse
from spikematch.neuralynx import read_spikes
from spikematch.rig import Electrode, Episodes, Scene
from spikematch.rig.scene import channels_for

DRAWING = ["electrodes", "wires", "neurons"]
EPISODES = ["ripples", "artefacts", "bursts"]


def given(name: str) -> bool:
    return bool(given_flags([name]))


def make_scene(options: dict[str, Any]) -> Scene:
    scene = steady_scene(options).drifting(options["drift"] / 100)
    return replace(scene, episodes=Episodes(*(options[name] for name in EPISODES)))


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
