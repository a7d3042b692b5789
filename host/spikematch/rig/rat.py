"""A rat on a Y maze: place cells, noise, ripples, and moments when it represents an arm's tip."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

WELL, JUNCTION = 50 + 10j, 50 + 50j
TIPS = {"left": 14 + 98j, "right": 86 + 98j}
"""In cm, as x + iy."""
CM_PER_PIXEL = 0.25
STEP_S, FRAME_HZ, LFP_HZ = 0.002, 30, 1500
RUNNING_CM_S, PAUSE_S, LED_CM = 45.0, 0.5, 2.0
FIELD_CM, PEAK_HZ, NOISE_HZ, MARK_NOISE_UV = 7.0, 25.0, 6.0, 12.0
RESTING_GAIN, REMOTE_GAIN = 0.5, 3.0
LFP_GROUPS, RIPPLE_HZ, RIPPLE_UV = 3, 190, 120

SESSION_FILE, SETTINGS_FILE = "session.npz", "decoder.yaml"
REWARD, REWARDED_ARM = "reward", "left"
AFTERMATH_S = 0.05
"""A rule's window still holds an event for so long."""
_SEGMENTS = [(WELL, JUNCTION), *((JUNCTION, tip) for tip in TIPS.values())]
SETTINGS = f"""\
version: 1
source: {{type: file, file: {SESSION_FILE}}}
track:
  segments: {[[a.real, a.imag, b.real, b.imag] for a, b in _SEGMENTS]}
  arms: {{home: [0], left: [1], right: [2]}}
position: {{cm per pixel: {CM_PER_PIXEL}}}
events:
  {REWARD}:
    type: remote
    arm: {REWARDED_ARM}
    tip bins: 5
    well: {[WELL.real / CM_PER_PIXEL, WELL.imag / CM_PER_PIXEL]}
  ripple: {{level: content, channels: 2}}
outputs:
  ttl:
    protocols: {{{REWARD}: {{pulse: [0]}}}}
"""

Floats = NDArray[np.float64]


class Remote(NamedTuple):
    """While the rat sat at the well, its cells fired as if it were at this arm's tip."""

    start_s: float
    end_s: float
    arm: str
    has_ripple: bool


@dataclass(frozen=True)
class Rat:
    """It runs to each arm in turn, and in feedback it rests at the well before each trip."""

    training_trips: int = 16
    feedback_trips: int = 8
    rest_s: float = 8.0
    tetrodes: int = 12
    cells: int = 8
    """On each tetrode."""
    seed: int = 0

    def simulate(self) -> tuple[dict[str, Any], list[Remote]]:
        """The arrays of a session file, and the truth."""
        random = np.random.default_rng(self.seed)
        times_s, places, feedback_s, rests_s = self._route()
        remotes = [each for start_s in rests_s for each in self._remotes(start_s, random)]
        steps_s = np.arange(0, times_s[-1], STEP_S)
        represented = np.interp(steps_s, times_s, places)
        gain = np.where(np.abs(np.gradient(represented)) > 0, 1, RESTING_GAIN)
        for start_s, end_s, arm, _ in remotes:
            during = slice(*steps_s.searchsorted([start_s, end_s]))
            represented[during] = _along(arm, random.uniform(0.8, 0.95))
            gain[during] = REMOTE_GAIN
        arrays = {"version": 1, "state_time_s": [0, feedback_s], "state_value": [1, 2]}
        return {
            **arrays,
            **self._spikes(steps_s, represented, gain, random),
            **_frames(times_s, places, random),
            **_lfp(times_s[-1], remotes, random),
        }, remotes

    def save(self, folder: Path) -> list[Remote]:
        """A session file, and settings that decode it."""
        arrays, remotes = self.simulate()
        np.savez(folder / SESSION_FILE, **arrays)
        (folder / SETTINGS_FILE).write_text(SETTINGS, encoding="utf-8")
        return remotes

    def _route(self) -> tuple[Floats, NDArray[Any], float, list[float]]:
        """The time and place of each corner, when feedback begins, and when each rest does."""
        times_s, places, rests_s = [0.0], [WELL], []

        def go(place: complex, wait_s: float = 0) -> None:
            times_s.append(times_s[-1] + abs(place - places[-1]) / RUNNING_CM_S + wait_s)
            places.append(place)

        for trip in range(self.training_trips + self.feedback_trips):
            if trip >= self.training_trips:
                rests_s.append(times_s[-1])
            go(WELL, self.rest_s if rests_s else PAUSE_S)
            go(JUNCTION)
            go(tip := [*TIPS.values()][trip % len(TIPS)])
            go(tip, PAUSE_S)
            go(JUNCTION)
            go(WELL)
        return np.array(times_s), np.array(places), [*rests_s, times_s[-1]][0], rests_s

    def _remotes(self, rest_s: float, random: np.random.Generator) -> list[Remote]:
        starts_s = rest_s + np.arange(0.8, self.rest_s - 1, 1.2)
        arms = random.permutation(np.resize(list(TIPS), len(starts_s))).tolist()
        return [
            Remote(start_s, start_s + random.uniform(0.08, 0.15), arm, random.random() < 0.5)
            for start_s, arm in zip(starts_s + random.uniform(0, 0.4, len(arms)), arms, strict=True)
        ]

    def _spikes(
        self, steps_s: Floats, represented: NDArray[Any], gain: Floats, random: np.random.Generator
    ) -> dict[str, Any]:
        count = self.tetrodes * self.cells
        times_s, groups, marks = [], [], []
        for cell, share in enumerate(random.permutation(count) / count * 3):
            way = [*TIPS, None][int(share)]
            centre = _along(way, share % 1) if way else WELL + share % 1 * (JUNCTION - WELL)
            field = np.exp(-0.5 * (np.abs(represented - centre) / FIELD_CM) ** 2)
            fired_s = steps_s[random.random(len(steps_s)) < STEP_S * (PEAK_HZ * gain * field + 0.1)]
            times_s.append(fired_s + random.uniform(0, STEP_S, len(fired_s)))
            groups.append(np.full(len(fired_s), 1 + cell % self.tetrodes))
            marks.append(
                random.normal(random.uniform(60, 320, 4), MARK_NOISE_UV, (len(fired_s), 4))
            )
        noisy = random.poisson(NOISE_HZ * self.tetrodes * steps_s[-1])
        times_s.append(random.uniform(0, steps_s[-1], noisy))
        groups.append(random.integers(1, self.tetrodes + 1, noisy))
        marks.append(random.normal(65, MARK_NOISE_UV, (noisy, 4)))
        order = np.concatenate(times_s).argsort()
        return {
            "spike_time_s": np.concatenate(times_s)[order],
            "spike_group": np.concatenate(groups)[order].astype(np.int16),
            "spike_mark_uv": np.concatenate(marks)[order].astype(np.float32),
        }


