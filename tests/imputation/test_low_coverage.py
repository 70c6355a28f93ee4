"""The sampler of sequenced samples beside enumeration, and imputation from likelihoods."""

import itertools

import jax
import numpy as np
import pytest

import hapjax as hj
from hapjax import simulate
from hapjax.imputation.low_coverage import chains, leaves, odds, sampler
from hapjax.imputation.low_coverage.model import LikelihoodModel, _one_allele_a_haplotype
from hapjax.imputation.low_coverage.tuning import sequenced
from hapjax.imputation.tuning import Tuning
from hapjax.imputation.window import Window
from hapjax.panel import nesting
from tests.cases import related
from tests.reference import low_coverage as reference

RATES = np.array([3e3, 0.004])


def test_shares_multiply_back_to_the_likelihoods():
    reads = np.random.default_rng(0).integers(7, size=(1, 200))
    likelihoods, frequency = sequenced(reads % 3, reads, 0)[0], np.full(200, 0.2, np.float32)
    found = leaves.shares(likelihoods.T[..., None], frequency, np.float32([0.01]))
    exact = reference.template_likelihoods(likelihoods.astype(float), frequency, 0.04)
    logs = np.log(exact / exact[:, :1, :1])
    np.testing.assert_allclose(found.heterozygous[:, 0], logs[:, 0, 1], atol=0.01)
    np.testing.assert_allclose((found.x + found.y)[:, 0], logs[:, 1, 1], atol=0.01)


def test_the_diploid_step_equals_enumeration():
    rng, n = np.random.default_rng(0), 3
    priors = rng.random((n, 2, 2, 1), np.float32) ** 3
    emissions = rng.random((n, n, 1), np.float32) ** 3
    exact = np.zeros((n, n))
    for one, other, way in itertools.product(range(n), range(n), range(2)):
        weight = priors[one, 0, way] * priors[other, 1, 1 - way] * emissions[one, other]
        exact[one, other] += weight[0]
    exact /= exact.sum()
    races = 1 / rng.standard_exponential((20_000, n, 3), np.float32)
    step = jax.vmap(lambda race: leaves.draw_pair(np.int32(0), priors, emissions, race))
    drawn = jax.device_get(jax.jit(step)(races))
    np.testing.assert_allclose(drawn.posterior[0, ..., 0], exact, rtol=1e-5)
    shares = drawn.first[..., 0].T @ drawn.second[..., 0] / len(races)
    np.testing.assert_allclose(shares, exact, atol=0.01)


def test_the_sampler_agrees_with_the_sum_over_all_pairs_of_templates(schedule, monkeypatch):
    monkeypatch.setattr(sampler, "SWEEPS_A_RUN", 1200)
    monkeypatch.setattr(sampler, "MOST_SWEEPS", 3600)
    monkeypatch.setattr(chains, "_STRIP_CLASSES", 9)
    alleles, queries = related(1, 90, 40, 8)
    blocks = nesting.nest([alleles], 40, depth=2)
    model = LikelihoodModel(Window(blocks, np.full(90, 2), np.arange(90) / 200, np.zeros(0, int)))
    assert len(blocks.classes[0]) > len(blocks.classes[1]) > 1
    reads = np.random.default_rng(0).poisson(0.7, (4, 90))
    likelihoods = sequenced(queries[:4] + queries[4:], reads, 0)
    # A haploid sample leaves nothing to draw, so its answer is exact.
    likelihoods[0] = likelihoods[0][:, [0, 0, 2]] * likelihoods[0][:, [0, 2, 2]]
    likelihoods[0] = (likelihoods[0] / likelihoods[0].max(axis=1, keepdims=True)) ** 0.5
    exclude = np.array([[4, 5], [0, 1], [-1, -1], [-1, -1]])
    batch = model.batch(likelihoods, RATES, exclude)
    found = np.sum(model.chances(batch, 0, 3600)[0], axis=1)[:, :90]

    tree, leaf = model.tree, model.tree.slots[:90] // model.tree.rows.shape[1]
    switch = -np.expm1(-4 * RATES[0] * tree.morgans[1 : leaf[-1] + 1] / 40)
    is_major = tree.is_major[:90, None]
    for sample, tolerance in enumerate([3e-3, 0.04, 0.04, 0.04]):
        own = np.where(is_major, likelihoods[sample, :, ::-1], likelihoods[sample]).astype(float)
        table = reference.template_likelihoods(own, tree.frequency[:90], 4 * RATES[1])
        carries = np.delete(alleles ^ is_major, exclude[sample][exclude[sample] >= 0], axis=1)
        exact = reference.priors(carries, leaf, switch, table) @ np.arange(3)
        np.testing.assert_allclose(found[sample], exact, atol=tolerance)


