"""Imputation on arrays."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Float32, Int, Int8, Integer, UInt16

from hapjax.core import checks, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.core.likelihoods import Likelihoods
from hapjax.imputation.exact import ExactModel
from hapjax.imputation.low_coverage import arrays as low_coverage
from hapjax.imputation.sampled import SampledModel
from hapjax.imputation.tuning import Tuning, tune
from hapjax.imputation.window import SCALE, CopyingModel, Window
from hapjax.ls import spacing
from hapjax.panel.core import Panel

SAMPLED_FROM = 4096
"""Haplotypes from which sampling paths is clearly the faster."""


def model_class(n_haplotypes: int, exact: bool) -> type[CopyingModel]:
    return ExactModel if exact or n_haplotypes < SAMPLED_FROM else SampledModel


class Imputed(NamedTuple):
    """Imputed haplotypes.

    Attributes:
        dosages: (..., ALT alleles), the probability of each site's alleles 1, 2, ... in turn. For
            a biallelic panel that is (..., sites). From the likelihoods of genotypes, it is the
            expected number of copies, from 0 to 2.
        tuning: The `ne`, `mismatch` and `calibration` that were used, to give to another call.
    """

    dosages: Float32[Array, "*batch rows"]
    tuning: Tuning


def keep_observed(
    window: Window,
    queries: Integer[np.ndarray, "queries typed"],
    probabilities: UInt16[np.ndarray, "queries rows"],
) -> None:
    """Make the probabilities certain, in place, wherever a query has an allele."""
    rows = np.flatnonzero(np.isin(window.site, window.typed))
    observed = queries[:, np.searchsorted(window.typed, window.site[rows])]
    certain = (observed == window.allele[rows]) * np.uint16(SCALE)
    probabilities[:, rows] = np.where(observed == MISSING, probabilities[:, rows], certain)


def _dosages(
    window: Window, queries: Int8[np.ndarray, "queries sites"], found: UInt16[Array, "queries rows"]
) -> Float32[Array, "queries rows"]:
    """Probabilities from 0 to 1, with observed alleles kept, on whichever device holds `found`."""
    if isinstance(found, np.ndarray):
        keep_observed(window, queries[:, window.typed], found)
        return found / np.float32(SCALE)
    observed = queries[:, window.site]
    certain = jnp.asarray(observed == window.allele).astype(jnp.float32)
    return jnp.where(observed == MISSING, found.astype(jnp.float32) / SCALE, certain)


def _check_tuning(tuning: Tuning) -> None:
    checks.instance("tuning", tuning, Tuning)
    ne, mismatch = (checks.array("tuning", rate) for rate in (tuning.ne, tuning.mismatch))
    if ne.ndim or mismatch.ndim or not (0 <= ne < math.inf and 0 <= mismatch <= 1):
        raise InputError(
            "tuning must have one finite ne of at least 0 and one mismatch from 0 to 1, "
            f"not {tuning.ne} and {tuning.mismatch}"
        )


def impute(
    panel: Panel,
    queries: Int[ArrayLike, "*batch sites"] | Likelihoods,
    centimorgans: Float[ArrayLike, " sites"] | None = None,
    *,
    tuning: Tuning | None = None,
    exact: bool = False,
    seed: int = 0,
) -> Imputed:
    """Fill in phased haplotypes, or sequenced samples, from a panel.

    It plans on the host, so it cannot run under `jit`.

    Args:
        panel: The templates.
        queries: (..., sites) alleles, `MISSING` or masked where they are not typed. Or the
            `Likelihoods` of genotypes, as from sequencing; those of alleles mean haploid samples.
        centimorgans: Each site's map position. The default is 1 cM/Mb from `panel.positions`.
            If the panel has none, their spacing is estimated from its haplotypes, with a warning.
        tuning: That of an earlier result. By default it is learned from the panel, by masking
            left-out haplotypes down to the sites that the queries have, or to their depth.
        exact: Sum over all paths even in a large panel, where they are otherwise sampled. For
            likelihoods they always are summed.
        seed: Chooses the haplotypes that are left out, and the sampled paths.
    """
    checks.instance("panel", panel, Panel)
    if tiles.is_traced(panel, queries, centimorgans, tuning, exact, seed):
        raise InputError(
            "impute cannot be traced; ls.allele_posterior is its differentiable counterpart"
        )
    seed = checks.count("seed", seed, 0)
    if tuning is not None:
        _check_tuning(tuning)
    if centimorgans is None:
        centimorgans = spacing.default_map(panel, "centimorgans")
    where = checks.centimorgans(centimorgans, panel.n_sites)
    if isinstance(queries, Likelihoods):
        sequenced = Window(panel.host_blocks, np.asarray(panel.n_alleles), where, np.zeros(0, int))
        copies, tuning = low_coverage.dosages(sequenced, queries, tuning, seed)
        return Imputed(tiles.on_device(copies), tuning)

    alleles = checks.alleles("queries", queries, panel.n_alleles)
    flat = alleles.reshape(math.prod(alleles.shape[:-1]), panel.n_sites)
    typed = np.flatnonzero((flat != MISSING).any(axis=0))
    kind = model_class(panel.n_haplotypes, exact or not len(typed))
    window = kind(panel.host_blocks, np.asarray(panel.n_alleles), where, typed)
    tuning = tune(window, seed=seed) if tuning is None else tuning
    found = window.run(*window.inputs(flat[:, typed], tuning.rates, tuning.calibration, seed=seed))
    dosages = _dosages(window, flat, found)
    return Imputed(tiles.on_device(dosages.reshape(*alleles.shape[:-1], window.n_rows)), tuning)
