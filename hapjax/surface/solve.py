"""Solution surfaces, and the paths of their vertices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hapjax.core import checks, tiles
from hapjax.core.errors import InputError
from hapjax.ls import dense, lattice, pairs, sparse
from hapjax.panel import core
from hapjax.panel.core import Panel
from hapjax.panel.layouts import Layout
from hapjax.surface import hull, probe
from hapjax.surface.result import Surface

DEFAULT_CAPACITY = 64
_QUERIES_A_TILE = 64
_EDGES_A_QUERY = 8


def _checked(panel: Panel, queries: Any, exclude: Any, ploidy: int) -> tuple[Any, Any]:
    checks.instance("panel", panel, Panel)
    name = "queries" if ploidy == 1 else "genotypes"
    queries = checks.alleles(name, queries, panel.n_alleles, ploidy)
    return queries, checks.exclusions(exclude, queries.shape[:-ploidy], panel.n_haplotypes)


def _probe(capacity: int, lanes: int, blocks: Layout, batch: Any) -> probe.Vertices:
    return probe.vertices(capacity, min(lanes, _EDGES_A_QUERY * len(batch[0])), blocks, batch)


def _search(panel: Panel, batch: Any, ploidy: int, method: str, capacity: int) -> probe.Vertices:
    shape, n_states = batch[0].shape[:-ploidy], panel.n_haplotypes**ploidy
    if method == "hull":
        needed = 64 * ploidy * capacity * n_states
        kernel = tiles.kernel(hull.vertices, capacity)
        return tiles.map_tiles(kernel, core.layout(panel), batch, shape, needed, hot_bytes=needed)
    needed = 32 * n_states + 8 * panel.n_sites
    wanted = sparse.LANES if ploidy == 1 else pairs.lanes(core.layout(panel))
    lanes = tiles.tile_size(needed, lanes=wanted)
    kernel = tiles.kernel(_probe, capacity, lanes)
    tile = min(lanes, _QUERIES_A_TILE)
    return tiles.map_tiles(
        kernel, core.layout(panel), batch, shape, needed * lanes // tile, lanes=tile
    )


def _surface(panel: Panel, batch: Any, ploidy: int, method: str, capacity: int | None) -> Surface:
    checks.choice("method", method, ("auto", "hull", "probe"))
    traced = tiles.is_traced(panel, batch)
    grows = capacity is None and not traced
    if capacity is None:
        capacity = 8 if grows and method == "hull" else DEFAULT_CAPACITY
    found = _search(panel, batch, ploidy, method, checks.count("capacity", capacity))
    while grows and found.too_many.any() and not found.too_large.any():
        capacity *= 2
        found = _search(panel, batch, ploidy, method, capacity)
    if not traced and found.too_large.any():
        raise InputError(
            "a query has too many switches and mismatches for exact int32 arithmetic: "
            "(2 · most switches + 1)(most mismatches + 1) must not pass 2^30; use fewer sites"
        )
    switches, mismatches = found[:2]
    size = (switches >= 0).sum(-1, dtype=np.int32)
    if grows:
        switches, mismatches = (x[..., : np.max(size, initial=1)] for x in (switches, mismatches))
    return tiles.on_device(Surface(switches, mismatches, size, found.too_many | found.too_large))


def haploid(
    panel: Panel,
    queries: Any,
    method: str = "auto",
    *,
    capacity: int | None = None,
    exclude: Any = None,
) -> Surface:
    """For every β, the least mismatches + β · switches over copying paths (Jin and Terhorst 2023).

    Args:
        panel: The templates.
        queries: (..., sites) alleles. A missing allele is never a mismatch.
        method: "hull" is the paper's single pass. "probe" runs integer Viterbi on the panel's
            blocks, at the slopes between known vertices; it is the faster, and "auto" takes it.
        capacity: Room for vertices. An eager call finds it; under `jit` the default is 64.
            "hull" also needs room for each template's own hull, which can be larger.
        exclude: (...) or (..., k): templates that each query may not copy.

    Example:
        >>> import hapjax as hj
        >>> surface = haploid(hj.Panel.from_array([[0, 1], [0, 1], [1, 0], [1, 0]]), [0, 0, 0, 0])
        >>> surface.switches.tolist(), surface.mismatches.tolist()
        ([0, 1], [2, 0])
    """
    return _surface(panel, _checked(panel, queries, exclude, 1), 1, method, capacity)


def diploid(
    panel: Panel,
    genotypes: Any,
    method: str = "auto",
    *,
    capacity: int | None = None,
    exclude: Any = None,
) -> Surface:
    """As `haploid`, for pairs of paths and (..., sites, 2) genotypes.

    A site's mismatches are those of the better of the two ways to pair alleles with templates.
    """
    return _surface(panel, _checked(panel, genotypes, exclude, 2), 2, method, capacity)


def _best_paths(shared: Any, lanes: Any) -> Array:
    (blocks, queries, exclude), (who, p, q) = shared, lanes
    return lattice.best_paths(blocks, queries[who], exclude[who], p, q)


def paths(panel: Panel, queries: Any, surface: Surface, *, exclude: Any = None) -> Array:
    """A path with exactly each vertex's switches and mismatches, padded with -1.

    Give the arguments that made `surface`. The result is (..., capacity, sites) for haplotypes and
    (..., capacity, sites, 2) for genotypes.
    """
    checks.instance("surface", surface, Surface)
    shape, capacity = surface.size.shape, surface.switches.shape[-1]
    given = checks.array("queries", queries).shape
    ploidy = len(given) - len(shape)
    if ploidy not in (1, 2) or given[: len(shape)] != shape:
        raise InputError(f"queries of shape {given} do not fit a surface of {shape} queries")
    queries, exclude = _checked(panel, queries, exclude, ploidy)
    if checks.concrete(surface.overflow) and np.any(surface.overflow):
        raise InputError("surface overflowed its capacity, so its vertices are not valid")
    count, tail = surface.size.size, given[len(shape) :]
    shared = (
        core.layout(panel),
        queries.reshape(count, *tail),
        exclude.reshape(count, exclude.shape[-1]),
    )

    # The mediant of the breakpoints on either side lies strictly inside a vertex's interval.
    saved, spent = surface.breakpoints()
    p = saved + jnp.roll(saved, 1, -1).at[..., 0].set(1)
    q = spent + jnp.roll(spent, 1, -1).at[..., 0].set(0)
    lanes: Any = np.repeat(np.arange(count, dtype=np.int32), capacity), p.ravel(), q.ravel()
    real = (surface.switches >= 0).ravel()
    needed = 48 * panel.n_haplotypes + 24 * panel.n_sites
    layout = {"lanes": sparse.LANES}
    if ploidy == 2:
        layout = {"hot_bytes": 16 * panel.n_haplotypes**2}
        needed += dense.working_bytes(panel.n_sites, panel.n_haplotypes**2)

    def solve(lanes: Any) -> Any:
        kernel = tiles.kernel(_best_paths)
        return tiles.map_tiles(kernel, shared, lanes, lanes[0].shape, needed, **layout)

    result: Any
    if tiles.is_traced(shared, lanes):
        result = jnp.where(real.reshape(-1, *(1,) * ploidy), solve(lanes), -1)
    else:
        result = np.full((count * capacity, *tail), -1, np.int32)
        result[real] = solve([np.asarray(x)[real] for x in lanes])
    return tiles.on_device(result.reshape(*shape, capacity, *tail))
