"""From parameters to the weights of a step, and the choice of a semiring that can hold them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hapjax.core import checks
from hapjax.core.alleles import MISSING
from hapjax.core.semirings import LOG, LOG_ZERO, SUM, Semiring
from hapjax.ls.params import Params


class Weights(NamedTuple):
    """One step: p[j] ← (stay · p[j] + jump · Σp) · (match or mismatch).

    Each field has sites in its first axis. The larger of each pair is divided out and accounted
    for apart: multiplying by a rounded 1 - 1e-6 at every site would cost float32 two digits.
    """

    stay: Any
    jump: Any
    match: Any
    mismatch: Any

    def at(self, site: Any) -> "Weights":
        """The weights of one site. A field with a single row holds at every site."""
        return jax.tree.map(lambda x: x[0] if len(x) == 1 else x[site], self)

    def emission(self, ring: Semiring, alleles: Array, observed: Array) -> Array:
        """The weight of an observed allele given the copied ones."""
        match, mismatch = (
            jnp.where(observed == MISSING, ring.one, weight)
            for weight in (self.match, self.mismatch)
        )
        return jnp.where(alleles == observed, match, mismatch)

    def pair_emission(self, ring: Semiring, alleles: Array, genotype: Array) -> Array:
        """(templates, templates): the weight of a genotype given each pair of copied alleles."""
        emissions = [self.emission(ring, alleles, allele) for allele in genotype]
        return either_order(ring, [x[:, None] for x in emissions], [x[None] for x in emissions])


def either_order(ring: Semiring, left: list[Array], right: list[Array]) -> Array:
    """The weight of a genotype, from what each of two paths gives each of its two alleles."""
    return ring.either(ring.mul(left[0], right[1]), ring.mul(left[1], right[0]))


class LogWeights(NamedTuple):
    """Log weights, and what was divided out of them."""

    weights: Weights
    path_constant: Array
    site_constant: Array

    def constant(self, queries: Array) -> Array:
        """What to add to each query's total. `queries` is (n, sites) or (n, sites, 2)."""
        calls = queries.reshape(*queries.shape[:2], -1)
        observed = jnp.where(calls == MISSING, 0, self.site_constant[None, :, None]).sum((1, 2))
        if queries.ndim == 2:
            return self.path_constant + observed
        heterozygous = (calls[..., 0] != calls[..., 1]) & (calls.min(-1) != MISSING)
        orders = heterozygous.sum(1).astype(observed.dtype) * math.log(2)
        return 2 * self.path_constant + observed + orders


def _log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), LOG_ZERO)


def _log_complement(x: Array) -> Array:
    return jnp.where(x < 1, jnp.log1p(-jnp.where(x < 1, x, 0)), LOG_ZERO)


def log_weights(
    params: Params, n_alleles: Array, n_templates: int, *, best_path: bool = False
) -> LogWeights:
    """With `best_path`, staying includes a recombination that lands on the same template."""
    switch, mismatch = (jnp.broadcast_to(x, n_alleles.shape) for x in params)
    # From the uniform prior, a certain switch changes nothing: it stands in for the unused rate.
    switch = jnp.asarray(switch).at[0].set(1)
    stay = _log_complement(switch * (1 - 1 / n_templates) if best_path else switch)
    jump = _log(switch) - math.log(n_templates)
    moved = jnp.maximum(stay, jump if best_path else _log(switch))
    match = _log_complement((n_alleles - 1).astype(mismatch.dtype) * mismatch)
    emitted = jnp.maximum(match, _log(mismatch))
    weights = Weights(stay - moved, jump - moved, match - emitted, _log(mismatch) - emitted)
    # Paths start from a weight of 1 each; for a best path, the first step already holds the 1/N.
    prior = 0 if best_path else math.log(n_templates)
    return LogWeights(weights, moved.sum() - prior, emitted)


def in_ring(ring: Semiring, weights: Weights) -> Weights:
    return jax.tree.map(ring.from_log, weights)


def allowed(exclude: Array, n_haplotypes: int) -> Array:
    """(haplotypes, queries): whether a query may copy a template; one column if all may."""
    if not exclude.shape[-1]:
        return jnp.ones((n_haplotypes, 1), bool)
    return (jnp.arange(n_haplotypes, dtype=jnp.int32)[:, None, None] != exclude[None]).all(-1)


@jax.custom_batching.custom_vmap
def _for_whole_batch(flag: Array) -> Array:
    return flag


@_for_whole_batch.def_vmap
def _all_over_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    # An unbatched predicate keeps `cond` from running both branches under `vmap`.
    return _for_whole_batch(flag.all()), False


def with_sum_semiring(
    run: Callable[[Semiring], Any], params: Params, n_alleles: Any, n_templates: int, ploidy: int
) -> Any:
    """Run in probabilities if nothing that matters can underflow float32, and else in logs.

    A step leaves every template at least jump · mismatch of the total, so smaller terms are
    negligible. With rates at or near zero there is no such floor.
    """
    known = checks.concrete(*params, n_alleles)
    xp: Any = np if known else jnp
    switch, mismatch = params if known else lax.stop_gradient(params)
    jump = xp.min(switch[1:] if switch.ndim else switch, initial=1) / n_templates
    match = 1 - (xp.asarray(n_alleles) - 1).astype(mismatch.dtype) * mismatch
    floor = jump * xp.min(xp.minimum(mismatch, match))
    least_jump, least_floor = (1e-16, 1e-28) if ploidy == 1 else (1e-13, 1e-19)
    safe = (jump > least_jump) & (floor > least_floor)
    if known:
        return run(SUM if safe else LOG)
    return lax.cond(_for_whole_batch(safe), lambda: run(SUM), lambda: run(LOG))
