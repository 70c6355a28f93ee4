"""The haploid Li-Stephens model (Li and Stephens 2003)."""

from typing import Any

from jax import Array

from hapjax.core import checks
from hapjax.ls import problem as kernels
from hapjax.ls import smoothing, sparse
from hapjax.ls.params import Params
from hapjax.ls.problem import METHODS, Paths, Problem, Tile
from hapjax.panel.core import Panel


def _sparse_likelihood(tile: Tile) -> Array:
    ring, blocks, logs, queries, _, _ = tile
    return smoothing.log_total(ring, blocks, logs.weights, queries, tile.allowed) + tile.constant


def _sparse_viterbi(tile: Tile) -> Paths:
    ring, blocks, logs, queries, _, _ = tile
    templates, score = sparse.best_paths(ring, blocks, logs.weights, queries, tile.allowed)
    return Paths(templates, score + tile.constant)


def _is_sparse(panel: Panel, method: str) -> bool:
    """For `auto`, whether the blocks touch clearly fewer values than the dense recursion."""
    checks.choice("method", method, METHODS)
    blocks = panel.blocks
    touched = 2 * blocks.alleles.size + 3 * sum(table.size for table in blocks.classes)
    return method == "sparse" or (method == "auto" and touched < panel.n_sites * panel.n_haplotypes)


def log_likelihood(
    panel: Panel, queries: Any, params: Params, method: str = "auto", *, exclude: Any = None
) -> Array:
    """The log probability of each query, summed over copying paths.

    The forward recursion is p[j] ← ((1 - switch) p[j] + switch · Σp / N) · emission[j]. It can be
    differentiated with respect to `params`.

    Args:
        panel: The templates.
        queries: (..., sites) alleles; `MISSING` emits 1.
        params: Switch and mismatch probabilities.
        method: "dense" visits every template at every site; "sparse" runs on the panel's blocks,
            in the spirit of Rosen and Paten (2019). Both are exact. "auto" takes the cheaper.
        exclude: (...) or (..., k): templates that each query may not copy, for leave-one-out.

    Returns:
        An array of shape (...).

    Example:
        >>> import hapjax as hj
        >>> panel = hj.Panel.from_array([[0, 1], [0, 1]])
        >>> round(float(log_likelihood(panel, [0, 0], Params(switch=0.0, mismatch=0.0))), 4)
        -0.6931
    """
    problem = Problem(panel, queries, params, exclude, 1)
    if _is_sparse(panel, method):
        needed = smoothing.working_bytes(panel.blocks) + 24 * panel.n_sites
        return problem.run(_sparse_likelihood, needed, lanes=sparse.LANES)
    return problem.run_dense(kernels.dense_likelihood)


def viterbi(
    panel: Panel, queries: Any, params: Params, method: str = "auto", *, exclude: Any = None
) -> Paths:
    """The most likely sequence of templates for each query. Arguments are as for `log_likelihood`.

    A path keeps its template with probability 1 - switch + switch / N. Among paths that tie, the
    two methods may return different ones.
    """
    problem = Problem(panel, queries, params, exclude, 1)
    if _is_sparse(panel, method):
        needed = 48 * panel.n_haplotypes + 24 * panel.n_sites
        return problem.run(_sparse_viterbi, needed, best_path=True, lanes=sparse.LANES)
    return problem.run_dense(kernels.dense_viterbi, best_path=True)


def posterior(panel: Panel, queries: Any, params: Params, *, exclude: Any = None) -> Array:
    """(..., sites, haplotypes): the probability that each site copies each template."""
    problem = Problem(panel, queries, params, exclude, 1)
    return problem.run_dense(kernels.dense_posterior, panel.n_haplotypes)


def sample(key: Any, panel: Panel, queries: Any, params: Params, *, exclude: Any = None) -> Array:
    """(..., sites): a copying path for each query, drawn from its posterior."""
    return Problem(panel, queries, params, exclude, 1).run_dense(kernels.dense_sample, key=key)
