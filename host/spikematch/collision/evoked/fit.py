"""Learn an electrode's model from a block of sweeps, by turns with finding their spikes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spikematch.collision.evidence import Flags, Times
from spikematch.collision.evoked.aligned import ONSET_US, Grid
from spikematch.collision.evoked.artefact import Artefact, usual_forms
from spikematch.collision.evoked.bank import PEAK, PHASES, SAMPLES, WINDOW, Bank
from spikematch.collision.evoked.electrodes import Electrode
from spikematch.collision.evoked.hidden import stretches, widen
from spikematch.collision.evoked.model import (
    LOCKED_SAMPLES,
    Model,
    cut_spikes,
    hiding_patterns,
    near_samples,
)
from spikematch.collision.evoked.noise import ORDER, Whitener
from spikematch.collision.evoked.pursuit import COUPLED, SPIKE, Pursuit, Spikes
from spikematch.collision.evoked.view import Views
from spikematch.units.unit import SHAPE_PEAK, Floats

MAX_TRIALS = 56
"""More add little but time. The mean sweep takes them all."""
SIZE, MIN_SPREAD = 1.05, 0.15
"""An evoked spike is often larger than a spontaneous one, and one in a burst smaller."""
MAX_RATE_HZ, EVOKED_ODDS = 200, 5
RIVAL_SHARE = 0.45
"""A competitor under this share of the smallest unit cannot pass for it, and is left as noise."""
COMMON_SHARE = 0.05
"""What is hidden in this share of the trials is left out of all."""
QUIET_US, MIN_QUIET_SAMPLES = 10_000, 2000
MAX_STARTS = 4
MEAN_VARIANCE, HOPEFUL_VARIANCE = 0.25, 0.05
"""Distant cells of fixed latency stay in the mean sweep, with about this share of the noise."""
MAX_TURNS, MIN_GROWTH, FULL_SIZE = 5, 0.05, 0.85
MIN_REMNANT_SIZE, REMNANT_ENERGY = 0.12, 25
FAINT_ENERGY, MIN_MISSING = 40, 3
TEMPLATE_SPIKES = 10
"""A template counts as this many spikes, against those that the sweeps add to it."""
HISTOGRAM_US, CHANCE_SPIKES = 600, 3
TRUST_US = 400


class MeanSweep(NamedTuple):
    white: Floats
    counts: Times
    """Of the trials that show each sample."""

    @classmethod
    def of(cls, white: Floats, seen: Flags) -> "MeanSweep":
        counts, sums = seen.sum(axis=0), np.sum(white * seen[..., None], axis=0)
        return cls((sums / counts.clip(1)[:, None]).astype(np.float32), counts)


def fit_model(
    grid: Grid, electrode: Electrode, microvolts: Floats, hidden: Flags, shared: Floats
) -> Model:
    """`microvolts` is [trial, sample, wire]. `shared` has the forms that other electrodes show."""
    model, seen = _first_model(grid, electrode, microvolts, widen(hidden, 0, ORDER))
    white = model.whitener.whiten(microvolts)
    mean, end = MeanSweep.of(white, seen), near_samples(grid).stop
    some = slice(None, None, -(-len(white) // MAX_TRIALS))
    white, seen = white[some, :end], seen[some, :end]

    model = _without_locked_spikes(_with_artefact(model, white, seen), white, seen, mean)
    first = model.search_white(white, seen)
    model = _with_templates(_with_missing(model, first), first)
    model = _with_mean(_with_artefact(model, first.left, seen, shared), mean, MEAN_VARIANCE)

    second = model.search_white(white, seen)
    bonus = np.maximum(model.bonus, _histogram_bonus(model, second))
    return _with_mean(replace(model, trust=_trust(model, second), bonus=bonus), mean, MEAN_VARIANCE)


def _first_model(
    grid: Grid, electrode: Electrode, microvolts: Floats, hidden: Flags
) -> tuple[Model, Flags]:
    """It knows the noise and the templates. Also returns the samples in view."""
    # Only what ends again counts, not where another stimulus cuts a trial short.
    ends = np.maximum.accumulate(~hidden[:, ::-1], axis=1)[:, ::-1]
    common = (hidden & ends).sum(axis=0) > COMMON_SHARE * ends.sum(axis=0)
    common[: grid.zero - ORDER] = False
    seen, near = ~(hidden | common), near_samples(grid)
    quiet = seen.copy()
    quiet[:, grid.zero + grid.samples(ONSET_US[0]) : grid.zero + grid.samples(QUIET_US)] = False
    quiet = quiet if quiet.sum() > MIN_QUIET_SAMPLES else seen
    whitener = Whitener.learn(microvolts, quiet, microvolts[:, near] * seen[:, near, None])
    views = Views(_bank(electrode, whitener, grid.rate_hz), Artefact([]))
    trust = np.ones(grid.length, np.float32)
    bonus = np.zeros((grid.length, len(views.bank.templates)), np.float32)
    return Model(grid, len(electrode.units), whitener, views, common, trust, bonus), seen


def _bank(electrode: Electrode, whitener: Whitener, rate_hz: float) -> Bank:
    first, units = SHAPE_PEAK - PEAK, slice(len(electrode.units))
    templates = whitener.whiten(electrode.waveforms_uv)[:, first : first + SAMPLES]
    rates_hz = np.array([shape.rate_hz for shape in electrode.shapes], float)
    rates_hz[units] = rates_hz[units].clip(1) * EVOKED_ODDS
    spreads = np.array([shape.amplitude_spread for shape in electrode.shapes]).clip(MIN_SPREAD)
    log_odds = np.log(rates_hz.clip(None, MAX_RATE_HZ) / rate_hz / PHASES)
    heights = np.linalg.norm(templates.reshape(len(templates), -1), axis=1)
    kept = heights >= RIVAL_SHARE * heights[units].min()
    log_odds, spreads = (x[kept].repeat(PHASES).astype(np.float32) for x in (log_odds, spreads))
    return Bank(templates[kept], log_odds, spreads, SIZE)


def _with_artefact(model: Model, white: Floats, seen: Flags, shared: Floats | None = None) -> Model:
    """Without `shared`, it takes only the forms that are least like a spike."""
    grid, near = model.grid, near_samples(model.grid)
    length, zero = near.stop - near.start, grid.zero - near.start
    ends = [end for _, end in stretches(model.hidden[near]) if zero <= end < length]
    starts = tuple(ends[:MAX_STARTS]) or (zero,)
    usual = usual_forms(length, grid.rate_hz, zero, starts, sharp=shared is not None)
    forms = [usual] * white.shape[2]
    if shared is not None:
        filtered = model.whitener.filter(shared[..., None].repeat(len(forms), axis=2))[:, near]
        forms = [np.hstack([usual, own]) for own in filtered.T]
    # From the trials that show most of it; the others are cut short by a pair or a lost packet.
    patterns, groups = hiding_patterns(seen[:, near])
    patterns[:, :zero] = patterns[:, -WINDOW:] = False
    shown = np.array([patterns[:, each].all(axis=1)[groups] for each in patterns])
    best = np.argmax(shown.sum(axis=1).clip(0, len(seen) / 2) * patterns.sum(axis=1))
    trials = white[shown[best], near] * patterns[best, :, None]
    artefact = Artefact.learn(trials, patterns[best], forms, grid.rate_hz)
    return replace(model, views=Views(model.bank, artefact))


def _with_mean(model: Model, mean: MeanSweep, variance: float) -> Model:
    trust = (model.trust / (variance + 1 / mean.counts.clip(1))).astype(np.float32)
    pursuit = model.pursuit(mean.white[None], mean.counts[None] > mean.counts.max() / 4, trust)
    pursuit.thorough = True
    pursuit.run()
    return replace(model, mean=pursuit)


def _without_locked_spikes(model: Model, white: Floats, seen: Flags, mean: MeanSweep) -> Model:
    """A spike of fixed latency first teaches the artefact its own shape, and so looks smaller.

    Whatever shows of it is taken out and the artefact is learned again, until no more comes back.
    """
    taken = -np.inf
    for turn in range(MAX_TURNS + 1):
        model = _with_mean(model, mean, HOPEFUL_VARIANCE)
        assert model.mean
        spikes = np.append(model.mean.spikes, _remnants(model))
        shares = model.mean.energies(spikes) / model.bank.energies[spikes["atom"]]
        shown = spikes["size"].clip(0, FULL_SIZE).sum()
        growing = shown > taken + MIN_GROWTH and np.any(
            (shares < COUPLED) & (spikes["size"] < FULL_SIZE)
        )
        if turn == MAX_TURNS or (turn and not growing):
            break
        alone, taken = model.mean.copy(np.zeros(1, int)), shown
        alone.left[:] = 0
        alone.add(spikes)
        model = _with_artefact(model, white - alone.left[:, : white.shape[1]], seen)
    return model


def _remnants(model: Model) -> Spikes:
    """Too small to pass for a spike in the mean sweep, but plain, and near the artefact."""
    assert model.mean
    mean, units = model.mean, slice(model.units)
    products, energies = (each[0, :, units] for each in mean.products(mean.residual()))
    sizes, shares = products / energies, energies / model.bank.energies[::PHASES][units]
    evidence = sizes * products * (mean.trust * mean.allowed[0])[:, None]
    evidence *= (sizes > MIN_REMNANT_SIZE) & (shares < COUPLED)
    best = evidence.max(axis=1)
    places = np.flatnonzero(
        (best > REMNANT_ENERGY) & (best == ndimage.maximum_filter1d(best, WINDOW))
    )
    shapes = evidence[places].argmax(axis=1)
    spikes: Spikes = np.zeros(len(places), SPIKE)
    spikes["place"], spikes["atom"] = places, shapes * PHASES + PHASES // 2
    spikes["size"] = sizes[places, shapes]
    return spikes


def _with_missing(model: Model, done: Pursuit) -> Model:
    """A faint spike that the artefact's model has taken in shows by its absence from a few trials.

    It is expected from now on, and is taken out of the pursuit's other trials.
    """
    trials = np.arange(len(done.seen))
    shown = done.copy(trials)
    shown.add(done.spikes[done.energies(done.spikes) < FAINT_ENERGY])
    lacks = MeanSweep.of(shown.left, done.seen).white - shown.left
    lacks[:, : model.grid.zero] = 0
    missing = _with_artefact(model, lacks, done.seen).pursuit(lacks, done.seen, model.trust).run()
    missing = missing[(model.units_of(missing) >= 0) & (done.energies(missing) < FAINT_ENERGY)]
    bonus = model.bonus
    while len(group := _largest_group(missing)) >= MIN_MISSING:
        middle = np.sort(group, order="place")[[len(group) // 2]]
        middle["trial"], middle["size"] = 0, 1
        bonus = np.maximum(bonus, model.expecting(middle, 1)[0])
        found = done.spikes[_are_alike(done.spikes, middle, PEAK)[0]]
        others = np.setdiff1d(trials, np.append(group["trial"], found["trial"]))
        assumed = middle.repeat(len(others))
        assumed["trial"] = others
        done.add(assumed, -1)
        missing = missing[np.abs(missing["place"] - middle["place"]) >= PEAK]
    return replace(model, bonus=bonus)


def _largest_group(spikes: Spikes) -> Spikes:
    alike = _are_alike(spikes, spikes, LOCKED_SAMPLES)
    group: Spikes = spikes[alike[alike.sum(axis=1).argmax()]] if len(spikes) else spikes
    return group


def _are_alike(spikes: Spikes, others: Spikes, reach: int) -> Flags:
    """[other, spike]: in shape and latency."""
    close: Flags = np.abs(spikes["place"] - others["place"][:, None]) <= reach
    close &= spikes["atom"] // PHASES == others["atom"][:, None] // PHASES
    return close


def _with_templates(model: Model, done: Pursuit) -> Model:
    """Correct them by the spontaneous spikes, since a unit changes after it is learned."""
    spikes = done.spikes[done.spikes["place"] < model.grid.zero - SAMPLES]
    units, errors = model.units_of(spikes), cut_spikes(done.left, spikes)
    templates = model.bank.templates.copy()
    for unit in range(model.units):
        sizes = spikes["size"][units == unit]
        change = errors[units == unit].sum(axis=0) + np.sum(sizes - 1) * templates[unit]
        templates[unit] += change / (len(sizes) + TEMPLATE_SPIKES)
    bank = replace(model.bank, templates=templates)
    return replace(model, views=Views(bank, model.views.artefact))


def _histogram_bonus(model: Model, done: Pursuit) -> Floats:
    """From the histogram of latencies, for a response that jitters too much to show in the mean."""
    spikes, width = done.spikes, model.grid.samples(HISTOGRAM_US)
    spikes = spikes[(model.units_of(spikes) >= 0) & (spikes["place"] > model.grid.zero)]
    counts = np.zeros(model.bonus.shape)
    np.add.at(counts, (spikes["place"], spikes["atom"] // PHASES), 1)
    others = ndimage.uniform_filter1d(counts, width, axis=0) - CHANCE_SPIKES / width
    log_odds = np.log(others.clip(1e-9) / len(done.seen))
    bonus: Floats = (log_odds - model.bank.log_odds[::PHASES]).clip(0).astype(np.float32)
    return bonus


def _trust(model: Model, done: Pursuit) -> Floats:
    """From how much of the units' own shapes is left at each latency, which should be noise."""
    products, energies = (each[..., : model.units] for each in done.products(done.residual()))
    squares = np.mean(products**2 / energies, axis=2) * done.allowed
    sums, counts = (
        ndimage.uniform_filter1d(each.sum(axis=0, dtype=float), model.grid.samples(TRUST_US))
        for each in (squares, done.allowed)
    )
    variances = sums / np.maximum(counts, 0.5)
    usual = max(float(np.median(variances[counts > 0.5])), 1) if (counts > 0.5).any() else 1
    trust = np.full(model.grid.length, 1 / usual, np.float32)
    trust[: len(variances)] = 1 / np.maximum(variances, usual)
    return trust
