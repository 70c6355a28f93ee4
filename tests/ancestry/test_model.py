"""Local ancestry and coancestry against their slow twins."""

import jax
import numpy as np
import pytest

import hapjax as hj
from hapjax.ancestry.coancestry import coancestry
from hapjax.ancestry.contigs import UNKNOWN
from tests.ancestry.cases import admixed
from tests.cases import related
from tests.reference import ancestry as reference

ALLELES, QUERIES = related(3, 30, 20, 4, n_alleles=3, missing=0.1)
PANEL, GROUPS = hj.Panel.from_array(ALLELES), np.arange(20) % 7 % 3
QUERIES = np.minimum(QUERIES, np.asarray(PANEL.n_alleles, np.int8)[None] - 1)
PARAMS = hj.ancestry.Admixture(
    gaps=np.random.default_rng(0).exponential(0.5, 30),
    generations=20.0,
    proportions=np.random.default_rng(1).dirichlet([3, 3, 3], 4),
    copying=hj.ancestry.Copying(
        switch_rate=0.6,
        added_gap=0.1,
        weights=np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.02, 0.08, 0.9]]),
        mismatch=0.02,
    ),
)


def changed(params, **fields):
    """With other values of its own fields, or of its copying's."""
    rates = {name: fields.pop(name) for name in params.copying._fields if name in fields}
    return params._replace(copying=params.copying._replace(**rates), **fields)


def by_name(params):
    fields = params._asdict()
    return fields | fields.pop("copying")._asdict()


def twins(params, alleles=ALLELES, groups=GROUPS, queries=QUERIES):
    own = (params._replace(proportions=x) for x in params.proportions)
    return [reference.Model(alleles, groups, *pair) for pair in zip(queries, own, strict=True)]


def slow(params, **given):
    results = (twin.smoothed() for twin in twins(params, **given))
    return [np.array(x) for x in zip(*results, strict=True)]


def slow_slope(solve, params, name, direction, step=1e-6):
    value = by_name(params)[name]
    up, down = (solve(changed(params, **{name: value + x * direction}))[0] for x in (step, -step))
    return (up - down) / (2 * step)


def test_the_twin_agrees_with_enumeration():
    params = PARAMS._replace(gaps=PARAMS.gaps[:4])
    for twin in twins(params, ALLELES[4:8, :5], GROUPS[:5], QUERIES[:, 4:8]):
        for found, expected in zip(twin.smoothed(), twin.enumerated(), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_posterior_is_the_twin_s(schedule):
    found = hj.ancestry.posterior(PANEL, GROUPS, QUERIES, PARAMS)
    np.testing.assert_allclose(found, slow(PARAMS)[1], atol=1e-5)


def test_the_likelihood_and_its_gradient_on_a_gpu_s_schedule():
    def total(params):
        return hj.ancestry.log_likelihood(PANEL, GROUPS, QUERIES, params).sum()

    with hj.limits(schedule="gpu"):
        value, slopes = jax.value_and_grad(total)(PARAMS)
    assert value == pytest.approx(slow(PARAMS)[0].sum(), rel=1e-5)
    for name, slope in by_name(slopes).items():
        direction = np.random.default_rng(2).normal(size=slope.shape)
        expected = slow_slope(slow, PARAMS, name, direction).sum()
        assert (np.asarray(slope) * direction).sum() == pytest.approx(expected, rel=2e-3), name


def test_rates_that_would_underflow_are_summed_in_logs():
    params = changed(PARAMS, generations=1e-20, mismatch=1e-25, weights=np.eye(3))
    found = hj.ancestry.posterior(PANEL, GROUPS, QUERIES, params)
    np.testing.assert_allclose(found, slow(params)[1], atol=1e-3)


def test_the_pass_that_fitting_uses():
    """It has spare sites, may be told some of the ancestry, and may leave templates out."""
    case = admixed()
    contig, queries = case.contig(), case.targets.T[:2]
    params = changed(PARAMS, gaps=contig.gaps, proportions=np.eye(2) + 1, weights=np.eye(2) + 0.1)
    given = {"alleles": case.panel, "groups": case.groups, "queries": queries}
    found, (values, posterior) = contig.expectations(queries, params), slow(params, **given)
    np.testing.assert_allclose(found.log_likelihood, values, rtol=1e-5)
    np.testing.assert_allclose(found.posterior, posterior, atol=1e-4)
    assert found.changes[0] == pytest.approx(twins(params, **given)[0].changes(), rel=1e-3)
    expected = slow_slope(lambda x: slow(x, **given), params, "switch_rate", 1)
    np.testing.assert_allclose(found.slopes.switch_rate, expected, rtol=2e-3)

    known = np.full_like(queries, UNKNOWN)
    known[:, 11] = 1
    told = contig.expectations(queries, params, known).log_likelihood
    np.testing.assert_allclose(told, values + np.log(posterior[:, 11, 1]), rtol=1e-5)

    without = contig.expectations(queries, params, exclude=np.int32([[0, 31], [0, 31]]))
    given["groups"] = np.where(np.isin(np.arange(60), [0, 31]), -1, case.groups)
    np.testing.assert_allclose(without.log_likelihood, slow(params, **given)[0], rtol=1e-5)


def test_coancestry_on_a_gpu_s_schedule():
    groups = np.where(np.arange(20) == 5, -1, GROUPS)
    params = hj.ls.Params(np.linspace(0.3, 0.02, 30), 0.02)
    with hj.limits(schedule="gpu"):
        found = coancestry(PANEL, groups, 3, QUERIES, params, PARAMS.gaps)
    for query, lengths, chunks in zip(QUERIES, *found, strict=True):
        expected = reference.coancestry(ALLELES, groups, query, *params)
        np.testing.assert_allclose(lengths, PARAMS.gaps @ expected[0], rtol=1e-4)
        np.testing.assert_allclose(chunks, expected[1], rtol=1e-4)


@pytest.mark.parametrize(
    ("groups", "change", "message"),
    [
        (GROUPS[1:], {}, "groups must be 20 integers"),
        (GROUPS - 1, {}, "every number from 0 to 2"),
        (GROUPS % 2, {}, "every number from 0 to 2"),
        (GROUPS, {"gaps": PARAMS.gaps[1:]}, r"gaps must have shape \(30,\)"),
        (GROUPS, {"proportions": np.ones((3, 3))}, "proportions must have shape"),
        (GROUPS, {"weights": np.diag([1.0, 1, 0])}, "weights is out of range"),
        (GROUPS, {"generations": np.nan}, "generations is out of range"),
    ],
)
def test_bad_arguments_are_named(groups, change, message):
    with pytest.raises(hj.InputError, match=message):
        hj.ancestry.posterior(PANEL, groups, QUERIES, changed(PARAMS, **change))
