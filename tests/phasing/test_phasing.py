import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from hapjax import simulate
from hapjax.phasing import beam
from hapjax.phasing.cohort import Census, Cohort
from hapjax.phasing.passes import Sweep
from tests.cases import as_genotypes
from tests.reference.phasing import configurations


@pytest.mark.oracle
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32 - 1), backwards=st.booleans(), linked=st.booleans())
def test_a_sweep_against_enumeration(schedule, seed, backwards, linked):
    """So small a case fits the beam and the slots, with no merging. It has a site of padding."""
    rng = np.random.default_rng(seed)
    reference = np.hstack([rng.integers(3, size=(7, 7)), np.tile(np.arange(3), (7, 1))])
    calls = np.array([[0, 1], [2, 1], [0, 2], [1, 1], [0, 0], [-1, 1], [-1, -1]], np.int8)
    calls[5 + seed % 2] = 2
    calls, switch = calls[rng.permutation(7)], rng.uniform(0.05, 0.5, 7)
    hets = np.flatnonzero((calls[:, 0] != calls[:, 1]) & (calls.min(axis=1) >= 0))
    sets = np.zeros((2, 7), int)
    sets[0, rng.permutation(hets)[: 2 * linked]] = 5
    current = rng.integers(3, size=(2, 7, 2)).astype(np.int8)
    both = np.stack([calls, current[1]])
    cohort = Cohort(Census.of(reference, both), both, sets)
    sweep = Sweep(cohort, reference, hj.ls.Params(switch, 1e-6), backwards, width=16)
    found = sweep.posteriors(sweep.copied(current))[0][0]

    candidates = cohort.alleles[0][:, beam.OPTIONS]
    opened = np.where(calls.min(axis=1) < 0, 2 + (calls < 0).sum(axis=1), 2)
    options = [x[:n] for x, n in zip(candidates, opened, strict=True)]
    for site in np.flatnonzero((calls[:, 0] == calls[:, 1]) & (calls[:, 0] >= 0)):
        options[site] = calls[site][None]
    pairs, weights = configurations(np.hstack([reference, current[1]]), options, switch)
    turned = pairs[..., 0] != calls[:, 0]
    weights *= np.ptp(turned[:, sets[0] > 0].astype(int), axis=1) == 0 if linked else 1
    anchors = np.flatnonzero(cohort.anchors[0])
    for site in np.flatnonzero(np.isin(np.arange(7), hets) | (calls.min(axis=1) < 0)):
        anchor = anchors[anchors < site].max(initial=anchors[0])
        first = pairs[:, anchor, 0] == cohort.alleles[0, anchor, 0]
        seen = np.where(first[:, None], pairs[:, site], pairs[:, site, ::-1])
        expected = weights @ (seen[:, None] == candidates[site]).all(axis=2) / weights.sum()
        if backwards and site not in hets:
            # Turning it forwards takes two choices to be independent, which only these ignore.
            np.testing.assert_allclose(found[site, 2:], expected[2:], atol=1e-3)
        else:
            np.testing.assert_allclose(found[site], expected, atol=1e-3)


def test_a_sweep_of_two_alleles_is_the_same_in_any_layout():
    """Padding takes a panel past the size at which two numbers share a word."""
    panel, truth = cohort(10)
    reference, calls = panel.to_array(), np.sort(truth[:2], axis=2)
    samples = Cohort(Census.of(reference, calls), calls, np.zeros(calls.shape[:2], int))
    sweep = Sweep(samples, reference, hj.ls.Params(0.01, 1e-3), False, width=4)
    copied = sweep.copied(truth[:2])
    batch = sweep.calls(copied)
    table, _, offsets = copied.ranks

    def found(**fields):
        posterior = sweep.run(copied._replace(ranks=copied.ranks._replace(**fields)), batch)
        return posterior[:, : copied.n_sites]

    # With room for a third allele, it takes the steps that are checked against enumeration.
    expected = found(offsets=offsets[:, [0, 1, 2, 2]])
    for n_words in (0, 2100):
        padded = np.pad(table, [(0, 0), (0, 0), (0, n_words), (0, 0)])
        np.testing.assert_allclose(found(table=padded), expected, atol=1e-4)


def test_a_private_allele_breaks_no_phase_around_it():
    panel, truth = cohort(200)
    alleles = np.insert(panel.to_array(), np.arange(0, panel.n_sites, 4), 0, axis=0)
    calls = np.insert(truth, np.arange(0, panel.n_sites, 4), 0, axis=1)
    calls[np.arange(len(alleles[::5])) % 12, np.arange(0, len(alleles), 5), 0] = 1
    params, plain = hj.ls.Params(0.005, 1e-4), np.arange(len(alleles)) % 5 > 0
    found = hj.ls.diploid.phase(hj.Panel.from_array(alleles), np.sort(calls, axis=2), params)
    alone = hj.ls.diploid.phase(panel, np.sort(truth, axis=2), params)
    assert (
        switch_errors(found[:, plain], truth)[0].sum() <= switch_errors(alone, truth)[0].sum() + 8
    )


