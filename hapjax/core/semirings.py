"""The arithmetics that a recursion runs in.

Sums of probabilities give likelihoods and posteriors; maxima of log weights give best paths.
Every recursion is written once, against this interface.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int32, Integer, Num

from hapjax.core import schedules

Tree = TypeVar("Tree")
Value: TypeAlias = Any
"""An element of whichever semiring is in use: an array of its dtype, a number, or a `Trace`."""

LOG_ZERO = -1e30
"""A finite log 0, so that neither a difference nor a gradient is ever NaN."""

LATTICE_ZERO = -(2**30)
"""An impossible integer score. Two of them still add within int32."""

_IN_BOUNDS = "promise_in_bounds"


def gather(values: Tree, index: Integer[Array, "..."]) -> Tree:
    return jax.tree.map(lambda x: x.at[index].get(mode=_IN_BOUNDS), values)


@jax.custom_jvp
def _log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(x), LOG_ZERO)


@_log.defjvp
def _log_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """At zero there is no slope. NaN says so, where a masked 0 would pass for a gradient."""
    (x,), (change,) = primals, tangents
    return _log(x), change / jnp.where(x > 0, x, jnp.nan)


@dataclasses.dataclass(frozen=True)
class Semiring:
    """Log weights under max and +. Other semirings override what differs.

    `rescale` keeps values in range: it returns a factor to multiply by, and a whole number that
    records the factor exactly. `log_total` takes the sum of those numbers back in.
    """

    @property
    def dtype(self) -> DTypeLike:
        return jax.dtypes.canonicalize_dtype(float)

    @property
    def zero(self) -> float:
        return LOG_ZERO

    @property
    def one(self) -> float:
        return 0

    def full(self, shape: tuple[int, ...], value: float) -> Array:
        return jnp.full(shape, value, self.dtype)

    def indicator(self, mask: Bool[Array, "..."]) -> Array:
        return jnp.where(mask, self.full((), self.one), self.full((), self.zero))

    def from_probability(self, x: Float[Array, "..."]) -> Value:
        return _log(x)

    def to_probability(self, x: Value) -> Float[Array, "..."]:
        return jnp.exp(x)

    def inverse(self, x: Value) -> Value:
        return -x

    def to_log(self, x: Value) -> Value:
        return x

    def add(self, x: Value, y: Value) -> Value:
        return jnp.maximum(x, y)

    def mul(self, x: Value, y: Value) -> Value:
        return x + y

    def bounded(self, x: Value) -> Value:
        """A class's factor, without the overflow that only a class with no template can reach."""
        return x

    def half(self, x: Value) -> Value:
        """The y for which `add(y, y)` is x."""
        return x

    def either(self, x: Value, y: Value) -> Value:
        """The weight of a genotype, given the weights of its two orders."""
        return jnp.logaddexp(x, y) - math.log(2)

    def total(self, x: Value, axis: int | None = 0, keepdims: bool = False) -> Value:
        return x.max(axis, keepdims=keepdims)

    def segment(self, x: Value, classes: Integer[Array, " n"], width: int) -> Value:
        """The total of each class's rows."""
        return self.full((width, *x.shape[1:]), self.zero).at[classes].max(x, mode=_IN_BOUNDS)

    def fold(self, x: Value) -> Value:
        """The (1, lanes) total of (classes, lanes) values.

        Past a few rows, XLA's reductions on a CPU are slower than its segmented ones.
        """
        if len(x) <= 32 or schedules.on_gpu():
            return self.total(x, keepdims=True)
        return self.segment(x, jnp.zeros(len(x), jnp.int32), 1)

    def fold_each(self, tables: list[Array]) -> list[Array]:
        """`fold` of several tables: in one launch on a GPU, and one by one on a CPU, which would
        not vectorise the sums of a stack."""
        if schedules.on_gpu() and tables:
            return list(self.total(jnp.stack(tables), 1, keepdims=True))
        return [self.fold(table) for table in tables]

    def share(self, x: Array, total: Array) -> Array:
        """A value as a fraction of a total."""
        return jnp.exp(x - total)

    def restart(self, total: Value, site: Array) -> Value:
        """The total over templates, as a path that switches just before `site` sees it."""
        return total

    def rescale(self, total: Value) -> tuple[Array, Array]:
        shift = lax.stop_gradient(jnp.round(total))
        return -shift, shift

    def log_total(self, total: Value, shift: Array) -> Array:
        value = total + shift
        return jnp.where(value > LOG_ZERO / 2, value, -jnp.inf)


class SumProduct(Semiring):
    """Probabilities, rescaled by powers of two so that rescaling never rounds."""

    # Totals are kept near 2**24, not 1: products of a forward and a backward value need the room.
    _HEADROOM = 24

    zero = 0
    one = 1

    def from_probability(self, x: Float[Array, "..."]) -> Value:
        return x

    def to_probability(self, x: Value) -> Float[Array, "..."]:
        return x

    def inverse(self, x: Value) -> Value:
        return 1 / x

    def to_log(self, x: Value) -> Value:
        return jnp.log(x)

    def add(self, x: Value, y: Value) -> Value:
        return x + y

    def mul(self, x: Value, y: Value) -> Value:
        return x * y

    def bounded(self, x: Value) -> Value:
        return jnp.where(x < 1e33, x, 0)

    def half(self, x: Value) -> Value:
        return x / 2

    def either(self, x: Value, y: Value) -> Value:
        return (x + y) / 2

    def total(self, x: Value, axis: int | None = 0, keepdims: bool = False) -> Value:
        return x.sum(axis, keepdims=keepdims)

    def segment(self, x: Value, classes: Integer[Array, " n"], width: int) -> Value:
        return self.full((width, *x.shape[1:]), 0).at[classes].add(x, mode=_IN_BOUNDS)

    def share(self, x: Array, total: Array) -> Array:
        return x * (1 / total)

    def rescale(self, total: Value) -> tuple[Array, Array]:
        info = jnp.finfo(total.dtype)
        bits = lax.bitcast_convert_type(lax.stop_gradient(total), f"int{info.bits}")
        bias = info.maxexp - 1
        shift = (bits >> info.nmant) - bias - self._HEADROOM
        factor = lax.bitcast_convert_type((bias - shift) << info.nmant, total.dtype)
        return factor, shift.astype(total.dtype)

    def log_total(self, total: Value, shift: Array) -> Array:
        factor, last = self.rescale(total)
        mantissa = total * factor * 2.0**-self._HEADROOM
        return jnp.log(mantissa) + (shift + last + self._HEADROOM) * math.log(2)


