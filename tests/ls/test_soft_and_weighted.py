"""Soft queries, template weights and posteriors on the blocks, against the float64 twin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import hapjax as hj
from tests.cases import as_genotypes, related
from tests.reference.ls import Model

# Neither the sites nor the classes fill their blocks, and some sites lack the third allele.
ALLELES, QUERIES = related(3, 37, 140, 4, n_alleles=3, missing=0.1)
ALLELES[::4], QUERIES[:, ::4] = np.minimum(ALLELES[::4], 1), np.minimum(QUERIES[:, ::4], 1)
N_ALLELES = np.where(np.arange(37) % 4, 3, 2)
PARAMS = hj.ls.Params(0.03, 0.02)
RNG = np.random.default_rng(0)


class Case:
    def __init__(self, ploidy):
        self.ploidy, self.ls = ploidy, hj.ls if ploidy == 1 else hj.ls.diploid
        self.alleles = ALLELES if ploidy == 1 else ALLELES[:, :10]
        self.panel = hj.Panel.from_array(self.alleles, n_alleles=N_ALLELES)
        self.values = RNG.gamma(0.3, size=(2, 37, 3 * ploidy)) + 1e-3
        self.weights = RNG.gamma(0.5, size=(2, self.panel.n_haplotypes)) + 1e-3

    def twins(self, values=None, weights=None, params=PARAMS):
        values = self.values if values is None else values
        pairs = zip(values, self.weights if weights is None else weights, strict=True)
        return [Model(self.alleles, v, *params, N_ALLELES, w, self.ploidy) for v, w in pairs]

    def arguments(self):
        return self.panel, hj.Likelihoods(self.values), PARAMS


CASES = {ploidy: Case(ploidy) for ploidy in (1, 2)}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_likelihoods(case, method, schedule):
    weights = case.weights * (np.arange(case.panel.n_haplotypes) % 3 > 0)[None]
    got = case.ls.log_likelihood(*case.arguments(), method, weights=weights)
    expected = [twin.log_likelihood() for twin in case.twins(weights=weights)]
    np.testing.assert_allclose(got, expected, rtol=1e-5)


def test_posteriors_and_best_paths(case):
    twins, options = case.twins(), {"weights": case.weights}
    posterior = case.ls.posterior(*case.arguments(), **options)
    np.testing.assert_allclose(posterior, [twin.posterior() for twin in twins], atol=1e-5)
    best = case.ls.viterbi(*case.arguments(), **options)
    for twin, path, score in zip(twins, *best, strict=True):
        assert twin.best_log_prob() == pytest.approx(float(score), rel=1e-5)
        assert twin.path_log_prob(path) == pytest.approx(float(score), rel=1e-5)


def test_a_weighted_best_path_says_that_it_is_dense():
    with pytest.warns(match="dense method"):
        hj.ls.viterbi(*CASES[1].arguments(), "sparse", weights=CASES[1].weights)


def test_one_hot_values_are_calls_and_a_zero_weight_is_an_exclusion(case):
    calls = QUERIES[:2] if case.ploidy == 1 else as_genotypes(QUERIES)
    if case.ploidy == 2:
        calls = np.where((calls < 0).any(-1, keepdims=True), -1, calls)
    high, low = (calls, 0) if case.ploidy == 1 else (calls.max(-1), calls.min(-1))
    index = high if case.ploidy == 1 else high * (high + 1) // 2 + low
    values = np.where(high[..., None] < 0, 1, np.eye(3 * case.ploidy)[index])
    weights = np.arange(case.panel.n_haplotypes)[None] != [[4], [7]]
    soft = case.ls.log_likelihood(
        case.panel, hj.Likelihoods(values), PARAMS, "sparse", weights=weights
    )
    hard = case.ls.log_likelihood(case.panel, calls, PARAMS, "sparse", exclude=[4, 7])
    np.testing.assert_allclose(soft, hard, rtol=1e-5)


def test_alleles_and_groups(schedule):
    case, groups = CASES[1], np.arange(140) % 3
    weights = case.weights[0]
    posteriors = np.array([twin.posterior() for twin in case.twins(weights=[weights] * 2)])
    by_allele = np.einsum("qlh,lha->qla", posteriors, np.eye(3)[ALLELES])
    got = hj.ls.allele_posterior(*case.arguments(), weights=weights)
    np.testing.assert_allclose(got, by_allele, atol=1e-5)
    got = hj.ls.group_posterior(*case.arguments(), groups, weights=weights)
    np.testing.assert_allclose(got, posteriors @ np.eye(3)[groups], atol=1e-5)


@pytest.mark.parametrize("groups", [[0, 1], np.full(140, -1), np.full(140, 0.5)])
def test_bad_groups_are_named(groups):
    with pytest.raises(hj.InputError, match="groups"):
        hj.ls.group_posterior(*CASES[1].arguments(), groups)


@pytest.mark.parametrize("switch", [0.3, 1e-20])
def test_weighted_samples_follow_the_posterior_over_whole_paths(switch, schedule):
    """Templates 0 to 2 are one class, within which each segment must draw afresh."""
    alleles = np.array([[0, 0, 0, 1], [1, 1, 1, 0], [0, 0, 0, 0], [1, 1, 1, 0], [0, 0, 0, 1]])
    query, weights, n = np.array([0, 0, -1, 1, 1]), np.array([1, 3, 0, 2]), 32_768
    params = hj.ls.Params(switch, 0.2)
    _, log_probs = Model(alleles, query, *params, weights=weights).enumerate()
    panel, key = hj.Panel.from_array(alleles), jax.random.key(0, impl="rbg")
    drawn = hj.ls.sample(key, panel, np.tile(query, (n, 1)), params, weights=weights)
    counts = np.bincount(np.ravel_multi_index(np.asarray(drawn).T, (4,) * 5), minlength=4**5)
    expected = n * np.exp(log_probs - logsumexp(log_probs))
    assert (np.abs(counts - expected) < 5 * np.sqrt(expected) + 3 * (expected > 0) + 0.5).all()


def test_a_switch_inside_a_block_may_come_from_a_template_that_entered_it_light():
    """Only template 0 matches the first sites. After them it is one of 40 that are alike."""
    rng, alleles = np.random.default_rng(0), np.zeros((37, 140), int)
    alleles[:8] = rng.integers(2, size=(8, 140))
    alleles[8:, 40:] = rng.integers(2, size=(29, 100))
    query, params, n = alleles[:, 0], hj.ls.Params(0.3, 1e-3), 4096
    panel = hj.Panel.from_array(alleles, n_alleles=N_ALLELES)
    drawn = hj.ls.sample(jax.random.key(1), panel, np.tile(query, (n, 1)), params)
    expected = n * Model(alleles, query, *params, N_ALLELES).posterior()
    counts = np.eye(140)[np.asarray(drawn)].sum(0)
    assert (np.abs(counts - expected) < 5 * np.sqrt(expected) + 4).all()


def test_samples_cross_nested_blocks():
    case, n = CASES[1], 4096
    drawn = hj.ls.sample(jax.random.key(1), case.panel, np.tile(QUERIES[0], (n, 1)), PARAMS)
    posterior = Model(ALLELES, QUERIES[0], *PARAMS, N_ALLELES).posterior()
    counts = np.eye(140)[np.asarray(drawn)].sum(0)
    assert (np.abs(counts - n * posterior) < 5 * np.sqrt(n * posterior) + 4).all()


@pytest.mark.parametrize(("ploidy", "method"), [(1, "sparse"), (1, "dense"), (2, "dense")])
def test_gradients_by_everything(ploidy, method, schedule):
    case = CASES[ploidy]
    point = case.values, case.weights, np.array(PARAMS)

    def total(values, weights, rates):
        arguments = case.panel, hj.Likelihoods(values), hj.ls.Params(*rates), method
        return case.ls.log_likelihood(*arguments, weights=weights).sum()

    gradient = jax.grad(total, (0, 1, 2))(*map(jnp.asarray, point))
    for i, slope in enumerate(gradient):
        change = point[i] * RNG.normal(size=point[i].shape)
        ends = [[*point[:i], point[i] + h * change, *point[i + 1 :]] for h in (1e-5, -1e-5)]
        high, low = (sum(twin.log_likelihood() for twin in case.twins(*end)) for end in ends)
        assert (np.array(slope) * change).sum() == pytest.approx((high - low) / 2e-5, rel=2e-3)

    # By the logs of the likelihoods, it is the posterior of the allele or genotype.
    by_logs = np.array(gradient[0][0]) * case.values[0]
    forced = np.repeat(case.values[:1], 3 * ploidy, 0)
    forced[:, 5] *= np.eye(3 * ploidy)
    totals = [twin.log_likelihood() for twin in case.twins(forced, [case.weights[0]] * len(forced))]
    np.testing.assert_allclose(by_logs[5], np.exp(totals - logsumexp(totals)), atol=1e-4)


@pytest.mark.thorough
def test_imputation_is_differentiable():
    case, groups = CASES[1], np.arange(140) % 3
    target = RNG.normal(size=(2, 37, 3)).astype(np.float32)

    def loss(weights):
        return (hj.ls.group_posterior(*case.arguments(), groups, weights=weights) * target).sum()

    def twin_loss(weights):
        posteriors = np.array([twin.posterior() for twin in case.twins(weights=weights)])
        return (posteriors @ np.eye(3)[groups] * target).sum()

    slope, change = (
        jax.grad(loss)(jnp.asarray(case.weights)),
        case.weights * RNG.normal(size=(2, 140)),
    )
    expected = (
        twin_loss(case.weights + 1e-5 * change) - twin_loss(case.weights - 1e-5 * change)
    ) / 2e-5
    assert (np.array(slope) * change).sum() == pytest.approx(expected, rel=5e-3)
