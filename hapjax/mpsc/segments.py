"""Segments, the result of threading, and the haplotypes that carry them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, Int32

from hapjax.core import checks, resources, schedules, tiles
from hapjax.core.errors import InputError
from hapjax.mpsc.found import Found, Match
from hapjax.panel.pbwt import LANES, PBWT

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
        overflow: (...), true if the capacity was too small, or a traced argument was out of
            range; then the rest is not valid.
    """

    start: Int[Array, "*batch capacity"]
    end: Int[Array, "*batch capacity"]
    template: Int[Array, "*batch capacity"]
    support: Int[Array, "*batch capacity"]
    rank: Int[Array, "*batch capacity"]
    size: Int[Array, "*batch"]
    overflow: Bool[Array, "*batch"]

    @property
    def length(self) -> Int[Array, "*batch"]:
        """The segments' lengths, summed."""
        return (self.end - self.start).sum(-1)

    def gaps(self, n_sites: int) -> Bool[Array, "*batch sites"]:
        """True where no segment covers a site."""
        return _gaps(checks.count("n_sites", n_sites), self.start, self.end)


@functools.partial(jax.jit, static_argnums=0)
def _gaps(
    n_sites: int, start: Int[Array, "*batch capacity"], end: Int[Array, "*batch capacity"]
) -> Bool[Array, "*batch sites"]:
    def one(start: Array, end: Array) -> Array:
        # The padding adds and subtracts one in the same spare place.
        change = jnp.zeros(n_sites + 1, jnp.int32).at[start].add(1).at[end].add(-1)
        return jnp.cumsum(change)[:-1] == 0

    return jnp.vectorize(one, signature="(k),(k)->(l)")(start, end)


def _is_on_host(*trees: object) -> bool:
    """Whether results are NumPy arrays, as those of a CPU's eager calls are."""
    return not (schedules.on_gpu() or tiles.is_traced(*trees))


def _locate(pbwt: PBWT, places: tuple[Array, Array]) -> Int32[Array, " places"]:
    return pbwt.locate(*places)


def locate(
    pbwt: PBWT, site: Int[np.ndarray, " places"], position: Int[np.ndarray, " places"]
) -> Int32[np.ndarray, " places"]:
    """The haplotypes at positions of the forward order before each site."""
    # A tile takes as many steps as its furthest site is from a sample, so like goes with like.
    order = np.argsort((-site % pbwt.spacing).astype(np.uint16), kind="stable")
    places = site[order].astype(np.int32), position[order].astype(np.int32)
    haplotypes, kernel = np.empty(len(order), np.int32), tiles.kernel(_locate)
    haplotypes[order] = tiles.map_tiles(kernel, pbwt, places, site.shape, 64, lanes=_LOCATE_LANES)
    return haplotypes


def _locate_all(count: int, pbwt: PBWT, matches: Match) -> Int32[Array, "queries capacity count"]:
    offset = jnp.arange(count, dtype=jnp.int32)[None, None]
    _, end, rank, support = (field.astype(jnp.int32)[..., None] for field in matches)
    exists = offset < support
    found = pbwt.locate(jnp.where(exists, end, 0), jnp.where(exists, rank + offset, 0))
    return jnp.where(exists, found, -1)


def _first_carriers(
    pbwt: PBWT, matches: Match, count: int
) -> Int32[Array | np.ndarray, "*batch capacity count"]:
    """The first haplotypes of each match, padded with -1. The host can skip the padding."""
    *shape, capacity = matches.end.shape
    if not _is_on_host(pbwt, matches):
        kernel, needed = tiles.kernel(_locate_all, count), 16 * capacity * count
        return tiles.map_tiles(kernel, pbwt, matches, tuple(shape), needed, lanes=LANES)
    _, end, rank, support = (np.ravel(field) for field in matches)
    match, offset = np.nonzero(np.arange(count) < support[:, None])
    result = np.full((len(end), count), -1, np.int32)
    result[match, offset] = locate(pbwt, end[match], rank[match] + offset)
    return result.reshape(*shape, capacity, count)


def with_templates(
    pbwt: PBWT,
    found: Found,
    exclude: Int32[Array, "*batch excluded"],
    is_valid: Bool[Array | np.ndarray, "*batch"],
) -> Segments:
    """Pad what a scan found, and name each segment's first carrier that is not excluded."""
    library = np if _is_on_host(pbwt, found) else jnp
    slots = library.arange(found.capacity, dtype=np.int32).reshape((1,) * found.size.ndim + (-1,))
    size = library.minimum(found.size, found.capacity)
    matches = Match(*(library.where(slots < size[..., None], x, -1) for x in found.matches))
    first = _first_carriers(pbwt, matches, exclude.shape[-1] + 1)
    template = library.asarray(first[..., -1])
    for column in reversed(range(exclude.shape[-1])):
        is_usable = (first[..., column, None] != exclude[..., None, :]).all(-1)
        template = library.where(is_usable, first[..., column], template)
    overflow = (found.size > found.capacity) | ~is_valid
    start, end, rank, support = matches
    return tiles.on_device(Segments(start, end, template, support, rank, size, overflow))


def carriers(
    pbwt: PBWT, segments: Segments, *, capacity: int | None = None
) -> Int32[Array, "*batch segments capacity"]:
    """The haplotypes that carry each segment, padded with -1.

    The default capacity is the greatest `segments.support`, or the panel's size if that is traced;
    a smaller one gives that many of them. Traced segments that are not the panel's give only -1.
    """
    checks.instance("pbwt", pbwt, PBWT)
    checks.instance("segments", segments, Segments)
    library = np if _is_on_host(pbwt, segments) else jnp
    matches = Match(*(library.asarray(getattr(segments, name)) for name in Match._fields))
    start, end, rank, support = matches
    fits = (
        (end > start) & (end <= pbwt.n_sites) & (rank >= 0) & (rank + support <= pbwt.n_haplotypes)
    )
    if checks.concrete(fits) and (~fits & (support > 0)).any():
        raise InputError(f"segments were not found in this {pbwt}")
    if capacity is None:
        is_known = checks.concrete(segments.support)
        capacity = (
            int(np.asarray(segments.support).max(initial=1)) if is_known else pbwt.n_haplotypes
        )
    resources.require(16 * end.size * checks.count("capacity", capacity), "the carriers")
    matches = matches._replace(support=library.where(fits, support, 0))
    return tiles.on_device(_first_carriers(pbwt, matches, capacity))