class LogSum(Semiring):
    """Log probabilities: slower than `SumProduct`, but nothing underflows."""

    def add(self, x: Value, y: Value) -> Value:
        return jnp.logaddexp(x, y)

    def half(self, x: Value) -> Value:
        return x - math.log(2)

    def total(self, x: Value, axis: int | None = 0, keepdims: bool = False) -> Value:
        return jax.nn.logsumexp(x, axis, keepdims=keepdims)

    def segment(self, x: Value, classes: Integer[Array, " n"], width: int) -> Value:
        peak = super().segment(lax.stop_gradient(x), classes, width)
        sums = SUM.segment(jnp.exp(x - gather(peak, classes)), classes, width)
        return peak + jnp.log(jnp.where(sums > 0, sums, 1))


class Lattice(Semiring):
    """Exact int32 scores under max and +, none positive. Sums saturate at `LATTICE_ZERO`."""

    dtype = jnp.int32
    zero = LATTICE_ZERO

    def mul(self, x: Value, y: Value) -> Value:
        return jnp.maximum(x + y, LATTICE_ZERO)

    def either(self, x: Value, y: Value) -> Value:
        return jnp.maximum(x, y)

    def rescale(self, total: Value) -> tuple[Array, Array]:
        return jnp.zeros_like(total), jnp.zeros_like(total)

    def log_total(self, total: Value, shift: Array) -> Array:
        return total


class Trace(NamedTuple):
    """A score with its path's last segment. A part that is not decided yet is None."""

    score: Num[Array, "..."]
    template: Int32[Array, "..."] | None = None
    start: Int32[Array, "..."] | None = None


def _trace(x: Value) -> Trace:
    return x if isinstance(x, Trace) else Trace(x)


def _better(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of two (score, row) pairs, the one with the higher score, or else the lower row."""
    wins = (one[0] > other[0]) | ((one[0] == other[0]) & (one[1] < other[1]))
    return schedules.select(wins, one, other)


@dataclasses.dataclass(frozen=True)
class Traced(Semiring):
    """A max-plus semiring whose values remember the template and start of their last segment."""

    scores: Semiring

    @property
    def dtype(self) -> DTypeLike:
        return self.scores.dtype

    @property
    def zero(self) -> float:
        return self.scores.zero

    def add(self, x: Value, y: Value) -> Value:
        first = x.score >= y.score
        return jax.tree.map(lambda u, v: jnp.where(first, u, v), x, y)

    def mul(self, x: Value, y: Value) -> Value:
        if not isinstance(x, Trace) and not isinstance(y, Trace):
            return self.scores.mul(x, y)
        x, y = _trace(x), _trace(y)
        score = self.scores.mul(x.score, y.score)
        tags = [v if u is None else u for u, v in zip(x[1:], y[1:], strict=True)]
        return Trace(score, *jax.tree.map(lambda tag: jnp.broadcast_to(tag, score.shape), tags))

    def total(self, x: Value, axis: int | None = 0, keepdims: bool = False) -> Value:
        rows = lax.broadcasted_iota(jnp.int32, x.score.shape, 0)
        if schedules.on_gpu():
            # One launch finds both the score and its row.
            start = jnp.array(self.zero, self.dtype), jnp.int32(len(rows) - 1)
            best, winner = (v[None] for v in lax.reduce((x.score, rows), start, _better, (0,)))
        else:
            best = x.score.max(0, keepdims=True)
            winner = jnp.where(x.score == best, rows, len(rows) - 1).min(0, keepdims=True)
        total = self._rows(x, best, winner)
        return total if keepdims else jax.tree.map(lambda v: v[0], total)

    def fold(self, x: Value) -> Value:
        return self.total(x, keepdims=True)

    def segment(self, x: Value, classes: Integer[Array, " n"], width: int) -> Value:
        best = self.scores.segment(x.score, classes, width)
        rows = lax.broadcasted_iota(jnp.int32, x.score.shape, 0)
        last = len(rows) - 1
        candidates = jnp.where(x.score == gather(best, classes), rows, last)
        winner = jnp.full(best.shape, last, jnp.int32).at[classes].min(candidates, mode=_IN_BOUNDS)
        return self._rows(x, best, winner)

    @staticmethod
    def _rows(x: Trace, best: Array, winner: Array) -> Trace:
        tags = jax.tree.map(lambda tag: jnp.take_along_axis(tag, winner, 0, mode=_IN_BOUNDS), x[1:])
        return Trace(best, *tags)

    def restart(self, total: Value, site: Array) -> Value:
        return Trace(total.score, None, jnp.full(total.score.shape, site, jnp.int32))

    def rescale(self, total: Value) -> tuple[Array, Array]:
        return self.scores.rescale(total.score)

    def log_total(self, total: Value, shift: Array) -> Array:
        return self.scores.log_total(total.score, shift)


SUM, LOG, MAX, LATTICE = SumProduct(), LogSum(), Semiring(), Lattice()
