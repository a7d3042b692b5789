"""The analysis's fast arithmetic, against the same written out in full."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from spikematch.collision.evoked.artefact import Artefact
from spikematch.collision.evoked.bank import PEAK, PHASES, SAMPLES, Bank
from spikematch.collision.evoked.hidden import widen
from spikematch.collision.evoked.view import Views

SEEDS, LENGTH = st.integers(0, 2**32), 200


def random_bank(rng, components=2):
    templates = rng.normal(0, 0.5, (2, SAMPLES, components)).astype(np.float32)
    by_atom = (rng.uniform(*span, 2).repeat(PHASES) for span in [(-9, -6), (0.1, 0.3)])
    return Bank(templates, *by_atom, 1.05)


def placed(atom, place):
    signal = np.zeros((LENGTH + 2 * SAMPLES, atom.shape[1]))
    signal[SAMPLES + place - PEAK :][:SAMPLES] = atom
    return signal[SAMPLES:-SAMPLES]


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.integers(0, 6), st.integers(0, 6))
def test_widening(flags, before, after):
    slow = [any(flags[max(i - after, 0) : i + before + 1]) for i in range(len(flags))]
    assert widen(np.array(flags), before, after).tolist() == slow


@settings(max_examples=10)
@given(SEEDS, st.integers(1, 4))
def test_products_with_every_shape_at_every_sample(seed, components):
    rng = np.random.default_rng(seed)
    bank, signal = random_bank(rng, components), rng.normal(size=(LENGTH, components))
    slow = [[np.sum(placed(each, at) * signal) for each in bank.templates] for at in range(LENGTH)]
    assert np.allclose(bank.correlate(signal[None])[0], slow, atol=1e-3)


@settings(max_examples=10)
@given(SEEDS)
def test_an_atoms_energy_is_that_under_the_full_covariance(seed):
    rng = np.random.default_rng(seed)
    bank, seen = random_bank(rng), np.abs(np.arange(LENGTH) - 80) > rng.integers(20)
    factors = [rng.normal(0, 3, (LENGTH, count)) for count in (7, 2)]
    view = Views(bank, Artefact(factors)).of(slice(0, LENGTH), seen[None])
    precisions = [np.linalg.inv(np.eye(seen.sum()) + f[seen] @ f[seen].T) for f in factors]
    for place, atom in zip(rng.integers(40, 160, 20), rng.integers(0, 6, 20), strict=True):
        parts = placed(bank.atoms[atom], place)[seen].T
        slow = sum(x @ precision @ x for x, precision in zip(parts, precisions, strict=True))
        assert np.isclose(view.energies[0, place, atom], slow, atol=0.01)


@settings(max_examples=10)
@given(SEEDS)
def test_the_odds_of_a_spike_are_a_ratio_of_likelihoods(seed):
    rng = np.random.default_rng(seed)
    bank = random_bank(rng)
    atom = bank.atoms[2].ravel().astype(float)
    signal = rng.uniform(0.5, 1.5) * atom + rng.normal(size=len(atom))
    covariance = np.eye(len(atom)) + bank.spreads[2] ** 2 * np.outer(atom, atom)
    slow = stats.multivariate_normal(bank.size * atom, covariance).logpdf(signal)
    slow += bank.log_odds[2] - stats.norm.logpdf(signal).sum()
    assert np.isclose(bank.weigh(signal @ atom, atom @ atom, np.array(2))[0], slow, atol=1e-3)


@settings(max_examples=10)
@given(SEEDS)
def test_the_best_pair_is_the_best_of_all_pairs(seed):
    rng = np.random.default_rng(seed)
    bank = random_bank(rng)
    vectors = bank.candidates.astype(float)
    firsts = rng.choice(len(vectors), 3)
    signal = vectors[firsts[0]] + vectors[rng.integers(len(vectors))]
    products = vectors @ (signal + rng.normal(size=len(signal)))
    overlaps, atoms = vectors @ vectors.T, np.arange(len(vectors)) % len(bank.atoms)

    def slow(pair):
        pair = list(pair)
        prior = np.diag(bank.spreads[atoms[pair]] ** -2)
        precision, pull = overlaps[np.ix_(pair, pair)] + prior, products[pair] + prior.sum(0) * 1.05
        sizes = np.linalg.solve(precision, pull)
        nats = sizes @ pull - 1.05**2 * prior.trace()
        nats += np.log(prior.diagonal() / precision.diagonal()).sum()
        possible = bank.distinct[tuple(pair)] and (sizes > 0).all()
        return nats / 2 + bank.log_odds[atoms[pair]].sum() if possible else -np.inf

    arrays = products, overlaps.diagonal(), 0 * products, firsts, overlaps[firsts]
    (nats,), (pair,), _ = bank.weigh_pairs(*(each[None] for each in arrays))
    best = max(map(slow, itertools.product(firsts, range(len(vectors)))))
    assert np.allclose([nats, slow(pair)], best, atol=1e-3)
