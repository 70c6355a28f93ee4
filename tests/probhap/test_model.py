import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from hapjax.probhap import passes, scores, thinning
from tests.reference.probhap import Enumeration


def compilations(function):
    """How many programs a call compiles, or loads from the cache on disk."""
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        function()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return events.count("/jax/core/compile/backend_compile_duration")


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
    assert hj.probhap.prune(found, min_link=0.9).block.tolist() == [0, 0, 0, 3, 3, -1]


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


def test_a_list_gives_what_each_sample_would_alone():
    samples = [
        simulate(5, 900, 4, 6, 0.05)[0],
        hj.Fragments.from_matrix(np.full((2, 3), -1), 0.1),
        simulate(6, 40, 30, 20, 0.1)[0],
        simulate(7, 200, 20, 3, 0.1)[0],
    ]
    errors = [None, None, samples[2].error / 2, 0.3]
    together = hj.probhap.phase(samples, objective="origins", score_error=errors)
    for found, sample, error in zip(together, samples, errors, strict=True):
        alone = hj.probhap.phase(sample, objective="origins", score_error=error)
        np.testing.assert_equal(tuple(found), tuple(alone))
    for learned, sample in zip(hj.probhap.recalibrate(samples), samples, strict=True):
        np.testing.assert_array_equal(learned.error, hj.probhap.recalibrate(sample).error)
    assert hj.probhap.phase([]) == hj.probhap.recalibrate([]) == []
    with pytest.raises(hj.InputError, match="list of 4"):
        hj.probhap.phase(samples, score_error=errors[:2])


def test_small_samples_share_one_chunk(monkeypatch):
    chunks, take = [], passes.taken
    monkeypatch.setattr(passes, "taken", lambda *x: chunks.append(x) or take(*x))
    hj.probhap.phase([simulate(seed, 10, 3, 4, 0.1)[0] for seed in range(8)])
    assert len(chunks) == 1


@pytest.mark.parametrize("exponents", [(-3, -0.4), (-12, -6)])
@pytest.mark.oracle
def test_both_schedules_against_enumeration(schedule, exponents):
    rng = np.random.default_rng(0)
    for shape in [(4, 8), (4, 3)] * 3:
        alleles = np.where(rng.random(shape) < 0.7, rng.integers(2, size=shape), -1)
        check(alleles, 10 ** rng.uniform(*exponents, shape))


def test_lanes_and_a_small_memory_change_nothing():
    fragments, *_ = simulate(8, 2000, 2, 3, 0.05)
    fragments = fragments.with_error(
        np.random.default_rng(0).uniform(0.01, 0.1, len(fragments.read))
    )
    expected = hj.probhap.phase(fragments)
    with hj.limits(schedule="gpu"):
        in_lanes = hj.probhap.phase(fragments)
    with hj.limits(memory=4 << 20):
        recomputed = hj.probhap.phase(fragments)
    for found in (in_lanes, recomputed):
        for field, value in zip(found, expected, strict=True):
            np.testing.assert_allclose(field, value, rtol=1e-5, atol=1e-5)
    with hj.limits(memory=1 << 16), pytest.raises(hj.InputError, match="memory"):
        hj.probhap.phase(fragments)


def test_merged_reads_all_count_in_the_scores():
    """Twenty reads of one origin each say a little of the last site. Twelve would say less."""
    error = np.full((20, 20), 0.001)
    error[:, -1] = 0.45
    found = hj.probhap.phase(hj.Fragments.from_matrix(np.zeros((20, 20), int), error))
    assert found.link[-1] == pytest.approx(1 / (1 + (0.45 / 0.55) ** 20), abs=1e-4)


def test_reads_that_were_set_aside_mend_more_alleles_in_more_rounds(monkeypatch):
    def n_wrong(seed):
        rng = np.random.default_rng(seed)
        truth = rng.integers(2, size=24)
        alleles = truth ^ rng.integers(2, size=(60, 1)) ^ (rng.random((60, 24)) < 0.3)
        alleles[rng.random(alleles.shape) < 0.5] = hj.MISSING
        found = hj.probhap.phase(hj.Fragments.from_matrix(alleles, 0.3), max_coverage=6)
        return min((found.haplotype != truth).sum(), (found.haplotype == truth).sum())

    in_all_rounds = sum(map(n_wrong, range(20)))
    monkeypatch.setattr(scores, "_VOTING_ROUNDS", 1)
    assert in_all_rounds < 0.7 * sum(map(n_wrong, range(20)))


def test_a_read_joins_on_the_summed_calls_of_merged_ones():
    """Either of the first two reads gives the third odds of e¹⁸, and merging needs 10⁹."""
    weights = np.array([[10] * 4 + [3] * 6, [10] * 4 + [3] * 6, [0] * 4 + [30] * 6], float)
    for rows, owners in ((weights, [0, 0, 0]), (weights[1:], [0, 1])):
        calls = thinning.WeightedCalls(*np.nonzero(rows), rows[rows > 0])
        assert thinning.merge(calls, len(rows)).tolist() == owners


def test_origins_that_cannot_be_maximised_are_flagged():
    alleles = np.random.default_rng(0).integers(2, size=(13, 4))
    for n_reads, is_exact in ((12, True), (13, False)):
        fragments = hj.Fragments.from_matrix(alleles[:n_reads], 0.3)
        found = hj.probhap.phase(fragments, objective="origins")
        assert np.isfinite(found.log_likelihood) == is_exact


def test_masked_calls_are_missing():
    hidden = [[False, True, False]]
    alleles, error = (
        np.ma.array([[0, 1, 1]], np.uint8, mask=hidden),
        np.ma.array([[0.1] * 3], mask=hidden),
    )
    assert hj.Fragments.from_matrix(alleles, error).site.tolist() == [0, 2]
    assert hj.Fragments.from_weights([0] * 3, [0, 1, 2], error[0], 1, 3).site.tolist() == [0, 2]
    with pytest.raises(hj.InputError, match="error"):
        hj.Fragments.from_matrix(alleles.data, error)


@pytest.mark.parametrize(
    ("read", "site", "cause"),
    [
        ([0, 1, 0], [0, 1, 2], "order"),
        ([0, 0, 0], [0, 2, 1], "order"),
        ([0, 0, 0], [0, 1, 3], "site"),
    ],
)
def test_malformed_fragments_are_refused(read, site, cause):
    calls = np.array(read), np.array(site), np.zeros(3, int), np.full(3, 0.1)
    with pytest.raises(hj.InputError, match=cause):
        hj.probhap.phase(hj.Fragments(*calls, 2, 3))


def test_what_cannot_be_traced_says_so():
    reads = hj.Fragments.from_matrix([[0, 1]], 0.1)
    found = hj.probhap.phase(reads)
    for function in (
        lambda x: hj.probhap.phase(reads.with_error(x)),
        lambda x: hj.probhap.phase(reads, score_error=x),
        lambda x: hj.probhap.recalibrate([reads.with_error(x)]),
        lambda x: hj.probhap.prune(found, min_link=x[0]),
        lambda x: hj.Fragments.from_matrix(x[None].astype(int), 0.1),
        lambda x: hj.Fragments.from_weights([0, 0], [0, 1], x, 1, 2),
        lambda x: reads.keep(x > 0),
        lambda x: reads.with_error(x).weights,
    ):
        with pytest.raises(hj.InputError, match="cannot be traced"):
            jax.eval_shape(function, np.full(2, 0.1))
