"""A Gibbs sampler over which haplotype each read is from, with the copying paths summed out.

A sweep takes the diploid step of `leaves` at each leaf in turn. It comes with the two chains'
messages from the near side, and finds those of the far side where the sweep before left them, so
sweeps go to and fro.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float32, Int32, PyTree, UInt32

from hapjax.core import schedules
from hapjax.core.schedules import stored
from hapjax.imputation.low_coverage import leaves
from hapjax.imputation.low_coverage.chains import (
    ChainMaps,
    ChildBlock,
    ClassSums,
    KeptMaps,
    unchanged,
)
from hapjax.imputation.low_coverage.leaves import LeafNoise, Shares
from hapjax.imputation.low_coverage.tree import LeafTree
from hapjax.ls import loops
from hapjax.ls.loops import empty_rows, row, with_row

BURN_IN, SWEEPS_A_RUN = 2, 10
"""Each run of the sampler starts afresh, and its first sweeps are not counted."""

MOST_SWEEPS = 30

_LEAST_SWITCH = 1e-6

Index = Int32[Array, ""]


class SampleLikelihoods(NamedTuple):
    """The samples of one call.

    Attributes:
        values: The likelihoods of 0, 1 and 2 copies of each row's allele. The greatest is 1.
        exclude: The templates that each may not copy, or -1.
        rates: Nₑ and the mismatch probability.
    """

    values: Float32[Array, "samples rows 3"]
    exclude: Int32[Array, "samples 2"]
    rates: Float32[Array, "samples 2"]


class Copied(NamedTuple):
    """What the panel and all other sites say of the templates that are copied at each row.

    Attributes:
        priors: The probabilities that 0, 1 and 2 of them have the minor allele.
        is_first: Whether the first is the likelier to have it, given the row's own reads too.
    """

    priors: Float32[Array, "3 rows lanes"]
    is_first: Bool[Array, "rows lanes"]


class _Trail(NamedTuple):
    """What sweeps leave behind.

    Attributes:
        messages: For each level, what the latest sweep carried across each edge of a block.
        pairs: The sum of the counted sweeps' posteriors.
        lean: In the latest sweep, each class's posterior on the first haplotype less the second.
    """

    messages: tuple[KeptMaps, ...]
    pairs: Float32[Array, "leaves classes classes lanes"]
    lean: Float32[Array, "leaves classes lanes"]


class _LeafTables(NamedTuple):
    carries: Bool[Array, "*leaves slots classes"]
    shares: Shares
    emissions: Float32[Array, "*leaves classes classes lanes"]


class _Pass(NamedTuple):
    """One sweep's constants. It goes forwards if `forwards` is 1."""

    tree: LeafTree
    tables: _LeafTables
    switch: Float32[Array, "edges lanes"]
    noise: LeafNoise
    forwards: Index
    is_first: Bool[Array, ""]
    weight: Float32[Array, ""]


def _leaf(sweep: _Pass, leaf: Index, sums: ClassSums, trail: _Trail) -> tuple[ChainMaps, _Trail]:
    """Take the diploid step. The chains then emit their own shares, and may switch."""
    assert sums.near is not None and sums.both is not None
    (carries, site, emissions), noise = row(sweep.tables, leaf), row(sweep.noise, leaf)
    drawn = leaves.draw_pair(leaf, sums.both, emissions, noise.races)
    own = leaves.haploid_emissions(leaf, carries, site, drawn, noise.thresholds, sums.weight > 0)
    own, switch = stored(leaf, own), row(sweep.switch, leaf + sweep.forwards)[None, None]
    scale = own * ((1 - switch) / (own * sums.near).sum(0, keepdims=True))
    pairs = with_row(trail.pairs, row(trail.pairs, leaf) + sweep.weight * drawn.posterior, leaf)
    lean = with_row(trail.lean, drawn.lean, leaf)
    carried = ChainMaps(jnp.broadcast_to(switch, scale.shape), scale)
    return stored(leaf, carried), _Trail(trail.messages, pairs, lean)


def _children(tree: LeafTree, level: int, block: Index) -> loops.Series:
    if tree.bounds:
        first, stop = (row(jnp.asarray(tree.bounds[level - 1]), block + i) for i in (0, 1))
        return loops.Series(first, stop - first)
    n_blocks = [*map(len, tree.classes), 1]
    length = n_blocks[level - 1] // n_blocks[level]
    return loops.Series(block * length, length)


