import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hapjax as hj
from hapjax.ls import fitting
from hapjax.ls.weights import log_weights
from tests.cases import mosaics, related


def test_the_rates_of_simulated_mosaics_are_recovered():
    rng = np.random.default_rng(0)
    alleles = rng.integers(2, size=(400, 20))
    panel, queries = (
        hj.Panel.from_array(alleles),
        mosaics(rng, alleles, 60, switch=0.02, mutation=0.02),
    )
    found = hj.ls.fit(panel, queries)
    np.testing.assert_allclose(np.array(found.params), [0.02, 0.01], rtol=0.2)
    assert (np.diff(found.history) > 0).all()
    assert found.history[-1] == pytest.approx(
        float(hj.ls.log_likelihood(panel, queries, found.params).sum()), rel=1e-4
    )
    hot = np.where(np.abs(np.arange(400) - 200) < 12, 0.15, 0.005)
    found = hj.ls.fit(
        panel,
        mosaics(rng, alleles, 60, switch=hot),
        centimorgans=np.arange(400) / 100,
        per_interval=True,
    )
    assert found.params.switch[195:205].mean() > 10 * found.params.switch[20:150].mean()
    again = hj.ls.Params.from_map(found.centimorgans, 20, ne=found.ne)
    np.testing.assert_allclose(again.switch[1:], found.params.switch[1:], rtol=1e-3)


def test_the_dosage_gradient_equals_autodiff_of_the_posterior():
    alleles, queries = related(1, 40, 30, 3)
    panel, masked = hj.Panel.from_array(alleles), np.tile(np.arange(40) % 3 > 0, (3, 1))
    params = hj.ls.Params(jnp.linspace(0.01, 0.1, 40), jnp.float32(0.02))

    def plain(params):
        posterior = hj.ls.posterior(panel, np.where(masked, -1, queries), params)
        right = jnp.where(alleles == queries[..., None], posterior, 0).sum(-1)
        return -jnp.where(masked, (1 - right) ** 2, 0).sum()

    weights, pull_back = jax.vjp(
        lambda p: log_weights(p, jnp.asarray(panel.n_alleles), 30).weights, params
    )
    values, slopes = jax.jit(fitting._dosage)(
        panel.blocks, weights, (queries, np.zeros((3, 0), np.int32), masked)
    )
    expected, gradient = jax.value_and_grad(plain)(params)
    assert values.sum() == pytest.approx(float(expected), rel=1e-4)
    for got, wanted in zip(
        pull_back(jax.tree.map(lambda x: x.sum(1), slopes))[0], gradient, strict=True
    ):
        np.testing.assert_allclose(np.asarray(got), np.asarray(wanted), rtol=2e-3, atol=1e-3)
    history = hj.ls.fit(panel, loss="dosage", typed=~masked[0], steps=5).history
    assert history[-1] > history[0]
