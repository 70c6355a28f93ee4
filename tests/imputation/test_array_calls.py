"""`hj.impute` and `hj.ls.diploid.phase` plan on the host, and still behave as JAX functions do."""

import contextlib

import jax
import numpy as np
import pytest

import hapjax as hj
from hapjax import simulate
from hapjax.imputation import arrays
from hapjax.imputation.tuning import Tuning
from hapjax.ls import spacing
from hapjax.metrics import phase_errors
from tests.cases import as_genotypes, mosaics

N_SITES = 700


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, seconds, **_):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def window(seed, least_frequency=0.05):
    """A panel of 200 haplotypes, and 24 more haplotypes."""
    positions, alleles = simulate.population(224, 3 * N_SITES, seed=seed, spacing=10_000)
    sites = np.flatnonzero(alleles.mean(axis=1) > least_frequency)[:N_SITES]
    assert len(sites) == N_SITES
    panel = hj.Panel.from_array(alleles[sites, 24:], positions=positions[sites])
    return panel, alleles[sites, :24].T


def typed(haplotypes, seed=0):
    sites = np.random.default_rng(seed).permutation(N_SITES)[: 100 + seed]
    return np.where(np.isin(np.arange(N_SITES), sites), haplotypes, hj.MISSING)


def unphased(haplotypes):
    return np.sort(as_genotypes(haplotypes))


@pytest.fixture
def sampled(monkeypatch):
    monkeypatch.setattr(arrays, "SAMPLED_FROM", 0)


def test_another_window_of_one_size_compiles_nothing(schedule, sampled):
    """The second window's alleles are rarer, so that phasing skips many more of its sites."""

    def both(seed, least_frequency):
        panel, haplotypes = window(seed, least_frequency)
        dosages = hj.impute(panel, typed(haplotypes, seed), tuning=Tuning()).dosages
        return dosages, hj.ls.diploid.phase(panel, unphased(haplotypes))

    with compilations() as events:
        jax.jit(lambda x: x + 1)(0)
    assert events
    first = both(0, 0.05)
    with compilations() as events:
        again, _ = both(0, 0.05), both(1, 0)
    assert not events
    for result, repeated in zip(first, again, strict=True):
        assert isinstance(result, jax.Array)
        np.testing.assert_array_equal(result, repeated)


def test_the_schedules_agree(sampled):
    panel, haplotypes = window(0)
    results = []
    for name in ("cpu", "gpu"):
        with hj.limits(schedule=name):
            dosages = hj.impute(panel, typed(haplotypes), tuning=Tuning()).dosages
            results.append((dosages, hj.ls.diploid.phase(panel, unphased(haplotypes))))
    (dosages, phases), (gpu_dosages, gpu_phases) = results
    assert np.abs(dosages - gpu_dosages).mean() < 1e-4
    # The last digit of a sum can decide which of two tied phases the beam keeps.
    who, site = np.nonzero(phases[..., 0] != phases[..., 1])
    differences = phase_errors(who, np.asarray(phases == gpu_phases)[who, site, 0])
    assert differences.switch_errors < 0.01 * differences.pairs


def test_masked_alleles_are_missing(sampled):
    panel, haplotypes = window(0)
    queries = typed(haplotypes)
    masked = np.ma.masked_array(haplotypes, queries == hj.MISSING)
    found, expected = (hj.impute(panel, x, tuning=Tuning()).dosages for x in (masked, queries))
    np.testing.assert_array_equal(found, expected)

    calls, params = unphased(haplotypes)[:2, :8], hj.ls.Params(0.1, 0.01)
    hidden = np.arange(calls.size).reshape(calls.shape) % 5 == 0
    sets = np.ma.masked_array(np.ones((2, 8), int), True)
    found = hj.ls.diploid.phase(None, np.ma.masked_array(calls, hidden), params, phase_sets=sets)
    expected = hj.ls.diploid.phase(None, np.where(hidden, hj.MISSING, calls), params)
    np.testing.assert_array_equal(found, expected)


