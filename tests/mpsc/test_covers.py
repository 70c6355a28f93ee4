import collections
import operator
import random

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from hapjax.mpsc import walk
from hapjax.mpsc.covers import KINDS
from hapjax.mpsc.stretches import Matcher, Threaded
from tests.cases import related
from tests.reference import mpsc as twin


def spans(segments, i=...):
    pairs = np.stack([segments.start, segments.end], axis=-1)[i]
    return list(map(tuple, pairs[: np.asarray(segments.size)[i]].tolist()))


def length(cover):
    return sum(end - start for start, end in cover)


@pytest.mark.parametrize(
    ("schedule", "n_alleles", "n_excluded"),
    [pytest.param("cpu", 2, 0, marks=pytest.mark.oracle), ("cpu", 3, 2), ("gpu", 2, 0)],
    indirect=["schedule"],
)
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32 - 1), support=st.integers(1, 3))
def test_against_enumeration(schedule, n_alleles, n_excluded, seed, support):
    rng = np.random.default_rng(seed)
    weights = np.array([6, 3, 1][:n_alleles]) / sum([6, 3, 1][:n_alleles])
    alleles, queries = (
        rng.choice(n_alleles, (11, 9), p=weights),
        rng.choice(n_alleles, (2, 11), p=weights),
    )
    queries[rng.random(queries.shape) < 0.05] = hj.MISSING
    exclude = np.array([rng.permutation(9)[:n_excluded] for _ in queries])
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array(alleles, n_alleles=n_alleles), spacing=4)
    options = {"min_support": support, "exclude": exclude, "capacity": 11}
    found = {kind: hj.mpsc.cover(pbwt, queries, kind, **options) for kind in KINDS}
    found["matches"] = hj.mpsc.set_maximal_matches(pbwt, queries, **options)
    required = np.stack(hj.mpsc.required_regions(pbwt, queries, **options), axis=-1)
    listed = {name: hj.mpsc.carriers(pbwt, x, capacity=9) for name, x in found.items()}
    gaps = [np.asarray(segments.gaps(11)) for segments in found.values()]
    found, listed = jax.tree.map(np.asarray, (found, listed))
    for i, query in enumerate(queries):
        own, own_carriers = jax.tree.map(operator.itemgetter(i), (found, listed))
        possible = twin.matches(np.delete(alleles, exclude[i], axis=1), query, support)
        check_covers(possible, own, required[i])
        for name, segments in own.items():
            check_carriers(alleles, query, exclude[i], segments, own_carriers[name])
        uncovered = [not any(a <= site < b for a, b in possible) for site in range(11)]
        assert all(mask[i].tolist() == uncovered for mask in gaps)


def check_covers(possible, found, required):
    maximal, covers = twin.set_maximal(possible), twin.minimal_covers(possible)
    only_maximal = [cover for cover in covers if set(cover) <= set(maximal)]
    longest = [cover for cover in covers if length(cover) == max(map(length, covers))]
    table = np.array(covers).reshape(len(covers), -1, 2)
    assert spans(found["matches"]) == maximal
    for kind, side, extreme in (("leftmost", 0, np.min), ("rightmost", 1, np.max)):
        cover = spans(found[kind])
        assert cover in covers
        assert [span[side] for span in cover] == extreme(table[..., side], axis=0).tolist()
    always = np.stack([table[..., 0].max(axis=0), table[..., 1].min(axis=0)], axis=1)
    graph = hj.mpsc.Graph(found["matches"])
    assert required[: len(always)].tolist() == list(map(list, graph.required)) == always.tolist()
    for kind, expected in (("set_maximal", only_maximal), ("length_maximal", longest)):
        assert spans(found[kind]) in expected
        assert sorted(graph.covers(kind)) == sorted(expected)
        assert graph.count(kind) == len(expected)
        for span in possible:
            assert graph.count(kind, using=span) == sum(span in cover for cover in expected)


