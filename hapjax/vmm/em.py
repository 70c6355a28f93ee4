"""Fit a variable-order Markov model to genotypes by exact EM, and phase with it.

The pairs of states are listed on the host, so these functions cannot run under `jit`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hapjax.core import checks, tiles
from hapjax.core.alleles import MAX_ALLELES, MISSING
from hapjax.core.errors import InputError
from hapjax.vmm import fragments, lattice
from hapjax.vmm.fragments import Model


class Fit(NamedTuple):
    """A fitted model.

    Attributes:
        history: The log-likelihood of the first model, and after each iteration.
        objective: The same, plus the log of the prior that the smoothing stands for. It never
            falls while the fragment set is fixed.
    """

    model: Model
    history: np.ndarray
    objective: np.ndarray


def _checked(genotypes: Any, n_alleles: np.ndarray | None) -> tuple[np.ndarray, tuple[int, ...]]:
    if tiles.is_traced(genotypes):
        raise InputError("the variable-order model cannot be traced")
    values = checks.array("genotypes", genotypes)
    if n_alleles is None:
        n_alleles = np.full(max((1, *values.shape[-2:-1])), MAX_ALLELES)
    values = checks.alleles("genotypes", values, n_alleles, 2)
    return values.reshape(math.prod(values.shape[:-2]), len(n_alleles), 2), values.shape[:-2]


def fit(
    genotypes: Any,
    min_frequency: float = 0.02,
    iterations: int = 10,
    *,
    max_order: int = 29,
    smoothing: float = 0.02,
    reselect: bool = True,
    tolerance: float = 1e-4,
    n_alleles: Any = None,
) -> Fit:
    """Estimate haplotype fragment frequencies from unphased genotypes, over all configurations.

    Args:
        genotypes: (..., sites, 2) alleles; either or both may be `MISSING`.
        min_frequency: An allele depends on the longest fragment before it that is this frequent.
            With 0, the model has the fixed order `max_order`.
        iterations: The most EM iterations.
        max_order: The longest fragment that an allele can depend on.
        smoothing: A count added to every allele after every fragment. Any positive value keeps
            every genotype possible.
        reselect: Choose the frequent fragments again at each iteration, as the paper does. If
            false, the first set is kept and each step maximises `objective` exactly.
        tolerance: Stop when the log-likelihood changes by less than this fraction.
        n_alleles: A number or one a site. The default is the highest allele plus one, at least 2.
    """
    calls, _ = _checked(genotypes, None)
    if not len(calls):
        raise InputError("genotypes must hold at least one individual")
    for name, value, top in (
        ("min_frequency", min_frequency, 1),
        ("smoothing", smoothing, 1e9),
        ("tolerance", tolerance, 1),
    ):
        if not 0 <= value <= top:
            raise InputError(f"{name} must be from 0 to {top:g}, not {value}")
    order, least = (
        checks.count("max_order", max_order, 0),
        max(2 * len(calls) * min_frequency, 1e-9),
    )
    numbers = np.maximum(calls.max(axis=(0, 2)).astype(int) + 1, 2)
    if n_alleles is not None:
        given = checks.array("n_alleles", n_alleles)
        if (
            given.shape not in ((), numbers.shape)
            or given.dtype.kind not in "iu"
            or (given < numbers).any()
        ):
            raise InputError("n_alleles must be an integer or one a site, above every allele")
        numbers = np.broadcast_to(given, numbers.shape).astype(int)
    model, counts = fragments.initial(calls, numbers, least * (1 - 1e-6), order)
    history: list[float] = []
    objective = []
    for remaining in reversed(range(checks.count("iterations", iterations, 0) + 1)):
        model = model.estimated(counts, smoothing)
        counts, log_likelihoods = lattice.expectations(model, calls)
        history.append(log_likelihoods.sum())
        prior = smoothing * np.log(model.probability[model.possible]).sum() if smoothing else 0
        objective.append(history[-1] + prior)
        if not remaining or (
            len(history) > 1 and abs(history[-1] - history[-2]) < tolerance * -history[-1]
        ):
            break
        if reselect:
            model, counts = fragments.reselected(model, model.fragment_counts(counts), least, order)
    return Fit(model, np.array(history), np.array(objective))


def log_likelihood(model: Model, genotypes: Any) -> Array:
    """(...): the log probability of each individual's genotypes, over all configurations."""
    checks.instance("model", model, Model)
    calls, shape = _checked(genotypes, model.n_alleles)
    return tiles.on_device(lattice.expectations(model, calls)[1].reshape(shape))


def phase(model: Model, genotypes: Any) -> Array:
    """(..., sites, 2): each individual's most likely configuration, with missing alleles filled."""
    checks.instance("model", model, Model)
    calls, shape = _checked(genotypes, model.n_alleles)
    return tiles.on_device(
        lattice.best_configurations(model, calls).reshape(*shape, *calls.shape[1:])
    )


def posterior(model: Model, genotypes: Any, configurations: Any) -> Array:
    """(...): the probability of a (..., sites, 2) pair of haplotypes, in either order."""
    total = np.asarray(log_likelihood(model, genotypes), float)
    calls, shape = _checked(genotypes, model.n_alleles)
    pairs = checks.alleles("configurations", configurations, model.n_alleles, 2)
    if pairs.shape[:-2] != shape or (pairs == MISSING).any():
        raise InputError("configurations must be complete, and have the shape of genotypes")
    pairs, successors = pairs.reshape(calls.shape), model.successors()
    state, chances = np.zeros((len(calls), 2), int), []
    for alleles in pairs.transpose(1, 0, 2):
        chances.append(model.probability[state, alleles])
        state = successors[state, alleles]
    fits = [((calls == x) | (calls == MISSING)).all(axis=2) for x in (pairs, pairs[..., ::-1])]
    orders = (1 + (pairs[..., 0] != pairs[..., 1]).any(axis=1)) * (fits[0] | fits[1]).all(axis=1)
    with np.errstate(divide="ignore"):
        joint = np.log(chances).sum(axis=(0, 2)) + np.log(orders)
    return tiles.on_device(np.exp(joint.reshape(shape) - total))