def test_empty_batches(schedule):
    panel = hj.Panel.from_array([[0, 1, 2], [1, 0, 0]], positions=[5, 900])
    assert hj.impute(panel, np.zeros((3, 0, 2), int)).dosages.shape == (3, 0, 3)
    for templates, params in ((panel, None), (None, hj.ls.Params(0.1, 0.01))):
        nobody = np.zeros((0, 2, 2), int)
        found = hj.ls.diploid.phase(templates, nobody, params, return_confidence=True)
        assert [x.shape for x in found] == [(0, 2, 2), (0, 2)]


def test_a_panel_with_no_positions_gets_a_sound_map_and_a_warning(sampled):
    panel, haplotypes = window(0)
    bare, truth = hj.Panel.from_array(panel.to_array()), as_genotypes(haplotypes)
    adjacent = hj.Panel.from_array(panel.to_array(), positions=1 + np.arange(N_SITES))

    def switches(templates):
        found = np.asarray(hj.ls.diploid.phase(templates, unphased(haplotypes)))
        who, site = np.nonzero(truth[..., 0] != truth[..., 1])
        return np.diff(found[who, site, 0] == truth[who, site, 0])[np.diff(who) == 0].sum()

    def error(templates):
        dosages = hj.impute(templates, typed(haplotypes), tuning=Tuning()).dosages
        return np.mean((np.asarray(dosages) - haplotypes) ** 2)

    for loss in (switches, error):
        with pytest.warns(UserWarning, match="no positions"):
            guessed = loss(bare)
        known = loss(panel)
        assert guessed - known < (loss(adjacent) - known) / 3


def test_the_estimated_switch_rate_follows_the_true_one():
    rng = np.random.default_rng(0)
    founders = rng.integers(2, size=(2000, 8))
    slow, fast = (
        spacing.switches_a_site(hj.Panel.from_array(mosaics(rng, founders, 64, rate, 0).T))
        for rate in (0.005, 0.05)
    )
    assert 0.002 < slow < 0.01
    assert 0.02 < fast < 0.1


def test_what_cannot_be_traced_or_used_is_refused():
    panel = hj.Panel.from_array([[0, 1, 1], [1, 0, 0]], positions=[5, 900])
    queries, calls = np.array([[0, -1]]), np.array([[[0, 1], [0, 1]]])
    for function, argument in [
        (lambda x: hj.impute(panel, x), queries),
        (lambda x: hj.impute(panel, queries, x), np.zeros((1, 2))),
        (lambda x: hj.impute(panel, queries, tuning=Tuning(x)), np.ones(1)),
        (lambda x: hj.impute(panel, queries, seed=x), np.ones(1, int)),
        (lambda x: hj.ls.diploid.phase(panel, x), calls),
        (lambda x: hj.ls.diploid.phase(panel, calls, phase_sets=x), queries),
        (lambda x: hj.ls.diploid.phase(panel, calls, hj.ls.Params(x, x)), np.ones(1)),
    ]:
        for transform in (jax.jit, jax.vmap):
            with pytest.raises(hj.InputError, match="cannot be traced"):
                transform(function)(argument)
    for function, cause in [
        (lambda: hj.impute(panel, queries, tuning=Tuning(np.nan)), "tuning"),
        (lambda: hj.impute(panel, queries, tuning=Tuning(1e4, 2)), "tuning"),
        (lambda: hj.impute(panel, queries, seed=-1), "seed"),
        (lambda: hj.ls.diploid.phase(panel, calls, seed=0.5), "seed"),
        (lambda: hj.ls.diploid.phase(None, calls), "params must be given"),
    ]:
        with pytest.raises(hj.InputError, match=cause):
            function()
    with pytest.warns(UserWarning, match="holds mismatch between"):
        hj.ls.diploid.phase(panel, calls[:0], hj.ls.Params(0.1, 0.0))
