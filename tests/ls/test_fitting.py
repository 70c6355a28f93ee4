import numpy as np
import pytest

import hapjax as hj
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


def test_the_dosage_objective_is_that_of_the_posterior():
    alleles, queries = related(1, 40, 30, 3)
    panel, masked = hj.Panel.from_array(alleles), np.arange(40)[None] % 3 > 0
    found = hj.ls.fit(panel, queries, loss="dosage", typed=~masked[0], steps=5)
    posterior = hj.ls.posterior(panel, np.where(masked, -1, queries), found.params)
    right = np.where(alleles == queries[..., None], posterior, 0).sum(-1)
    assert found.history[-1] == pytest.approx(-(masked * (1 - right) ** 2).sum(), rel=1e-4)
    assert found.history[-1] > found.history[0]


def test_no_argument_is_silently_ignored():
    panel = hj.Panel.from_array(related(1, 40, 30, 3)[0])
    with pytest.raises(hj.InputError, match="exclude needs queries"):
        hj.ls.fit(panel, exclude=[0])
    for unused in ({"typed": [0]}, {"smoothing_sites": 2}):
        with pytest.warns(match=next(iter(unused))), pytest.raises(hj.InputError, match="queries"):
            hj.ls.fit(panel, [0], **unused)
