import itertools

import numpy as np
import pytest

import hapjax as hj
from hapjax import simulate
from hapjax.ls import phasing
from tests.cases import related
from tests.reference.ls import Model


def test_a_sweep_gives_the_exact_conditional_posteriors():
    alleles, haplotypes = related(0, 20, 9, 2, n_alleles=3)
    calls, params = np.sort(haplotypes.T, axis=1)[None], hj.ls.Params(0.2, 0.05)
    cohort = phasing._Cohort(alleles, calls, np.zeros((1, 20), int), params)
    unlike = cohort.sweep(np.zeros((1, 20), bool), calls, np.full((1, 20), 2, np.float32), 0)[2][0]
    hets = np.flatnonzero(cohort.heterozygous[0])
    assert len(hets) > 3
    for site in hets:
        weights = np.zeros((2, 2))
        for turned, swapped in itertools.product((0, 1), repeat=2):
            pair = calls[0].copy()
            pair[site], pair[site + 1 :] = (
                pair[site, :: 1 - 2 * turned],
                pair[site + 1 :, :: 1 - 2 * swapped],
            )
            totals = [
                Model(alleles, x, 0.2, 0.05 / 1.05, np.full(20, 2)).log_likelihood() for x in pair.T
            ]
            weights[turned, swapped] = np.exp(sum(totals))
        assert unlike[site] == pytest.approx(weights[1].sum() / weights.sum(), abs=1e-4)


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


@pytest.mark.parametrize("n_panel", [200, 3000])
def test_phasing_is_accurate_and_fills_only_what_is_missing(n_panel):
    panel, truth = cohort(n_panel)
    hidden = np.random.default_rng(0).random(truth.shape) < 0.02
    calls = np.sort(np.where(hidden, hj.MISSING, truth), axis=2)
    found, confidence = hj.ls.diploid.phase(panel, calls, return_confidence=True)
    same = (np.sort(found, axis=2) == np.sort(truth, axis=2)).all(axis=2)
    assert same[~hidden.any(axis=2)].all()
    assert same[hidden.any(axis=2)].mean() > 0.85
    errors, where = switch_errors(found, truth)
    assert errors.mean() < 0.08
    assert errors[np.asarray(confidence)[where] > 0.99].mean() <= errors.mean() / 2
    with hj.limits(threads=1):
        np.testing.assert_array_equal(hj.ls.diploid.phase(panel, calls), found)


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
