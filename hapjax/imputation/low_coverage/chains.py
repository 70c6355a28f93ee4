"""The two chains' messages, as the sampler carries them into a block's children and out again.

As in the Li-Stephens engine, all templates of a class move by one affine map. A block needs only a
few sums over each class, and a sweep meets single templates only at the root.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float32, Int32, UInt16

from hapjax.core import schedules
from hapjax.core.schedules import stored
from hapjax.ls import loops
from hapjax.ls.loops import Index
from hapjax.panel.pbwt import take

Tables = TypeVar("Tables")

_MOST_MESSAGE = 1e12
"""Only a class with no template to copy reaches this."""

_STRIP_CLASSES = 256
"""A CPU takes a wide block so many classes at a time, whose products then stay in its cache."""


class ChainMaps(NamedTuple):
    """Each chain's message, as `shift + scale · m` in the message m that entered the block.

    At the root it is the message itself, and has no scale.
    """

    shift: Float32[Array, "classes 2 lanes"]
    scale: Float32[Array, "classes 2 lanes"] | None


class KeptMaps(NamedTuple):
    """`ChainMaps` in the top half of their bits, since they are most of a sweep's memory.

    That is bfloat16, to which XLA on a CPU would write by converting the whole table.
    """

    shift: UInt16[Array, "*edges classes 2 lanes"]
    scale: UInt16[Array, "*edges classes 2 lanes"] | None

    @classmethod
    def of(cls, maps: ChainMaps) -> "KeptMaps":
        def rounded(x: Array) -> Array:
            return (lax.bitcast_convert_type(x, jnp.uint32) + 0x8000 >> 16).astype(jnp.uint16)

        return cls(*jax.tree.map(rounded, maps))

    @property
    def maps(self) -> ChainMaps:
        def widened(x: Array) -> Array:
            return lax.bitcast_convert_type(x.astype(jnp.uint32) << 16, jnp.float32)

        return ChainMaps(*jax.tree.map(widened, self))


class ClassSums(NamedTuple):
    """Over each class's templates: their prior weights, and those times the messages that enter the
    block from the near side, from the far side, and from both. The root has only weights."""

    weight: Float32[Array, "classes lanes"]
    near: Float32[Array, "classes 2 lanes"] | None = None
    far: Float32[Array, "classes 2 lanes"] | None = None
    both: Float32[Array, "classes 2 2 lanes"] | None = None


class _Strip(NamedTuple):
    """Consecutive classes."""

    first: Index
    length: int

    def of(self, tables: Tables) -> Tables:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, *self), tables)

    def written(self, tables: Tables, values: Tables) -> Tables:
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, self.first, 0), tables, values
        )


def _in_strips(n_classes: int, step: Callable[[_Strip, Tables], Tables], carry: Tables) -> Tables:
    if n_classes <= 4 * _STRIP_CLASSES or schedules.on_gpu():
        return step(_Strip(0, n_classes), carry)
    n_whole, rest = divmod(n_classes, _STRIP_CLASSES)
    carry = loops.over(
        loops.Series(0, n_whole),
        lambda number, x: step(_Strip(number * _STRIP_CLASSES, _STRIP_CLASSES), x),
        carry,
    )
    return step(_Strip(n_classes - rest, rest), carry) if rest else carry


def unchanged(shape: tuple[int, ...], is_root: bool) -> ChainMaps:
    ones = jnp.ones(shape, jnp.float32)
    return ChainMaps(ones, None) if is_root else ChainMaps(jnp.zeros_like(ones), ones)


def _at_child(sums: ClassSums, near: ChainMaps, far: ChainMaps) -> ClassSums:
    """The same sums, of the messages that reach one child of the block."""
    weight = sums.weight[:, None]
    forward, backward = near.shift * weight, far.shift * weight
    if near.scale is None or far.scale is None:
        return ClassSums(sums.weight, forward, backward, forward[:, :, None] * far.shift[:, None])
    assert sums.near is not None and sums.far is not None and sums.both is not None
    forward, backward = forward + near.scale * sums.near, backward + far.scale * sums.far
    through = near.scale[:, :, None] * sums.both + near.shift[:, :, None] * sums.far[:, None]
    both = far.scale[:, None] * through + far.shift[:, None] * forward[:, :, None]
    return ClassSums(sums.weight, forward, backward, both)


def _pooled(pool: Array, values: Array, classes: Int32[Array, " parents"]) -> Array:
    """Add a sum of some of a parent's classes to that of its child's."""
    if schedules.on_gpu():
        # A scatter would add in any order, and the draws would then differ from run to run.
        members = jax.nn.one_hot(classes, len(pool), dtype=values.dtype, axis=0)
        return pool + jnp.tensordot(members, values, 1, precision=lax.Precision.HIGHEST)
    return pool.at[classes].add(values, mode="promise_in_bounds")


class ChildBlock(NamedTuple):
    """One child of a block: its number, the class in it of each of the block's, and their count."""

    number: Int32[Array, ""]
    classes: Int32[Array, " parents"]
    width: int
    is_leaf: bool

    def sums(
        self, outer: ClassSums, near: ChainMaps, kept: KeptMaps, is_blank: Bool[Array, ""]
    ) -> ClassSums:
        """Its own, with the `kept` messages on its far side unless that `is_blank`."""

        def of_strip(strip: _Strip) -> ClassSums:
            far = strip.of(kept).maps
            far = schedules.select(is_blank, unchanged(far.shift.shape, far.scale is None), far)
            inner = _at_child(strip.of(outer), strip.of(near), stored(self.number, far))
            return stored(self.number, inner._replace(far=None) if self.is_leaf else inner)

        def add(strip: _Strip, pool: ClassSums) -> ClassSums:
            classes = strip.of(self.classes)
            return jax.tree.map(lambda x, y: _pooled(x, y, classes), pool, of_strip(strip))

        pairs = jnp.zeros((self.width, *near.shift.shape[1:]), jnp.float32)
        empty = ClassSums(
            pairs[:, 0], pairs, None if self.is_leaf else pairs, jnp.stack([pairs, pairs], 1)
        )
        return _in_strips(len(self.classes), add, empty)

    def crossed(self, near: ChainMaps, across: ChainMaps) -> ChainMaps:
        """The block's maps, followed by those `across` the child."""

        def cross(strip: _Strip, maps: ChainMaps) -> ChainMaps:
            before, classes = strip.of(maps), strip.of(self.classes)
            shift, scale = jax.tree.map(lambda x: take(x, classes), across)
            after = ChainMaps(
                jnp.minimum(shift + scale * before.shift, _MOST_MESSAGE),
                None if before.scale is None else jnp.minimum(scale * before.scale, _MOST_MESSAGE),
            )
            # XLA would copy the whole table to write a last strip that is still being read.
            is_last = isinstance(strip.first, int) and strip.first > 0
            return strip.written(maps, stored(self.number, after) if is_last else after)

        return _in_strips(len(self.classes), cross, near)
