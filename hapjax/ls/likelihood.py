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
from hapjax.ls.request import Program, Request, table_bytes
from hapjax.ls.underflow import Arithmetic

Shape = tuple[int, ...]


def _values(program: Program, reference: Reference, queries: Queries) -> Float[Array, " lanes"]:
    tile = factors.terms(reference, queries, program.ploidy)
    shape = factors.shape_of(tile.factors, tile.observations)

    def total(ring: Semiring) -> Array:
        steps, size = factors.in_ring(ring, tile.factors, tile.observations)
        if program.on_blocks:
            forward = sparse.forward if program.ploidy == 1 else pairs.forward
            return forward(ring, reference.blocks, steps, size, shape)
        sizes = factors.unless_uniform(size, reference, queries)
        return dense.each_lane(
            lambda x: x.forward()[0], ring, reference.blocks, steps, sizes, shape
        )

    return program.in_semiring(total, reference, queries) + tile.constant


def _changes(
    program: Program, reference: tuple[Reference, Reference], queries: tuple[Queries, Queries]
) -> Float[Array, " lanes"]:
    """How each log-likelihood moves. Both arguments are pairs of values and their tangents."""
    primals, tangents = zip(reference, queries, strict=True)

    def tile_of(inputs: tuple[Reference, Queries]) -> factors.Terms:
        return factors.by_pair(factors.terms(*inputs, program.ploidy))

    # The factors and the constant move; the observations between them does not.
    moves, change = derivatives.jvp(lambda x: tile_of(x)[::2], primals, tangents)[1]
    tile = tile_of(primals)
    wanted, is_safe = _moving(*tangents), program.arithmetic.is_safe(*primals)
    found = slopes.slopes(program.arithmetic, program.on_blocks, tile, is_safe, wanted)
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
def differentiable(program: Program, shape: Shape, reference: Reference, queries: Queries) -> Array:
    """The log-likelihoods of queries whose arrays all start with the axes `shape`."""
    n_states = reference.blocks.n_haplotypes**program.ploidy
    needed = 24 * n_states + table_bytes(program, reference, queries)
    # A tile's queries share the work of unpacking each site's alleles.
    layout: tiles.Tiling = {"hot_bytes": (3 if program.ploidy == 1 else 16) * n_states}
    if program.on_blocks:
        layout = {"lanes": sparse.LANES if program.ploidy == 1 else pairs.lanes(reference.blocks)}
    with schedules.chosen(program.schedule):
        kernel = tiles.kernel(_values, program)
        return tiles.on_device(tiles.map_tiles(kernel, reference, queries, shape, needed, **layout))


def _backward_tiles(
    program: Program, reference: Reference, queries: Queries
) -> tuple[int, tiles.Tiling]:
    """The bytes that a query's derivative takes, and how a CPU cuts its tiles."""
    n_sites, n_states = len(reference.n_alleles), reference.blocks.n_haplotypes**program.ploidy
    tables = 2 * table_bytes(program, reference, queries) + 16 * n_sites
    if program.on_blocks:
        return tables + replay.working_bytes(reference.blocks), {"lanes": sparse.LANES}
    tables += 120 * n_sites * (program.ploidy - 1)
    return tables + dense.working_bytes(n_sites, n_states), {"hot_bytes": 16 * n_states}


def _jvp(
    program: Program, shape: Shape, primals: tuple[Reference, Queries], tangents: tuple
) -> tuple[Array, Array]:
    """A backward pass needs far more memory than a forward one, so it has tiles of its own."""
    (reference, queries), moves = primals, derivatives.nonzero(tangents)
    on_blocks = program.on_blocks and program.ploidy == 1
    arithmetic = program.arithmetic
    if factors.has_weights(*moves):
        arithmetic = Arithmetic(program.ploidy, tracks_zeros=True).decided(*primals)
    backwards = program._replace(on_blocks=on_blocks, arithmetic=arithmetic)
    with schedules.chosen(program.schedule):
        needed, layout = _backward_tiles(backwards, reference, queries)
        kernel = tiles.kernel(_changes, backwards)
        shared, batch = (reference, moves[0]), (queries, moves[1])
        change = tiles.map_tiles(kernel, shared, batch, shape, needed, **layout)
    return differentiable(program, shape, *primals), jnp.asarray(change)


differentiable.defjvp(_jvp, symbolic_zeros=True)


def of(request: Request, method: str) -> Array:
    """The log-likelihoods that a call asks for."""
    found = differentiable(
        request.program(method), request.shape, request.reference, request.queries
    )
    return request.flagged(found)
