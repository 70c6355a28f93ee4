"""The likelihood's kernels: its value by a forward pass, and its derivatives by a backward one."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hapjax.core import derivatives, schedules, tiles
from hapjax.core.semirings import Semiring
from hapjax.ls import dense, factors, pairs, replay, slopes, sparse
from hapjax.ls.factors import Queries, Reference
from hapjax.ls.underflow import Arithmetic
from hapjax.ls.request import Method, Request, table_bytes

Shape = tuple[int, ...]


def _values(method: Method, reference: Reference, queries: Queries) -> Float[Array, " lanes"]:
    tile = factors.terms(reference, queries, method.ploidy)
    shape = factors.shape_of(tile.factors, tile.evidence)

    def total(ring: Semiring) -> Array:
        steps, size = factors.in_ring(ring, tile.factors, tile.evidence)
        if method.on_blocks:
            forward = sparse.forward if method.ploidy == 1 else pairs.forward
            return forward(ring, reference.blocks, steps, size, shape)
        sizes = factors.unless_uniform(size, reference, queries)
        return dense.each_lane(
            lambda x: x.forward()[0], ring, reference.blocks, steps, sizes, shape
        )

    return method.in_semiring(total, reference, queries) + tile.constant


def _changes(
    method: Method, reference: tuple[Reference, Reference], queries: tuple[Queries, Queries]
) -> Float[Array, " lanes"]:
    """How each log-likelihood moves. Both arguments are pairs of values and their tangents."""
    primals, tangents = zip(reference, queries, strict=True)

    def tile_of(inputs: tuple[Reference, Queries]) -> factors.Terms:
        return factors.by_pair(factors.terms(*inputs, method.ploidy))

    # The factors and the constant move; the evidence between them does not.
    moves, change = derivatives.jvp(lambda x: tile_of(x)[::2], primals, tangents)[1]
    tile = tile_of(primals)
    wanted, is_safe = _moving(*tangents), method.arithmetic.is_safe(*primals)
    found = slopes.slopes(method.arithmetic, method.on_blocks, tile, is_safe, wanted)
    for i, slope in zip(wanted, found, strict=True):
        change += (slope * moves[i]).reshape(-1, len(change)).sum(0)
    return change


def _moving(reference: Reference, queries: Queries) -> tuple[int, ...]:
    """The factors that some tangents move."""
    switch, mismatch = (x is not None for x in reference.params)
    emission = mismatch or queries.likelihoods is not None
    moves = switch, switch, emission, factors.has_weights(reference, queries)
    return tuple(i for i, does in enumerate(moves) if does)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(method: Method, shape: Shape, reference: Reference, queries: Queries) -> Array:
    """The log-likelihoods of queries whose arrays all start with the axes `shape`."""
    n_states = reference.blocks.n_haplotypes**method.ploidy
    needed = 24 * n_states + table_bytes(method, reference, queries)
    layout = {"hot_bytes": 16 * n_states}
    if method.on_blocks:
        layout = {"lanes": sparse.LANES if method.ploidy == 1 else pairs.lanes(reference.blocks)}
    with schedules.chosen(method.schedule):
        kernel = tiles.kernel(_values, method)
        return tiles.on_device(tiles.map_tiles(kernel, reference, queries, shape, needed, **layout))


def _backward_tiles(method: Method, reference: Reference, queries: Queries) -> tuple[int, dict]:
    """The bytes that a query's derivative takes, and how a CPU cuts its tiles."""
    n_sites, n_states = len(reference.n_alleles), reference.blocks.n_haplotypes**method.ploidy
    tables = 2 * table_bytes(method, reference, queries) + 16 * n_sites
    if method.on_blocks:
        return tables + replay.working_bytes(reference.blocks), {"lanes": sparse.LANES}
    tables += 120 * n_sites * (method.ploidy - 1)
    return tables + dense.working_bytes(n_sites, n_states), {"hot_bytes": 16 * n_states}


def _jvp(
    method: Method, shape: Shape, primals: tuple[Reference, Queries], tangents: tuple
) -> tuple[Array, Array]:
    """A backward pass needs far more memory than a forward one, so it has tiles of its own."""
    (reference, queries), moves = primals, derivatives.nonzero(tangents)
    on_blocks = method.on_blocks and method.ploidy == 1
    arithmetic = method.arithmetic
    if factors.has_weights(*moves):
        arithmetic = Arithmetic(method.ploidy, tracks_zeros=True).decided(*primals)
    backwards = method._replace(on_blocks=on_blocks, arithmetic=arithmetic)
    with schedules.chosen(method.schedule):
        needed, layout = _backward_tiles(backwards, reference, queries)
        kernel, pairs_of = tiles.kernel(_changes, backwards), zip(primals, moves, strict=True)
        change = tiles.map_tiles(kernel, *pairs_of, shape, needed, **layout)
    return differentiable(method, shape, *primals), jnp.asarray(change)


differentiable.defjvp(_jvp, symbolic_zeros=True)


def of(request: Request, method: str) -> Array:
    """The log-likelihoods that a call asks for."""
    found = differentiable(
        request.method(method), request.shape, request.reference, request.queries
    )
    return request.flagged(found)
