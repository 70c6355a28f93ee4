"""The haploid Li-Stephens model (Li and Stephens 2003)."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int32, Integer, Real

from hapjax.core import checks
from hapjax.core.errors import InputError
from hapjax.core.likelihoods import Likelihoods
from hapjax.ls import likelihood, paths, posteriors, replay, sparse
from hapjax.ls.params import Params
from hapjax.ls.paths import Paths
from hapjax.ls.request import Request
from hapjax.panel.blocks import MAX_CHILDREN, MAX_LEAF_SITES
from hapjax.panel.core import Panel, most_alleles

Haplotypes = Integer[ArrayLike, "*batch sites"] | Likelihoods
Weights = Real[ArrayLike, "*#batch haplotypes"] | None
Excluded = Integer[ArrayLike, "..."] | None


def log_likelihood(
    panel: Panel,
    queries: Haplotypes,
    params: Params,
    method: str = "auto",
    *,
    exclude: Excluded = None,
    weights: Weights = None,
) -> Float[Array, "*batch"]:
    """The log probability of each query, summed over copying paths.

    The forward recursion is p[j] ← ((1 - switch) p[j] + switch · weight[j] · Σp) · emission[j]. It
    can be differentiated by `params`, by `weights` and by soft queries.

    Args:
        panel: The templates.
        queries: (..., sites) alleles, where `MISSING` emits 1; or their `Likelihoods`.
        params: Switch and mismatch probabilities.
        method: "dense" visits every template at every site; "sparse" runs on the panel's blocks,
            in the spirit of Rosen and Paten (2019). Both are exact. "auto" takes the cheaper.
        exclude: (...) or (..., k): templates that each query may not copy, for leave-one-out.
        weights: (haplotypes,) or (..., haplotypes), none negative. Once scaled to sum to one, they
            are the prior of the first template, and where a switch lands. By default all are equal.

    Example:
        >>> import hapjax as hj
        >>> panel = hj.Panel.from_array([[0, 1], [0, 1]])
        >>> round(float(log_likelihood(panel, [0, 0], Params(switch=0.0, mismatch=0.0))), 4)
        -0.6931
    """
    request = Request(1, panel, queries, params, exclude, weights)
    return likelihood.of(request, method)


def viterbi(
    panel: Panel,
    queries: Haplotypes,
    params: Params,
    method: str = "auto",
    *,
    exclude: Excluded = None,
    weights: Weights = None,
) -> Paths:
    """The most likely sequence of templates for each query. Arguments are as for `log_likelihood`.

    A path keeps its template with probability 1 - switch + switch · weight. That differs within a
    class if `weights` are given, so they need the dense method. Among paths that tie, the two
    methods may return different ones.
    """
    request = Request(1, panel, queries, params, exclude, weights)
    how = request.program(method).in_logs()
    if weights is not None and method == "sparse":
        warnings.warn(
            "a best path with weights needs the dense method, which was used", stacklevel=2
        )
    if weights is not None or not how.on_blocks:
        return request.run_dense(paths.best, how._replace(on_blocks=False), 1)
    needed = 48 * panel.n_haplotypes + 24 * panel.n_sites
    return request.run(paths.best, how, needed, lanes=sparse.LANES)


def posterior(
    panel: Panel,
    queries: Haplotypes,
    params: Params,
    *,
    exclude: Excluded = None,
    weights: Weights = None,
) -> Float[Array, "*batch sites haplotypes"]:
    """The probability that each site copies each template."""
    request = Request(1, panel, queries, params, exclude, weights)
    program = request.program("dense", has_slopes=True)
    return request.run_dense(posteriors.of_templates, program, panel.n_haplotypes, False)


def allele_posterior(
    panel: Panel,
    queries: Haplotypes,
    params: Params,
    *,
    exclude: Excluded = None,
    weights: Weights = None,
) -> Float[Array, "*batch sites alleles"]:
    """The probability that each site's copied template has each allele.

    Where a query is `MISSING` this is its imputation, and it can be differentiated. It runs on the
    blocks, and never holds a value for each site and template.

    Example:
        >>> import hapjax as hj
        >>> panel = hj.Panel.from_array([[0, 1], [1, 0]])
        >>> allele_posterior(panel, [0, hj.MISSING], Params(0.0, 0.25))[1].round(2).tolist()
        [0.25, 0.75]
    """
    request = Request(1, panel, queries, params, exclude, weights)
    n_alleles, program = most_alleles(panel), request.program("sparse", has_slopes=True)
    needed = replay.working_bytes(request.reference.blocks) + 20 * n_alleles * panel.n_sites
    return request.run(posteriors.of_alleles, program, needed, n_alleles, lanes=sparse.LANES)


def _groups(groups: ArrayLike, n_groups: int | None, n_haplotypes: int) -> tuple[Array, int]:
    """The groups, with -1 for any that is traced and out of range; and their number."""
    labels = checks.array("groups", groups)
    if labels.shape != (n_haplotypes,) or labels.dtype.kind not in "biu":
        raise InputError(
            f"groups must be {n_haplotypes} integers, not {labels.dtype} {labels.shape}"
        )
    if n_groups is None and not checks.concrete(labels):
        raise InputError("groups that are traced need n_groups, which fixes the result's shape")
    count = (
        max(int(labels.max()), 0) + 1 if n_groups is None else checks.count("n_groups", n_groups)
    )
    if not checks.concrete(labels):
        labels = labels.astype(jnp.int32)
        return jnp.where(labels < count, labels, -1), count
    if labels.min() < 0 or labels.max() >= count:
        raise InputError(f"groups must be from 0 to {count - 1}")
    return labels.astype(np.int32), count


def group_posterior(
    panel: Panel,
    queries: Haplotypes,
    params: Params,
    groups: Integer[ArrayLike, " haplotypes"],
    *,
    exclude: Excluded = None,
    weights: Weights = None,
    n_groups: int | None = None,
) -> Float[Array, "*batch sites groups"]:
    """The probability that each site's copied template is in each group.

    It runs on the blocks, at a cost in proportion to the number of groups.

    Args:
        groups: The group of each of the panel's haplotypes, numbered from 0.
        n_groups: By default, the highest group plus one. It is needed if `groups` is traced.
    """
    request = Request(1, panel, queries, params, exclude, weights)
    labels, count = _groups(groups, n_groups, panel.n_haplotypes)
    request.reference = request.reference._replace(groups=labels)
    n_alleles, program = most_alleles(panel), request.program("sparse", has_slopes=True)
    needed = replay.working_bytes(request.reference.blocks, count)
    needed += 20 * n_alleles * count * panel.n_sites
    lanes = max(sparse.LANES // count, 32)
    return request.run(posteriors.of_groups, program, needed, n_alleles, count, lanes=lanes)


def sample(
    key: Array,
    panel: Panel,
    queries: Haplotypes,
    params: Params,
    *,
    exclude: Excluded = None,
    weights: Weights = None,
) -> Int32[Array, "*batch sites"]:
    """A copying path for each query, drawn from its posterior; -1 if there is no possible path."""
    request = Request(1, panel, queries, params, exclude, weights)
    request.add_seeds(key)
    blocks = request.reference.blocks
    longest = min(panel.n_sites, MAX_CHILDREN * MAX_LEAF_SITES)
    states = 2 * math.isqrt(len(blocks.classes[min(1, blocks.depth - 1)])) + 12
    needed = 4 * states * panel.n_haplotypes + 32 * panel.n_sites
    needed += 8 * longest * blocks.width(min(1, blocks.depth - 1))
    return request.run(paths.sampled, request.program("sparse"), needed, lanes=sparse.LANES)
