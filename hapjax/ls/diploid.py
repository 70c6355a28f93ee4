"""The diploid Li-Stephens model: two independent copying paths emit an unordered genotype.

A heterozygote's probability sums its two orders. A half-missing call is one allele observed from
either path, each with probability 1/2. Arguments are those of the haploid functions, with
(..., sites, 2) genotypes, or the `Likelihoods` of genotypes, for queries.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int32, Integer

from hapjax.core.likelihoods import Likelihoods
from hapjax.ls import likelihood, paths, posteriors
from hapjax.ls.haploid import Excluded, Weights
from hapjax.ls.params import Params
from hapjax.ls.paths import Paths
from hapjax.ls.request import Request
from hapjax.panel.core import Panel

if TYPE_CHECKING:
    from hapjax.phasing.sweeps import phase

__all__ = ["log_likelihood", "phase", "posterior", "sample", "viterbi"]

Genotypes = Integer[ArrayLike, "*batch sites 2"] | Likelihoods


def __getattr__(name: str) -> Any:
    """`phase` is an application, which stands above this model, so it loads only when asked for."""
    if name == "phase":
        return importlib.import_module("hapjax.phasing.sweeps").phase
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def log_likelihood(
    panel: Panel,
    genotypes: Genotypes,
    params: Params,
    method: str = "auto",
    *,
    exclude: Excluded = None,
    weights: Weights = None,
) -> Float[Array, "*batch"]:
    """The log probability of each sample's genotypes, summed over pairs of paths."""
    return likelihood.of(Request(2, panel, genotypes, params, exclude, weights), method)


def viterbi(
    panel: Panel,
    genotypes: Genotypes,
    params: Params,
    *,
    exclude: Excluded = None,
    weights: Weights = None,
) -> Paths:
    """The most likely ordered pair of paths: `.templates` is (..., sites, 2)."""
    request = Request(2, panel, genotypes, params, exclude, weights)
    return request.run_dense(paths.best, request.program("dense").in_logs(), 2)


def posterior(
    panel: Panel,
    genotypes: Genotypes,
    params: Params,
    *,
    exclude: Excluded = None,
    marginal: bool = False,
    weights: Weights = None,
) -> Float[Array, "..."]:
    """(..., sites, haplotypes, haplotypes): the probability of each ordered pair of templates.

    With `marginal`, the last axis is summed out before it is ever stored.
    """
    request = Request(2, panel, genotypes, params, exclude, weights)
    program = request.program("dense", has_slopes=True)
    outputs = panel.n_haplotypes if marginal else request.n_states
    return request.run_dense(posteriors.of_templates, program, outputs, bool(marginal))


def sample(
    key: Array,
    panel: Panel,
    genotypes: Genotypes,
    params: Params,
    *,
    exclude: Excluded = None,
    weights: Weights = None,
) -> Int32[Array, "*batch sites 2"]:
    """A pair of paths for each sample, drawn from its posterior; -1 if none is possible."""
    request = Request(2, panel, genotypes, params, exclude, weights)
    request.add_seeds(key)
    return request.run_dense(paths.sampled, request.program("dense"), 2)
