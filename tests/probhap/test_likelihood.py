import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hapjax as hj
from hapjax.probhap import log_likelihood
from tests.probhap.test_model import compilations, simulate
from tests.reference import probhap as twin

# A block that is solved over sites, one that is solved over reads, and a call that is in neither.
ALLELES = np.array(
    [
        [0, 1, 1, 0, 1, -1, -1, -1, -1, -1],
        [1, 0, 0, 1, 0, 1, -1, -1, -1, -1],
        [0, 1, 0, 0, 1, -1, -1, -1, -1, -1],
        [-1, 1, -1, 0, 1, 0, 0, -1, -1, -1],
        [-1, 0, 0, 1, 1, 1, 0, -1, -1, -1],
        [-1, -1, -1, -1, -1, -1, -1, 0, 0, -1],
        [-1, -1, -1, -1, -1, -1, -1, 1, 1, -1],
        [-1, -1, -1, -1, -1, -1, -1, 1, 0, -1],
        [-1, -1, -1, -1, -1, -1, -1, -1, -1, 1],
    ]
)
READS = hj.Fragments.from_matrix(ALLELES, 0.05)
N_CALLS = len(READS.read)
likelihood = functools.partial(twin.likelihood, ALLELES)
value_and_grad = jax.value_and_grad(log_likelihood, 1)


@pytest.mark.parametrize("exponents", [(-2, -0.1), (-12, -6), (-20, -1)])
@pytest.mark.oracle
def test_value_and_gradient_against_enumeration(schedule, exponents):
    error = 10 ** np.random.default_rng(0).uniform(*exponents, N_CALLS)
    value, gradient = value_and_grad(READS, error)
    assert isinstance(value, jax.Array)
    assert value == pytest.approx(np.log(likelihood(error)), rel=1e-5)
    expected = twin.slope(likelihood, error) / likelihood(error)
    np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=1e-3)


def test_second_derivative_by_a_shared_error():
    def expected(error):
        return np.log(likelihood(error))

    curvature = (expected(0.1001) - 2 * expected(0.1) + expected(0.0999)) / 1e-8
    found = jax.jacfwd(jax.grad(functools.partial(log_likelihood, READS)))(0.1)
    assert found == pytest.approx(curvature, rel=1e-3)


def test_fragments_are_an_argument_of_jit_and_vmap():
    assert [x.shape for x in jax.tree.leaves(READS)] == [(N_CALLS,)]
    rates = [0.01, 0.3]
    batched = jax.jit(jax.vmap(log_likelihood))

    def run():
        return batched(jax.vmap(lambda x: hj.Fragments.from_matrix(ALLELES, x))(np.array(rates)))

    np.testing.assert_allclose(run(), np.log([likelihood(x) for x in rates]), rtol=1e-5)
    assert not compilations(run)


def test_a_second_gradient_compiles_nothing():
    def run():
        return value_and_grad(hj.Fragments.from_matrix(ALLELES, 0.05), 0.1)[1]

    assert run() == pytest.approx(
        twin.slope(likelihood, [0.1] * N_CALLS).sum() / likelihood(0.1), 1e-4
    )
    assert not compilations(run)


def test_errors_at_and_past_the_boundary(schedule):
    def at(first, others=0.1):
        return value_and_grad(READS, np.append(first, np.full(N_CALLS - 1, others)))

    for edge in (0.0, 1.0):
        value, gradient = at(edge)
        assert value == pytest.approx(np.log(likelihood([edge] + [0.1] * (N_CALLS - 1))), 1e-5)
        assert np.isnan(gradient).all()
    value, gradient = at(0.0, 0.0)
    assert value == -np.inf
    assert np.isnan(gradient).all()
    for bad in (-0.1, 1.5, np.nan):
        assert all(np.isnan(x).all() for x in at(bad))
        with pytest.raises(hj.InputError, match="error must be a probability"):
            log_likelihood(READS, bad)


def test_many_blocks_agree_with_phase(schedule):
    fragments, *_ = simulate(4, 300, 2, 3, 0.05)
    expected = hj.probhap.phase(fragments, max_coverage=4).log_likelihood
    assert log_likelihood(fragments) == pytest.approx(expected, rel=1e-5)


def test_no_calls_are_certain():
    assert log_likelihood(hj.Fragments.from_matrix(np.full((0, 3), -1), 0.1), 0.2) == 0


def test_what_has_no_exact_answer_is_refused():
    with pytest.raises(hj.InputError, match="block at site 0 is too deep"):
        log_likelihood(hj.Fragments.from_matrix(np.zeros((17, 17), int), 0.1))
    with pytest.raises(hj.InputError, match=f"{N_CALLS} probabilities"):
        log_likelihood(READS, jnp.ones(3))
    with hj.limits(memory=1000), pytest.raises(hj.InputError, match="memory"):
        log_likelihood(READS)
