"""A Gibbs sampler over which haplotype each read is from, with the copying paths summed out.

A sweep takes the diploid step of `leaves` at each leaf in turn. It comes with the two chains'
messages from the near side, and finds those of the far side where the sweep before left them, so
sweeps go to and fro. As in the Li-Stephens engine, all templates of a class move by one affine map.
A block needs only a few sums over each class, and a sweep meets single templates only at the root.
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
from hapjax.imputation.low_coverage.leaves import LeafNoise, Shares
from hapjax.imputation.low_coverage.tree import LeafTree
from hapjax.ls import loops
from hapjax.ls.loops import row, with_row

BURN_IN, SWEEPS = 2, 10
"""Each run of the sampler starts afresh, and its first sweeps are not counted."""

MOST_RUNS = 3

_LEAST_SWITCH = 1e-6
_MOST_MESSAGE = 1e12
"""Only a class with no template to copy reaches this."""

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


class _ChainMaps(NamedTuple):
    """Each chain's message, as `shift + scale · m` in the message m that entered the block.

    At the root it is the message itself, and has no scale.
    """

    shift: Float32[Array, "*edges classes 2 lanes"]
    scale: Float32[Array, "*edges classes 2 lanes"] | None


class _ClassSums(NamedTuple):
    """Over each class's templates: their prior weights, and those times the messages that enter the
    block from the near side, from the far side, and from both. The root has only weights."""

    weight: Float32[Array, "classes lanes"]
    near: Float32[Array, "classes 2 lanes"] | None = None
    far: Float32[Array, "classes 2 lanes"] | None = None
    both: Float32[Array, "classes 2 2 lanes"] | None = None


class _Trail(NamedTuple):
    """What sweeps leave behind.

    Attributes:
        messages: For each level, what the latest sweep carried across each edge of a block.
        pairs: The sum of the counted sweeps' posteriors.
        lean: In the latest sweep, each class's posterior on the first haplotype less the second.
    """

    messages: tuple[_ChainMaps, ...]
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


def _unchanged(shape: tuple[int, ...], is_root: bool) -> _ChainMaps:
    ones = jnp.ones(shape, jnp.float32)
    return _ChainMaps(ones, None) if is_root else _ChainMaps(jnp.zeros_like(ones), ones)


def _at_child(sums: _ClassSums, near: _ChainMaps, far: _ChainMaps) -> _ClassSums:
    """The same sums, of the messages that reach one child of the block."""
    weight = sums.weight[:, None]
    forward, backward = near.shift * weight, far.shift * weight
    if near.scale is None or far.scale is None:
        return _ClassSums(sums.weight, forward, backward, forward[:, :, None] * far.shift[:, None])
    assert sums.near is not None and sums.far is not None and sums.both is not None
    forward, backward = forward + near.scale * sums.near, backward + far.scale * sums.far
    through = near.scale[:, :, None] * sums.both + near.shift[:, :, None] * sums.far[:, None]
    both = far.scale[:, None] * through + far.shift[:, None] * forward[:, :, None]
    return _ClassSums(sums.weight, forward, backward, both)


def _pooled(sums: _ClassSums, classes: Int32[Array, " parents"], width: int) -> _ClassSums:
    """The sums of a child's classes, from those of its parent's."""

    def pool(values: Array) -> Array:
        if schedules.on_gpu():
            # A scatter would add in any order, and the draws would then differ from run to run.
            members = (classes[None] == jnp.arange(width, dtype=jnp.int32)[:, None]).astype(
                values.dtype
            )
            return jnp.tensordot(members, values, 1, precision=lax.Precision.HIGHEST)
        empty = jnp.zeros((width, *values.shape[1:]), values.dtype)
        return empty.at[classes].add(values, mode="promise_in_bounds")

    return jax.tree.map(pool, sums)


def _followed_by(
    near: _ChainMaps, child: _ChainMaps, classes: Int32[Array, " parents"]
) -> _ChainMaps:
    shift, scale = (x.at[classes].get(mode="promise_in_bounds") for x in child if x is not None)
    return _ChainMaps(
        jnp.minimum(shift + scale * near.shift, _MOST_MESSAGE),
        None if near.scale is None else jnp.minimum(scale * near.scale, _MOST_MESSAGE),
    )


def _leaf(sweep: _Pass, leaf: Index, sums: _ClassSums, trail: _Trail) -> tuple[_ChainMaps, _Trail]:
    """Take the diploid step. The chains then emit their own shares, and may switch."""
    assert sums.near is not None and sums.both is not None
    (carries, site, emissions), noise = row(sweep.tables, leaf), row(sweep.noise, leaf)
    drawn = leaves.draw_pair(leaf, sums.both, emissions, noise.races)
    own = leaves.haploid_emissions(carries, site, drawn, noise.thresholds, sums.weight > 0)
    own, switch = stored(leaf, own), row(sweep.switch, leaf + sweep.forwards)[None, None]
    scale = own * ((1 - switch) / (own * sums.near).sum(0, keepdims=True))
    pairs = with_row(trail.pairs, row(trail.pairs, leaf) + sweep.weight * drawn.posterior, leaf)
    lean = with_row(trail.lean, drawn.lean, leaf)
    carried = _ChainMaps(jnp.broadcast_to(switch, scale.shape), scale)
    return stored(leaf, carried), _Trail(trail.messages, pairs, lean)


def _children(tree: LeafTree, level: int, block: Index) -> loops.Series:
    if tree.bounds:
        first, stop = (row(jnp.asarray(tree.bounds[level - 1]), block + i) for i in (0, 1))
        return loops.Series(first, stop - first)
    n_blocks = [*map(len, tree.classes), 1]
    length = n_blocks[level - 1] // n_blocks[level]
    return loops.Series(block * length, length)


def _block(
    sweep: _Pass, level: int, block: Index, sums: _ClassSums, trail: _Trail
) -> tuple[_ChainMaps, _Trail]:
    """Sweep through a block of some level, and give the map that its classes' messages take."""
    if level == 0:
        return _leaf(sweep, block, sums, trail)
    tree, below = sweep.tree, level - 1
    first, length, _ = _children(tree, level, block)
    unchanged = _unchanged((len(sums.weight), 2, sums.weight.shape[1]), level == len(tree.classes))

    def step(count: Index, state: tuple[_ChainMaps, _Trail]) -> tuple[_ChainMaps, _Trail]:
        near, trail = state
        child = first + jnp.where(sweep.forwards, count, length - 1 - count)
        edge, classes = (
            child + sweep.forwards,
            jnp.asarray(row(tree.classes[below], child), jnp.int32),
        )
        is_blank = sweep.is_first | (count == length - 1)
        far = stored(child, schedules.select(is_blank, unchanged, row(trail.messages[below], edge)))
        inner = _at_child(sums, near, far)
        inner = stored(child, inner if below else inner._replace(far=None))
        moved, trail = _block(
            sweep, below, child, _pooled(inner, classes, tree.width(below)), trail
        )
        # The row that is written was read to make it, so XLA need not copy the table.
        near, messages = _followed_by(near, moved, classes), list(trail.messages)
        messages[below] = with_row(messages[below], near, edge)
        return near, trail._replace(messages=tuple(messages))

    return loops.over(loops.Series(0, length), step, (unchanged, trail))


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
        _unchanged((len(table) + 1, table.shape[1], 2, n_lanes), level == top)
        for level, table in enumerate(tree.classes)
    )
    return _Trail(tuple(messages), jnp.zeros_like(emissions), jnp.zeros_like(emissions[:, 0]))


