import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from hapjax.surface.hull import lower_hull
from tests.cases import as_genotypes, related, thorough
from tests.reference import surface as twin

METHODS = ["hull", "probe"]


def listed(surface, i=...):
    pairs = np.stack([surface.switches[i], surface.mismatches[i]], axis=1)
    return pairs[: surface.size[i]].tolist()


def solver(ploidy):
    return hj.surface.haploid if ploidy == 1 else hj.surface.diploid


def case(seed, ploidy, n_haplotypes=20):
    alleles, queries = related(seed, 70, n_haplotypes, 4, n_alleles=3, missing=0.1)
    queries[-1] = np.random.default_rng(seed).integers(3, size=70)
    queries = queries if ploidy == 1 else as_genotypes(queries)
    return alleles, hj.Panel.from_array(alleles, n_alleles=3), queries


@pytest.mark.parametrize(("ploidy", "n_haplotypes"), [(1, 12), (2, 7)])
@pytest.mark.oracle
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32 - 1))
def test_vertices_against_a_table_over_switch_counts(schedule, ploidy, n_haplotypes, seed):
    rng = np.random.default_rng(seed)
    alleles = rng.choice(3, (30, n_haplotypes), p=[0.7, 0.25, 0.05])
    # One leaf, with a class for every haplotype, so that all examples share their shapes.
    alleles[:3] = [np.arange(n_haplotypes) // 3**digit % 3 for digit in range(3)]
    queries = rng.integers(-1, 3, (4, 30, 2)[: ploidy + 1])
    panel = hj.Panel.from_array(alleles, n_alleles=3)
    for method in METHODS:
        surface = solver(ploidy)(panel, queries, method, capacity=16)
        assert not surface.overflow.any()
        for i, query in enumerate(queries):
            assert listed(surface, i) == twin.vertices(alleles, query)
    paths = hj.surface.paths(panel, queries, surface)
    for i, query in enumerate(queries):
        got = [twin.counts(alleles, query, path) for path in paths[i, : surface.size[i]]]
        assert got == listed(surface, i)
        assert (paths[i, surface.size[i] :] == -1).all()


@pytest.mark.parametrize(("ploidy", "n_haplotypes"), [(1, 200), (2, 80)])
def test_nested_blocks_with_excluded_templates(ploidy, n_haplotypes):
    alleles, panel, queries = case(1, ploidy, n_haplotypes)
    exclude = np.arange(2 * len(queries)).reshape(-1, 2)
    kept = [np.delete(alleles, out, axis=1) for out in exclude]
    for method in METHODS:
        surface = solver(ploidy)(panel, queries, method, exclude=exclude)
        for i, query in enumerate(queries):
            assert listed(surface, i) == twin.vertices(kept[i], query)
    paths = hj.surface.paths(panel, queries, surface, exclude=exclude)
    for i, own in enumerate(np.asarray(paths)):
        assert not np.isin(own, exclude[i]).any()
        found = [twin.counts(alleles, queries[i], path) for path in own[: surface.size[i]]]
        assert found == listed(surface, i)


@pytest.mark.parametrize(("ploidy", "n_haplotypes"), [(1, 9), (2, 4)])
def test_many_bands_against_the_papers_algorithms(schedule, ploidy, n_haplotypes, monkeypatch):
    monkeypatch.setattr("hapjax.surface.hull.band_width", lambda *_: 3)
    rng = np.random.default_rng(0)
    alleles = rng.integers(2, size=(45, n_haplotypes))
    queries = rng.integers(-1, 2, (4, 45, 2)[: ploidy + 1])
    surface = solver(ploidy)(hj.Panel.from_array(alleles), queries, "hull", exclude=np.arange(4))
    assert surface.switches.max() > 6
    for i, query in enumerate(queries):
        assert listed(surface, i) == twin.partition(np.delete(alleles, i, axis=1), query)


@pytest.mark.parametrize("method", METHODS)
def test_both_paths_can_switch_at_once(method):
    surface = hj.surface.diploid(hj.Panel.from_array([[1, 0], [0, 1]]), [[0, 0], [0, 0]], method)
    assert listed(surface) == [[0, 2], [2, 0]]


@pytest.mark.parametrize("method", METHODS)
def test_a_small_buffer_is_flagged_or_grown(method, monkeypatch):
    alleles, panel, queries = case(2, 1)
    sizes = np.array([len(twin.vertices(alleles, query)) for query in queries])
    small = hj.surface.haploid(panel, queries, method, capacity=4)
    assert (sizes > 4).any()
    assert np.asarray(small.overflow)[sizes > 4].all()
    with pytest.raises(hj.InputError, match="overflowed"):
        hj.surface.paths(panel, queries, small)
    monkeypatch.setattr("hapjax.surface.solve.DEFAULT_CAPACITY", 4)
    np.testing.assert_array_equal(hj.surface.haploid(panel, queries, method).size, sizes)


def test_int32_limit_of_probes():
    def alternating(n_sites):
        flips = np.arange(n_sites) % 2
        return hj.Panel.from_array(np.stack([flips, 1 - flips], axis=1)), np.zeros(n_sites, int)

    assert listed(hj.surface.haploid(*alternating(32_000), "probe")) == [
        [0, 16_000],
        [1, 15_999],
        [31_999, 0],
    ]
    with pytest.raises(hj.InputError, match="int32"):
        hj.surface.haploid(*alternating(48_000), "probe")


def test_int32_limit_of_the_hull():
    def alternating(n_sites):
        return lower_hull(jax.numpy.arange(n_sites, 0, -1, np.int32) // 2, 4)

    found = alternating(32_000)
    assert found.switches.tolist() == [0, 1, 31_999, -1]
    assert not found.too_large
    assert alternating(48_000).too_large


@pytest.mark.parametrize("ploidy", [1, 2])
@pytest.mark.thorough
def test_jit_and_vmap(ploidy):
    _, panel, queries = case(3, ploidy, 6)

    def everything(query):
        surface = solver(ploidy)(panel, query, capacity=16)
        paths = hj.surface.paths(panel, query, surface)
        if ploidy == 1:
            error = hj.surface.imputation_error(
                panel, np.arange(0, 70, 2), paths[..., ::2], query, weighted=True
            )
        else:
            error = hj.surface.switch_error(panel, paths, query)
        hull = solver(ploidy)(panel, query, "hull", capacity=16)
        return surface, hull, error, surface.vertex_at(0.1, 0.5, 6), surface.partition([0.1], 6)

    chex.assert_trees_all_close(
        jax.jit(jax.vmap(everything))(queries), everything(queries), rtol=1e-5
    )


def test_traced_values_out_of_range_are_flagged():
    panel = hj.Panel.from_array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
    queries = np.array([[0, 0, 0], [0, 7, 0], [0, 0, 0], [0, 0, 0]])
    exclude = np.array([[1, 2], [1, 2], [1, 1], [1, 3]])

    @jax.jit
    def flags(queries, exclude):
        surface = hj.surface.haploid(panel, queries, "hull", exclude=exclude, capacity=2)
        paths = hj.surface.paths(panel, queries, surface, exclude=exclude)
        error = hj.surface.imputation_error(panel, [0], paths[..., :1], queries)
        floats = error, surface.intervals()[0], surface.partition([0.1], 3)[..., 0]
        integers = surface.vertex(1.0), paths[:, 0, 0]
        return surface.overflow, *(x < 0 for x in integers), *(x[:, 0] != x[:, 0] for x in floats)

    np.testing.assert_array_equal(flags(queries, exclude), [[False, True, True, True]] * 6)
    error = jax.jit(lambda *arguments: hj.surface.imputation_error(panel, *arguments)[0])
    good = np.array([0, 2]), np.array([[0, 1]]), queries[0]
    assert error(*good) == 1
    for i, bad in ((0, [0, 3]), (0, [2, 0]), (1, [[0, 3]]), (2, queries[1])):
        assert np.isnan(error(*good[:i], np.array(bad), *good[i + 1 :]))
    slopes = jax.jit(jax.grad(hj.surface.beta, (0, 1)), static_argnums=2)
    assert np.isfinite(slopes(0.1, 1.0, 3)).all()
    assert np.isnan([slopes(-0.1, 1.0, 3), slopes(0.1, 99.0, 3)]).all()


@pytest.mark.parametrize("method", METHODS)
def test_masked_and_empty_queries(method):
    panel = hj.Panel.from_array([[1, 0], [0, 1]])
    masked = np.ma.masked_array([0, 0], [False, True])
    surface = hj.surface.haploid(panel, masked, method)
    assert listed(surface) == [[0, 0]]
    assert hj.surface.paths(panel, masked, surface).tolist() == [[1, 1]]
    nobody = np.zeros((0, 2), int)
    paths = hj.surface.paths(panel, nobody, hj.surface.haploid(panel, nobody, method))
    assert hj.surface.imputation_error(panel, [0, 1], paths, nobody).shape == (0, 1)


def test_breakpoints_and_lookups():
    surface = hj.surface.Surface(*map(np.array, ([0, 1, 5, -1], [20, 6, 0, -1], 3, False)))
    assert np.array(surface.breakpoints()).tolist() == [[14, 3, 0, 0], [1, 2, 1, 1]]
    np.testing.assert_array_equal(surface.intervals()[1], [np.inf, 14, 1.5, np.nan])
    assert surface.vertex([0, 1.4, 1.5, 13, 14, np.inf]).tolist() == [2, 2, 1, 1, 0, 0]
    with pytest.raises(hj.InputError, match="beta"):
        surface.vertex(-1)


@pytest.mark.parametrize("kind", ["genealogical", "li_stephens"])
def test_the_plane(kind):
    n, theta = 50, np.array([0.3, 20.0])
    wrong = (1 - np.exp(-theta / n)) / 3 if kind == "genealogical" else theta / (2 * (n + theta))
    jump = (1 - np.exp(-2 / n)) / n
    expected = np.log(jump / (1 - n * jump)) / np.log(wrong / (1 - 3 * wrong))
    np.testing.assert_allclose(hj.surface.beta(theta, 2.0, n, kind), expected, rtol=1e-5)
    surface = hj.surface.Surface(*map(np.array, ([0, 1, 5], [9, 6, 0], 3, False)))
    for vertex, rho in enumerate(surface.partition(theta, n, kind)[:2]):
        assert (surface.vertex_at(theta, rho * 0.99, n, kind) == vertex).all()
        assert (surface.vertex_at(theta, rho * 1.01, n, kind) == vertex + 1).all()
    with pytest.raises(hj.InputError, match="theta"):
        hj.surface.beta(1.4 * n, 1.0, n, kind)
    with pytest.raises(hj.InputError, match="rho"):
        hj.surface.beta(1.0, 4.0 * n, n, kind)


def test_errors_against_the_truth():
    alleles = [[0, 1, 1, 1], [0, 1, 1, 1], [0, 1, 0, 1], [1, 0, 0, 0]]
    panel = hj.Panel.from_array(alleles, positions=[0, 1, 8, 10])
    paths = [[0, 0], [1, 1], [0, 1], [-1, -1]]
    error = hj.surface.imputation_error(panel, [0, 3], paths, [0, 0, 1, 0])
    np.testing.assert_array_equal(error, [1, 1, 0, np.nan])
    error = hj.surface.imputation_error(panel, [0, 3], paths, [0, 0, 1, 0], weighted=True)
    np.testing.assert_allclose(error[:2], [4, 16 / 3], rtol=1e-6)
    pairs = np.broadcast_to([[[0, 1]], [[-1, -1]]], (2, 4, 2))
    error = hj.surface.switch_error(panel, pairs, [[0, 1], [1, 1], [1, 0], [0, 1]])
    np.testing.assert_array_equal(error, [0.5, np.nan])


@pytest.mark.parametrize("method", ["probe", thorough("hull")])
def test_every_vertex_that_lsss_finds(method, common, expected):
    panel, haplotypes = common
    for entry in expected["haploid_surface"] + expected["diploid_surface"]:
        part = panel.subset(sites=slice(entry["n_sites"]), haplotypes=slice(entry["n_panel"]))
        queries = haplotypes[:, : entry["n_sites"]]
        if "query" in entry:
            surface = hj.surface.haploid(part, queries[entry["query"]], method, capacity=32)
        else:
            surface = hj.surface.diploid(part, as_genotypes(queries)[entry["sample"]], method)
        assert not surface.overflow
        assert listed(surface) == entry["vertices"]
