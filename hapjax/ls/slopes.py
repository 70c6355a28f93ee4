"""The slopes of a log-likelihood by its factors, from one forward and one backward pass.

A factor times its slope is the expected number of times that a path uses it. So posteriors are
slopes too, and their own derivatives are the likelihood's second ones.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from hapjax.core import derivatives, schedules, tiles
from hapjax.core.semirings import SUM, Semiring
from hapjax.ls import dense, factors, smoothing
from hapjax.ls.factors import Factors, Observations, Terms
from hapjax.ls.replay import ForwardPass
from hapjax.ls.smoothing import Crossing
from hapjax.ls.underflow import Arithmetic
from hapjax.panel import layouts
from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES

STAY, JUMP, EMISSION, SIZE = range(4)
"""The places of the factors."""


def site_slopes(ring: Semiring, wanted: tuple[int, ...], at: Crossing) -> dict[int, list[Array]]:
    """For each wanted factor of a site, its (rows, lanes) slopes in pieces."""
    staying = [ring.mul(at.emission, at.staying)] if STAY in wanted else []
    if EMISSION in wanted:
        arriving = schedules.stored(at.site.number, at.arriving(ring))
        sums = at.site.steps.tally(ring, arriving, at.site.alleles, *staying)
    else:
        sums = ring.fold_each(staying)
    found = {STAY: sums[: len(staying)], JUMP: [at.switching], EMISSION: sums[len(staying) :]}
    return {i: pieces for i, pieces in found.items() if i in wanted}


def _on_blocks(
    ring: Semiring, wanted: tuple[int, ...], point: Factors, observations: Observations
) -> list[Array]:
    # Logs are seldom needed, and one level of blocks compiles in a third of the time.
    blocks = observations.blocks if ring is SUM else layouts.flattened(observations.blocks)
    shape = factors.shape_of(point, observations)
    forward = ForwardPass.run(ring, blocks, *factors.in_ring(ring, point, observations), shape)
    by_site, by_size = smoothing.tabulate(
        forward,
        functools.partial(site_slopes, ring, wanted),
        wants_sizes=SIZE in wanted,
        leaf_sites=MAX_LEAF_SITES * (1 if blocks is observations.blocks else MAX_CHILDREN),
    )
    tables = {i: jnp.concatenate(pieces, 1)[: shape[0]] for i, pieces in by_site.items()}
    tables |= {i: tables[i][:, 0] for i in (STAY, JUMP) if i in tables}
    found = [tables.get(i, by_size) for i in wanted]
    unless_impossible = jnp.where(forward.is_possible, 1, jnp.nan)
    return [ring.to_probability(x) * jnp.broadcast_to(unless_impossible, x.shape) for x in found]


def _on_templates(
    ring: Semiring, wanted: tuple[int, ...], point: Factors, observations: Observations
) -> list[Array]:
    steps, size = factors.in_ring(ring, point, observations)
    shape = factors.shape_of(point, observations)
    found = dense.each_lane(dense.DenseModel.slopes, ring, observations.blocks, steps, size, shape)
    return [jnp.moveaxis(found[i][..., 0], 0, -1) for i in wanted]


def _slopes(
    arithmetic: Arithmetic,
    on_blocks: bool,
    wanted: tuple[int, ...],
    constants: tuple[Observations, Array],
    point: list[Array],
) -> list[Array]:
    observations, is_safe = constants
    find = _on_blocks if on_blocks else _on_templates
    found = arithmetic.run(lambda ring: find(ring, wanted, Factors(*point), observations), is_safe)
    if SIZE in wanted and observations.allowed is not None:
        found[-1] = jnp.where(observations.allowed, found[-1], 0)
    return found


class SlopeKernel(NamedTuple):
    """`_slopes` under a schedule, since JAX may call it long after the caller's limits are gone."""

    schedule: str
    arithmetic: Arithmetic
    on_blocks: bool

    def __call__(
        self, wanted: tuple[int, ...], constants: tuple[Observations, Array], point: list[Array]
    ) -> list[Array]:
        with schedules.chosen(self.schedule):
            return tiles.kernel(_slopes, self.arithmetic, self.on_blocks, wanted)(constants, point)


def slopes(
    arithmetic: Arithmetic,
    on_blocks: bool,
    tile: Terms,
    is_safe: Bool[Array, ""],
    wanted: tuple[int, ...],
) -> list[Array]:
    """The slopes by the `wanted` factors, each with a column for every lane."""
    function = SlopeKernel(schedules.current(), arithmetic, on_blocks)
    lanes = len(tile.constant)
    return derivatives.gradient(function, (tile.observations, is_safe), tile.factors, lanes, wanted)
