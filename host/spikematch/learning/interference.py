"""Measures that tell a neuron from interference: when its events come, and what they look like."""

import numpy as np

from spikematch.learning.examples import RUNS, Examples
from spikematch.units.unit import Floats

MAINS_HZ = (50, 60)
MAINS_ERRORS_HZ = np.linspace(-0.2, 0.2, 21)
MIN_LAG_S, MAX_LAG_S, LAGS_PER_SPIKE, MAX_LAGS = 0.05, 1.0, 8, 6000
LOCKED_S = 0.0005
MIN_SIGNIFICANCE = 5
PRESENCE_BINS, MIN_BIN_S = 100, 1.0
PAUSE_S, EPOCH_S = 10, 60


def mains_locking(times_s: Floats) -> tuple[float, int | None]:
    """The share of pairs of spikes that lie whole mains cycles apart, and the mains frequency.

    Pairs 1 to 2 ms off the cycle give the chance level, so a regular neuron does not count.
    """
    later = np.searchsorted(times_s, times_s + MIN_LAG_S)[:, None] + np.arange(LAGS_PER_SPIKE)
    lags_s = (np.r_[times_s, np.full(LAGS_PER_SPIKE, np.inf)][later] - times_s[:, None]).ravel()
    lags_s = lags_s[lags_s <= MAX_LAG_S]
    if len(lags_s) > MAX_LAGS:
        lags_s = np.random.default_rng(0).choice(lags_s, MAX_LAGS, replace=False)
    share, hz = max((_locked_share(lags_s, hz), hz) for hz in MAINS_HZ)
    return (share, hz) if share else (0.0, None)


def _locked_share(lags_s: Floats, nominal_hz: int) -> float:
    hz = nominal_hz + MAINS_ERRORS_HZ[:, None]
    cycles = np.rint(lags_s * hz)
    off = np.abs(lags_s - cycles / hz) / LOCKED_S
    votes = (off <= 1) - ((off > 2) & (off <= 4)) / 2
    best = votes.sum(axis=1).argmax()
    votes, cycles = votes[best], cycles[best].astype(int)
    if votes.sum() <= MIN_SIGNIFICANCE * np.sqrt(votes @ votes):
        return 0.0
    # A neuron that follows a 10 Hz stimulus is locked too, but only to every fifth cycle.
    others = [votes[cycles % every > 0] for every in range(2, nominal_hz + 1)]
    if any(own.sum() < votes.sum() / 4 for own in others):
        return 0.0
    return float(votes.mean())


def presence(examples: Examples, own: "np.typing.NDArray[np.bool_]", spikes: int) -> float:
    """The time bins that hold a spike, as a share of those that a steady neuron would fill."""
    assert examples.timestamps_us is not None
    times_s = (examples.timestamps_us - examples.timestamps_us.min()) / 1e6
    count = np.count_nonzero(own)
    # Only a part of a long recording is among the examples.
    if examples.missing_noise_uv is None:
        seen_s = count / float(examples.spike_rates_hz[own].sum())
        span_s = max(float(times_s.max()), seen_s)
        seen = seen_s / span_s
    else:
        times_s = _without_pauses(times_s)
        span_s, seen = float(times_s.max()), max(count / max(spikes, count), RUNS / PRESENCE_BINS)
    bins = int(np.clip(span_s / MIN_BIN_S, 1, PRESENCE_BINS))
    filled = np.count_nonzero(np.histogram(times_s[own], bins, (0, max(span_s, MIN_BIN_S)))[0])
    open_bins = max(bins * seen, 1)
    return float(min(filled / (open_bins * (1 - (1 - 1 / open_bins) ** count)), 1))


def _without_pauses(times_s: Floats) -> Floats:
    """A spike file does not list its pauses. Silence between long epochs is taken for one."""
    order = times_s.argsort()
    steps_s = np.diff(times_s[order], prepend=0)
    epochs = np.cumsum(steps_s > PAUSE_S)
    steps_s[steps_s > PAUSE_S] = 0
    if np.mean(np.bincount(epochs, steps_s)[epochs] >= EPOCH_S) < 0.5:
        return times_s
    closed = np.empty_like(times_s)
    closed[order] = np.cumsum(steps_s)
    return closed


def measure_shape(mean_uv: Floats, examples: Examples) -> tuple[int, int, float | None]:
    """A mean waveform's `width_us`, `phases` and `wire_difference`, as Quality defines them."""
    main = mean_uv[:, np.abs(mean_uv).max(axis=0).argmax()]
    steps = 8
    fine = np.interp(np.arange(steps * (len(main) - 1) + 1) / steps, np.arange(len(main)), main)
    peak = np.abs(fine).argmax()
    signs = np.sign(fine) * (np.abs(fine) > np.abs(fine[peak]) / 2)
    runs = np.cumsum(np.diff(signs, prepend=0) != 0)
    width_us = np.count_nonzero(runs == runs[peak]) / steps / examples.rate_hz * 1e6
    phases = np.count_nonzero(np.diff(signs[signs != 0], prepend=0))
    difference = None
    if len(set(examples.channels)) > 2 and mean_uv.any():
        apart = mean_uv - mean_uv.mean(axis=1, keepdims=True)
        difference = round(float(np.linalg.norm(apart) / np.linalg.norm(mean_uv)), 3)
    return round(width_us), int(phases), difference
