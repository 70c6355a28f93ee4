"""One call of the model: its checked arguments, and how a kernel runs over its queries."""

import functools
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import NamedTuple, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, PyTree

from hapjax.core import checks, schedules, tiles, validity
from hapjax.core.errors import InputError
from hapjax.core.likelihoods import Likelihoods
from hapjax.core.semirings import LOG, Semiring
from hapjax.ls import dense, factors
from hapjax.ls import params as parameters
from hapjax.ls.factors import Queries, Reference
from hapjax.ls.params import Params
from hapjax.ls.underflow import Arithmetic
from hapjax.panel.core import Panel, layout, most_alleles

Result = TypeVar("Result")

METHODS = ("auto", "dense", "sparse")
_SPARSE_FROM = {1: 64, 2: 96}
"""By ploidy, the haplotypes from which blocks touch fewer values than the dense recursion."""


class Program(NamedTuple):
    """All that decides which program a call compiles, besides its arrays' shapes."""

    schedule: str
    arithmetic: Arithmetic
    on_blocks: bool

    @property
    def ploidy(self) -> int:
        return self.arithmetic.ploidy

    def in_logs(self) -> "Program":
        """For a kernel that always works in logs, so that one program serves all rates."""
        return self._replace(arithmetic=Arithmetic(self.ploidy, LOG))

    def in_semiring(
        self, function: Callable[[Semiring], Result], reference: Reference, queries: Queries
    ) -> Result:
        """Call a function with the semiring that can hold a tile's sums."""
        return self.arithmetic.run(function, self.arithmetic.is_safe(reference, queries))


def table_bytes(program: Program, reference: Reference, queries: Queries) -> int:
    """About what one query's steps and weights take."""
    site = 4 if queries.likelihoods is None else 12 * queries.likelihoods.shape[-1]
    return program.ploidy * site * len(reference.n_alleles) + 16 * reference.blocks.n_haplotypes


def _floats(name: str, value: ArrayLike) -> Array:
    """Finite numbers that are not negative, in JAX's float type."""
    values = checks.array(name, value)
    with np.errstate(over="ignore"):
        values = values.astype(jax.dtypes.canonicalize_dtype(float))
    if checks.concrete(values) and not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} must be finite, and must not be negative")
    return values


def _likelihoods(name: str, soft: Likelihoods, panel: Panel, ploidy: int) -> Array:
    values = _floats(f"the likelihoods of {name}", soft.values)
    options = int(factors.n_options(most_alleles(panel), ploidy))
    if values.ndim < 2 or values.shape[-2] != panel.n_sites or values.shape[-1] < options:
        raise InputError(
            f"the likelihoods of {name} must have shape (..., {panel.n_sites}, {options}), "
            f"not {values.shape}"
        )
    return values[..., :options]


def _weights(value: ArrayLike, exclude: Array, n_haplotypes: int) -> Array:
    weights, shape = _floats("weights", value), (*exclude.shape[:-1], n_haplotypes)
    fits = all(x in (1, y) for x, y in zip(weights.shape[::-1], shape[::-1], strict=False))
    if not fits or weights.shape[-1:] != shape[-1:] or weights.ndim > len(shape):
        raise InputError(f"weights must have shape {shape[-1:]} or {shape}, not {weights.shape}")
    if checks.concrete(weights, exclude) and not _has_template(np, weights, exclude).all():
        raise InputError("weights must be positive for some template that is not excluded")
    if weights.ndim == 1:
        return weights
    return (np if checks.concrete(weights) else jnp).broadcast_to(weights, shape)


def _has_template(xp: ModuleType, weights: Array, exclude: Array) -> Bool[Array, "..."]:
    positive = xp.broadcast_to(weights > 0, (*exclude.shape[:-1], weights.shape[-1]))
    return positive.sum(-1) > xp.take_along_axis(positive, exclude, -1).sum(-1)


