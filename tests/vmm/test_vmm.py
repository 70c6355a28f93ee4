import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from hapjax.metrics import phase_errors
from hapjax.vmm import lattice
from tests.cases import as_genotypes, related
from tests.reference import vmm as twin


@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**32 - 1),
    frequency=st.sampled_from([0, 0.1, 0.3]),
    iterations=st.integers(0, 2),
)
@pytest.mark.oracle
def test_against_enumeration(seed, frequency, iterations):
    genotypes = np.random.default_rng(seed).choice(
        [-1, 0, 1, 2], (4, 4, 2), p=[0.08, 0.55, 0.3, 0.07]
    )
    found = hj.vmm.fit(genotypes, frequency, iterations, max_order=2 if frequency == 0 else 9)
    model = found.model
    np.testing.assert_allclose(model.probability[model.site < 4].sum(axis=1), 1)
    joints = [twin.configurations(model, genotype) for genotype in genotypes]
    totals = np.array([sum(joint.values()) for joint in joints])
    np.testing.assert_allclose(hj.vmm.log_likelihood(model, genotypes), np.log(totals), atol=1e-4)
    assert found.history[-1] == pytest.approx(np.log(totals).sum(), abs=1e-3)
    counts = model.fragment_counts(lattice.expectations(model, genotypes)[0])
    np.testing.assert_allclose(counts, twin.fragment_counts(model, genotypes), atol=1e-4)
    best = np.asarray(hj.vmm.phase(model, genotypes))
    for pair, joint, posterior in zip(
        best, joints, hj.vmm.posterior(model, genotypes, best), strict=True
    ):
        one, other = map(tuple, pair.T.tolist())
        assert joint[one, other] == pytest.approx(max(joint.values()), rel=1e-4)
        assert posterior == pytest.approx(
            joint[one, other] * (1 + (one != other)) / sum(joint.values()), rel=1e-3
        )


def test_em_on_a_fixed_set_never_lowers_its_objective_and_nothing_is_impossible():
    genotypes = as_genotypes(related(0, 25, 140, 1)[0].T)
    found = hj.vmm.fit(genotypes, 0.05, 8, reselect=False, tolerance=0)
    assert len(found.objective) == 9
    assert (np.diff(found.objective) > 0).all()
    prior = 0.02 * np.log(found.model.probability[found.model.possible]).sum()
    assert found.objective[-1] == pytest.approx(found.history[-1] + prior)
    assert np.isfinite(hj.vmm.log_likelihood(found.model, 1 - genotypes)).all()
    assert len(hj.vmm.fit(genotypes, 0.05, 50, tolerance=0.01).history) < 20


def test_the_case_that_hmc_ran(common):
    truth = as_genotypes(common[0].to_array()[:100, :200].T)
    genotypes = np.sort(truth, axis=2)
    assert hj.vmm.fit(genotypes, iterations=0, smoothing=0).history[0] == pytest.approx(
        -2513.43287, abs=1e-3
    )
    who, site = np.nonzero(truth[..., 0] != truth[..., 1])
    wrong = (
        np.asarray(hj.vmm.phase(hj.vmm.fit(genotypes).model, genotypes))[who, site, 0]
        != truth[who, site, 0]
    )
    assert (wrong[1:] != wrong[:-1])[who[1:] == who[:-1]].mean() <= 0.019


def test_a_missing_allele_counts_by_its_sites_frequencies():
    genotypes = np.array([[[0, 0], [1, 1]], [[1, 1], [0, 0]], [[0, 0], [-1, -1]]])
    model = hj.vmm.fit(genotypes, 0, 0, max_order=1, smoothing=0).model
    after_zero = model.probability[twin.fragments(model).index((1, (0,)))]
    np.testing.assert_allclose(after_zero, [0.25, 0.75])


def test_no_fragment_outgrows_the_greatest_order():
    genotypes = np.repeat([[[0, 0]] * 6, [[0, 1]] * 6], 4, axis=0)
    assert hj.vmm.fit(genotypes, 0.1, 3, max_order=2, tolerance=0).model.length.max() == 2


def test_backing_off_follows_its_definition():
    model = hj.vmm.fit(as_genotypes(related(0, 6, 40, 1)[0].T), 0.1, 0).model
    counts = np.random.default_rng(0).random(model.possible.shape) * model.possible
    found = dict(zip(twin.fragments(model), model.estimated(counts, 0, 3).probability, strict=True))
    assert model.length.max() > 2
    for (site, alleles), own in zip(found, counts, strict=True):
        if alleles:
            expected = (own + 3 * found[site, alleles[1:]]) / (own.sum() + 3)
            np.testing.assert_allclose(found[site, alleles], expected)


def test_at_sparse_markers_it_makes_fewer_errors_than_hmc(common):
    truth = as_genotypes(common[0].to_array()[:1000:10, :200].T)
    found = np.asarray(hj.vmm.phase(hj.vmm.fit(np.sort(truth)).model, np.sort(truth)))
    who, site = np.nonzero(truth[..., 0] != truth[..., 1])
    errors = phase_errors(who, found[who, site, 0] == truth[who, site, 0])
    assert errors.switch_errors < 0.073 * errors.pairs


def test_reselection_follows_the_phase_that_em_finds():
    """Of two haplotypes, 000 and 111, only the first guess takes 01 and 10 to be frequent."""
    genotypes = np.repeat([[[0, 0]] * 3, [[1, 1]] * 3, [[0, 1]] * 3], [2, 2, 12], axis=0)

    def longest(**options):
        model = hj.vmm.fit(genotypes, 0.1, 10, tolerance=0, **options).model
        return {alleles for _, alleles in twin.fragments(model) if len(alleles) == 2}

    assert longest(reselect=False) == {(0, 0), (0, 1), (1, 0), (1, 1)}
    assert longest() == {(0, 0), (1, 1)}


def test_memory_limits_split_the_work_or_refuse_it(monkeypatch):
    genotypes = as_genotypes(related(0, 25, 140, 1)[0].T)
    model = hj.vmm.fit(genotypes, 0.05, 0).model
    expected = hj.vmm.phase(model, genotypes)
    sizes, listed = [], lattice._lattice

    def counted(*arguments):
        edges = listed(*arguments)
        sizes.append(len(arguments[2]))
        return edges

    monkeypatch.setattr(lattice, "_lattice", counted)
    with hj.limits(memory=1 << 20):
        np.testing.assert_array_equal(hj.vmm.phase(model, genotypes), expected)
        assert len(sizes) > 1
        with pytest.raises(hj.InputError, match="fragment set"):
            hj.vmm.fit(genotypes, 0, 0, max_order=14)
    with hj.limits(memory=1000), pytest.raises(hj.InputError, match="lattice"):
        hj.vmm.phase(model, genotypes)
