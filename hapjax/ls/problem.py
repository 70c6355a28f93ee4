"""One call of the model: its checked arguments, and how its kernel runs over the queries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hapjax.core import checks, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.core.semirings import MAX, Semiring
from hapjax.ls import dense
from hapjax.ls import params as parameters
from hapjax.ls.params import Params
from hapjax.ls.weights import LogWeights, allowed, in_ring, log_weights, with_sum_semiring
from hapjax.panel.blocks import Blocks
from hapjax.panel.core import Panel

METHODS = ("auto", "dense", "sparse")


class Paths(NamedTuple):
    """The most likely copying path of each query.

    Attributes:
        templates: (..., sites), or (..., sites, 2) for genotypes.
        log_prob: (...), the log of the joint probability of the path and the query.
    """

    templates: Array
    log_prob: Array


class Tile(NamedTuple):
    """What a kernel sees: the model in a semiring, and a few queries."""

    ring: Semiring
    blocks: Blocks
    logs: LogWeights
    queries: Array
    exclude: Array
    keys: Any

    @property
    def allowed(self) -> Array:
        return allowed(self.exclude, self.blocks.n_haplotypes)

    @property
    def constant(self) -> Array:
        return self.logs.constant(self.queries)

    def each(self, function: Callable[..., Any]) -> Any:
        """`function(dense chain)` for each query, with its key as well if there are keys."""
        weights = in_ring(self.ring, self.logs.weights)

        def one(query: Array, mask: Array | None, key: Any) -> Any:
            chain = dense.Chain(self.ring, self.blocks, weights, query, mask)
            return function(chain) if key is None else function(chain, key)

        masks = self.allowed.T if self.exclude.shape[1] else None
        return jax.vmap(one)(self.queries, masks, self.keys)


def _kernel(function: Callable[[Tile], Any], ring: Semiring, model: Any, batch: Any) -> Any:
    (blocks, n_alleles, params), (queries, exclude, keys) = model, batch
    n_templates = blocks.n_haplotypes - exclude.shape[1]
    logs = log_weights(params, n_alleles, n_templates, best_path=ring is MAX)
    keys = None if keys is None else jax.random.wrap_key_data(keys)
    return function(Tile(ring, blocks, logs, queries, exclude, keys))


class Problem:
    """A panel, queries or genotypes, and parameters, all checked."""

    def __init__(
        self, panel: Panel, queries: Any, params: Params, exclude: Any, ploidy: int
    ) -> None:
        checks.instance("panel", panel, Panel)
        name = "queries" if ploidy == 1 else "genotypes"
        self.panel, self.ploidy = panel, ploidy
        self.queries = checks.alleles(name, queries, panel.n_alleles, ploidy)
        self.shape: tuple[int, ...] = self.queries.shape[:-ploidy]
        self.params = parameters.checked(params, panel.n_alleles)
        self.exclude = checks.exclusions(exclude, self.shape, panel.n_haplotypes)
        self.n_states = panel.n_haplotypes**ploidy

    def keys(self, key: Any) -> Any:
        """Raw key data for each query, so that a query's draw does not depend on the tiles."""
        try:
            return jax.random.key_data(jax.random.split(key, self.shape))
        except (TypeError, ValueError) as error:
            raise InputError(f"key must be one JAX random key: {error}") from None

    def run(
        self,
        function: Callable[[Tile], Any],
        item_bytes: int,
        *,
        best_path: bool = False,
        key: Any = None,
        **layout: int,
    ) -> Any:
        """Apply a kernel to all queries: in max-plus for `best_path`, and otherwise summing."""
        panel = self.panel
        model = panel.blocks, panel.n_alleles, self.params
        batch = self.queries, self.exclude, None if key is None else self.keys(key)

        def in_semiring(ring: Semiring) -> Any:
            kernel = tiles.kernel(_kernel, function, ring)
            return tiles.map_tiles(kernel, model, batch, self.shape, item_bytes, **layout)

        if best_path:
            result = in_semiring(MAX)
        else:
            sizes = panel.n_haplotypes, self.ploidy
            result = with_sum_semiring(in_semiring, self.params, panel.n_alleles, *sizes)
        return self._flagged(tiles.on_device(result))

    def run_dense(self, function: Callable[[Tile], Any], outputs: int = 1, **options: Any) -> Any:
        """`run` for a kernel that sweeps back over dense states and has `outputs` values a site."""
        needed = dense.working_bytes(self.panel.n_sites, self.n_states)
        needed += 8 * self.panel.n_sites * outputs
        return self.run(function, needed, hot_bytes=16 * self.n_states, **options)

    def _flagged(self, result: Any) -> Any:
        """Traced values cannot raise an error, so those out of range give NaN."""
        n_alleles, (switch, mismatch) = self.panel.n_alleles, self.params
        if checks.concrete(self.queries, n_alleles, self.exclude, *self.params):
            return result
        wrong = (n_alleles - 1).astype(mismatch.dtype) * mismatch
        valid = jnp.all((switch >= 0) & (switch <= 1)) & jnp.all((wrong >= 0) & (wrong <= 1 + 1e-6))
        calls = jnp.reshape(self.queries, (*self.shape, len(n_alleles), self.ploidy))
        limit = jnp.reshape(n_alleles.astype(jnp.int8), (1,) * len(self.shape) + (-1, 1))
        valid &= ((calls >= MISSING) & (calls < limit)).all((-2, -1))
        valid &= ((self.exclude >= 0) & (self.exclude < self.panel.n_haplotypes)).all(-1)

        def flag(x: Array) -> Array:
            mask = valid.reshape(self.shape + (1,) * (x.ndim - valid.ndim))
            return jnp.where(mask, x, jnp.nan) if x.dtype.kind == "f" else x

        return jax.tree.map(flag, result)


def dense_likelihood(tile: Tile) -> Array:
    return tile.each(lambda chain: chain.forward()[0]) + tile.constant


def dense_posterior(tile: Tile) -> Array:
    return tile.each(lambda chain: chain.posterior(lambda shares: shares))


def dense_sample(tile: Tile) -> Array:
    return tile.each(dense.Chain.sample).reshape(tile.queries.shape)


def dense_viterbi(tile: Tile) -> Paths:
    templates, score = tile.each(dense.Chain.best_path)
    return Paths(templates.reshape(tile.queries.shape), score + tile.constant)
