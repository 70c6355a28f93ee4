"""jit, vmap and derivatives."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hapjax as hj
from tests.cases import as_genotypes, related, thorough
from tests.reference.ls import Model

ALLELES, QUERIES = related(0, 40, 150, 4, missing=0.1)
PANEL, SMALL = hj.Panel.from_array(ALLELES), hj.Panel.from_array(ALLELES[:, :12])
PARAMS = hj.ls.Params(0.03, 0.01)
ls, diploid = hj.ls, hj.ls.diploid

FUNCTIONS = {
    "dense": (functools.partial(ls.log_likelihood, method="dense"), 1),
    "sparse": (functools.partial(ls.log_likelihood, method="sparse"), 1),
    "viterbi": (functools.partial(ls.viterbi, method="sparse"), 1),
    "posterior": (ls.posterior, 1),
    "diploid dense": (functools.partial(diploid.log_likelihood, method="dense"), 2),
    "diploid sparse": (functools.partial(diploid.log_likelihood, method="sparse"), 2),
    "diploid viterbi": (diploid.viterbi, 2),
    "diploid posterior": (diploid.posterior, 2),
}


def inputs(ploidy):
    return (PANEL, QUERIES) if ploidy == 1 else (SMALL, as_genotypes(QUERIES))


@pytest.mark.parametrize("name", [x if x == "sparse" else thorough(x) for x in FUNCTIONS])
def test_jit_and_vmap(name):
    function, ploidy = FUNCTIONS[name]
    panel, queries = inputs(ploidy)
    expected = function(panel, queries, PARAMS)
    chex.assert_trees_all_close(jax.jit(function)(panel, queries, PARAMS), expected, rtol=1e-4)
    mapped = jax.vmap(lambda query: function(panel, query, PARAMS))(queries)
    chex.assert_trees_all_close(mapped, expected, rtol=1e-4)


@pytest.mark.parametrize("ploidy", [1, 2])
@pytest.mark.thorough
def test_sampling_under_jit_and_vmap(ploidy):
    sample = (ls if ploidy == 1 else diploid).sample
    panel, queries = inputs(ploidy)
    keys = jax.random.split(jax.random.key(0), len(queries))
    expected = [sample(key, panel, q, PARAMS) for key, q in zip(keys, queries, strict=True)]
    mapped = jax.jit(jax.vmap(lambda key, query: sample(key, panel, query, PARAMS)))(keys, queries)
    np.testing.assert_array_equal(mapped, expected)


def test_vmap_over_rates_on_both_sides_of_underflow():
    switches = jnp.array([0.0, 1e-3, 0.5])
    got = jax.vmap(lambda s: ls.log_likelihood(PANEL, QUERIES[0], ls.Params(s, 1e-9)))(switches)
    expected = [Model(ALLELES, QUERIES[0], s, 1e-9).log_likelihood() for s in np.array(switches)]
    np.testing.assert_allclose(got, expected, rtol=1e-5)


def test_traced_values_out_of_range_give_nan():
    score = jax.jit(lambda queries, params: ls.log_likelihood(SMALL, queries, params))
    queries = QUERIES.copy()
    queries[1, 3] = 2
    assert np.isnan(score(queries, PARAMS)).tolist() == [False, True, False, False]
    assert np.isnan(score(QUERIES, ls.Params(-0.1, 0.01))).all()


def test_new_values_do_not_trace_again():
    chex.clear_trace_counter()
    score = jax.jit(chex.assert_max_traces(ls.log_likelihood, n=1))
    first = score(SMALL, QUERIES, PARAMS)
    second = score(hj.Panel.from_array(ALLELES[:, :12]), QUERIES, ls.Params(0.2, 0.1))
    assert not np.allclose(first, second)


@pytest.mark.parametrize("scale", [1.0, 1e-5, 1e-18])
@pytest.mark.parametrize("name", ["dense", "sparse", thorough("diploid sparse")])
@pytest.mark.oracle
def test_gradient_against_finite_differences(name, scale):
    function, ploidy = FUNCTIONS[name]
    panel, queries = inputs(ploidy)
    rng = np.random.default_rng(0)
    rates = scale * rng.uniform(0.001, 0.1, (2, panel.n_sites))
    gradient = jax.grad(lambda p: function(panel, queries, p).sum())(ls.Params(*jnp.array(rates)))

    def total(rates):
        return sum(Model(panel.to_array(), q, *rates).log_likelihood() for q in queries)

    for _ in range(3):
        change = rates * rng.normal(size=rates.shape)
        expected = (total(rates + 1e-5 * change) - total(rates - 1e-5 * change)) / 2e-5
        assert (np.array(gradient) * change).sum() == pytest.approx(expected, rel=1e-3, abs=1e-3)
    assert gradient.switch[0] == 0


@pytest.mark.thorough
def test_custom_derivatives_equal_autodiff_over_many_blocks_and_tiles():
    alleles, queries = related(5, 700, 1100, 130, missing=0.05)
    panel, exclude = hj.Panel.from_array(alleles), np.arange(130)

    def total(log_rates, method):
        params = ls.Params(*jnp.exp(log_rates))
        return ls.log_likelihood(panel, queries, params, method, exclude=exclude).sum()

    at = jnp.array([-3.0, -5.0])
    expected = jax.grad(total)(at, "dense")
    np.testing.assert_allclose(jax.grad(total)(at, "sparse"), expected, rtol=1e-3)


@pytest.mark.thorough
def test_forward_mode_and_second_derivatives():
    def total(log_rates, method):
        return ls.log_likelihood(SMALL, QUERIES, ls.Params(*jnp.exp(log_rates)), method).sum()

    at = jnp.array([-3.0, -5.0])
    for derivative in (jax.jacfwd(total), jax.hessian(total)):
        np.testing.assert_allclose(derivative(at, "sparse"), derivative(at, "dense"), rtol=1e-3)


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.thorough
def test_gradient_memory_grows_as_the_square_root_of_sites(method):
    def temporary_bytes(n_sites):
        alleles, queries = related(6, n_sites, 8000, 1)
        gradient = jax.grad(lambda p, panel: ls.log_likelihood(panel, queries[0], p, method))
        compiled = jax.jit(gradient).lower(PARAMS, hj.Panel.from_array(alleles)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    # The root gives 4, and a few numbers for each site add to that. Keeping every state gives 16.
    assert temporary_bytes(6400) < 6 * temporary_bytes(400)


def test_float64_when_enabled():
    with jax.enable_x64(True):
        got = ls.log_likelihood(PANEL, QUERIES, PARAMS, "sparse")
    expected = [Model(ALLELES, query, *PARAMS).log_likelihood() for query in QUERIES]
    np.testing.assert_allclose(got, expected, rtol=1e-12)
