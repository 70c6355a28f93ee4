import numpy as np
import pytest

import hapjax as hj
from hapjax import simulate
from hapjax.imputation import calibration
from hapjax.imputation.exact import ExactModel
from hapjax.imputation.sampled import SampledModel
from hapjax.imputation.voting import Voting
from hapjax.imputation.window import SCALE
from hapjax.panel import packing
from hapjax.panel.ordering import CODED_SITES
from tests.cases import related
from tests.reference import mpsc
from tests.reference.ls import Model


@pytest.mark.parametrize(("kind", "mean_error"), [(ExactModel, 2e-3), (SampledModel, 0.02)])
@pytest.mark.parametrize("left_out", [False, True])
@pytest.mark.oracle
def test_probabilities_against_the_dense_posterior(schedule, kind, mean_error, left_out):
    alleles, queries = related(0, 200, 300, 3, n_alleles=3)
    panel, where, typed = (
        hj.Panel.from_array(alleles, n_alleles=3),
        np.arange(200) / 500,
        np.arange(3, 200, 5),
    )
    exclude = np.arange(6).reshape(3, 2) if left_out else None
    queries = np.where(
        np.isin(np.arange(200), typed), alleles.T[[0, 2, 4]] if left_out else queries, -1
    )
    queries[0, typed[7]] = hj.MISSING
    window = kind(panel.blocks, panel.n_alleles, where, typed)
    found = window.impute(queries[:, typed], [1e5, 1e-5], exclude=exclude) / SCALE
    for i, query in enumerate(queries):
        kept = np.delete(alleles, exclude[i] if left_out else [], axis=1)
        params = hj.ls.Params.from_map(where, 300, mismatch=1e-5)
        posterior = Model(kept, query, *params, panel.n_alleles).posterior()
        expected = np.stack(
            [(posterior * (kept == allele)).sum(axis=1) for allele in (1, 2)], axis=1
        )
        assert np.abs(found[i] - expected.ravel()).mean() < mean_error


def test_tuning_finds_a_map_that_is_in_the_wrong_units():
    positions, alleles = simulate.population(440, 1500, seed=1)
    panel, truth = hj.Panel.from_array(alleles[:, 40:], positions=positions), alleles[:, :40].T
    typed = np.flatnonzero(alleles.mean(axis=1) > 0.05)[::6]
    queries = np.where(np.isin(np.arange(1500), typed), truth, hj.MISSING)
    right, wrong = hj.impute(panel, queries), hj.impute(panel, queries, positions / 1e6 * 100)
    assert 30 < right.tuning.ne / wrong.tuning.ne < 300
    untuned = hj.impute(panel, queries, positions / 1e6 * 100, tuning=right.tuning)
    errors = [np.mean((np.asarray(x.dosages) - truth) ** 2) for x in (right, wrong, untuned)]
    assert errors[1] < 1.1 * errors[0] < 0.8 * errors[2]
    np.testing.assert_array_equal(right.dosages[:, typed], truth[:, typed])


def test_calibration_learns_each_band():
    rng = np.random.default_rng(0)
    counts, stated = rng.choice([1, 400], 200_000), rng.random(200_000)
    learned = calibration.fit(
        counts, stated, rng.random(200_000) < stated * np.where(counts == 1, 0.4, 1), 1000
    )
    is_major, slopes = learned.slopes(np.array([1, 400, 999]), 1000)
    found = calibration.apply(is_major, slopes, np.full((3, 1), 0.5, np.float32))
    np.testing.assert_allclose(found[:, 0], [0.2, 0.5, 0.8], atol=0.03)


def test_votes_against_their_definition():
    alleles, queries = related(2, 90, 200, 3)
    panel, typed = hj.Panel.from_array(alleles), np.arange(2, 90, 3)
    window = ExactModel(panel.blocks, panel.n_alleles, np.arange(90.0), typed)
    found = Voting(min_support=2).engine(window)(queries[:, typed]) / SCALE
    cover = hj.mpsc.cover(
        hj.PBWT.from_panel(panel.subset(sites=typed)), queries[:, typed], min_support=2
    )
    for query, shares, *segments in zip(
        queries[:, typed], found, *map(np.asarray, cover[:2]), strict=True
    ):
        for site in np.setdiff1d(np.arange(90), typed):
            after = np.searchsorted(typed, site)
            spans = [
                span for span in zip(*segments, strict=True) if 0 <= span[0] <= after <= span[1]
            ]
            voters = [j for span in spans for j in mpsc.carriers(alleles[typed], query, *span)]
            assert shares[site] == pytest.approx(
                alleles[site, voters or slice(None)].mean(), abs=1e-4
            )


@pytest.mark.parametrize(("n_alleles", "step"), [(2, 3), (2, 40), (5, 1)])
def test_the_pbwt_of_typed_sites_against_sorting(n_alleles, step):
    alleles, _ = related(3, 123, 1500, 1, n_alleles=n_alleles)
    panel, typed = hj.Panel.from_array(alleles), np.arange(1, 123, step)
    assert panel.blocks.depth == 3
    bits, prefix = SampledModel(panel.blocks, panel.n_alleles, np.arange(123.0), typed).orders
    rows = iter(np.unpackbits(bits[0].view(np.uint8), axis=1, bitorder="little")[:, :1500])
    order = np.arange(1500)
    for count, site in enumerate(typed, 1):
        for allele in range(panel.n_alleles[site] - 1):
            np.testing.assert_array_equal(next(rows), alleles[site, order] > allele)
        order = np.lexsort(alleles[typed[:count]])
        if count % CODED_SITES == 0 or count == len(typed):
            np.testing.assert_array_equal(prefix[-(-count // CODED_SITES)], order)


def test_packed_bits_and_labels_give_back_the_alleles():
    alleles, _ = related(4, 200, 1500, 1)
    blocks, sites = hj.Panel.from_array(alleles).blocks, np.arange(200)
    for level in range(blocks.depth):
        block = packing.enclosing(blocks, sites, level)
        groups = np.unique(block + sites // 8, return_inverse=True)[1]
        bits = blocks.alleles.astype(np.uint8) << (sites % 8).astype(np.uint8)[:, None]
        labels = np.zeros((block[-1] + 1, 1500), np.uint16)
        packing.fill_labels(blocks, level, labels)
        words = packing.packed(blocks, bits, sites, groups, level)[groups[:, None], labels[block]]
        np.testing.assert_array_equal(words >> sites[:, None] % 8 & 1, alleles)


def test_a_query_has_draws_of_its_own_in_any_batch():
    alleles, queries = related(0, 200, 300, 3, n_alleles=3)
    panel, typed = hj.Panel.from_array(alleles, n_alleles=3), np.arange(3, 200, 5)
    window = SampledModel(panel.blocks, panel.n_alleles, np.arange(200) / 500, typed)
    queries, rates = queries[:, typed], [1e5, 1e-5]
    assert len({*window.inputs(queries, rates)[1].seeds}) == 3
    found = window.impute(queries, rates)
    np.testing.assert_array_equal(window.impute(queries[::-1], rates)[::-1], found)
    assert (window.impute(queries, rates, seed=1) != found).any()
