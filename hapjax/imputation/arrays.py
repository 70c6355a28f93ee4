"""Imputation on arrays."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hapjax.core import checks, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.imputation.exact import ExactModel
from hapjax.imputation.sampled import SampledModel
from hapjax.imputation.tuning import Tuning, tune
from hapjax.imputation.window import SCALE, CopyingModel, Window
from hapjax.panel.core import Panel

SAMPLED_FROM = 4096
"""Haplotypes from which sampling paths is clearly the faster."""


def model_class(n_haplotypes: int, exact: bool) -> type[CopyingModel]:
    return ExactModel if exact or n_haplotypes < SAMPLED_FROM else SampledModel


class Imputed(NamedTuple):
    """Imputed haplotypes.

    Attributes:
        dosages: (..., ALT alleles), the probability of each site's alleles 1, 2, ... in turn. For
            a biallelic panel that is (..., sites).
        tuning: The `ne`, `mismatch` and `calibration` that were used, to give to another call.
    """

    dosages: Array
    tuning: Tuning


def keep_observed(window: Window, queries: np.ndarray, probabilities: np.ndarray) -> None:
    """Make the (n, rows) probabilities certain wherever an (n, typed sites) query has an allele."""
    rows = np.flatnonzero(np.isin(window.site, window.typed))
    observed = queries[:, np.searchsorted(window.typed, window.site[rows])]
    certain = (observed == window.allele[rows]) * np.uint16(SCALE)
    probabilities[:, rows] = np.where(observed == MISSING, probabilities[:, rows], certain)


def impute(
    panel: Panel,
    queries: Any,
    centimorgans: Any = None,
    *,
    tuning: Tuning | None = None,
    exact: bool = False,
    seed: int = 0,
) -> Imputed:
    """Fill in phased haplotypes from a panel. It plans on the host, so it cannot run under `jit`.

    Args:
        panel: The templates.
        queries: (..., sites) alleles, `MISSING` where they are not typed.
        centimorgans: Each site's map position. The default is 1 cM/Mb from `panel.positions`.
        tuning: That of an earlier result. By default it is learned from the panel, by masking
            left-out haplotypes down to the sites that the queries have.
        exact: Sum over all paths even in a large panel, where they are otherwise sampled.
        seed: Chooses the haplotypes that are left out, and the sampled paths.
    """
    checks.instance("panel", panel, Panel)
    if tiles.is_traced(panel, queries, centimorgans):
        raise InputError("impute cannot be traced; ls.posterior is its differentiable counterpart")
    queries = checks.alleles("queries", queries, panel.n_alleles)
    where = np.asarray(panel.positions) / 1e6 if centimorgans is None else centimorgans
    where = checks.centimorgans(where, panel.n_sites)
    flat = queries.reshape(math.prod(queries.shape[:-1]), panel.n_sites)
    typed = np.flatnonzero((flat != MISSING).any(axis=0))
    kind = model_class(panel.n_haplotypes, exact or not len(typed))
    window = kind(panel.host_blocks, np.asarray(panel.n_alleles), where, typed)
    tuning = tune(window, seed=seed) if tuning is None else tuning
    checks.instance("tuning", tuning, Tuning)
    found = window.impute(flat[:, typed], tuning.rates, tuning.calibration, seed=seed)
    keep_observed(window, flat[:, typed], found)
    dosages = found.reshape(*queries.shape[:-1], window.n_rows) / np.float32(SCALE)
    return Imputed(tiles.on_device(dosages), tuning)
