"""The arithmetics that the Li-Stephens recursion runs in.

Sums of probabilities give likelihoods and posteriors; maxima of log weights give best paths.
Every recursion is written once, against this interface.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hapjax.core import schedules

LOG_ZERO = -1e30
"""A finite log 0, so that neither a difference nor a gradient is ever NaN."""

LATTICE_ZERO = -(2**30)
"""An impossible integer score. Two of them still add within int32."""

_IN_BOUNDS = "promise_in_bounds"


def gather(values: Any, index: Array) -> Any:
    return jax.tree.map(lambda x: x.at[index].get(mode=_IN_BOUNDS), values)


@dataclasses.dataclass(frozen=True)
class Semiring:
    """Log weights under max and +. Other semirings override what differs.

    `rescale` keeps values in range: it returns a factor to multiply by, and a whole number that
    records the factor exactly. `log_total` takes the sum of those numbers back in.
    """

    @property
    def dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(float)

    @property
    def zero(self) -> float:
        return LOG_ZERO

    @property
    def one(self) -> float:
        return 0

    def full(self, shape: tuple[int, ...], value: float) -> Any:
        return jnp.full(shape, value, self.dtype)

    def indicator(self, mask: Array) -> Any:
        return jnp.where(mask, self.full((), self.one), self.full((), self.zero))

    def from_log(self, x: Any) -> Any:
        return x

    def to_log(self, x: Any) -> Any:
        return x

    def add(self, x: Any, y: Any) -> Any:
        return jnp.maximum(x, y)

    def mul(self, x: Any, y: Any) -> Any:
        return x + y

    def bounded(self, x: Any) -> Any:
        """A class's factor, without the overflow that only a class with no template can reach."""
        return x

    def half(self, x: Any) -> Any:
        """The y for which `add(y, y)` is x."""
        return x

    def either(self, x: Any, y: Any) -> Any:
        """The weight of a genotype, given the weights of its two orders."""
        return jnp.logaddexp(x, y) - math.log(2)

    def total(self, x: Any, axis: int | None = 0, keepdims: bool = False) -> Any:
        return x.max(axis, keepdims=keepdims)

    def segment(self, x: Any, classes: Array, width: int) -> Any:
        """The total of each class's rows."""
        return self.full((width, *x.shape[1:]), self.zero).at[classes].max(x, mode=_IN_BOUNDS)

    def fold(self, x: Array) -> Array:
        """The (1, lanes) total of (classes, lanes) values.

        Past a few rows, XLA's reductions on a CPU are slower than its segmented ones.
        """
        if len(x) <= 32 or schedules.on_gpu():
            return self.total(x, keepdims=True)
        return self.segment(x, jnp.zeros(len(x), jnp.int32), 1)

    def share(self, x: Array, total: Array) -> Array:
        """A value as a fraction of a total."""
        return jnp.exp(x - total)

    def restart(self, total: Any, site: Array) -> Any:
        """The total over templates, as a path that switches just before `site` sees it."""
        return total

    def rescale(self, total: Any) -> tuple[Array, Array]:
        shift = lax.stop_gradient(jnp.round(total))
        return -shift, shift

    def log_total(self, total: Any, shift: Array) -> Array:
        value = total + shift
        return jnp.where(value > LOG_ZERO / 2, value, -jnp.inf)


class SumProduct(Semiring):
    """Probabilities, rescaled by powers of two so that rescaling never rounds."""

    # Totals are kept near 2**24, not 1: products of a forward and a backward value need the room.
    _HEADROOM = 24

    zero = 0
    one = 1

    def from_log(self, x: Any) -> Any:
        return jnp.exp(x)

    def to_log(self, x: Any) -> Any:
        return jnp.log(x)

    def add(self, x: Any, y: Any) -> Any:
        return x + y

    def mul(self, x: Any, y: Any) -> Any:
        return x * y

    def bounded(self, x: Any) -> Any:
        return jnp.where(x < 1e33, x, 0)

    def half(self, x: Any) -> Any:
        return x / 2

    def either(self, x: Any, y: Any) -> Any:
        return (x + y) / 2

    def total(self, x: Any, axis: int | None = 0, keepdims: bool = False) -> Any:
        return x.sum(axis, keepdims=keepdims)

    def segment(self, x: Any, classes: Array, width: int) -> Any:
        return self.full((width, *x.shape[1:]), 0).at[classes].add(x, mode=_IN_BOUNDS)

    def share(self, x: Array, total: Array) -> Array:
        return x * (1 / total)

    def rescale(self, total: Any) -> tuple[Array, Array]:
        info = jnp.finfo(total.dtype)
        bits = lax.bitcast_convert_type(lax.stop_gradient(total), f"int{info.bits}")
        bias = info.maxexp - 1
        shift = (bits >> info.nmant) - bias - self._HEADROOM
        factor = lax.bitcast_convert_type((bias - shift) << info.nmant, total.dtype)
        return factor, shift.astype(total.dtype)

    def log_total(self, total: Any, shift: Array) -> Array:
        factor, last = self.rescale(total)
        mantissa = total * factor * 2.0**-self._HEADROOM
        return jnp.log(mantissa) + (shift + last + self._HEADROOM) * math.log(2)


