"""Set-maximal matches, and minimal positional substring covers (Sanaullah et al. 2023)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hapjax.core import checks, resources, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.mpsc import scans
from hapjax.mpsc.scans import Found
from hapjax.panel.pbwt import BACKWARDS, FORWARDS, LANES, PBWT, extract, insertions

KINDS = ("length_maximal", "set_maximal", "leftmost", "rightmost")
_LOCATE_LANES = 4096


class Segments(NamedTuple):
    """Half-open stretches of sites that a query shares with the panel, from left to right.

    Attributes:
        start: (..., capacity), padded with -1, as are the next four.
        end: One past the last site.
        template: One haplotype that carries the segment.
        support: How many haplotypes carry it, excluded ones too.
        rank: Where those haplotypes begin in the PBWT's order at `end`.
        size: (...), the number of segments.
        overflow: (...), true if the capacity was too small; then the rest is not valid.
    """

    start: Array
    end: Array
    template: Array
    support: Array
    rank: Array
    size: Array
    overflow: Array

    @property
    def length(self) -> Array:
        """(...): the segments' lengths, summed."""
        return (self.end - self.start).sum(-1)

    def gaps(self, n_sites: int) -> Array:
        """(..., sites): true where no segment covers a site."""

        def one(start: Array, end: Array) -> Array:
            # The padding adds and subtracts one in the same spare place.
            change = jnp.zeros(n_sites + 1, jnp.int32).at[start].add(1).at[end].add(-1)
            return jnp.cumsum(change)[:-1] == 0

        return jnp.vectorize(one, signature="(k),(k)->(l)")(self.start, self.end)


def _checked(pbwt: PBWT, queries: Any, min_support: int, exclude: Any) -> tuple[Any, Any]:
    checks.instance("pbwt", pbwt, PBWT)
    queries = checks.alleles("queries", queries, pbwt.n_alleles)
    exclude = checks.exclusions(exclude, queries.shape[:-1], pbwt.n_haplotypes)
    if exclude.shape[-1] > scans.MAX_EXCLUDED:
        raise InputError(f"exclude can hold at most {scans.MAX_EXCLUDED} haplotypes a query")
    if checks.concrete(min_support):
        min_support = min(checks.count("min_support", min_support), pbwt.n_haplotypes + 1)
    support = checks.array("min_support", min_support).astype(np.int32)
    return (pbwt, support), (queries, exclude)


