"""What a variable-order model says of genotypes. All of it works under `jit`, `vmap` and `grad`.

Known genotypes run on a lattice of the pairs of states that they allow, and traced ones on all
pairs.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Int8

from hapjax.core import checks, tiles, validity
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.core.semirings import LOG_ZERO
from hapjax.vmm import lattice, pairs
from hapjax.vmm.messages import Table
from hapjax.vmm.model import FragmentSet, Model

Calls = Int8[Array, "individuals sites 2"]


def _checked_model(model: Model) -> Model:
    checks.instance("model", model, Model)
    probability = checks.array("model.probability", model.probability).astype(float)
    model = FragmentSet.of(model).with_probability(probability)
    if probability.shape != (shape := model.possible.shape):
        raise InputError(f"model.probability must have shape {shape}, not {probability.shape}")
    if checks.concrete(probability) and not ((probability >= 0) & (probability <= 1)).all():
        raise InputError("model.probability must be from 0 to 1")
    return model


def _checked_calls(
    name: str, value: Int[ArrayLike, "*batch sites 2"], model: Model
) -> tuple[Calls, tuple[int, ...]]:
    """Pairs of alleles with one leading axis, and the batch's own shape."""
    calls = checks.alleles(name, value, model.n_alleles, 2)
    shape = calls.shape[:-2]
    return calls.reshape(math.prod(shape), *calls.shape[-2:]), shape


def _in_range(
    probability: Table, calls: Calls, n_alleles: Int[Array, " sites"]
) -> Bool[Array, " individuals"]:
    return jnp.all((probability >= 0) & (probability <= 1)) & validity.alleles(calls, n_alleles, 2)


def _flagged_totals(
    totals: Float[Array, " individuals"],
    probability: Table,
    calls: Calls,
    n_alleles: Int[Array, " sites"],
) -> Float[Array, " individuals"]:
    valid = _in_range(probability, calls, n_alleles)
    return validity.flagged(totals, valid, probability.sum(), smooth=totals > -jnp.inf)


def _flagged_configurations(
    best: Calls, probability: Table, calls: Calls, n_alleles: Int[Array, " sites"]
) -> Calls:
    return jnp.where(_in_range(probability, calls, n_alleles)[:, None, None], best, MISSING)


def _log_likelihoods(model: Model, calls: Calls) -> Float[Array, " individuals"]:
    table = lattice.padded(model.probability)
    if checks.concrete(calls):
        totals = lattice.log_likelihoods(model, table, calls)
    else:
        totals = pairs.for_each(pairs.log_likelihood, FragmentSet.of(model), table, calls)
    if checks.concrete(table, calls):
        return totals
    return tiles.kernel(_flagged_totals)(totals, table, calls, model.n_alleles)


def log_likelihood(
    model: Model, genotypes: Int[ArrayLike, "*batch sites 2"]
) -> Float[Array, "*batch"]:
    """The log probability of each individual's genotypes, over all configurations.

    `model.probability` times the gradient by it is the expected number of times that each state is
    left by each allele, as EM counts them. Impossible genotypes give -inf, with NaN derivatives. A
    traced allele or probability that is out of range gives NaN.
    """
    model = _checked_model(model)
    calls, shape = _checked_calls("genotypes", genotypes, model)
    return tiles.on_device(_log_likelihoods(model, calls).reshape(shape))


def _logs(probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    library = np if checks.concrete(probability) else jnp
    logs = library.log(library.where(probability > 0, probability, 1))
    return library.where(probability > 0, logs, LOG_ZERO)


def phase(
    model: Model, genotypes: Int[ArrayLike, "*batch sites 2"]
) -> Int8[Array, "*batch sites 2"]:
    """Each individual's most likely configuration, with missing alleles filled.

    It is `MISSING` throughout if the genotypes are impossible, or a traced value is out of range.
    """
    model = _checked_model(model)
    calls, shape = _checked_calls("genotypes", genotypes, model)
    table = lattice.padded(model.probability)
    if checks.concrete(calls):
        best = lattice.best_configurations(model, _logs(table), calls)
    else:
        best = pairs.for_each(pairs.best_configuration, FragmentSet.of(model), _logs(table), calls)
    if not checks.concrete(table, calls):
        best = tiles.kernel(_flagged_configurations)(best, table, calls, model.n_alleles)
    return tiles.on_device(best.reshape(*shape, *calls.shape[1:]))


def _n_orders(calls: Calls, haplotypes: Calls) -> Int[Array, " individuals"]:
    """How many ordered pairs each pair of haplotypes stands for; 0 if it does not fit the calls."""
    as_given = ((calls == haplotypes) | (calls == MISSING)).all(axis=2)
    swapped = ((calls == haplotypes[..., ::-1]) | (calls == MISSING)).all(axis=2)
    differ = (haplotypes[..., 0] != haplotypes[..., 1]).any(axis=1)
    return jnp.where((as_given | swapped).all(axis=1), jnp.where(differ, 2, 1), 0)


def _posteriors(
    probability: Table,
    successors: Int[Array, "states alleles"],
    n_alleles: Int[Array, " sites"],
    calls: Calls,
    haplotypes: Calls,
    totals: Float[Array, " individuals"],
) -> Float[Array, " individuals"]:
    """Appendix A.1: a configuration's share of its genotypes' probability."""

    def step(state: Array, allele: Array) -> tuple[Array, Array]:
        return successors[state, allele], probability[state, allele]

    alleles = haplotypes.swapaxes(0, 1).astype(jnp.int32).clip(0, probability.shape[1] - 1)
    _, chances = lax.scan(step, jnp.zeros_like(alleles[0]), alleles)
    n_orders, is_possible = _n_orders(calls, haplotypes), (chances > 0).all(axis=(0, 2))
    log_share = jnp.where(n_orders > 0, _logs(chances).sum(axis=(0, 2)) - totals, LOG_ZERO)
    is_complete = validity.alleles(haplotypes, n_alleles, 2) & (haplotypes >= 0).all(axis=(1, 2))
    return validity.flagged(
        n_orders.astype(log_share.dtype) * jnp.exp(log_share),
        valid=is_complete & jnp.isfinite(totals),
        inputs=probability.sum(),
        smooth=is_possible | (n_orders == 0),
    )


def posterior(
    model: Model,
    genotypes: Int[ArrayLike, "*batch sites 2"],
    configurations: Int[ArrayLike, "*batch sites 2"],
) -> Float[Array, "*batch"]:
    """The probability of each individual's pair of haplotypes, in either order.

    It is NaN if the genotypes are impossible, or a traced value is out of range.
    """
    model = _checked_model(model)
    calls, shape = _checked_calls("genotypes", genotypes, model)
    haplotypes, given_shape = _checked_calls("configurations", configurations, model)
    if given_shape != shape:
        raise InputError("configurations must have the shape of genotypes")
    totals = _log_likelihoods(model, calls)
    if checks.concrete(haplotypes, totals):
        # `phase` gives no configuration for impossible genotypes.
        is_partial = (haplotypes == MISSING).any(axis=(1, 2))
        if is_partial.any() and np.isfinite(np.asarray(totals)[is_partial]).any():
            raise InputError("configurations must be complete")
    table, successors = lattice.padded(model.probability), lattice.padded(model.successors())
    found = tiles.kernel(_posteriors)(table, successors, model.n_alleles, calls, haplotypes, totals)
    return found.reshape(shape)
