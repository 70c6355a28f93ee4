"""Differentiate a hand-written gradient again, in either mode and to any order.

JAX cannot run a loop of unknown length backwards, so it can take only forward derivatives of a
forward-backward pass. But the derivatives of a gradient are symmetric in all their directions. So
a reverse derivative is a forward one, with the cotangent as its direction. One primitive holds
that rule: it stands for the gradient, differentiated along any number of directions.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

Result = TypeVar("Result")
Axes = tuple[int, ...]


class Gradient(Protocol):
    """The slopes of one scalar by the `wanted` arrays of a point. It must be hashable."""

    def __call__(self, wanted: Axes, constants: PyTree, point: list[Array]) -> list[Array]: ...


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """One use of the primitive. Its operands are the constants, the point and the directions.

    Attributes:
        shapes: The shape of the slope by each array of the point, which broadcasts to it.
        wanted: The arrays whose slopes are the outputs.
        along: For each direction, the arrays that it moves.
        mapped: For each `vmap` around it, outermost first, the axis of each constant or None.
    """

    function: Gradient
    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    wanted: Axes
    along: tuple[Axes, ...] = ()
    mapped: tuple[tuple[int | None, ...], ...] = ()

    def split(self, operands: Sequence[Result]) -> tuple[list, list, list[list]]:
        rest = iter(operands)
        counts = self.structure.num_leaves, len(self.shapes), *map(len, self.along)
        constants, point, *directions = ([next(rest) for _ in range(n)] for n in counts)
        return constants, point, directions

    def __call__(self, constants: list, point: list, directions: list[list]) -> list[Array]:
        moves = (x for direction in directions for x in direction)
        return _primitive.bind(*constants, *point, *moves, derivative=self)

    def along_one(self, moves: dict[int, Array], without: int | None = None) -> "_Derivative":
        """With one more direction, which may take the place of direction number `without`."""
        kept = (axes for k, axes in enumerate(self.along) if k != without)
        return dataclasses.replace(self, along=(*kept, tuple(moves)))


def _evaluate(*operands: Array, derivative: _Derivative) -> list[Array]:
    def unmapped(constants: list, point: list, directions: list[list]) -> list[Array]:
        if not directions:
            return derivative.function(
                derivative.wanted, derivative.structure.unflatten(constants), point
            )
        moves = dict(zip(derivative.along[len(directions) - 1], directions[-1], strict=True))
        start = [jnp.broadcast_to(x, moves.get(i, x).shape) for i, x in enumerate(point)]
        tangents = [moves.get(i) for i in range(len(point))]
        return jvp(lambda x: unmapped(constants, x, directions[:-1]), start, tangents)[1]

    run = unmapped
    for axes in reversed(derivative.mapped):
        run = jax.vmap(run, (list(axes), 0, 0))
    return run(*derivative.split(operands))


@functools.lru_cache(64)
def _compiled(derivative: _Derivative) -> Callable[..., list[Array]]:
    return jax.jit(functools.partial(_evaluate, derivative=derivative))


def _shapes(*operands: ShapedArray, derivative: _Derivative) -> list[ShapedArray]:
    point = derivative.split(operands)[1]
    return [ShapedArray(derivative.shapes[i], point[i].dtype) for i in derivative.wanted]


def _moves(derivative: _Derivative, axes: Sequence[int], tangents: Sequence) -> dict[int, Array]:
    return {
        i: jnp.broadcast_to(tangent, derivative.shapes[i])
        for i, tangent in zip(axes, tangents, strict=True)
        if not isinstance(tangent, ad.Zero)
    }


def _forward(primals: Sequence, tangents: Sequence, *, derivative: _Derivative) -> tuple:
    """The product rule: the point moves, or one of the directions does."""
    constants, point, directions = derivative.split(primals)
    _, point_tangents, direction_tangents = derivative.split(tangents)
    changes: list[tuple[int | None, dict[int, Array]]] = [
        (None, _moves(derivative, range(len(point)), point_tangents))
    ]
    for k, axes in enumerate(derivative.along):
        changes.append((k, _moves(derivative, axes, direction_tangents[k])))
    terms = []
    for replaced, moves in changes:
        if moves:
            others = [x for i, x in enumerate(directions) if i != replaced]
            moved = derivative.along_one(moves, without=replaced)
            terms.append(moved(constants, point, [*others, list(moves.values())]))
    values = derivative(constants, point, directions)
    if not terms:
        return values, [jnp.zeros_like(x) for x in values]
    return values, [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _transpose(cotangents: Sequence, *operands: Array, derivative: _Derivative) -> list:
    """By symmetry, the outputs and the unknown direction change places."""
    constants, point, directions = derivative.split(operands)
    k = next(k for k, x in enumerate(directions) if any(map(ad.is_undefined_primal, x)))
    moves = _moves(derivative, derivative.wanted, cotangents)
    results: list[list] = [[None] * len(x) for x in (constants, point, *directions)]
    if moves:
        turned = derivative.along_one(moves, without=k)
        turned = dataclasses.replace(turned, wanted=derivative.along[k])
        others = directions[:k] + directions[k + 1 :]
        found = turned(constants, point, [*others, list(moves.values())])
        pairs = zip(found, directions[k], strict=True)
        results[2 + k] = [x if ad.is_undefined_primal(given) else None for x, given in pairs]
    return [x for part in results for x in part]


def _batched(operands: Sequence, axes: Sequence, *, derivative: _Derivative) -> tuple:
    """Constants keep their axes, so that loops over one panel stay plain loops."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    n = derivative.structure.num_leaves
    derivative = dataclasses.replace(
        derivative,
        shapes=tuple((size, *shape) for shape in derivative.shapes),
        mapped=(tuple(axes[:n]), *derivative.mapped),
    )
    moved = (batching.bdim_at_front(x, axis, size) for x, axis in pairs[n:])
    results = _primitive.bind(*operands[:n], *moved, derivative=derivative)
    return results, [0] * len(results)


