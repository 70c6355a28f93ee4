"""A derivative is right, or NaN: at the ends of a range, to any order and in any mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hapjax as hj
from hapjax.core import derivatives
from tests.reference.ls import Model

ALLELES = np.array([[0, 1, 0], [0, 1, 1], [1, 0, 1], [1, 0, 0], [0, 0, 1]])
PANEL, QUERY = hj.Panel.from_array(ALLELES), np.array([0, 0, 0, 0, 1])
WAYS = {
    "sparse": (hj.ls, QUERY, "sparse"),
    "dense": (hj.ls, QUERY, "dense"),
    "diploid": (hj.ls.diploid, np.stack([QUERY, QUERY[::-1]], 1), "sparse"),
}


@pytest.mark.parametrize("way", WAYS)
def test_one_sided_derivatives_at_the_ends_of_each_range(way):
    model, query, method = WAYS[way]

    def total(x):
        return model.log_likelihood(PANEL, query, hj.ls.Params(x[0], x[1]), method, weights=x[2:])

    def twin(x):
        return Model(ALLELES, query, x[0], x[1], weights=x[2:]).log_likelihood()

    gradient = jax.jit(jax.grad(total))
    for place, end in ((0, 0), (0, 1), (1, 0), (1, 1), (2, 0)):
        x = np.array([0.2, 0.1, 1, 2, 3])
        x[place] = end
        steps = np.diag(np.where(x == 1, -1e-9, 1e-9))
        expected = [(twin(x + step) - twin(x)) / step.sum() for step in steps]
        np.testing.assert_allclose(gradient(x), expected, rtol=2e-3, atol=1e-4)
    assert np.isnan(gradient(np.array([0.0, 0, 1, 2, 3]))[:2]).all(), "an impossible query"
    for bad in (
        [-0.1, 0.1, 1, 2, 3],
        [0.2, 1.5, 1, 2, 3],
        [0.2, 0.1, -1, 2, 3],
        [0.2, 0.1, 0, 0, 0],
    ):
        assert np.isnan(gradient(np.array(bad))).all(), bad


def test_reverse_over_reverse_on_the_blocks():
    def total(switch):
        return hj.ls.log_likelihood(PANEL, QUERY, hj.ls.Params(switch, 0.1), "sparse")

    low, here, high = (
        Model(ALLELES, QUERY, s, 0.1).log_likelihood() for s in (0.1999, 0.2, 0.2001)
    )
    assert jax.grad(jax.grad(total))(0.2) == pytest.approx((low + high - 2 * here) / 1e-8, rel=1e-3)


@pytest.mark.parametrize("way", WAYS)
def test_the_gradient_of_the_best_score(way):
    model, query, method = WAYS[way]
    options = {"method": method} if model is hj.ls else {}
    rates, steps = np.array([0.2, 0.07]), 1e-6 * np.eye(2)
    score = jax.grad(lambda x: model.viterbi(PANEL, query, hj.ls.Params(*x), **options).log_prob)
    high, low = (
        np.array([Model(ALLELES, query, *x).best_log_prob() for x in rates[None] + sign * steps])
        for sign in (1, -1)
    )
    np.testing.assert_allclose(score(jnp.asarray(rates)), (high - low) / 2e-6, rtol=1e-3)


def test_an_impossible_query_has_no_path_and_no_posterior():
    arguments = PANEL, QUERY, hj.ls.Params(0.0, 0.0)
    assert (hj.ls.sample(jax.random.key(0), *arguments) == -1).all()
    for function in (hj.ls.posterior, hj.ls.allele_posterior):
        assert np.isnan(function(*arguments)).all()
    nothing = hj.Likelihoods(np.eye(2)[QUERY] * (np.arange(5) != 2)[:, None])
    assert hj.ls.log_likelihood(PANEL, nothing, hj.ls.Params(0.1, 0.1)) == -np.inf


def _slopes_by_a_loop(wanted, constants, point):
    """The gradient of Σ (x·y)ⁿ, by a loop that JAX cannot reverse."""
    x, y = point
    power = jax.lax.fori_loop(0, constants - 1, lambda _, p: p * x * y, jnp.ones_like(x * y))
    return [(constants.astype(x.dtype) * power * (y, x)[i]) for i in wanted]


@pytest.mark.parametrize("modes", ["r", "f", "rr", "rf", "fr"])
def test_the_primitive_in_every_order_of_modes(modes):
    def by_primitive(v):
        point = v[None, :2], v[None, 2:]
        return derivatives.gradient(_slopes_by_a_loop, jnp.int32(4), point, 2, (0,))[0][0]

    def by_autodiff(v):
        return jax.grad(lambda x: ((x * v[2:]) ** 4).sum())(v[:2])

    functions = by_primitive, by_autodiff
    for mode in modes:
        functions = [(jax.jacrev if mode == "r" else jax.jacfwd)(f) for f in functions]
    got, expected = (jax.jit(f)(jnp.array([0.5, 1.5, 1.2])) for f in functions)
    np.testing.assert_allclose(got, expected, rtol=1e-4)
