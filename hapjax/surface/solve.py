"""Solution surfaces, and the paths of their vertices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Int, Int32

from hapjax.core import checks, schedules, tiles, validity
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.ls import lattice, pairs, sparse
from hapjax.panel.core import Panel, layout
from hapjax.panel.layouts import Layout
from hapjax.surface import hull, probe
from hapjax.surface.result import Surface
from hapjax.surface.vertices import Copiers, Vertices

DEFAULT_CAPACITY = 64
TOO_LARGE = (
    "a query has too many switches and mismatches for exact int32 arithmetic: "
    "(2 · most switches + 1)(most mismatches + 1) must not pass 2^30; use fewer sites"
)
_CPU_QUERIES_A_TILE = 64

Exclusions = Int[ArrayLike, "..."] | None


def _checked(
    panel: Panel, queries: Int[ArrayLike, "..."], exclude: Exclusions, ploidy: int
) -> tuple[Copiers, Bool[Array | np.ndarray, "..."]]:
    """The queries, and whether each is in range. One that is not has only missing alleles."""
    checks.instance("panel", panel, Panel)
    name = "queries" if ploidy == 1 else "genotypes"
    calls = checks.alleles(name, queries, panel.n_alleles, ploidy)
    excluded = checks.exclusions(exclude, calls.shape[:-ploidy], panel.n_haplotypes)
    if not tiles.is_traced(panel, calls, excluded):
        return Copiers(calls, excluded), np.ones(calls.shape[:-ploidy], bool)
    is_valid = validity.alleles(jnp.asarray(calls), jnp.asarray(panel.n_alleles), ploidy)
    is_valid &= validity.exclusions(excluded, panel.n_haplotypes)
    calls = jnp.where(is_valid.reshape(is_valid.shape + (1,) * ploidy), calls, MISSING)
    return Copiers(calls, jnp.where(is_valid[..., None], excluded, 0)), is_valid


def _by_hull(panel: Panel, copiers: Copiers, ploidy: int, capacity: int) -> Vertices:
    n_states, n_calls = panel.n_haplotypes**ploidy, ploidy * panel.n_sites
    band = 4 * n_states * hull.band_width(n_states, n_calls)
    needed = 3 * band + 12 * panel.n_sites * (3 + (ploidy - 1) * panel.n_haplotypes)
    kernel, shape = tiles.kernel(hull.vertices, capacity), copiers.exclude.shape[:-1]
    return tiles.map_tiles(kernel, layout(panel), copiers, shape, needed, lanes=1)


def _by_probes(panel: Panel, copiers: Copiers, ploidy: int, capacity: int) -> Vertices:
    blocks, needed = layout(panel), 32 * panel.n_haplotypes**ploidy + 8 * panel.n_sites
    n_lanes = tiles.tile_size(needed, lanes=sparse.LANES if ploidy == 1 else pairs.lanes(blocks))
    kernel, shape = tiles.kernel(probe.vertices, capacity, n_lanes), copiers.exclude.shape[:-1]
    tile = n_lanes if schedules.on_gpu() else min(n_lanes, _CPU_QUERIES_A_TILE)
    return tiles.map_tiles(kernel, blocks, copiers, shape, needed * n_lanes // tile, lanes=tile)


def _surface(
    panel: Panel,
    queries: Int[ArrayLike, "..."],
    exclude: Exclusions,
    ploidy: int,
    method: str,
    capacity: int | None,
) -> Surface:
    copiers, is_valid = _checked(panel, queries, exclude, ploidy)
    checks.choice("method", method, ("auto", "hull", "probe"))
    search = functools.partial(_by_hull if method == "hull" else _by_probes, panel, copiers, ploidy)
    is_traced = tiles.is_traced(panel, copiers)
    grows = capacity is None and not is_traced
    capacity = DEFAULT_CAPACITY if capacity is None else checks.count("capacity", capacity)
    found = search(capacity)
    while grows and found.too_many.any() and not found.too_large.any():
        capacity *= 2
        found = search(capacity)
    if not is_traced and found.too_large.any():
        raise InputError(TOO_LARGE)
    library = jnp if isinstance(found.switches, Array) or is_traced else np
    overflow = found.too_many | found.too_large | ~is_valid
    switches, mismatches = (library.where(overflow[..., None], -1, x) for x in found[:2])
    size = (switches >= 0).sum(-1, dtype=np.int32)
    if grows:
        switches, mismatches = (x[..., : int(size.max(initial=1))] for x in (switches, mismatches))
    return tiles.on_device(Surface(switches, mismatches, size, overflow))


def haploid(
    panel: Panel,
    queries: Int[ArrayLike, "*batch sites"],
    method: str = "auto",
    *,
    capacity: int | None = None,
    exclude: Exclusions = None,
) -> Surface:
    """For every β, the least mismatches + β · switches over copying paths (Jin and Terhorst 2023).

    Args:
        panel: The templates.
        queries: (..., sites) alleles. A missing allele is never a mismatch.
        method: "hull" is the paper's recurrence. "probe" runs integer Viterbi on the panel's
            blocks, at the slopes between known vertices; it is the faster, and "auto" takes it.
        capacity: Room for vertices. An eager call finds it; under `jit` the default is 64.
        exclude: (...) or (..., k): templates that each query may not copy.

    Example:
        >>> import hapjax as hj
        >>> surface = haploid(hj.Panel.from_array([[0, 1], [0, 1], [1, 0], [1, 0]]), [0, 0, 0, 0])
        >>> surface.switches.tolist(), surface.mismatches.tolist()
        ([0, 1], [2, 0])
    """
    return _surface(panel, queries, exclude, 1, method, capacity)


def diploid(
    panel: Panel,
    genotypes: Int[ArrayLike, "*batch sites 2"],
    method: str = "auto",
    *,
    capacity: int | None = None,
    exclude: Exclusions = None,
) -> Surface:
    """As `haploid`, for pairs of paths and (..., sites, 2) genotypes.

    A site's mismatches are those of the better of the two ways to pair alleles with templates.
    """
    return _surface(panel, genotypes, exclude, 2, method, capacity)


def _best_paths(
    copying: tuple[Layout, Copiers], lanes: tuple[probe.Lanes, probe.Lanes, probe.Lanes]
) -> Int32[Array, "lanes sites ..."]:
    """The best path of query `who` when a switch costs p and a mismatch q, for each lane."""
    (blocks, (calls, exclude)), (who, p, q) = copying, lanes
    return lattice.best_paths(blocks, calls[who], exclude[who], p, q)


@jax.jit
def _costs(surface: Surface) -> tuple[probe.Lanes, probe.Lanes, probe.Lanes]:
    """For every slot, its query and costs p and q at which its vertex alone is optimal.

    p/q is the mediant of the breakpoints on either side, which lies strictly between them.
    """
    saved, spent = (x.astype(jnp.int32) for x in surface.breakpoints())
    p = saved + jnp.roll(saved, 1, -1).at[..., 0].set(1)
    q = spent + jnp.roll(spent, 1, -1).at[..., 0].set(0)
    return jnp.arange(p.size, dtype=jnp.int32) // p.shape[-1], p.ravel(), q.ravel()


def _solved(
    panel: Panel, copiers: Copiers, lanes: tuple[probe.Lanes, probe.Lanes, probe.Lanes]
) -> Int32[Array, "lanes sites ..."]:
    blocks, n = layout(panel), panel.n_haplotypes
    needed, n_lanes = 48 * n + 24 * panel.n_sites, sparse.LANES
    if copiers.calls.ndim == 3:
        needed, n_lanes = needed + 32 * n * n + 8 * n * panel.n_sites, pairs.lanes(blocks)
    kernel, shape = tiles.kernel(_best_paths), lanes[0].shape
    return tiles.map_tiles(kernel, (blocks, copiers), lanes, shape, needed, lanes=n_lanes)


def paths(
    panel: Panel, queries: Int[ArrayLike, "..."], surface: Surface, *, exclude: Exclusions = None
) -> Int32[Array, "..."]:
    """A path with exactly each vertex's switches and mismatches, padded with -1.

    Give the arguments that made `surface`. The result is (..., capacity, sites) for haplotypes and
    (..., capacity, sites, 2) for genotypes. It is all -1 for a traced query that is out of range,
    or whose surface has `overflow` set.
    """
    checks.instance("surface", surface, Surface)
    shape, given = surface.size.shape, checks.array("queries", checks.unmasked(queries)).shape
    ploidy = len(given) - len(shape)
    if ploidy not in (1, 2) or given[: len(shape)] != shape:
        raise InputError(f"queries of shape {given} do not fit a surface of {shape} queries")
    copiers, is_valid = _checked(panel, queries, exclude, ploidy)
    if checks.concrete(surface.overflow) and np.any(surface.overflow):
        raise InputError("surface overflowed its capacity, so its vertices are not valid")
    tail = given[len(shape) :]
    if not is_valid.size:
        return jnp.zeros((*surface.switches.shape, *tail), jnp.int32)
    copiers = jax.tree.map(lambda x: x.reshape(is_valid.size, *x.shape[len(shape) :]), copiers)
    lanes = _costs(surface)
    is_real = ((surface.switches >= 0) & (is_valid & ~surface.overflow)[..., None]).ravel()

    result: Array | np.ndarray
    if tiles.is_traced(panel, copiers, surface) or schedules.on_gpu():
        result = jnp.where(is_real.reshape(-1, *(1,) * ploidy), _solved(panel, copiers, lanes), -1)
    else:
        # The host can leave out the padding.
        result, real = np.full((is_real.size, *tail), -1, np.int32), np.asarray(is_real)
        result[real] = _solved(panel, copiers, jax.tree.map(lambda x: np.asarray(x)[real], lanes))
    return tiles.on_device(result.reshape(*surface.switches.shape, *tail))