def check_carriers(alleles, query, exclude, segments, listed):
    for span, row, template in zip(spans(segments), listed, segments.template, strict=False):
        assert sorted(row[row >= 0]) == twin.carriers(alleles, query, *span).tolist()
        assert int(template) in set(row) - set(exclude)


def test_both_schedules_over_many_samples():
    alleles, queries = related(4, 150, 70, 8, n_alleles=3, missing=0.01)
    queries[0] = alleles[:, 5]
    queries[1] = np.random.default_rng(0).integers(2, size=150)
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array(alleles, n_alleles=3))
    exclude, found = np.arange(8), {}
    for schedule in ("cpu", "gpu"):
        with hj.limits(schedule=schedule):
            options = {"exclude": exclude, "min_support": 2, "capacity": 150}
            found[schedule] = [
                hj.mpsc.set_maximal_matches(pbwt, queries, **options),
                hj.mpsc.cover(pbwt, queries, "length_maximal", **options),
                hj.mpsc.cover(pbwt, queries, "leftmost", **options),
                hj.mpsc.best_templates(pbwt, queries, 100),
            ]
    chex.assert_trees_all_equal(found["cpu"], found["gpu"])
    matches, longest, leftmost, _ = found["gpu"]
    for i, query in enumerate(queries):
        expected = twin.longest_matches(np.delete(alleles, i, axis=1), query, 2)
        assert spans(matches, i) == expected
        graph = hj.mpsc.Graph(expected)
        assert length(spans(longest, i)) == length(next(graph.covers("length_maximal")))
        assert longest.size[i] == leftmost.size[i] == len(graph)


def test_matches_that_overlap_too_much_to_walk():
    """Haplotype j matches a query of zeros on 120 sites from j. The others match themselves."""
    site, haplotype = np.ogrid[:300, :181]
    alleles = ((site < haplotype) | (site >= haplotype + 120)).astype(np.int8)
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array(alleles))
    queries = np.resize(alleles.T[[0, 180]], (1024, 300))
    queries[5::50] = 0
    is_hard = ~queries.any(axis=1)
    walked = jax.jit(walk.set_maximal, static_argnums=0)(
        181, Matcher(pbwt, np.int32(1)), Threaded(queries, np.zeros((1024, 0), np.int32))
    )
    np.testing.assert_array_equal(walked.size, np.where(is_hard, walk.UNFINISHED, 1))
    matches = hj.mpsc.set_maximal_matches(pbwt, queries, capacity=181)
    np.testing.assert_array_equal(matches.size, np.where(is_hard, 181, 1))
    assert spans(matches, 1005) == [(j, j + 120) for j in range(181)]
    assert matches.template[1005].tolist() == list(range(181))


def test_a_shorter_cover_is_not_listed_among_the_longest():
    """The first match of the middle layer starts a shorter way on than the second."""
    graph = hj.mpsc.Graph([(0, 4), (2, 6), (3, 9), (6, 12)])
    assert graph.count() == 2
    assert list(graph.covers("length_maximal")) == [[(0, 4), (3, 9), (6, 12)]]


def test_a_block_of_just_the_least_size_is_smoothed():
    alleles = np.zeros((3, 10), int)
    alleles[1, 0] = 1
    for min_block, n_left in ((10, 0), (11, 1)):
        options = {"flank": 1, "min_block": min_block, "max_fraction": 0.15}
        assert hj.mpsc.smooth(hj.Panel.from_array(alleles), **options).to_array().sum() == n_left


def test_counts_do_not_wrap_and_samples_are_uniform():
    def graph(n):
        unit = [(0, 6), (4, 9), (5, 10), (6, 11)]
        return hj.mpsc.Graph(
            [(9 * i + a, 9 * i + b) for i in range(n) for a, b in unit] + [(9 * n, 9 * n + 6)]
        )

    assert graph(60).count() == 3**60
    assert graph(60).count(using=(5, 10)) == 3**59
    assert len(next(graph(60).covers())) == 121
    small, rng = graph(2), random.Random(0)
    draws = collections.Counter(tuple(small.sample(rng)) for _ in range(9000))
    assert len(draws) == 9
    assert all(850 < n < 1150 for n in draws.values())


