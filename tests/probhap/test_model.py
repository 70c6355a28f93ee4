import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from tests.reference.probhap import Enumeration


def check(alleles, error):
    fragments = hj.Fragments.from_matrix(alleles, error)
    found = hj.probhap.phase(fragments)
    sites, haplotype, origin = (
        np.arange(alleles.shape[1]),
        found.haplotype.clip(0),
        found.origin.clip(0),
    )
    twin = Enumeration(alleles, error, sites[found.block == sites])
    assert found.log_likelihood == pytest.approx(np.log(twin.joint.sum()), abs=1e-4)
    assert np.log(found.emission).sum() == pytest.approx(
        np.log(twin.calls(twin.wrong).prod((2, 3)).max())
    )
    emission = twin.calls(twin.mistakes(haplotype, origin)).prod(axis=0)
    same = twin.haplotypes == haplotype
    for site in sites[found.block >= 0]:
        assert found.emission[site] == pytest.approx(emission[site])
        assert found.posterior[site] == pytest.approx(twin.probability(same[:, site]), abs=1e-4)
        for before in sites[:site][found.block[:site] == found.block[site]][-1:]:
            both = twin.probability(same[:, site] & same[:, before])
            assert found.transition[site] == pytest.approx(
                both / twin.probability(same[:, before]), abs=1e-3
            )
            assert found.link[site] == pytest.approx(
                twin.probability(same[:, site] == same[:, before]), abs=1e-4
            )
    expected = twin.posterior.sum(axis=0) @ (twin.origins == origin)
    np.testing.assert_allclose(found.origin_probability, expected, atol=1e-4)
    wrong = np.tensordot(twin.posterior, twin.wrong, 2)[alleles >= 0]
    np.testing.assert_allclose(found.call_error, wrong, atol=1e-4)
    assert hj.probhap.phase(fragments, objective="mec").corrections == twin.wrong.sum((2, 3)).min()
    return found, twin


@pytest.mark.parametrize(("n_reads", "n_sites"), [(3, 8), (6, 6), (9, 3)])
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32 - 1), density=st.floats(0.2, 1))
def test_against_enumeration(n_reads, n_sites, seed, density):
    rng = np.random.default_rng(seed)
    shape = n_reads, n_sites
    check(
        np.where(rng.random(shape) < density, rng.integers(2, size=shape), -1),
        rng.uniform(0.001, 0.4, shape),
    )


def test_table_4_has_four_near_ties():
    found, twin = check(np.array([[0, 0, 1, 0, -1], [-1, -1, 0, 0, 0]]), 0.01)
    by_haplotype = twin.posterior.sum(axis=1)
    assert (by_haplotype > 0.9 * by_haplotype.max()).sum() == 4
    assert found.posterior[4] == pytest.approx(0.5, abs=0.01)


def test_summing_alleles_out_finds_the_best_origins():
    rng = np.random.default_rng(0)
    for _ in range(20):
        alleles, error = rng.integers(2, size=(4, 6)), rng.uniform(0.1, 0.45, (4, 6))
        found = hj.probhap.phase(hj.Fragments.from_matrix(alleles, error), objective="origins")
        by_origins = Enumeration(alleles, error, []).joint.sum(axis=0)
        assert by_origins[found.origin @ [8, 4, 2, 1]] == pytest.approx(by_origins.max(), rel=1e-4)


def simulate(seed, n_sites, depth, length, stated, actual=None):
    rng = np.random.default_rng(seed)
    truth, n_reads = rng.integers(2, size=n_sites), n_sites * depth // length
    origin = rng.integers(2, size=n_reads)
    read = np.repeat(np.arange(n_reads), length)
    site = (rng.integers(1 - length, n_sites, n_reads)[:, None] + np.arange(length)).ravel()
    read, site = (x[(site >= 0) & (site < n_sites)] for x in (read, site))
    allele = truth[site] ^ origin[read] ^ (rng.random(len(site)) < (actual or stated))
    return (
        hj.Fragments(
            read, site, allele.astype(np.int8), np.full(len(site), stated), n_reads, n_sites
        ),
        truth,
        origin,
    )


def test_scores_are_calibrated():
    fragments, truth, _ = simulate(1, 60_000, 3, 4, 0.08)
    found = hj.probhap.phase(fragments)
    right = found.haplotype ^ truth == truth[found.block]
    follows = (found.block >= 0) & (found.block == np.roll(found.block, 1))
    cases = (
        (found.transition, right, follows & np.roll(right, 1)),
        (found.link, right == np.roll(right, 1), follows),
    )
    for score, outcome, eligible in cases:
        for level in (0.7, 0.9):
            near = eligible & (np.abs(score - level) < 0.05)
            assert near.sum() > 500
            assert outcome[near].mean() == pytest.approx(score[near].mean(), abs=0.035)


@pytest.mark.parametrize(
    ("depth", "length", "error"), [(200, 3, 0.02), (40, 30, 0.01), (60, 20, 0.2)]
)
def test_any_depth_runs_in_one_block(depth, length, error):
    fragments, truth, origin = simulate(2, 300, depth, length, error)
    found = hj.probhap.phase(fragments, max_coverage=10)
    assert (found.block == 0).all()
    np.testing.assert_array_equal(found.haplotype, truth ^ truth[0])
    assert (found.origin == origin ^ truth[0]).mean() > 0.95
    assert np.isfinite(found.log_likelihood) == (length < 10)


def test_recalibration_finds_the_true_error():
    fragments, *_ = simulate(3, 4000, 5, 8, 0.001, actual=0.05)
    np.testing.assert_allclose(hj.probhap.recalibrate(fragments).error, 0.05, atol=0.01)


def test_majority_overrules_one_confident_call():
    alleles = [[0, 0, 0, 0], [0, 0, 1, 1], [0, 0, 1, -1]]
    error = np.full((3, 4), 1e-4)
    error[1:, 2:] = 0.2
    fragments = hj.Fragments.from_matrix(alleles, error)
    assert hj.probhap.phase(fragments).haplotype.tolist() == [0, 0, 0, 0]
    assert hj.probhap.phase(fragments, majority=True).haplotype.tolist() == [0, 0, 1, -1]


def test_pruning_drops_sites_and_splits_blocks():
    error = np.full((2, 6), 0.001)
    error[1, 2], error[1, 5] = 0.2, 0.4
    found = hj.probhap.phase(
        hj.Fragments.from_matrix([[0, 0, 0, -1, -1, -1], [-1, -1, 0, 0, 0, 0]], error)
    )
    assert hj.probhap.prune(found, min_confidence=0.9).block.tolist() == [0, 0, 0, 0, 0, -1]
    assert hj.probhap.prune(found, min_transition=0.9).block.tolist() == [0, 0, 0, 3, 3, -1]


@pytest.mark.parametrize("shape", [(0, 3), (2, 0), (2, 3)])
def test_no_calls(shape):
    found = hj.probhap.phase(hj.Fragments.from_matrix(np.full(shape, -1), 0.1))
    assert (found.haplotype.tolist(), found.log_likelihood) == ([-1] * shape[1], 0)


@pytest.mark.parametrize(
    ("alleles", "error", "name"),
    [
        ([0, 1], 0.1, "alleles"),
        ([[0, 2]], 0.1, "alleles"),
        ([[0, 1]], 1.5, "error"),
        ([[0, 1]], [0.1], "error"),
    ],
)
def test_bad_arguments_are_named(alleles, error, name):
    with pytest.raises(hj.InputError, match=name):
        hj.Fragments.from_matrix(alleles, error)