_primitive = Primitive("hapjax_gradient")
_primitive.multiple_results = True
_primitive.def_impl(lambda *operands, derivative: _compiled(derivative)(*operands))
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_primitive] = _forward
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batched


def gradient(
    function: Gradient, constants: PyTree, point: Sequence[Array], lanes: int, wanted: Axes
) -> list[Array]:
    """`function(wanted, constants, point)`, which JAX can then differentiate by `point`.

    Each slope has `lanes` in its last axis, where the point's arrays may have 1.
    """
    leaves, structure = jax.tree.flatten(constants)
    shapes = tuple((*x.shape[:-1], lanes) for x in point)
    derivative = _Derivative(function, structure, shapes, wanted)
    return derivative([jnp.asarray(x) for x in leaves], list(point), [])


def jvp(
    function: Callable[[PyTree], Result], primals: PyTree, tangents: PyTree
) -> tuple[Result, Result]:
    """`jax.jvp` of a function of one pytree. A leaf whose tangent is None is held fixed."""
    leaves, structure = jax.tree.flatten(primals)
    paired = jax.tree.leaves(jax.tree.map(lambda _, x: x is not None, primals, tangents))
    places = (i for i, has_tangent in enumerate(paired) if has_tangent)
    moves = dict(zip(places, jax.tree.leaves(tangents), strict=True))

    def of_moving(moving: dict[int, Array]) -> Result:
        moved = [moving.get(i, x) for i, x in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, moved))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moves},), (moves,))


def nonzero(tangents: PyTree) -> PyTree:
    """The tangents that a `custom_jvp` rule is given, with None for each symbolic zero."""
    is_zero = jax.custom_derivatives.SymbolicZero
    return jax.tree.map(lambda x: None if isinstance(x, is_zero) else x, tangents)