class LogSum(Semiring):
    """Log probabilities: slower than `SumProduct`, but nothing underflows."""

    def add(self, x: Any, y: Any) -> Any:
        return jnp.logaddexp(x, y)

    def half(self, x: Any) -> Any:
        return x - math.log(2)

    def total(self, x: Any, axis: int | None = 0, keepdims: bool = False) -> Any:
        return jax.nn.logsumexp(x, axis, keepdims=keepdims)

    def segment(self, x: Any, classes: Array, width: int) -> Any:
        peak = super().segment(lax.stop_gradient(x), classes, width)
        sums = SUM.segment(jnp.exp(x - gather(peak, classes)), classes, width)
        return peak + jnp.log(jnp.where(sums > 0, sums, 1))


class Lattice(Semiring):
    """Exact int32 scores under max and +, none positive. Sums saturate at `LATTICE_ZERO`."""

    dtype = jnp.int32
    zero = LATTICE_ZERO

    def mul(self, x: Any, y: Any) -> Any:
        return jnp.maximum(x + y, LATTICE_ZERO)

    def either(self, x: Any, y: Any) -> Any:
        return jnp.maximum(x, y)

    def rescale(self, total: Any) -> tuple[Array, Array]:
        return jnp.zeros_like(total), jnp.zeros_like(total)

    def log_total(self, total: Any, shift: Array) -> Array:
        return total


class Trace(NamedTuple):
    """A score with its path's last segment. A part that is not decided yet is None."""

    score: Array
    template: Any = None
    start: Any = None


def _trace(x: Any) -> Trace:
    return x if isinstance(x, Trace) else Trace(x)


@dataclasses.dataclass(frozen=True)
class Traced(Semiring):
    """A max-plus semiring whose values remember the template and start of their last segment."""

    scores: Semiring

    @property
    def dtype(self) -> Any:
        return self.scores.dtype

    @property
    def zero(self) -> float:
        return self.scores.zero

    def add(self, x: Any, y: Any) -> Any:
        first = x.score >= y.score
        return jax.tree.map(lambda u, v: jnp.where(first, u, v), x, y)

    def mul(self, x: Any, y: Any) -> Any:
        if not isinstance(x, Trace) and not isinstance(y, Trace):
            return self.scores.mul(x, y)
        x, y = _trace(x), _trace(y)
        score = self.scores.mul(x.score, y.score)
        tags = [v if u is None else u for u, v in zip(x[1:], y[1:], strict=True)]
        return Trace(score, *jax.tree.map(lambda tag: jnp.broadcast_to(tag, score.shape), tags))

    def total(self, x: Any, axis: int | None = 0, keepdims: bool = False) -> Any:
        best = x.score.max(0, keepdims=True)
        rows = lax.broadcasted_iota(jnp.int32, x.score.shape, 0)
        winner = jnp.where(x.score == best, rows, len(rows) - 1).min(0, keepdims=True)
        total = self._rows(x, best, winner)
        return total if keepdims else jax.tree.map(lambda v: v[0], total)

    def fold(self, x: Any) -> Any:
        return self.total(x, keepdims=True)

    def segment(self, x: Any, classes: Array, width: int) -> Any:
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

    def restart(self, total: Any, site: Array) -> Any:
        return Trace(total.score, None, jnp.full(total.score.shape, site, jnp.int32))

    def rescale(self, total: Any) -> tuple[Array, Array]:
        return self.scores.rescale(total.score)

    def log_total(self, total: Any, shift: Array) -> Array:
        return self.scores.log_total(total.score, shift)


SUM, LOG, MAX, LATTICE = SumProduct(), LogSum(), Semiring(), Lattice()
