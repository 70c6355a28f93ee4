"""Sum in probabilities if nothing that matters can underflow float32, and else in logs."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from hapjax.core import checks
from hapjax.core.semirings import LOG, SUM, Semiring
from hapjax.ls.factors import Queries, Reference, n_options

Result = TypeVar("Result")

_LEAST = {1: (1e-16, 1e-28), 2: (1e-13, 1e-19)}
"""By ploidy: the least share that a switch may give a template, and that times a mismatch."""


class Arithmetic(NamedTuple):
    """How a kernel sums.

    Attributes:
        ring: The semiring, or None if traced values must choose it as the program runs.
        tracks_zeros: Whether a template of weight zero must be followed too, for its slope.
    """

    ploidy: int
    ring: Semiring | None = None
    tracks_zeros: bool = False

    def decided(self, reference: Reference, queries: Queries) -> "Arithmetic":
        """With the semiring chosen now, if all that it depends on is known."""
        # Outside `jit`, values that are being differentiated are known too.
        reference, queries = jax.tree.map(
            lambda x: x if checks.concrete(x) else lax.stop_gradient(x), (reference, queries)
        )
        needed = reference.n_alleles, reference.params, reference.weights
        if not checks.concrete(*jax.tree.leaves((needed, queries.likelihoods, queries.weights))):
            return self
        return self._replace(ring=SUM if self._is_safe(np, reference, queries) else LOG)

    def is_safe(self, reference: Reference, queries: Queries) -> Bool[Array, ""]:
        return self._is_safe(jnp, *lax.stop_gradient((reference, queries)))

    def run(self, function: Callable[[Semiring], Result], is_safe: Bool[Array, ""]) -> Result:
        if self.ring is not None:
            return function(self.ring)
        return lax.cond(_for_whole_batch(is_safe), lambda: function(SUM), lambda: function(LOG))

    def _is_safe(self, xp: ModuleType, reference: Reference, queries: Queries) -> Array:
        """A step leaves each template at least jump · size · mismatch of the total, so smaller
        terms are negligible. With rates or weights at or near zero there is no such floor."""
        switch, mismatch = map(xp.asarray, reference.params)
        n_alleles = xp.asarray(reference.n_alleles)
        jump = xp.min(switch[1:] if switch.ndim else switch, initial=1)
        weights = reference.weights if queries.weights is None else queries.weights
        if weights is None:
            jump /= reference.blocks.n_haplotypes
        else:
            shares = xp.asarray(weights) / xp.asarray(weights).sum(-1, keepdims=True)
            jump *= xp.min(xp.where((shares > 0) | self.tracks_zeros, shares, 1), initial=1)
        match = 1 - (n_alleles - 1).astype(mismatch.dtype) * mismatch
        floor = jump * xp.min(xp.minimum(mismatch, match))
        least_jump, least_floor = _LEAST[self.ploidy]
        is_safe = (jump > least_jump) & (floor > least_floor)
        if queries.likelihoods is None:
            return is_safe
        values = xp.asarray(queries.likelihoods)
        values = values.reshape(-1, *values.shape[-2:])
        exists = xp.arange(values.shape[-1])[None] < n_options(n_alleles, self.ploidy)[
            :, None
        ].astype(int)
        return is_safe & ((values > 0) & exists[None]).any(-1).all()


@jax.custom_batching.custom_vmap
def _for_whole_batch(flag: Array) -> Array:
    return flag


@_for_whole_batch.def_vmap
def _all_over_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    # An unbatched predicate keeps `cond` from running both branches under `vmap`.
    return _for_whole_batch(flag.all()), False
