"""Polishing under the model of chimeric reads."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from hapjax.probhap import polishing
from hapjax.probhap.chimeras import OriginBeliefs, ReadFaults
from tests.probhap.test_model import simulate
from tests.reference.probhap import chimeric_read


def tangled(seed):
    """Reads with gaps, on two blocks whose sites alternate; and faults for each call."""
    rng = np.random.default_rng(seed)
    alleles = np.where(rng.random((8, 12)) < 0.7, rng.integers(2, size=(8, 12)), -1)
    alleles[::2, ::2] = alleles[1::2, 1::2] = -1
    fragments = hj.Fragments.from_matrix(alleles, 0.1)
    reads = polishing._placed(fragments, np.arange(12) % 2)
    faults = ReadFaults(*rng.uniform(0.01, 0.4, (2, len(reads.place))))
    return fragments, reads, faults, rng.integers(2, size=12, dtype=np.int8)


def by_enumeration(fragments, reads, faults, haplotype):
    read, differs = fragments.read[reads.chains.calls], reads.differs(haplotype)
    total, posteriors = 0, np.zeros((2, len(read)))
    for own in (read == number for number in set(read)):
        likelihood, *found = chimeric_read(differs[own], *(x[own] for x in faults))
        posteriors[:, own] = found
        total += np.log(likelihood)
    return total, posteriors


@settings(max_examples=20)
@given(seed=st.integers(0, 2**32 - 1))
def test_gains_and_posteriors_against_enumeration(seed):
    *model, haplotype = tangled(seed)
    (_, reads, faults), (total, posteriors) = model, by_enumeration(*model, haplotype)
    moves = np.eye(12, dtype=np.int8), np.triu(np.ones((12, 12), np.int8))
    for gains, rows in zip(reads.gains(faults, haplotype), moves, strict=True):
        expected = [by_enumeration(*model, haplotype ^ row)[0] - total for row in rows]
        np.testing.assert_allclose(gains, expected, atol=1e-9)
    differs, follows = reads.differs(haplotype), slice(reads.chains.edges[1], None)
    wrong, changed = OriginBeliefs.of(reads.chains, faults, differs).expected(faults, differs)
    np.testing.assert_allclose(wrong, posteriors[0])
    np.testing.assert_allclose(changed[follows], posteriors[1, follows])


@settings(max_examples=50)
@given(seed=st.integers(0, 2**32 - 1))
def test_every_round_climbs_and_the_last_is_at_a_top(seed):
    *model, haplotype = tangled(seed)
    _, reads, faults = model
    gains = reads.gains(faults, haplotype)
    moved = haplotype ^ polishing._best_moves(gains, reads.reach)
    gained = by_enumeration(*model, moved)[0] - by_enumeration(*model, haplotype)[0]
    assert gained >= np.max(gains) - 1e-6
    assert np.max(polishing._climbed(reads, faults, haplotype)[1]) <= 1e-6


def switch_errors(found, truth):
    """The number made, and the number that `link` predicts."""
    sites = np.argsort(found.block, kind="stable")[(found.block < 0).sum() :]
    follows, agrees = np.diff(found.block[sites]) == 0, (found.haplotype == truth)[sites]
    return np.diff(agrees)[follows].sum(), (1 - found.link[sites[1:]])[follows].sum()


def polished(fragments):
    found = hj.probhap.phase(fragments)
    return found, hj.probhap.polish(fragments, found)


def test_chimeras_are_seen_through():
    fragments, truth, _ = simulate(5, 10_000, 4, 10, 0.001, actual=0.02)
    changes = np.random.default_rng(0).random(len(fragments.read)) < 0.03
    alleles = fragments.allele ^ np.logical_xor.accumulate(changes)
    before, after = polished(dataclasses.replace(fragments, allele=alleles))
    assert switch_errors(after, truth)[0] < 0.7 * switch_errors(before, truth)[0]
    assert after.call_error.mean() == pytest.approx(0.02, rel=0.25)
    np.testing.assert_array_equal(after.block, before.block)
    assert not after.haplotype[after.block[after.block >= 0]].any()


@pytest.mark.parametrize(("sizes", "called"), [((60_000, 4, 10), 1), ((6000, 20, 20), 0.12)])
def test_clean_reads_lose_nothing_and_the_scores_stay_honest(sizes, called):
    """Where reads skip most sites, only the exact scores see the rivals."""
    fragments, truth, _ = simulate(5, *sizes, 0.02)
    kept = np.random.default_rng(0).random(len(fragments.read)) < called
    (before, _), (made, predicted) = (
        switch_errors(x, truth) for x in polished(fragments.keep(kept))
    )
    assert made < 1.1 * before  # Many calls tie, and a tie is a coin's toss.
    assert predicted == pytest.approx(made, rel=0.25)


def test_a_switch_at_a_weak_link_is_mended_with_its_scores_and_origins():
    alleles = [[0, 1, -1, -1, -1]] * 4 + [[-1, 1, 1, -1, -1]] + [[-1, -1, 0, 0, 0]] * 4
    fragments = hj.Fragments.from_matrix(
        alleles, np.repeat([1e-3, 0.2, 1e-3], [20, 5, 20]).reshape(9, 5)
    )
    found = hj.probhap.phase(fragments)
    wrong = found._replace(
        haplotype=found.haplotype ^ np.int8([0, 0, 1, 1, 1]), origin=found.origin * 0
    )
    mended = hj.probhap.polish(fragments, wrong)
    for name in ("haplotype", "origin", "corrections"):
        np.testing.assert_array_equal(getattr(mended, name), getattr(found, name))
    for name in ("posterior", "transition", "link", "emission"):
        np.testing.assert_allclose(getattr(mended, name), getattr(found, name), atol=0.04)


def test_no_block_and_the_phasing_of_other_reads():
    lone, pair = (hj.Fragments.from_matrix([row], 0.01) for row in ([0, -1], [0, 1]))
    assert hj.probhap.polish(lone, hj.probhap.phase(lone)).block.tolist() == [-1, -1]
    with pytest.raises(hj.InputError, match="not of these fragments"):
        hj.probhap.polish(pair, hj.probhap.phase(lone))
