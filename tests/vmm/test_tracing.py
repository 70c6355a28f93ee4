import jax
import numpy as np
import pytest

import hapjax as hj
from hapjax.vmm import lattice, log_likelihood, phase, posterior
from tests.probhap.test_model import compilations
from tests.reference import vmm as twin

GENOTYPES = np.random.default_rng(1).choice([-1, 0, 1, 2], (4, 5, 2), p=[0.1, 0.5, 0.3, 0.1])
GENOTYPES[:, 1] = GENOTYPES[:, 1].clip(max=1)


@pytest.fixture(scope="module")
def model():
    return hj.vmm.fit(GENOTYPES, 0.1, 1).model


def everything(model, genotypes):
    """Each individual's log-likelihood and phase, that phase's posterior, and the gradient."""
    totals, pull_back = jax.vjp(lambda x: log_likelihood(x, genotypes), model)
    best = phase(model, genotypes)
    gradient = pull_back(np.ones(totals.shape, totals.dtype))[0].probability
    return totals, best, posterior(model, genotypes, best), gradient


traced = jax.jit(everything)


@pytest.mark.parametrize("least", [-2, -9])
@pytest.mark.parametrize("run", [everything, traced], ids=["listed", "traced"])
def test_against_enumeration(schedule, model, run, least):
    weights = 10 ** np.random.default_rng(0).uniform(least, 0, model.probability.shape)
    model = model.estimated(weights, 0)
    totals, best, shares, gradient = run(model, GENOTYPES)
    assert all(isinstance(x, jax.Array) for x in (totals, best, shares))
    for i, genotype in enumerate(GENOTYPES):
        joint = twin.configurations(model, genotype)
        one, other = map(tuple, best[i].T.tolist())
        assert totals[i] == pytest.approx(np.log(sum(joint.values())), abs=1e-4)
        assert joint[one, other] == pytest.approx(max(joint.values()), rel=1e-4, abs=0)
        share = joint[one, other] * (1 + (one != other)) / sum(joint.values())
        assert shares[i] == pytest.approx(share, rel=1e-3)
    uses = model.probability * np.asarray(gradient)
    np.testing.assert_allclose(uses, lattice.expectations(model, GENOTYPES)[0], atol=1e-4)
    np.testing.assert_allclose(
        model.fragment_counts(uses), twin.fragment_counts(model, GENOTYPES), atol=1e-4
    )


def test_vmap_gives_the_same_phase_and_compiles_once(model):
    def run():
        return [jax.vmap(lambda x, f=f: f(model, x))(GENOTYPES) for f in (log_likelihood, phase)]

    totals, best = run()
    np.testing.assert_allclose(totals, log_likelihood(model, GENOTYPES), rtol=1e-5)
    np.testing.assert_array_equal(best, phase(model, GENOTYPES))
    assert not compilations(run)


@pytest.mark.parametrize("run", [everything, traced], ids=["listed", "traced"])
def test_a_model_that_is_rebuilt_compiles_nothing(model, run):
    run(model, GENOTYPES)
    assert not compilations(lambda: run(hj.vmm.Model(*map(np.copy, model)), GENOTYPES))


@pytest.mark.parametrize("run", [everything, traced], ids=["listed", "traced"])
def test_impossible_genotypes_are_flagged(model, run):
    probability, genotypes = model.probability.copy(), GENOTYPES.copy()
    probability[0], genotypes[:, 0] = [1, 0, 0], 0
    model = model._replace(probability=probability)
    assert np.isfinite(run(model, genotypes)[3]).all()
    genotypes[0, 0] = 1
    totals, best, shares, gradient = map(np.asarray, run(model, genotypes))
    assert np.isneginf(totals).tolist() == np.isnan(shares).tolist() == [True, False, False, False]
    assert (best < 0).mean(axis=(1, 2)).tolist() == [1, 0, 0, 0]
    assert np.isnan(gradient).all()


def test_values_out_of_range_are_flagged_if_traced_and_else_refused(model):
    genotypes = GENOTYPES.copy()
    genotypes[0, 1, 0], genotypes[1, 0, 0] = 2, -2
    for arguments, is_bad in (
        ((model, genotypes), [True, True, False, False]),
        ((model._replace(probability=model.probability * 2), GENOTYPES), [True] * 4),
    ):
        totals, best, shares, gradient = map(np.asarray, traced(*arguments))
        assert np.isnan(totals).tolist() == np.isnan(shares).tolist() == is_bad
        assert (best < 0).all(axis=(1, 2)).tolist() == is_bad
        assert np.isnan(gradient).all()
        with pytest.raises(hj.InputError):
            log_likelihood(*arguments)


def test_masked_arrays_and_empty_batches(model):
    masked = np.ma.array(GENOTYPES.clip(0), mask=GENOTYPES < 0)
    np.testing.assert_array_equal(phase(model, masked), phase(model, GENOTYPES))
    np.testing.assert_array_equal(hj.vmm.fit(masked, 0.1, 1).model.probability, model.probability)
    none = GENOTYPES[:0]
    for found in (everything(model, none), jax.eval_shape(everything, model, none)):
        assert [x.shape for x in found[:3]] == [(0,), (0, 5, 2), (0,)]


def test_what_cannot_be_traced_says_so(model):
    for function, argument in (
        (hj.vmm.fit, GENOTYPES),
        (model.fragment_counts, model.probability),
        (lambda x: model.estimated(x, 0.1), model.probability),
        (lambda x: log_likelihood(model._replace(site=x), GENOTYPES), model.site),
    ):
        with pytest.raises(hj.InputError, match="cannot be traced"):
            jax.eval_shape(function, argument)