def _block(
    sweep: _Pass, level: int, block: Index, sums: ClassSums, trail: _Trail
) -> tuple[ChainMaps, _Trail]:
    """Sweep through a block of some level, and give the map that its classes' messages take."""
    if level == 0:
        return _leaf(sweep, block, sums, trail)
    tree, below = sweep.tree, level - 1
    first, length, _ = _children(tree, level, block)

    def step(count: Index, state: tuple[ChainMaps, _Trail]) -> tuple[ChainMaps, _Trail]:
        near, trail = state
        number = first + jnp.where(sweep.forwards, count, length - 1 - count)
        classes = jnp.asarray(row(tree.classes[below], number), jnp.int32)
        child = ChildBlock(number, classes, tree.width(below), is_leaf=below == 0)
        edge, is_blank = number + sweep.forwards, sweep.is_first | (count == length - 1)
        inner = child.sums(sums, near, row(trail.messages[below], edge), is_blank)
        across, trail = _block(sweep, below, number, inner, trail)
        # The row that is written was read to make it, so XLA need not copy the table.
        near, messages = child.crossed(near, across), list(trail.messages)
        messages[below] = with_row(messages[below], KeptMaps.of(near), edge)
        return near, trail._replace(messages=tuple(messages))

    start = unchanged((len(sums.weight), 2, sums.weight.shape[1]), level == len(tree.classes))
    return loops.over(loops.Series(0, length), step, (start, trail))


def _noise(tree: LeafTree, key: Array, is_greedy: Bool[Array, ""]) -> LeafNoise:
    n_leaves, n_slots, n_classes = tree.carries.shape
    uniform = jax.random.uniform(key, (n_leaves, 3 * n_classes + n_slots), jnp.float32, 1e-7)
    races = -1 / jnp.log(uniform[:, n_slots:]).reshape(n_leaves, n_classes, 3)
    return LeafNoise(jnp.where(is_greedy, 1, races), jax.scipy.special.logit(uniform[:, :n_slots]))


def _template_weights(
    exclude: Int32[Array, "lanes 2"], n: int
) -> Float32[Array, "templates lanes"]:
    templates = jnp.arange(n, dtype=jnp.int32)[:, None]
    is_open = (templates != exclude[None, :, 0]) & (templates != exclude[None, :, 1])
    return is_open.astype(jnp.float32) / is_open.sum(0, keepdims=True, dtype=jnp.float32)


def _blank_trail(tree: LeafTree, emissions: Array) -> _Trail:
    n_lanes, top = emissions.shape[-1], len(tree.classes) - 1
    messages = (
        empty_rows(
            len(table) + 1, KeptMaps.of(unchanged((table.shape[1], 2, n_lanes), level == top))
        )
        for level, table in enumerate(tree.classes)
    )
    return _Trail(tuple(messages), jnp.zeros_like(emissions), jnp.zeros_like(emissions[:, 0]))


def _sweeps(
    tree: LeafTree, tables: _LeafTables, batch: SampleLikelihoods, seed: Array, count: Index
) -> _Trail:
    """The very last sweep takes the likeliest classes, and gives the phase."""
    n = tree.width(len(tree.classes))
    switch = -jnp.expm1(-4 / n * batch.rates[None, :, 0] * tree.morgans[:, None])
    switch = jnp.clip(switch, _LEAST_SWITCH, 1 - _LEAST_SWITCH)
    root = ClassSums(_template_weights(batch.exclude, n))

    def sweep(number: Index, trail: _Trail) -> _Trail:
        run, turn = jnp.divmod(number, SWEEPS_A_RUN)
        noise = _noise(tree, jax.random.fold_in(jax.random.key(seed), number), number >= count - 1)
        weight = ((turn >= BURN_IN) & (number < count)).astype(jnp.float32)
        constants = _Pass(tree, tables, switch, noise, (run + turn + 1) % 2, turn == 0, weight)
        return _block(constants, len(tree.classes), jnp.int32(0), root, trail)[1]

    return schedules.repeat(count, MOST_SWEEPS, sweep, _blank_trail(tree, tables.emissions))


def _each_leaf(function: Callable[..., Array], *tables: PyTree) -> Array:
    if schedules.on_gpu():
        return jax.vmap(function)(*tables)
    return lax.map(lambda leaf: function(*leaf), tables)


def by_minor_allele(
    tree: LeafTree, values: Float32[Array, "samples rows 3"]
) -> Float32[Array, "3 rows lanes"]:
    return jnp.where(tree.is_major[None, :, None], values.T[::-1], values.T)


def copied(
    tree: LeafTree, batch: SampleLikelihoods, seed: UInt32[Array, ""], n_sweeps: Index
) -> Copied:
    """The mean over the sampler's sweeps."""
    tree = jax.tree.map(jnp.asarray, tree)
    site = leaves.shares(by_minor_allele(tree, batch.values), tree.frequency, batch.rates[:, 1])
    site = stored(n_sweeps, site)
    in_leaves = Shares(*(x[tree.rows] for x in site))
    emissions = _each_leaf(leaves.pair_emissions, tree.carries, in_leaves)
    trail = _sweeps(tree, _LeafTables(tree.carries, in_leaves, emissions), batch, seed, n_sweeps)
    found = _each_leaf(leaves.copied_genotypes, tree.carries, trail.pairs)
    lean = jnp.einsum("nsc,ncl->nsl", tree.carries.astype(jnp.float32), trail.lean)
    leaf, slot = jnp.divmod(tree.slots, tree.rows.shape[1])
    own = [0 * site.x, site.heterozygous, site.x + site.y]
    priors = jnp.stack([found[leaf, i, slot] * jnp.exp(-own[i]) for i in range(3)])
    return Copied(priors / priors.sum(0, keepdims=True), lean[leaf, slot] > 0)