def score_rewards(remotes: list[Remote], rewards_s: list[float]) -> dict[str, Any]:
    """A reward is false unless it came during a remote event of the rewarded arm."""
    wanted = [each for each in remotes if each.arm == REWARDED_ARM]
    earned = [
        [time_s for time_s in rewards_s if each.start_s <= time_s <= each.end_s + AFTERMATH_S]
        for each in wanted
    ]
    delays_s = [own[0] - each.start_s for each, own in zip(wanted, earned, strict=True) if own]
    return {
        "arm": REWARDED_ARM,
        "remote_events": len(wanted),
        "other_events": len(remotes) - len(wanted),
        "rewarded": len(delays_s),
        "false_triggers": len(rewards_s) - sum(map(len, earned)),
        "median_delay_ms": round(1000 * float(np.median(delays_s)), 1) if delays_s else None,
    }


def _along(arm: str, share: float) -> complex:
    return JUNCTION + share * (TIPS[arm] - JUNCTION)


def _frames(times_s: Floats, places: NDArray[Any], random: np.random.Generator) -> dict[str, Any]:
    frames_s = np.arange(0, times_s[-1], 1 / FRAME_HZ)
    middle = np.interp(frames_s, times_s, places)
    way = np.gradient(middle)
    facing = np.exp(1j * np.where(way == 0, np.pi / 2, np.angle(way)))
    front, back = middle + LED_CM * facing, middle - LED_CM * facing
    leds = np.column_stack([front.real, front.imag, back.real, back.imag]) / CM_PER_PIXEL
    return {"frame_time_s": frames_s, "frame_leds": random.normal(leds, 0.3).astype(np.float32)}


def _lfp(length_s: float, remotes: list[Remote], random: np.random.Generator) -> dict[str, Any]:
    times_s = np.arange(0, length_s, 1 / LFP_HZ)
    shared = 100 * np.sin(2 * np.pi * 8 * times_s)
    for start_s, end_s, _, has_ripple in remotes:
        during = slice(*times_s.searchsorted([start_s, end_s]))
        wave = np.sin(2 * np.pi * RIPPLE_HZ * times_s[during])
        shared[during] += has_ripple * RIPPLE_UV * np.hanning(len(wave)) * wave
    microvolts = random.normal(shared[:, None], 20, (len(times_s), LFP_GROUPS))
    return {"lfp_time_s": times_s, "lfp_uv": microvolts.astype(np.float32)}