@pytest.mark.parametrize("n_alleles", [2, 20])
def test_orders_against_sorting(n_alleles):
    alleles, queries = related(0, 150, 300, 3, n_alleles)
    alleles[70] = np.arange(300) % n_alleles
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array(alleles, n_alleles=n_alleles))
    np.testing.assert_array_equal(pbwt.haplotypes(np.arange(300)), alleles.T)

    def since(x, y, end):
        return np.where(x[:end] != y[:end], np.arange(1, end + 1)[:, None], 0).max(axis=0)

    for sample, end in enumerate([32, 64, 96, 128, 150], 1):
        order = np.lexsort(alleles[:end])
        np.testing.assert_array_equal(pbwt.prefix[sample], order)
        expected = since(alleles[:, order[1:]], alleles[:, order[:-1]], end)
        np.testing.assert_array_equal(pbwt.divergence[sample, 1:], expected)
        best = hj.mpsc.best_templates(pbwt, queries, end - 1, 6)
        for query, templates, starts in zip(queries, *best, strict=True):
            expected = since(alleles, query[:, None], end)
            assert starts.tolist() == expected[templates].tolist() == sorted(expected)[:6]
            assert len(set(templates.tolist())) == 6


@pytest.mark.thorough
def test_leaving_one_out_and_the_surface_agree_on_size():
    alleles, _ = related(1, 200, 150, 1)
    alleles = alleles[np.abs(alleles.mean(axis=1) - 0.5) < 0.45]
    panel, index = hj.Panel.from_array(alleles), np.arange(20)
    pbwt = hj.PBWT.from_panel(panel)
    surface = hj.surface.haploid(panel, alleles.T[index], exclude=index)
    assert (surface.mismatches[index, surface.size - 1] == 0).all()
    for kind in KINDS:
        cover = hj.mpsc.cover(pbwt, pbwt.haplotypes(index), kind, exclude=index)
        np.testing.assert_array_equal(cover.size, surface.switches.max(axis=1) + 1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_small_buffer_is_flagged_or_grown(kind):
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array(np.tile([[0, 1], [1, 0]], (200, 1))))
    queries = np.stack([np.zeros(400, int), np.arange(400) % 2])
    assert hj.mpsc.cover(pbwt, queries, kind).size.tolist() == [400, 1]
    assert hj.mpsc.cover(pbwt, queries, kind, capacity=399).overflow.tolist() == [True, False]


@pytest.mark.thorough
def test_jit_and_vmap():
    alleles, queries = related(2, 60, 40, 3, missing=0.02)
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array(alleles))

    def everything(pbwt, query, out):
        options = {"exclude": out, "capacity": 32}
        matches = hj.mpsc.set_maximal_matches(pbwt, query, **options)
        return (
            [hj.mpsc.cover(pbwt, query, kind, **options) for kind in KINDS],
            hj.mpsc.required_regions(pbwt, query, **options),
            hj.mpsc.carriers(pbwt, matches, capacity=5),
            hj.mpsc.best_templates(pbwt, query, 20, 3),
            matches.gaps(60),
            pbwt.haplotypes(out),
        )

    mapped = jax.jit(jax.vmap(everything, (None, 0, 0)))(pbwt, queries, np.arange(3))
    chex.assert_trees_all_equal(mapped, everything(pbwt, queries, np.arange(3)))


