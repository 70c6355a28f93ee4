"""The haploid and diploid models against enumeration and a float64 twin."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import hapjax as hj
from tests.cases import as_genotypes, related, thorough
from tests.reference.ls import Model

METHODS = ["dense", "sparse"]


def module(ploidy):
    return hj.ls if ploidy == 1 else hj.ls.diploid


def best_paths(ploidy, *arguments, **options):
    if ploidy == 2:
        return [hj.ls.diploid.viterbi(*arguments, **options)]
    return [hj.ls.viterbi(*arguments, method, **options) for method in METHODS]


def tiny(seed, ploidy):
    rng = np.random.default_rng(seed)
    n_sites = 5 if ploidy == 1 else 3
    alleles = rng.integers(3, size=(n_sites, 3))
    query = rng.integers(-1, 3, size=(n_sites, 2)[:ploidy])
    params = hj.ls.Params(rng.uniform(0.01, 0.99, n_sites), rng.uniform(0.01, 0.45, n_sites))
    model = Model(alleles, query, *params, np.full(n_sites, 3))
    return hj.Panel.from_array(alleles, n_alleles=3), query, params, model


@pytest.mark.parametrize("ploidy", [1, 2])
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32 - 1))
def test_against_enumeration(ploidy, seed):
    panel, query, params, model = tiny(seed, ploidy)
    paths, log_probs = model.enumerate()
    total = logsumexp(log_probs)
    assert model.log_likelihood() == pytest.approx(total)
    for method in METHODS:
        got = module(ploidy).log_likelihood(panel, query, params, method)
        assert got == pytest.approx(total, rel=1e-5, abs=1e-5)
    for best in best_paths(ploidy, panel, query, params):
        assert best.log_prob == pytest.approx(log_probs.max(), rel=1e-5)
        assert model.path_log_prob(best.templates) == pytest.approx(log_probs.max(), rel=1e-5)
    expected = np.zeros(model.emission.shape)
    for path, log_prob in zip(paths, log_probs, strict=True):
        expected[(np.arange(len(path)), *path.T)] += np.exp(log_prob - total)
    np.testing.assert_allclose(module(ploidy).posterior(panel, query, params), expected, atol=1e-5)


@pytest.mark.parametrize("ploidy", [1, 2])
def test_samples_follow_the_posterior_over_whole_paths(ploidy, schedule):
    panel, query, params, model = tiny(3, ploidy)
    paths, log_probs = model.enumerate()
    n = 40_000
    queries = np.broadcast_to(query, (n, *query.shape))
    drawn = np.asarray(module(ploidy).sample(jax.random.key(0), panel, queries, params))
    assert drawn.shape == queries.shape
    codes = np.ravel_multi_index(drawn.reshape(n, -1).T, (3,) * query.size)
    expected = n * np.exp(log_probs - logsumexp(log_probs))
    excess = np.abs(np.bincount(codes, minlength=len(paths)) - expected)
    assert (excess < 5 * np.sqrt(expected) + 3).all()


RATES = {
    "usual": (0.02, 0.01),
    "extreme": (1e-6, 1e-9),
    "no switch": (0.0, 1e-9),
    "certain switch": (1.0, 0.2),
    "no mismatch": (0.1, 0.0),
}


@pytest.mark.parametrize("rates", RATES)
@pytest.mark.parametrize(("ploidy", "n_haplotypes"), [(1, 1100), (2, 40)])
@pytest.mark.oracle
def test_against_the_twin(ploidy, n_haplotypes, rates, schedule):
    alleles, queries = related(1, 130, n_haplotypes, 4, n_alleles=3, missing=0.1)
    queries = queries if ploidy == 1 else as_genotypes(queries)
    panel, params = hj.Panel.from_array(alleles, n_alleles=3), hj.ls.Params(*RATES[rates])
    models = [Model(alleles, query, *params, panel.n_alleles) for query in queries]
    for method in METHODS:
        got = module(ploidy).log_likelihood(panel, queries, params, method)
        np.testing.assert_allclose(got, [m.log_likelihood() for m in models], rtol=1e-5)
    expected = [m.best_log_prob() for m in models]
    for best in best_paths(ploidy, panel, queries, params):
        np.testing.assert_allclose(best.log_prob, expected, rtol=1e-5)
        for model, path, score in zip(models, best.templates, expected, strict=True):
            if np.isfinite(score):
                assert model.path_log_prob(path) == pytest.approx(score, rel=1e-5)
            else:
                assert (path == -1).all()
    posterior = module(ploidy).posterior(panel, queries, params)
    for model, got, possible in zip(models, posterior, np.isfinite(expected), strict=True):
        if possible:
            np.testing.assert_allclose(got, model.posterior(), atol=2e-4)
    if ploidy == 1:
        imputed = hj.ls.allele_posterior(panel, queries, params)
        by_allele = np.einsum("qlh,lha->qla", posterior, np.eye(3)[alleles])
        np.testing.assert_allclose(imputed, by_allele, atol=2e-4)


@pytest.mark.parametrize("ploidy", [1, thorough(2)])
def test_excluding_templates_equals_removing_them(ploidy):
    alleles, _ = related(2, 60, 140 // ploidy**2, 1)
    exclude = np.array([[0, 1], [7, 2]])
    queries = alleles.T[exclude[:, 0]] if ploidy == 1 else as_genotypes(alleles.T[exclude.ravel()])
    panel, params = hj.Panel.from_array(alleles), hj.ls.Params(0.02, 0.01)
    models = [
        Model(np.delete(alleles, out, axis=1), query, *params)
        for query, out in zip(queries, exclude, strict=True)
    ]
    for method in METHODS:
        got = module(ploidy).log_likelihood(panel, queries, params, method, exclude=exclude)
        np.testing.assert_allclose(got, [m.log_likelihood() for m in models], rtol=1e-5)
    drawn = module(ploidy).sample(jax.random.key(1), panel, queries, params, exclude=exclude)
    for best in best_paths(ploidy, panel, queries, params, exclude=exclude):
        np.testing.assert_allclose(best.log_prob, [m.best_log_prob() for m in models], rtol=1e-5)
        for paths in (best.templates, drawn):
            assert not any(np.isin(p, out).any() for p, out in zip(paths, exclude, strict=True))
    posterior = np.asarray(module(ploidy).posterior(panel, queries, params, exclude=exclude))[0]
    kept = posterior[:, 2:] if ploidy == 1 else posterior[:, 2:, 2:]
    np.testing.assert_allclose(kept, models[0].posterior(), atol=1e-5)


@pytest.mark.parametrize("ploidy", [1, 2])
def test_an_excluded_template_that_fits_far_better_than_any_other(ploidy, schedule):
    alleles, _ = related(2, 60, 140 // ploidy**2, 1)
    alleles[20:36] = np.arange(alleles.shape[1]) < 2
    exclude = np.array([[0, 1], [1, 0]])
    queries = alleles.T[exclude[:, 0]] if ploidy == 1 else as_genotypes(alleles.T[exclude.ravel()])
    panel, params = hj.Panel.from_array(alleles), hj.ls.Params(0.02, 1e-6)
    got = module(ploidy).log_likelihood(panel, queries, params, "sparse", exclude=exclude)
    expected = Model(alleles[:, 2:], queries[0], *params, panel.n_alleles).log_likelihood()
    np.testing.assert_allclose(got[0], expected, rtol=1e-5)


def test_marginal_diploid_posterior():
    panel, query, params, model = tiny(5, 2)
    got = hj.ls.diploid.posterior(panel, query, params, marginal=True)
    np.testing.assert_allclose(got, model.posterior().sum(-1), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_one_site_one_template_and_no_queries(method, schedule):
    panel, params = hj.Panel.from_array([[1]]), hj.ls.Params(0.1, 0.2)
    assert hj.ls.log_likelihood(panel, [1], params, method) == pytest.approx(np.log(0.8))
    assert hj.ls.viterbi(panel, [0], params, method).log_prob == pytest.approx(np.log(0.2))
    assert hj.ls.viterbi(panel, np.zeros((0, 1), int), params, method).templates.shape == (0, 1)


def test_small_memory_changes_only_the_tiles():
    alleles, queries = related(4, 50, 40, 21)
    panel, params = hj.Panel.from_array(alleles), hj.ls.Params(0.02, 0.01)
    batch = queries.reshape(3, 7, -1)
    whole = hj.ls.log_likelihood(panel, batch, params, "sparse")
    with hj.limits(memory=60_000):
        np.testing.assert_allclose(
            hj.ls.log_likelihood(panel, batch, params, "sparse"), whole, 1e-6
        )
    with hj.limits(memory=100), pytest.raises(hj.InputError, match="memory"):
        hj.ls.log_likelihood(panel, batch, params)


def test_parameter_constructors():
    n = 100
    params = hj.ls.Params.from_map([0.5, 0.5, 0.6], n, ne=1e4, mismatch=0.01)
    np.testing.assert_allclose(params.switch[1:], [4e-7, 1 - np.exp(-0.4)], rtol=1e-6)
    assert params.mismatch == 0.01
    assert hj.ls.Params.from_li_stephens(4.0, n, 0.2) == pytest.approx(
        (1 - np.exp(-0.04), 0.1 / 100.2)
    )
    assert hj.ls.Params.from_jin_terhorst(3.0, 4.0, n) == pytest.approx(
        (1 - np.exp(-0.04), (1 - np.exp(-0.03)) / 3)
    )
    switch = hj.ls.Params.from_rosen_paten(0.01, 1e-4, n).switch
    assert 1 - switch + switch / n == pytest.approx(0.99)
    with pytest.raises(hj.InputError, match="centimorgans"):
        hj.ls.Params.from_map([0.2, 0.1], n)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"queries": [0, 1]}, "queries"),
        ({"queries": [0, 2, 0]}, "queries"),
        ({"queries": [0, 256, 0]}, "queries"),
        ({"queries": [0, -2, 0]}, "queries"),
        ({"queries": [0.0, 1.0, 0.5]}, "queries"),
        ({"params": hj.ls.Params(1.5, 0.1)}, "switch"),
        ({"params": hj.ls.Params(np.nan, 0.1)}, "switch"),
        ({"params": hj.ls.Params([0.1, 0.1], 0.1)}, "switch"),
        ({"params": hj.ls.Params(0.1, -0.1)}, "mismatch"),
        ({"params": hj.ls.Params(0.1, 0.6)}, "mismatch"),
        ({"params": 0.1}, "params"),
        ({"panel": np.zeros((3, 2), int)}, "panel"),
        ({"method": "fast"}, "method"),
        ({"weights": [1, 1]}, "weights"),
        ({"weights": [1, -1, 1]}, "weights"),
        ({"weights": [1, np.inf, 1]}, "weights"),
        ({"weights": [0, 0, 0]}, "weights"),
        ({"weights": [0, 1, 0], "exclude": 1}, "weights"),
        ({"weights": np.ma.masked_array([1, 1, 1], [0, 1, 0])}, "weights"),
        ({"queries": hj.Likelihoods(np.ones((3, 2)))}, "likelihoods"),
        ({"queries": hj.Likelihoods(np.full((3, 3), -1.0))}, "likelihoods"),
        ({"exclude": 3}, "exclude"),
        ({"exclude": [1, 1]}, "exclude"),
        ({"exclude": [0, 1, 2]}, "exclude"),
    ],
)
def test_bad_arguments_are_named(change, name):
    arguments = {
        "panel": hj.Panel.from_array([[0, 1, 0], [0, 1, 1], [0, 1, 2]]),
        "queries": [0, 1, 2],
        "params": hj.ls.Params(0.1, 0.1),
    }
    with pytest.raises(hj.InputError, match=name):
        hj.ls.log_likelihood(**{**arguments, **change})
