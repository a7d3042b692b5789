"""Stimulation artefacts of several forms on a tetrode, with spikes on their tails."""

import dataclasses

import numpy as np

from engine.scenes import FORM, TIME, random_whitener
from spikematch.engine import compile_plan
from spikematch.engine.driver import Driver
from spikematch.engine.plan import ARITHMETIC
from spikematch.engine.scan import scan
from spikematch.learning.cross_validation import raw_counts
from spikematch.learning.noise import draw_noise
from spikematch.neuralynx import RAW_MICROVOLTS, build_packets
from spikematch.runs import Blanks, GuardRules
from spikematch.units import EarlySite, Shape, Unit, UnitSet

TRIALS, PERIOD, ONSET = 60, 800, 100
MS = np.arange(PERIOD - ONSET) / 32
SHAPE = Shape(np.outer(FORM, [150, 110, 70, 40]), 10)
BROAD = np.outer(
    0.55 * np.exp(-(((TIME - 11) / 10) ** 2)) - 1.2 * np.exp(-((TIME / 4) ** 2)), [1, 0.8, 0.5, 0.3]
)
"""A pyramidal cell's, with a peak near 1 and a long wave after it."""
SITE = EarlySite(
    "TT",
    (0, 1, 2, 3),
    (Unit("TT.1", SHAPE),),
    whitener=random_whitener(np.random.default_rng(1), 4),
)


def decay(start_ms, tau_ms):
    return np.exp(-(MS - start_ms).clip(0) / tau_ms)


ARTEFACTS = {
    "step": lambda tau: decay(0, tau),
    "plateau": lambda tau: decay(0.2, tau),
    "biphasic": lambda tau: np.select([MS < 0.2, MS < 0.4], [-1, 1], 0.3 * decay(0.4, tau)),
    "two decays": lambda tau: 0.7 * decay(0, tau / 3) + 0.3 * decay(0, tau),
    "ringing": lambda tau: decay(0, tau) * np.cos(2 * np.pi * MS / 1.5),
}


def random_artefacts(count, ringing, field):
    """[trial, sample, wire]: a biphasic pulse and a tail of two decays, each trial its own."""
    rng, ms = np.random.default_rng(1), MS[:, None]

    def draw(low, high, wires=1):
        return rng.uniform(low, high, (count, 1, wires))

    after = (ms - 0.2).clip(0)
    tails = 0.3 * np.exp(-after / draw(0.2, 0.5))
    tails = tails + draw(0, 0.1, 4) * np.exp(-after / draw(1, 3, 4))
    rings = np.exp(-after / draw(0.3, 1.5)) * np.sin(2 * np.pi * draw(0.3, 1.5) * after)
    tails += ringing * draw(0.03, 0.4) * rings
    fields = 0.5 * np.exp(-(((ms - 9) / 3) ** 2))
    fields = fields - np.exp(-(((ms - draw(2.5, 5)) / draw(0.4, 1.3)) ** 2))
    pulses = np.where(ms < 0.1, -1, np.where(ms < 0.2, 1, tails))
    return draw(0.4, 2) * pulses + field * draw(0.02, 0.1) * fields


def site_with(*waveforms_uv):
    units = (Unit(f"TT.{n}", Shape(each, 10)) for n, each in enumerate(waveforms_uv, 1))
    return dataclasses.replace(SITE, units=tuple(units))


def trials(artefact=None, spike_after=None, waveform_uv=SHAPE.waveform_uv, count=TRIALS):
    """Counts [trial, sample, channel], with a 5 mV artefact of either sign on the site's wires."""
    rng = np.random.default_rng(0)
    signal = draw_noise(SITE.whitener, count * PERIOD, rng).reshape(count, PERIOD, 4)
    if spike_after is not None:
        signal[:, ONSET + spike_after + TIME] += waveform_uv
    counts = np.zeros((count, PERIOD, 32))
    counts[..., :4] = raw_counts(signal.reshape(-1, 4), 32000).reshape(signal.shape)
    if artefact is not None:
        sizes = rng.uniform(0.7, 1.1, (count, 1, 4)) * rng.choice([-1, 1], (count, 1, 1))
        wires = artefact if artefact.ndim > 1 else artefact[:, None]
        counts[:, ONSET:, :4] += wires * sizes * 5000 / RAW_MICROVOLTS
    return counts


def peaks(counts, site=SITE, arithmetic=ARITHMETIC):
    """Of each match, in samples after the onset."""
    found = scan(compile_plan(UnitSet(32000, (site,)), arithmetic), counts.reshape(-1, 32))
    return (found["sample"] - found["age"]) % PERIOD - ONSET


def packets_of(counts):
    counts = counts.reshape(-1, 32).astype(np.int32)
    return build_packets(10**6 + np.arange(len(counts)) * 10**6 // 32000, counts)


def hidden_us(counts, site=SITE, arithmetic=ARITHMETIC):
    """How long the site is hidden, as a mean over the trials."""
    driver, blanks = Driver(GuardRules()), Blanks(["TT.1"])
    driver.load(compile_plan(UnitSet(32000, (site,)), arithmetic), {})
    blanks.add(driver.feed(packets := packets_of(counts)))
    blanks.end(10**6 + len(packets) * 10**6 // 32000)
    return sum(end - start for start, end in blanks.spans("TT.1")) / len(counts)
