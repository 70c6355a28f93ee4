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
from hapjax.ls.factors import Evidence, Factors, Terms
from hapjax.ls.replay import ForwardPass
from hapjax.ls.smoothing import Crossing
from hapjax.ls.underflow import Arithmetic
from hapjax.panel import layouts
from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES

STAY, JUMP, EMISSION, SIZE = range(4)
"""The places of the factors."""


def _site_slopes(ring: Semiring, wanted: tuple[int, ...], at: Crossing) -> dict[int, list[Array]]:
    """For each wanted factor of a site, its (rows, lanes) slopes in pieces."""
    found = {}
    if STAY in wanted:
        found[STAY] = [ring.fold(ring.mul(at.emission, at.staying))]
    if JUMP in wanted:
        found[JUMP] = [at.switching]
    if EMISSION in wanted:
        arriving = schedules.stored(at.site.number, at.arriving(ring))
        found[EMISSION] = at.site.steps.tally(ring, arriving, at.site.alleles)
    return found


def _on_blocks(
    ring: Semiring, wanted: tuple[int, ...], point: Factors, evidence: Evidence
) -> list[Array]:
    # Logs are seldom needed, and one level of blocks compiles in a third of the time.
    blocks = evidence.blocks if ring is SUM else layouts.flattened(evidence.blocks)
    shape = factors.shape_of(point, evidence)
    forward = ForwardPass.run(ring, blocks, *factors.in_ring(ring, point, evidence), shape)
    by_site, by_size = smoothing.tabulate(
        forward,
        functools.partial(_site_slopes, ring, wanted),
        wants_sizes=SIZE in wanted,
        leaf_sites=MAX_LEAF_SITES * (1 if blocks is evidence.blocks else MAX_CHILDREN),
    )
    found = [jnp.concatenate(by_site[i], 1)[: shape[0]] if i != SIZE else by_size for i in wanted]
    found = [x[:, 0] if i in (STAY, JUMP) else x for i, x in zip(wanted, found, strict=True)]
    unless_impossible = jnp.where(forward.is_possible, 1, jnp.nan)
    return [ring.to_probability(x) * jnp.broadcast_to(unless_impossible, x.shape) for x in found]


def _on_templates(
    ring: Semiring, wanted: tuple[int, ...], point: Factors, evidence: Evidence
) -> list[Array]:
    steps, size = factors.in_ring(ring, point, evidence)
    shape = factors.shape_of(point, evidence)
    found = dense.each_lane(dense.DenseModel.slopes, ring, evidence.blocks, steps, size, shape)
    return [jnp.moveaxis(found[i][..., 0], 0, -1) for i in wanted]


def _slopes(
    arithmetic: Arithmetic,
    on_blocks: bool,
    wanted: tuple[int, ...],
    constants: tuple[Evidence, Array],
    point: list[Array],
) -> list[Array]:
    evidence, is_safe = constants
    find = _on_blocks if on_blocks else _on_templates
    found = arithmetic.run(lambda ring: find(ring, wanted, Factors(*point), evidence), is_safe)
    if SIZE in wanted and evidence.allowed is not None:
        found[-1] = jnp.where(evidence.allowed, found[-1], 0)
    return found


class SlopeKernel(NamedTuple):
    """`_slopes` under a schedule, since JAX may call it long after the caller's limits are gone."""

    schedule: str
    arithmetic: Arithmetic
    on_blocks: bool

    def __call__(
        self, wanted: tuple[int, ...], constants: tuple[Evidence, Array], point: list[Array]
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
    return derivatives.gradient(function, (tile.evidence, is_safe), tile.factors, lanes, wanted)
