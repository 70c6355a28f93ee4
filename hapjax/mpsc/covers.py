"""Set-maximal matches, and minimal positional substring covers (Sanaullah et al. 2023)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Int, Int32

from hapjax.core import checks, schedules, tiles, validity
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.mpsc import greedy, longest, nearest, sliding, walk
from hapjax.mpsc.found import Found
from hapjax.mpsc.segments import Segments, with_templates
from hapjax.mpsc.stretches import MAX_EXCLUDED, Matcher, Threaded
from hapjax.panel.pbwt import BACKWARDS, FORWARDS, LANES, PBWT

KINDS = ("length_maximal", "set_maximal", "leftmost", "rightmost")
_GPU_BYTES_A_SITE = 16
_GREEDY_WAYS = {"rightmost": FORWARDS, "leftmost": BACKWARDS}


class _CheckedQueries(NamedTuple):
    """Checked arguments. A query whose traced arguments are out of range is all gaps."""

    matcher: Matcher
    queries: Threaded
    is_valid: Bool[Array | np.ndarray, "*batch"]

    @property
    def is_traced(self) -> bool:
        return tiles.is_traced(self)

    def run(self, kernel: tiles.Kernel, capacity: int, so_far: Found | None = None) -> Found:
        """A scan, a tile of queries at a time. It is also given what was found `so_far`, if any."""
        n_sites, shape = self.matcher.pbwt.n_sites, self.is_valid.shape
        needed = 16 * capacity + (4 + 4 * self.queries.exclude.shape[-1]) * n_sites
        needed += _GPU_BYTES_A_SITE * n_sites if schedules.on_gpu() else 48 * capacity
        # This keeps a tile's cells within an int32 index.
        needed = max(needed, n_sites * tiles.memory() >> 31)
        batch = self.queries if so_far is None else (self.queries, so_far)
        return tiles.map_tiles(kernel, self.matcher, batch, shape, needed, lanes=LANES)


def _scalar(
    name: str, value: Int[ArrayLike, ""], least: int, most: int
) -> Int32[Array | np.ndarray, ""]:
    """An integer that may be traced. A traced one below `least` stays so; none is above `most`."""
    if not isinstance(value, Array | np.ndarray):
        return np.asarray(min(checks.count(name, value, least), most), np.int32)
    number = checks.array(name, value)
    if number.ndim or number.dtype.kind not in "iu":
        raise InputError(f"{name} must be one integer, not {number.dtype} of shape {number.shape}")
    if checks.concrete(number):
        return _scalar(name, int(number), least, most)
    return jnp.clip(number.astype(int), least - 1, most).astype(jnp.int32)


def _checked(
    pbwt: PBWT,
    queries: Int[ArrayLike, "*batch sites"],
    min_support: Int[ArrayLike, ""] = 1,
    exclude: Int[ArrayLike, "..."] | None = None,
) -> _CheckedQueries:
    checks.instance("pbwt", pbwt, PBWT)
    alleles = checks.alleles("queries", queries, pbwt.n_alleles)
    excluded = checks.exclusions(exclude, alleles.shape[:-1], pbwt.n_haplotypes)
    if excluded.shape[-1] > MAX_EXCLUDED:
        raise InputError(f"exclude can hold at most {MAX_EXCLUDED} haplotypes a query")
    support = _scalar("min_support", min_support, 1, pbwt.n_haplotypes + 1)
    if not tiles.is_traced(pbwt, alleles, excluded, support):
        everyone = np.ones(alleles.shape[:-1], bool)
        return _CheckedQueries(Matcher(pbwt, support), Threaded(alleles, excluded), everyone)
    is_valid = validity.alleles(jnp.asarray(alleles), jnp.asarray(pbwt.n_alleles))
    is_valid &= validity.exclusions(excluded, pbwt.n_haplotypes) & (support >= 1)
    alleles = jnp.where(is_valid[..., None], alleles, MISSING)
    excluded = jnp.where(is_valid[..., None], excluded, 0)
    return _CheckedQueries(Matcher(pbwt, support), Threaded(alleles, excluded), is_valid)


def _scan(kind: str, threading: _CheckedQueries, capacity: int) -> Found:
    """The segments of a greedy cover; for any other `kind`, the set-maximal matches."""
    if kind in _GREEDY_WAYS:
        return threading.run(tiles.kernel(greedy.cover, _GREEDY_WAYS[kind], capacity), capacity)
    if schedules.on_gpu():
        return threading.run(tiles.kernel(sliding.set_maximal, capacity), capacity)
    found = threading.run(tiles.kernel(walk.set_maximal, capacity), capacity)
    if threading.is_traced or (found.size == walk.UNFINISHED).any():
        found = threading.run(tiles.kernel(sliding.finish), capacity, found)
    return found


def _largest(found: Found) -> int:
    return int(found.size.max(initial=1))


def _scan_to_fit(kind: str, threading: _CheckedQueries) -> Found:
    """An eager scan, in a buffer that holds all it finds and has one of few sizes."""
    n_sites = threading.matcher.pbwt.n_sites
    found = _scan(kind, threading, min(n_sites, tiles.bucket(64 + n_sites // 32)))
    most = _largest(found)
    if most > found.capacity:
        return _scan(kind, threading, tiles.bucket(most))
    return found.cut(tiles.bucket(most))


def _thread(kind: str, threading: _CheckedQueries, capacity: int | None) -> Segments:
    """A kind of cover, or all the "matches"."""
    pbwt, shape = threading.matcher.pbwt, threading.is_valid.shape
    fits = capacity is None and not threading.is_traced
    if fits:
        found = _scan_to_fit(kind, threading)
    else:
        capacity = pbwt.n_sites if capacity is None else checks.count("capacity", capacity)
        found = _scan(kind, threading, capacity)
    if kind in ("length_maximal", "set_maximal"):
        kernel = tiles.kernel(longest.cover, kind == "length_maximal")
        found = tiles.map_tiles(kernel, None, found, shape, 96 * found.capacity, lanes=LANES)
    if fits:
        found = found.cut(_largest(found))
    return with_templates(pbwt, found, threading.queries.exclude, threading.is_valid)


def set_maximal_matches(
    pbwt: PBWT,
    queries: Int[ArrayLike, "*batch sites"],
    *,
    min_support: Int[ArrayLike, ""] = 1,
    exclude: Int[ArrayLike, "..."] | None = None,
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
    return _thread("matches", _checked(pbwt, queries, min_support, exclude), capacity)


def cover(
    pbwt: PBWT,
    queries: Int[ArrayLike, "*batch sites"],
    kind: str = "length_maximal",
    min_support: Int[ArrayLike, ""] = 1,
    *,
    exclude: Int[ArrayLike, "..."] | None = None,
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
    return _thread(kind, _checked(pbwt, queries, min_support, exclude), capacity)


def required_regions(
    pbwt: PBWT,
    queries: Int[ArrayLike, "*batch sites"],
    *,
    min_support: Int[ArrayLike, ""] = 1,
    exclude: Int[ArrayLike, "..."] | None = None,
    capacity: int | None = None,
) -> tuple[Int32[Array, "... capacity"], Int32[Array, "... capacity"]]:
    """Starts and ends of the sites that segment i holds in every minimal cover (Lemma 1).

    Both are padded with -1, and wholly -1 for a query whose covers have `overflow` set.
    """
    left, right = (
        cover(pbwt, queries, kind, min_support, exclude=exclude, capacity=capacity)
        for kind in ("leftmost", "rightmost")
    )
    cut = left.overflow[..., None]
    return jnp.where(cut, -1, right.start), jnp.where(cut, -1, left.end)


def best_templates(
    pbwt: PBWT, queries: Int[ArrayLike, "*batch sites"], site: Int[ArrayLike, ""], count: int = 8
) -> tuple[Int32[Array, "... count"], Int32[Array, "... count"]]:
    """The `count` haplotypes whose matches to each query reach furthest back from near `site`.

    Matches are taken up to the first multiple of `pbwt.spacing` past `site`, or to the last site.
    Here a missing allele counts as the major one.

    Returns:
        (..., count) haplotypes, best first, and the site at which each one's match starts. Both
        are -1 if a traced allele or `site` is out of range.
    """
    threading = _checked(pbwt, queries)
    if checks.count("count", count) > pbwt.n_haplotypes:
        raise InputError(f"count must be at most the panel's {pbwt.n_haplotypes} haplotypes")
    site = _scalar("site", site, 0, pbwt.n_sites)
    exists = (site >= 0) & (site < pbwt.n_sites)
    if checks.concrete(site) and not exists:
        raise InputError(f"site must be below {pbwt.n_sites}")
    where = pbwt, (site // pbwt.spacing + 1).astype(np.int32)
    kernel, shape = tiles.kernel(nearest.neighbours, count), threading.is_valid.shape
    found = tiles.map_tiles(
        kernel, where, threading.queries.alleles, shape, 16 * pbwt.n_sites, lanes=LANES
    )
    if tiles.is_traced(found):
        found = schedules.select(jnp.expand_dims(threading.is_valid & exists, -1), found, (-1, -1))
    return tiles.on_device(found)