def _scan(kind: str, shared: Any, batch: Any, capacity: int | None) -> Found:
    """Run the scan for a kind of cover, or for "matches". Eagerly, the capacity is made to fit."""
    n_sites, shape = shared[0].n_sites, batch[0].shape[:-1]
    traced = tiles.is_traced(shared, batch)
    fits = capacity is None and not traced
    if capacity is None:
        capacity = n_sites if traced else min(n_sites, tiles.bucket(64 + n_sites // 32))
    ways = {"rightmost": FORWARDS, "leftmost": BACKWARDS}

    def run(capacity: int) -> Found:
        # The second term keeps a tile's cells within an int32 index.
        needed = max(
            64 * capacity + (8 + 4 * batch[1].shape[-1]) * n_sites,
            n_sites * tiles.memory() >> 31,
        )
        scan = (scans.greedy, ways[kind]) if kind in ways else (scans.set_maximal,)
        kernel = tiles.kernel(*scan, capacity)
        return tiles.map_tiles(kernel, shared, batch, shape, needed, lanes=LANES)

    found = run(checks.count("capacity", capacity))
    if fits and (most := tiles.bucket(int(np.max(found.size, initial=1)))) != capacity:
        found = run(most) if found.size.max(initial=0) > capacity else _cut(found, most)
    if kind in ("length_maximal", "set_maximal"):
        kernel = tiles.kernel(scans.fewest, kind == "length_maximal")
        found = tiles.map_tiles(kernel, None, found, shape, 64 * capacity, lanes=LANES)
    return _cut(found, int(np.max(found.size, initial=1))) if fits else found


def _cut(found: Found, capacity: int) -> Found:
    return Found(found.rows[..., :capacity, :], found.size)


def _locate(pbwt: PBWT, places: tuple[Array, Array]) -> Array:
    return pbwt.locate(*places)


def locate(pbwt: PBWT, site: Any, position: Any) -> Any:
    """The haplotypes at positions of the forward order before each site."""
    places = site.astype(np.int32), position.astype(np.int32)
    kernel = tiles.kernel(_locate)
    return tiles.map_tiles(kernel, pbwt, places, site.shape, 64, lanes=_LOCATE_LANES)


def _haplotypes_at(pbwt: PBWT, end: Any, rank: Any, support: Any, count: int) -> Any:
    """(..., count): the first carriers of each segment, padded with -1."""
    xp: Any = jnp if tiles.is_traced(pbwt, end) else np
    end, rank, support = (xp.asarray(x)[..., None] for x in (end, rank, support))
    offset = xp.arange(count, dtype=np.int32).reshape((1,) * (end.ndim - 1) + (-1,))
    real, site, position = xp.broadcast_arrays(offset < support, end, rank + offset)
    if xp is jnp:
        return jnp.where(
            real, locate(pbwt, jnp.where(real, site, 0), jnp.where(real, position, 0)), -1
        )
    result = np.full(real.shape, -1, np.int32)
    result[real] = locate(pbwt, site[real], position[real])
    return result


def _segments(pbwt: PBWT, found: Found, exclude: Any) -> Segments:
    xp: Any = jnp if tiles.is_traced(found) else np
    capacity, n_excluded = found.rows.shape[-2], exclude.shape[-1]
    slots = xp.arange(capacity, dtype=np.int32).reshape((1,) * found.size.ndim + (-1,))
    size = xp.minimum(found.size, capacity)
    start, end, rank, support = (
        xp.where(slots < size[..., None], found.rows[..., i], -1) for i in range(4)
    )
    first = _haplotypes_at(pbwt, end, rank, support, n_excluded + 1)
    usable = (first[..., None] != exclude[..., None, None, :]).all(-1)
    template = xp.take_along_axis(first, usable.argmax(-1)[..., None], -1)[..., 0]
    segments = Segments(start, end, template, support, rank, size, found.size > capacity)
    return tiles.on_device(segments)


def set_maximal_matches(
    pbwt: PBWT,
    queries: Any,
    *,
    min_support: int = 1,
    exclude: Any = None,
    capacity: int | None = None,
) -> Segments:
    """Every match of a query to the panel that no longer match contains.

    A site is a gap if the query's allele is missing, or if too few haplotypes carry it. No match
    crosses a gap.

    Args:
        pbwt: The panel.
        queries: (..., sites) alleles.
        min_support: A match needs this many haplotypes.
        exclude: (...) or (..., k): haplotypes that do not count for each query. To thread the
            panel's own haplotypes, give `pbwt.haplotypes(index)` with `exclude=index`.
        capacity: Room for segments. An eager call finds it; under `jit` it defaults to the sites.
    """
    shared, batch = _checked(pbwt, queries, min_support, exclude)
    return _segments(pbwt, _scan("matches", shared, batch, capacity), batch[1])


def cover(
    pbwt: PBWT,
    queries: Any,
    kind: str = "length_maximal",
    min_support: int = 1,
    *,
    exclude: Any = None,
    capacity: int | None = None,
) -> Segments:
    """The fewest matches that cover each query, gaps apart. See `set_maximal_matches`.

    In the "leftmost" cover each segment starts as early as it can, and in the "rightmost" each ends
    as late as it can; their segments do not overlap, and they cost least. A "set_maximal" cover has
    only set-maximal matches, and a "length_maximal" one has the greatest total length; these two
    need a capacity that holds all the matches.

    Example:
        >>> import hapjax as hj
        >>> pbwt = hj.PBWT.from_panel(hj.Panel.from_array([[0, 1], [0, 0], [1, 0]]))
        >>> found = cover(pbwt, [0, 0, 0])
        >>> found.start.tolist(), found.end.tolist(), found.template.tolist()
        ([0, 1], [2, 3], [0, 1])
    """
    checks.choice("kind", kind, KINDS)
    shared, batch = _checked(pbwt, queries, min_support, exclude)
    return _segments(pbwt, _scan(kind, shared, batch, capacity), batch[1])


def required_regions(
    pbwt: PBWT,
    queries: Any,
    *,
    min_support: int = 1,
    exclude: Any = None,
    capacity: int | None = None,
) -> tuple[Array, Array]:
    """(..., capacity) starts and ends: the sites that segment i holds in every minimal cover.

    Both are padded with -1, and wholly -1 for a query that overflows a given capacity.
    """
    left, right = (
        cover(pbwt, queries, kind, min_support, exclude=exclude, capacity=capacity)
        for kind in ("leftmost", "rightmost")
    )
    cut = left.overflow[..., None]
    return jnp.where(cut, -1, right.start), jnp.where(cut, -1, left.end)


def carriers(pbwt: PBWT, segments: Segments, *, capacity: int | None = None) -> Array:
    """(..., segments, capacity): the haplotypes that carry each segment, padded with -1.

    The default capacity is the greatest `segments.support`; a smaller one gives that many of them.
    """
    checks.instance("pbwt", pbwt, PBWT)
    checks.instance("segments", segments, Segments)
    if capacity is None:
        known = checks.concrete(segments.support)
        capacity = (
            int(np.max(np.asarray(segments.support), initial=1)) if known else pbwt.n_haplotypes
        )
    resources.require(16 * segments.end.size * checks.count("capacity", capacity), "the carriers")
    found = _haplotypes_at(pbwt, segments.end, segments.rank, segments.support, capacity)
    return tiles.on_device(found)


def _nearest(count: int, shared: tuple[PBWT, Array], queries: Array) -> tuple[Array, Array]:
    pbwt, sample = shared
    n, n_sites = pbwt.n_haplotypes, pbwt.n_sites
    major = jnp.diff(pbwt.ranks.offsets).argmax(1).astype(jnp.int8)
    queries = jnp.where(queries == MISSING, major[None], queries)
    position = insertions(pbwt.ranks, queries, pbwt.spacing)[sample][:, None]
    prefix, divergence = pbwt.prefix[sample], pbwt.divergence[sample]
    sites, steps = (jnp.arange(size, dtype=jnp.int32)[None] for size in (n_sites, count))
    sides = []
    for places, link in ((position - 1 - steps, 1), (position + steps, 0)):
        templates = prefix[jnp.clip(places, 0, n - 1)]
        differs = (extract(pbwt, templates[:, 0]) != queries) & (sites < sample * pbwt.spacing)
        since = divergence[jnp.clip(places + link, 0, n - 1)]
        since = lax.cummax(since.at[:, 0].set(jnp.where(differs, sites + 1, 0).max(1)), 1)
        sides.append((jnp.where((places >= 0) & (places < n), since, n_sites + 1), templates))
    since, templates = lax.sort(jax.tree.map(lambda *x: jnp.hstack(x), *sides), num_keys=1)
    return templates[:, :count], since[:, :count]


def best_templates(pbwt: PBWT, queries: Any, site: Any, count: int = 8) -> tuple[Array, Array]:
    """The `count` haplotypes whose matches to each query reach furthest back from near `site`.

    Matches are taken up to the first multiple of `pbwt.spacing` past `site`, or to the last site.
    Here a missing allele counts as the major one.

    Returns:
        (..., count) haplotypes, best first, and the site at which each one's match starts.
    """
    _, (queries, _) = _checked(pbwt, queries, 1, None)
    if checks.count("count", count) > pbwt.n_haplotypes:
        raise InputError(f"count must be at most the panel's {pbwt.n_haplotypes} haplotypes")
    if checks.concrete(site) and checks.count("site", site, 0) >= pbwt.n_sites:
        raise InputError(f"site must be below {pbwt.n_sites}")
    shared = pbwt, (checks.array("site", site) // pbwt.spacing + 1).astype(np.int32)
    kernel, needed = tiles.kernel(_nearest, count), 16 * pbwt.n_sites
    found = tiles.map_tiles(kernel, shared, queries, queries.shape[:-1], needed, lanes=LANES)
    return tiles.on_device(found)
