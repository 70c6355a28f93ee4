"""The model of local ancestry, on the blocks.

A haplotype is in ancestry k and copies template j. Just before a site, its ancestry is drawn anew
with probability r; if not, its template is, with probability s. The forward recursion is

    p[k, j] ← (stay · p[k, j] + size[k, j] · (within · Σp[k] + across[k] · Σp)) · emission[j]

with stay = (1 - r)(1 - s), within = (1 - r) s and across = r · proportion. So each ancestry is a
lane of the Li-Stephens recursion, and only the total that feeds a switch joins the lanes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int8, Int32, Integer, PyTree, Real

from hapjax.core import tiles
from hapjax.core.semirings import SUM, Semiring
from hapjax.ls import replay, slopes, smoothing
from hapjax.ls.replay import ForwardPass
from hapjax.ls.sparse import Mixing
from hapjax.ls.steps import Steps
from hapjax.panel import layouts
from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES
from hapjax.panel.layouts import Layout

_LANES = 64
_KEPT_VALUES = 1 << 19
"""Up to so many values a lane, a CPU keeps the state before every block, and replays none."""


class Copying(NamedTuple):
    """How each ancestry copies the panel.

    Attributes:
        switch_rate: How often a centimorgan draws its template anew. All ancestries share it, or
            the one with the lowest would claim every long match.
        added_gap: Centimorgans that every gap gains for this, since no map has every switch.
        weights: For each ancestry, the chance that a new template is from each group.
        mismatch: The probability that an allele is not the template's.
    """

    switch_rate: Real[ArrayLike, "*batch"]
    added_gap: Real[ArrayLike, "*batch"]
    weights: Real[ArrayLike, "*batch ancestries groups"]
    mismatch: Real[ArrayLike, "*batch"]


class Admixture(NamedTuple):
    """The parameters of local ancestry. There is an ancestry for each of the panel's groups.

    Attributes:
        gaps: Each site's centimorgans from the one before. `gaps[0]` is unused.
        generations: The time since admixture: how often a Morgan draws its ancestry anew.
        proportions: The chance of drawing each ancestry, for all queries or for each one.
        copying: The Li-Stephens model within each ancestry.
    """

    gaps: Real[ArrayLike, " sites"]
    generations: Real[ArrayLike, ""]
    proportions: Real[ArrayLike, "*batch ancestries"]
    copying: Copying


class GroupedPanel(NamedTuple):
    """A panel as the kernels take it."""

    blocks: Layout
    n_alleles: Integer[Array, " sites"]
    groups: Int32[Array, " haplotypes"]


class AncestryFactors(NamedTuple):
    """The factors of the recursion, or the slopes by them. A tile has a last axis of queries."""

    stay: Float[Array, "sites ancestries ..."]
    within: Float[Array, "sites ancestries ..."]
    across: Float[Array, "sites ancestries ..."]
    emission: Float[Array, "sites 2 ..."]
    size: Float[Array, "haplotypes ancestries ..."]


def factors(
    panel: GroupedPanel, params: Admixture, exclude: Int32[Array, " excluded"]
) -> AncestryFactors:
    """The factors of one query, which may not copy some templates."""
    gaps, generations, proportions, copying = jax.tree.map(jnp.asarray, params)
    switch_rate, added_gap, weights, mismatch = copying
    is_first = jnp.arange(len(gaps)) == 0
    redraw = jnp.where(is_first, 1, -jnp.expm1(-generations * gaps / 100))[:, None]
    switch = -jnp.expm1(-(gaps + added_gap)[:, None] * switch_rate)
    # Before the first site each ancestry's lane holds one, so their total is their number.
    draws = jnp.where(is_first[:, None], 1 / len(weights), redraw)
    across = draws * (proportions / proportions.sum())[None]
    wrong = mismatch / (panel.n_alleles - 1).astype(gaps.dtype)

    is_allowed = (jnp.arange(len(panel.groups), dtype=jnp.int32)[:, None] != exclude[None]).all(1)
    members = jax.nn.one_hot(panel.groups, len(weights)) * is_allowed[:, None].astype(gaps.dtype)
    each = members / jnp.maximum(members.sum(0, keepdims=True), 1)
    size = (each[:, None] * weights[None]).sum(2)
    return AncestryFactors(
        stay=jnp.broadcast_to((1 - redraw) * (1 - switch), across.shape),
        within=jnp.broadcast_to((1 - redraw) * switch, across.shape),
        across=across,
        emission=jnp.stack([jnp.broadcast_to(1 - mismatch, wrong.shape), wrong], 1),
        size=size / size.sum(0, keepdims=True),
    )


def for_tile(of_query: Callable[..., AncestryFactors], *queries: PyTree) -> AncestryFactors:
    """The factors of some queries. They share one emission, which XLA vectorises better."""
    tile = jax.vmap(of_query, out_axes=AncestryFactors(-1, -1, -1, None, -1))(*queries)  # type: ignore[arg-type]
    return tile._replace(emission=tile.emission[..., None])


def _kept_values(blocks: Layout) -> int:
    return replay.kept_values(blocks, _KEPT_VALUES)


def forward_pass(
    ring: Semiring, blocks: Layout, calls: Int8[Array, "queries sites"], tile: AncestryFactors
) -> ForwardPass:
    def in_ring(x: Array) -> Array:
        """A zero stays one under differentiation, though its log has no slope."""
        if ring is SUM:
            return x
        return jnp.where(x > 0, ring.from_probability(jnp.where(x > 0, x, 1)), ring.zero)

    stay, within, across, emission, size = map(in_ring, tile)
    n_sites, n_ancestries, _ = stay.shape
    observed = jnp.tile(calls.T[:, None], n_ancestries)
    if emission.shape[-1] > 1:
        emission = jnp.tile(emission, n_ancestries)
    steps = Steps(stay.reshape(n_sites, -1), within.reshape(n_sites, -1), emission, observed)
    size, mixing = size.reshape(len(size), -1), Mixing(within, across)
    # Logs are seldom needed, and one level of blocks compiles in a third of the time.
    blocks = blocks if ring is SUM else layouts.flattened(blocks)
    shape, keeps_all = (n_sites, size.shape[1]), ring is SUM and _kept_values(blocks) > 0
    return ForwardPass.run(ring, blocks, steps, size, shape, mixing, keeps_all=keeps_all)


def log_total(forward: ForwardPass, n_queries: int) -> Float[Array, " queries"]:
    model, ring = forward.model, forward.model.ring
    total = model.pooled(ring.total(forward.last, keepdims=True))
    return ring.log_total(total, forward.shift)[0, :n_queries]


def backward_pass(forward: ForwardPass, tile: AncestryFactors) -> AncestryFactors:
    """The slopes of each query's log-likelihood by its factors."""
    ring, (n_sites, *layers) = forward.model.ring, tile.stay.shape
    wanted = slopes.STAY, slopes.JUMP, slopes.EMISSION
    at_site = functools.partial(slopes.site_slopes, ring, wanted)
    longest = MAX_LEAF_SITES * (1 if ring is SUM else MAX_CHILDREN)
    pieces, size = smoothing.tabulate(forward, at_site, wants_sizes=True, leaf_sites=longest)
    stay, across, emission = (jnp.concatenate(pieces[i], 1) for i in wanted)
    share = ring.mul(forward.totals, ring.inverse(forward.sites.total))
    within = jnp.where(across > ring.zero, ring.mul(across, share), ring.zero)

    def by_ancestry(x: Array) -> Array:
        return ring.to_probability(x[:n_sites]).reshape(n_sites, -1, *layers)

    transitions = (by_ancestry(x)[:, 0] for x in (stay, within, across))
    size = ring.to_probability(size).reshape(tile.size.shape)
    return AncestryFactors(*transitions, by_ancestry(emission).sum(2), size)  # type: ignore[call-arg]


def shares(tile: AncestryFactors, by: AncestryFactors) -> Float[Array, "queries sites ancestries"]:
    """The posterior. A factor times its slope is the share of paths that enter a site that way."""
    joint = sum(x * jnp.where(x > 0, y, 0) for x, y in zip(tile[:3], by[:3], strict=True))
    return jnp.moveaxis(joint / jnp.sum(joint, 1, keepdims=True), -1, 0)


def tiling(panel: GroupedPanel, n_ancestries: int) -> tuple[int, int]:
    """The bytes that a query takes, and how many queries a CPU should take at once."""
    lane = 2 * replay.working_bytes(panel.blocks) + 80 * len(panel.n_alleles)
    lane += 4 * _kept_values(panel.blocks)
    return n_ancestries * lane, max(_LANES // tiles.bucket(n_ancestries), 8)