def test_traced_values_out_of_range_are_flagged():
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 0]]))
    queries = np.array([[0, 1, 1], [0, 7, 1], [0, -2, 1], [0, 1, 1], [0, 1, 1]])
    exclude = np.array([[1, 2], [1, 2], [1, 2], [1, 1], [1, 4]])

    @jax.jit
    def everything(queries, exclude, min_support, site):
        options = {"min_support": min_support, "exclude": exclude}
        found = hj.mpsc.cover(pbwt, queries, "rightmost", **options)
        return (
            found.overflow,
            hj.mpsc.carriers(pbwt, found._replace(rank=found.rank + site))[:, 0, 0] < 0,
            hj.mpsc.best_templates(pbwt, queries, site, 1)[0][:, 0] < 0,
            pbwt.haplotypes(exclude[:, 1])[:, 0] < 0,
        )

    flags = np.array(everything(queries, exclude, 1, 0), int).tolist()
    assert flags == [[0, 1, 1, 1, 1], [0, 1, 1, 1, 1], [0, 1, 1, 0, 0], [0, 0, 0, 0, 1]]
    assert everything(queries, exclude, 0, 0)[0].all()
    assert np.all(everything(queries, exclude, 1, 4)[1:3])


def test_masked_and_empty_queries(schedule):
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array([[0, 1], [1, 0], [0, 0]]))
    masked = np.ma.masked_array([0, 1, 0], [False, True, False])
    assert spans(hj.mpsc.cover(pbwt, masked, "rightmost")) == [(0, 1), (2, 3)]
    nobody = np.zeros((0, 3), int)
    found = hj.mpsc.cover(pbwt, nobody)
    assert found.gaps(3).shape == pbwt.haplotypes([]).shape == (0, 3)
    assert (
        len(hj.mpsc.carriers(pbwt, found))
        == len(hj.mpsc.best_templates(pbwt, nobody, 0, 1)[0])
        == 0
    )


def test_what_runs_on_the_host_refuses_tracers():
    panel = hj.Panel.from_array([[0, 1], [1, 0]])
    for function, argument in (
        (hj.PBWT.from_panel, panel),
        (hj.mpsc.smooth, panel),
        (lambda query: hj.mpsc.smooth_queries(panel, query), np.zeros(2, int)),
        (hj.mpsc.Graph, np.array([[0, 2]])),
    ):
        with pytest.raises(hj.InputError, match="traced"):
            jax.jit(function)(argument)


def test_smoothing_against_its_definition():
    alleles, queries = related(3, 40, 120, 6, n_alleles=3, missing=0.02)
    panel, options = (
        hj.Panel.from_array(alleles, n_alleles=3),
        {"flank": 3, "min_block": 10, "max_fraction": 0.15},
    )
    expected = twin.smoothed(alleles, queries, **options)
    assert (expected[:, :120] != alleles).any()
    np.testing.assert_array_equal(hj.mpsc.smooth(panel, **options).to_array(), expected[:, :120])
    np.testing.assert_array_equal(
        hj.mpsc.smooth_queries(panel, queries, **options), expected[:, 120:].T
    )


@pytest.mark.parametrize(
    "change",
    [{"kind": "best"}, {"min_support": 0}, {"queries": [0, 2]}, {"capacity": 0}, {"pbwt": None}],
)
def test_bad_arguments_are_named(change):
    pbwt = hj.PBWT.from_panel(hj.Panel.from_array([[0, 1], [1, 0]]))
    with pytest.raises(hj.InputError, match=next(iter(change))):
        hj.mpsc.cover(**{"pbwt": pbwt, "queries": [0, 1], **change})


def test_the_matches_that_durbins_pbwt_finds(common, expected):
    pbwt, queries = hj.PBWT.from_panel(common[0]), common[1][:4]
    matches = hj.mpsc.set_maximal_matches(pbwt, queries)
    covers = {kind: hj.mpsc.cover(pbwt, queries, kind) for kind in KINDS}
    for entry in expected["threading"]:
        i = entry["query"]
        assert spans(matches, i) == list(map(tuple, entry["set_maximal"]))
        assert {int(cover.size[i]) for cover in covers.values()} == {entry["cover_size"]}
        assert covers["length_maximal"].length[i] == entry["length_maximal_total"]
