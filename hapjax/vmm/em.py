"""Fit a variable-order Markov model to genotypes by exact EM (Wu, Zhang and Chan, section 5.2)."""

import math
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int, Int8

from hapjax.core import checks, tiles
from hapjax.core.alleles import MAX_ALLELES
from hapjax.core.errors import InputError
from hapjax.vmm import fragments, lattice
from hapjax.vmm.model import Model

_BACKOFF = 4.0


class Fit(NamedTuple):
    """A fitted model.

    Attributes:
        history: The log-likelihood of the first model, and after each iteration.
        objective: The same, plus the log of the prior that the smoothing stands for. It never
            falls while the fragment set is fixed and there is no `backoff`.
    """

    model: Model
    history: Float[np.ndarray, " models"]
    objective: Float[np.ndarray, " models"]


def _checked_cohort(
    genotypes: Int[ArrayLike, "*batch sites 2"],
) -> Int8[np.ndarray, "individuals sites 2"]:
    values = checks.array("genotypes", checks.unmasked(genotypes))
    n_sites = max((1, *values.shape[-2:-1]))
    values = checks.alleles("genotypes", values, np.full(n_sites, MAX_ALLELES), 2)
    if not values.size:
        raise InputError("genotypes must hold at least one individual")
    return values.reshape(math.prod(values.shape[:-2]), n_sites, 2)


def _checked_n_alleles(
    n_alleles: Int[ArrayLike, "..."] | None, calls: Int8[np.ndarray, "individuals sites 2"]
) -> Int[np.ndarray, " sites"]:
    least = np.maximum(calls.max(axis=(0, 2)).astype(int) + 1, 2)
    if n_alleles is None:
        return least
    given = checks.array("n_alleles", n_alleles)
    is_integers = given.shape in ((), least.shape) and given.dtype.kind in "iu"
    if not is_integers or (given < least).any() or (given > MAX_ALLELES).any():
        raise InputError(
            "n_alleles must be an integer or one a site, above every allele "
            f"and at most {MAX_ALLELES}"
        )
    return np.broadcast_to(given, least.shape).astype(int)


def _check_range(name: str, value: float, top: float) -> None:
    if not 0 <= value <= top:
        raise InputError(f"{name} must be from 0 to {top:g}, not {value}")


def _log_prior(model: Model, smoothing: float) -> float:
    """Up to a constant, the log density of the Dirichlet prior that the smoothing stands for."""
    return smoothing * np.log(model.probability[model.possible]).sum() if smoothing else 0


def fit(
    genotypes: Int[ArrayLike, "*batch sites 2"],
    min_frequency: float = 0.02,
    iterations: int = 10,
    *,
    max_order: int = 29,
    smoothing: float = 0.02,
    backoff: float | None = None,
    reselect: bool = True,
    tolerance: float = 1e-4,
    n_alleles: Int[ArrayLike, "..."] | None = None,
) -> Fit:
    """Estimate haplotype fragment frequencies from unphased genotypes, over all configurations.

    The fragments are chosen on the host, so this cannot be traced.

    Args:
        genotypes: (..., sites, 2) alleles; either or both may be `MISSING`.
        min_frequency: An allele depends on the longest fragment before it that is this frequent.
            With 0, the model has the fixed order `max_order`.
        iterations: The most EM iterations.
        max_order: The longest fragment that an allele can depend on.
        smoothing: A count added to every allele after every fragment. Any positive value keeps
            every genotype possible.
        backoff: Counts added after every fragment in the proportions of its suffix, so that a rare
            fragment behaves much like the shorter one. The default is 4, or 0 if `smoothing` is 0
            or `reselect` is false.
        reselect: Choose the frequent fragments again at each iteration, as the paper does. If
            false, the first set is kept and each step maximises `objective` exactly.
        tolerance: Stop when the log-likelihood changes by less than this fraction.
        n_alleles: A number or one a site. The default is the highest allele plus one, at least 2.
    """
    if tiles.is_traced(
        genotypes, min_frequency, iterations, smoothing, backoff, tolerance, n_alleles
    ):
        raise InputError("vmm.fit cannot be traced: it chooses the fragments on the host")
    calls = _checked_cohort(genotypes)
    _check_range("min_frequency", min_frequency, 1)
    _check_range("smoothing", smoothing, 1e9)
    if backoff is None:
        backoff = _BACKOFF if smoothing and reselect else 0
    _check_range("backoff", backoff, 1e9)
    _check_range("tolerance", tolerance, 1)
    checks.count("iterations", iterations, 0)
    order = checks.count("max_order", max_order, 0)
    least = max(2 * len(calls) * min_frequency, 1e-9)

    # The first counts are in single precision, and one that is just at the limit must pass it.
    model, counts = fragments.initial(
        calls, _checked_n_alleles(n_alleles, calls), least * (1 - 1e-6), order
    )
    history: list[float] = []
    objective: list[float] = []
    while True:
        model = model.estimated(counts, smoothing, backoff)
        counts, log_likelihoods = lattice.expectations(model, calls)
        history.append(log_likelihoods.sum())
        objective.append(history[-1] + _log_prior(model, smoothing))
        change = abs(history[-1] - history[-2]) if len(history) > 1 else math.inf
        if len(history) > iterations or change < tolerance * -history[-1]:
            return Fit(model, np.array(history), np.array(objective))
        if reselect:
            model, counts = fragments.reselected(model, model.fragment_counts(counts), least, order)