def switch_errors(found, truth):
    who, site = np.nonzero(truth[..., 0] != truth[..., 1])
    wrong = np.asarray(found)[who, site, 0] != truth[who, site, 0]
    return (wrong[1:] != wrong[:-1])[who[1:] == who[:-1]], (
        who[1:][who[1:] == who[:-1]],
        site[1:][who[1:] == who[:-1]],
    )


def cohort(n_panel):
    positions, alleles = simulate.population(n_panel + 24, 900, seed=2, spacing=3000)
    common = alleles.mean(axis=1) > 0.05
    truth = alleles[common, :24].reshape(-1, 12, 2).transpose(1, 0, 2)
    return hj.Panel.from_array(alleles[common, 24:], positions=positions[common]), truth


@pytest.mark.parametrize(("n_panel", "bound"), [(10, 0.15), (200, 0.08)])
def test_phasing_is_accurate_and_fills_only_what_is_missing(n_panel, bound):
    panel, truth = cohort(n_panel)
    hidden = np.random.default_rng(0).random(truth.shape) < 0.02
    calls = np.sort(np.where(hidden, hj.MISSING, truth), axis=2)
    found, confidence = hj.ls.diploid.phase(panel, calls, return_confidence=True)
    same = (np.sort(found, axis=2) == np.sort(truth, axis=2)).all(axis=2)
    assert same[~hidden.any(axis=2)].all()
    assert same[hidden.any(axis=2)].mean() > 0.85
    errors, where = switch_errors(found, truth)
    assert errors.mean() < bound
    assert errors[np.asarray(confidence)[where] > 0.99].mean() <= errors.mean() / 2
    with hj.limits(threads=1):
        np.testing.assert_array_equal(hj.ls.diploid.phase(panel, calls), found)


def test_confidence_allows_for_errors_in_the_panels_own_phase():
    """A tenth of the heterozygotes are turned, in the panel and in the truth alike."""
    panel, truth = cohort(200)
    rng = np.random.default_rng(0)
    samples = np.concatenate([as_genotypes(panel.to_array().T), truth])
    samples = np.where(rng.random((*samples.shape[:2], 1)) < 0.1, samples[..., ::-1], samples)
    noisy = hj.Panel.from_array(np.hstack(samples[:100]), positions=panel.positions)
    calls = np.sort(truth, axis=2)
    calls[0, 0] = hj.MISSING  # For the program that other tests have compiled.
    found, confidence = hj.ls.diploid.phase(noisy, calls, return_confidence=True)
    errors, where = switch_errors(found, samples[100:])
    assert (1 - np.asarray(confidence)[where]).mean() == pytest.approx(errors.mean(), rel=0.2)


def test_phase_sets_are_kept_and_joined():
    panel, truth = cohort(60)
    sites = np.arange(truth.shape[1])
    sets = np.tile(np.where(sites % 7 == 3, 0, 1 + sites // 20 + 100 * (sites % 9 == 0)), (12, 1))
    turned = np.random.default_rng(0).random((12, 200))[np.arange(12)[:, None], sets] < 0.5
    calls = np.where(
        sets[..., None] == 0,
        np.sort(truth, axis=2),
        np.where(turned[..., None], truth[..., ::-1], truth),
    )
    found = np.asarray(hj.ls.diploid.phase(panel, calls, phase_sets=sets))
    for sample, name in itertools.product(range(12), np.unique(sets)[1:]):
        inside = sets[sample] == name
        assert any(
            (found[sample, inside] == x).all()
            for x in (truth[sample, inside], truth[sample, inside, ::-1])
        )
    alone = hj.ls.diploid.phase(panel, calls)
    assert switch_errors(found, truth)[0].mean() < switch_errors(alone, truth)[0].mean()


@pytest.mark.parametrize("n_panel", [10, 200])
def test_samples_in_runs_are_phased_as_they_would_be_at_once(n_panel, monkeypatch):
    panel, truth = cohort(n_panel)
    calls = np.sort(truth, axis=2)
    calls[7, 3] = hj.MISSING
    expected = hj.ls.diploid.phase(panel, calls, return_confidence=True)
    monkeypatch.setattr("hapjax.phasing.rounds.samples_at_once", lambda *_: (5, 2))
    found = hj.ls.diploid.phase(panel, calls, return_confidence=True)
    np.testing.assert_array_equal(found[0], expected[0])
    np.testing.assert_allclose(found[1], expected[1], atol=1e-4)