def _sweeps(
    tree: LeafTree, tables: _LeafTables, batch: SampleLikelihoods, seed: Array, n_runs: Index
) -> _Trail:
    """The very last sweep takes the likeliest classes, and gives the phase."""
    n = tree.width(len(tree.classes))
    switch = -jnp.expm1(-4 / n * batch.rates[None, :, 0] * tree.morgans[:, None])
    switch = jnp.clip(switch, _LEAST_SWITCH, 1 - _LEAST_SWITCH)
    root, count = _ClassSums(_template_weights(batch.exclude, n)), n_runs * SWEEPS

    def sweep(number: Index, trail: _Trail) -> _Trail:
        run, turn = jnp.divmod(number, SWEEPS)
        noise = _noise(tree, jax.random.fold_in(jax.random.key(seed), number), number >= count - 1)
        weight = ((turn >= BURN_IN) & (number < count)).astype(jnp.float32)
        constants = _Pass(tree, tables, switch, noise, (run + turn + 1) % 2, turn == 0, weight)
        return _block(constants, len(tree.classes), jnp.int32(0), root, trail)[1]

    return schedules.repeat(count, MOST_RUNS * SWEEPS, sweep, _blank_trail(tree, tables.emissions))


def _each_leaf(function: Callable[..., Array], *tables: PyTree) -> Array:
    if schedules.on_gpu():
        return jax.vmap(function)(*tables)
    return lax.map(lambda leaf: function(*leaf), tables)


def by_minor_allele(
    tree: LeafTree, values: Float32[Array, "samples rows 3"]
) -> Float32[Array, "3 rows lanes"]:
    return jnp.where(tree.is_major[None, :, None], values.T[::-1], values.T)


def copied(
    tree: LeafTree, batch: SampleLikelihoods, seed: UInt32[Array, ""], n_runs: Index
) -> Copied:
    """The mean over `n_runs` runs of the sampler."""
    tree = jax.tree.map(jnp.asarray, tree)
    site = leaves.shares(by_minor_allele(tree, batch.values), tree.frequency, batch.rates[:, 1])
    site = stored(n_runs, site)
    in_leaves = Shares(*(x[tree.rows] for x in site))
    emissions = _each_leaf(leaves.pair_emissions, tree.carries, in_leaves)
    trail = _sweeps(tree, _LeafTables(tree.carries, in_leaves, emissions), batch, seed, n_runs)
    found = _each_leaf(leaves.copied_genotypes, tree.carries, trail.pairs)
    lean = jnp.einsum("nsc,ncl->nsl", tree.carries.astype(jnp.float32), trail.lean)
    leaf, slot = jnp.divmod(tree.slots, tree.rows.shape[1])
    own = [0 * site.x, site.heterozygous, site.x + site.y]
    priors = jnp.stack([found[leaf, i, slot] * jnp.exp(-own[i]) for i in range(3)])
    return Copied(priors / priors.sum(0, keepdims=True), lean[leaf, slot] > 0)