def test_the_calibration_finds_the_true_odds():
    rng = np.random.default_rng(0)
    stated = 1 / (1 + np.exp(rng.uniform(-3, 9, (2, 200_000))))
    stated[1] = 1e-7
    copies = rng.random(stated.shape[1]) < np.sqrt(stated[0]) / 2
    correction = odds.fit(np.full(len(copies), 3), stated, copies.astype(int), 100)
    chances = np.float32([[1e-3, 0.01, 0.5]])
    found = odds.apply(odds.by_row(correction, np.array([3]), 0), chances)
    np.testing.assert_allclose(found / (1 + found), np.sqrt(chances) / 2, rtol=0.15)
    _, slopes = correction.slopes(np.array([3]), 100)
    assert slopes[0, 0] > 5


def test_two_alts_go_to_different_haplotypes():
    alleles = np.int8([[0, 1, 2]])
    window = Window(nesting.nest([alleles], 3), np.array([3]), np.zeros(1), np.zeros(0, int))
    found = np.float32([[[1, 0.9], [0, 0]]])
    _one_allele_a_haplotype(window, found)
    np.testing.assert_allclose(found, [[[1, 0], [0, 0.9]]])


@pytest.fixture(scope="module")
def case():
    """In the shapes of the commands' tests."""
    positions, alleles = simulate.population(68, 120, seed=0)
    copies = alleles[:, :8].reshape(120, 4, 2).sum(axis=2).T
    likelihoods = sequenced(copies, np.random.default_rng(0).poisson(0.5, copies.shape), 0)
    return hj.Panel.from_array(alleles[:, 8:], positions=positions), likelihoods, copies


def test_neighbours_beat_a_site_alone_and_a_tuning_can_be_reused(case):
    panel, likelihoods, copies = case
    result = hj.impute(panel, hj.Likelihoods(7 * likelihoods.reshape(2, 2, 120, 3)))
    found = np.asarray(result.dosages).reshape(4, 120)
    f = panel.allele_counts[:, 1] / 60
    alone = likelihoods * np.stack([(1 - f) ** 2, 2 * f * (1 - f), f**2], axis=1)[None]
    alone = alone @ np.arange(3) / alone.sum(axis=2)
    assert ((found - copies) ** 2).mean() < 0.6 * ((alone - copies) ** 2).mean()
    assert isinstance(result.tuning.calibration, odds.OddsCalibration)
    again = hj.impute(panel, hj.Likelihoods(likelihoods[::-1]), tuning=result.tuning)
    np.testing.assert_allclose(np.asarray(again.dosages)[::-1], found, atol=1e-4)


def test_certain_genotypes_and_alleles_are_kept(case):
    panel, _, copies = case
    for truth, n in ((copies, 3), (copies // 2, 2)):
        found = hj.impute(panel, hj.Likelihoods(np.eye(n)[truth]), tuning=Tuning()).dosages
        np.testing.assert_allclose(found, truth, atol=1e-3)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.ones((119, 3)), r"shape \(..., 120, 3\)"),
        (-np.ones((120, 3)), "not logs"),
        (np.full((120, 3), np.nan), "finite"),
        (np.zeros((120, 3)), "all 0 at site 0"),
    ],
)
def test_bad_likelihoods_are_refused(case, values, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.impute(case[0], hj.Likelihoods(values))
