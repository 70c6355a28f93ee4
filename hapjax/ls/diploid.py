"""The diploid Li-Stephens model: two independent copying paths emit an unordered genotype.

A heterozygote's probability sums its two orders. A half-missing call is one allele observed from
either path, each with probability 1/2. Arguments are those of the haploid functions, with
(..., sites, 2) genotypes for queries.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jax import Array

from hapjax.core import checks
from hapjax.ls import pairs
from hapjax.ls import problem as kernels
from hapjax.ls.params import Params
from hapjax.ls.problem import METHODS, Paths, Problem, Tile
from hapjax.ls.weights import in_ring
from hapjax.panel.core import Panel

if TYPE_CHECKING:
    from hapjax.phasing.sweeps import phase

__all__ = ["log_likelihood", "phase", "posterior", "sample", "viterbi"]


def __getattr__(name: str) -> Any:
    """`phase` is an application, which stands above this model, so it loads only when asked for."""
    if name == "phase":
        return importlib.import_module("hapjax.phasing.sweeps").phase
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _sparse_likelihood(tile: Tile) -> Array:
    ring, blocks, logs, genotypes, _, _ = tile
    weights = in_ring(ring, logs.weights)
    return pairs.log_total(ring, blocks, weights, genotypes, tile.allowed) + tile.constant


def _marginal_posterior(tile: Tile) -> Array:
    return tile.each(lambda chain: chain.posterior(lambda shares: shares.sum(0)))


def log_likelihood(
    panel: Panel, genotypes: Any, params: Params, method: str = "auto", *, exclude: Any = None
) -> Array:
    """(...): the log probability of each sample's genotypes, summed over pairs of paths."""
    problem = Problem(panel, genotypes, params, exclude, 2)
    checks.choice("method", method, METHODS)
    needed = 24 * problem.n_states
    if method == "sparse" or (method == "auto" and pairs.pays_off(panel.blocks)):
        return problem.run(_sparse_likelihood, needed, lanes=pairs.lanes(panel.blocks))
    return problem.run(kernels.dense_likelihood, needed, hot_bytes=16 * problem.n_states)


def viterbi(panel: Panel, genotypes: Any, params: Params, *, exclude: Any = None) -> Paths:
    """The most likely ordered pair of paths: `.templates` is (..., sites, 2)."""
    problem = Problem(panel, genotypes, params, exclude, 2)
    return problem.run_dense(kernels.dense_viterbi, 2, best_path=True)


def posterior(
    panel: Panel, genotypes: Any, params: Params, *, exclude: Any = None, marginal: bool = False
) -> Array:
    """(..., sites, haplotypes, haplotypes): the probability of each ordered pair of templates.

    With `marginal`, the last axis is summed out before it is ever stored.
    """
    problem = Problem(panel, genotypes, params, exclude, 2)
    if marginal:
        return problem.run_dense(_marginal_posterior, panel.n_haplotypes)
    return problem.run_dense(kernels.dense_posterior, problem.n_states)


def sample(key: Any, panel: Panel, genotypes: Any, params: Params, *, exclude: Any = None) -> Array:
    """(..., sites, 2): a pair of paths for each sample, drawn from its posterior."""
    return Problem(panel, genotypes, params, exclude, 2).run_dense(kernels.dense_sample, 2, key=key)