class Request:
    """A panel, queries or genotypes, parameters and weights, all checked."""

    def __init__(
        self,
        ploidy: int,
        panel: Panel,
        queries: ArrayLike | Likelihoods,
        params: Params,
        exclude: ArrayLike | None,
        weights: ArrayLike | None,
    ) -> None:
        checks.instance("panel", panel, Panel)
        name, calls, likelihoods = "queries" if ploidy == 1 else "genotypes", None, None
        if isinstance(queries, Likelihoods):
            likelihoods = _likelihoods(name, queries, panel, ploidy)
            self.shape: tuple[int, ...] = likelihoods.shape[:-2]
        else:
            calls = checks.alleles(name, queries, panel.n_alleles, ploidy)
            self.shape = calls.shape[:-ploidy]
            calls = calls.reshape(*self.shape, panel.n_sites, ploidy)
        params = parameters.checked(params, panel.n_alleles)
        excluded = checks.exclusions(exclude, self.shape, panel.n_haplotypes)
        shared = own = None
        if weights is not None:
            sizes = _weights(weights, excluded, panel.n_haplotypes)
            shared, own = (sizes, None) if sizes.ndim == 1 else (None, sizes)
        self.panel, self.ploidy = panel, ploidy
        self.reference = Reference(layout(panel), panel.n_alleles, params, shared)  # type: ignore[arg-type]
        self.queries = Queries(calls, likelihoods, excluded, own)
        self.n_states = panel.n_haplotypes**ploidy

    def add_seeds(self, key: Array) -> None:
        """Give each query a seed of its own, from a key of any kind."""
        try:
            seeds = jax.random.bits(key, (*self.shape, 2), jnp.uint32)
        except (TypeError, ValueError) as error:
            raise InputError(f"key must be one JAX random key: {error}") from None
        self.queries = self.queries._replace(seeds=seeds)

    def program(self, name: str, *, has_slopes: bool = False) -> Program:
        """`has_slopes` is for a kernel whose own result comes from a backward pass."""
        checks.choice("method", name, METHODS)
        is_large = self.panel.n_haplotypes >= _SPARSE_FROM[self.ploidy]
        on_blocks = name == "sparse" or (name == "auto" and is_large)
        may_move = not checks.concrete(self.reference.weights, self.queries.weights)
        arithmetic = Arithmetic(self.ploidy, tracks_zeros=has_slopes and may_move)
        return Program(
            schedules.current(), arithmetic.decided(self.reference, self.queries), on_blocks
        )

    def run(
        self,
        function: tiles.Kernel,
        program: Program,
        needed: int,
        *static: Hashable,
        **layout: Unpack[tiles.Tiling],
    ) -> PyTree:
        """Apply `function(*static, program, reference, queries)` to a tile of queries at a time."""
        needed += table_bytes(program, self.reference, self.queries)
        kernel, batch = tiles.kernel(function, *static, program), (self.reference, self.queries)
        found = tiles.map_tiles(kernel, *batch, self.shape, needed, **layout)
        return self.flagged(tiles.on_device(found))

    def run_dense(
        self, function: tiles.Kernel, program: Program, outputs: int, *static: Hashable
    ) -> PyTree:
        """`run` for a kernel that sweeps back over dense states, with `outputs` values a site."""
        needed = dense.working_bytes(self.panel.n_sites, self.n_states)
        needed += 8 * self.panel.n_sites * outputs
        return self.run(function, program, needed, *static, hot_bytes=16 * self.n_states)

    def flagged(self, result: Result) -> Result:
        """Traced values cannot raise an error, so those out of range give NaN, or a path of -1."""
        given = self.reference._replace(blocks=None), self.queries._replace(seeds=None)  # type: ignore[arg-type]
        if checks.concrete(*jax.tree.leaves(given)):
            return result
        if checks.concrete(self.queries.calls, self.reference.n_alleles):
            given = given[0], given[1]._replace(calls=None)
        return _flagged(self.panel.n_haplotypes, result, *given)


def _validity(n_haplotypes: int, reference: Reference, queries: Queries) -> Bool[Array, "..."]:
    (switch, mismatch), n_alleles = reference.params, reference.n_alleles
    wrong = (n_alleles - 1).astype(mismatch.dtype) * mismatch
    valid = jnp.all((switch >= 0) & (switch <= 1)) & jnp.all((wrong >= 0) & (wrong <= 1 + 1e-6))
    valid &= validity.exclusions(queries.exclude, n_haplotypes)
    if queries.calls is not None:
        valid &= validity.alleles(queries.calls, n_alleles, 2)
    if queries.likelihoods is not None:
        valid &= (jnp.isfinite(queries.likelihoods) & (queries.likelihoods >= 0)).all((-2, -1))
    for weights in (x for x in (reference.weights, queries.weights) if x is not None):
        valid &= (jnp.isfinite(weights) & (weights >= 0)).all(-1)
        valid &= _has_template(jnp, weights, queries.exclude)
    if reference.groups is not None:
        valid &= (reference.groups >= 0).all()
    return valid


@functools.partial(jax.jit, static_argnums=0)
def _flagged(n_haplotypes: int, result: Result, reference: Reference, queries: Queries) -> Result:
    valid = _validity(n_haplotypes, reference, queries)
    shared = jax.tree.leaves((reference.params, reference.weights))
    own = jax.tree.leaves((queries.likelihoods, queries.weights))
    inputs = sum(x.sum() for x in shared) + sum(x.sum(range(valid.ndim, x.ndim)) for x in own)
    inputs = jnp.broadcast_to(inputs, valid.shape)

    def flag(x: Array) -> Array:
        if x.dtype.kind == "f":
            return validity.flagged(x, valid, inputs)
        return jnp.where(valid.reshape(valid.shape + (1,) * (x.ndim - valid.ndim)), x, -1)

    return jax.tree.map(flag, result)
