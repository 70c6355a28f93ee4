"""Kernels for best paths and for sampled ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int32

from hapjax.core.semirings import MAX, SUM, Semiring
from hapjax.ls import dense, factors, sampling, sparse
from hapjax.ls.factors import Queries, Reference, Terms
from hapjax.ls.replay import ForwardPass
from hapjax.ls.request import Program
from hapjax.ls.steps import Steps
from hapjax.panel import layouts
from hapjax.panel.layouts import SiteRows

NO_PATH = -1


class Paths(NamedTuple):
    """The most likely copying path of each query.

    Attributes:
        templates: (..., sites), or (..., sites, 2) for genotypes; -1 if there is no possible path.
        log_prob: (...), the log of the joint probability of the path and the query.
    """

    templates: Int32[Array, "..."]
    log_prob: Float[Array, "..."]


def _unless_impossible(
    templates: Int32[Array, "lanes sites ploidy"], is_possible: Array
) -> Int32[Array, "lanes sites ..."]:
    templates = jnp.where(is_possible[:, None, None], templates, NO_PATH)
    return templates[..., 0] if templates.shape[2] == 1 else templates


def _search(
    program: Program, reference: Reference, queries: Queries
) -> tuple[Int32[Array, "lanes sites ploidy"], Float[Array, " lanes"]]:
    tile = factors.terms(reference, queries, program.ploidy, best_path=True)
    (steps, size), shape = factors.in_ring(MAX, *tile[:2]), factors.shape_of(*tile[:2])
    if program.on_blocks:
        templates, score = sparse.best_paths(MAX, reference.blocks, steps, size, shape)
        return templates.T[..., None], score + tile.constant
    model = MAX, reference.blocks, steps, factors.unless_uniform(size, reference, queries), shape
    dwells = factors.has_weights(reference, queries)
    templates, score = dense.each_lane(dense.DenseModel.best_path, *model, dwells=dwells)
    return templates, score + tile.constant


def _emitted_along(tile: Terms, paths: Int32[Array, "lanes sites ploidy"]) -> Array:
    """(sites, lanes): the emission of each path, or pair of paths."""
    steps, _ = factors.in_ring(SUM, tile.factors, tile.observations)
    alleles = SiteRows.of(tile.observations.blocks).along(paths.swapaxes(1, 2)).transpose(2, 1, 0)
    return jax.vmap(Steps.emit_along)(steps, alleles)


def _log_probability(tile: Terms, paths: Int32[Array, "lanes sites ploidy"]) -> Array:
    """(lanes,): the log of the joint probability of given paths and their queries."""
    stay, jump, _, size = tile.factors
    by_site = paths.transpose(1, 2, 0)
    landing = size[by_site, jnp.arange(len(paths))[None, None] % size.shape[1]]
    stays = jnp.where(by_site[1:] == by_site[:-1], stay[1:, None], 0)
    moves = jnp.concatenate([landing[:1], stays + jump[1:, None] * landing[1:]])
    return jnp.log(moves).sum((0, 1)) + jnp.log(_emitted_along(tile, paths)).sum(0) + tile.constant


@jax.custom_jvp
def _with_slope_of(value: Array, twin: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[1]))


def best(program: Program, reference: Reference, queries: Queries) -> Paths:
    """The Viterbi paths. Their score has the slopes of the probability of those very paths."""
    templates, score = _search(program, *lax.stop_gradient((reference, queries)))
    is_possible = jnp.isfinite(score)
    twin = _log_probability(
        factors.by_pair(factors.terms(reference, queries, program.ploidy)), templates
    )
    score = _with_slope_of(score, twin * jnp.where(is_possible, 1, jnp.nan))
    return Paths(_unless_impossible(templates, is_possible), score)


def sampled(program: Program, reference: Reference, queries: Queries) -> Int32[Array, "lanes ..."]:
    """A path from each query's posterior. Its seed alone decides it, whatever the tile."""
    reference, queries = lax.stop_gradient((reference, queries))
    assert queries.seeds is not None
    tile = factors.terms(reference, queries, program.ploidy)
    shape, keys = (
        factors.shape_of(*tile[:2]),
        jax.random.wrap_key_data(queries.seeds, impl="threefry2x32"),
    )

    def draw(ring: Semiring) -> tuple[Array, Array]:
        steps, size = factors.in_ring(ring, tile.factors, tile.observations)
        if not program.on_blocks:
            model = ring, reference.blocks, steps, factors.unless_uniform(size, reference, queries)
            templates, total = dense.each_lane(dense.DenseModel.sample, *model, shape, keys)
            return templates, jnp.isfinite(total)
        forward = ForwardPass.run(ring, layouts.flattened(reference.blocks), steps, size, shape)
        each = jax.vmap(lambda key: jax.random.uniform(key, (shape[0] + 1, sampling.DRAWS)), 0, -1)
        return sampling.paths(forward, each(keys)).T[..., None], forward.is_possible

    return _unless_impossible(*program.in_semiring(draw, reference, queries))
