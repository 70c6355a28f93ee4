"""Against lshmm, and against float64 on real data."""

import lshmm
import numpy as np
import pytest

import hapjax as hj
from tests.cases import related, thorough
from tests.reference.ls import Model


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.thorough
def test_against_lshmm():
    alleles, queries = related(0, 80, 150, 2, missing=0.05)
    varies = alleles.min(axis=1) < alleles.max(axis=1)
    alleles, queries = alleles[varies], queries[:, varies]
    panel, params = hj.Panel.from_array(alleles), hj.ls.Params(0.02, 0.003)
    for query in queries:
        peer, rates = (
            (alleles, query[None], 1, np.append(0, np.full(len(alleles) - 1, 0.02))),
            {"prob_mutation": 0.003, "scale_mutation_rate": False},
        )
        assert hj.ls.log_likelihood(panel, query, params) == pytest.approx(
            lshmm.forwards(*peer, **rates)[2] * np.log(10), rel=1e-5
        )
        assert hj.ls.viterbi(panel, query, params).log_prob == pytest.approx(
            lshmm.viterbi(*peer, **rates)[1] * np.log(10), rel=1e-5
        )


@pytest.mark.parametrize("rates", [thorough((1e-3, 1e-4)), (1e-6, 1e-9)])
def test_float32_holds_on_all_real_sites(real, rates):
    panel, haplotypes = real
    alleles = panel.to_array()
    queries = np.stack([haplotypes[0], panel.phi.major, alleles[:, 0]])
    expected = [Model(alleles, query, *rates).log_likelihood() for query in queries]
    for method in ("dense", "sparse"):
        np.testing.assert_allclose(
            hj.ls.log_likelihood(panel, queries, hj.ls.Params(*rates), method), expected, rtol=1e-5
        )
