"""Imputation from likelihoods, on arrays."""

import math

import numpy as np
from jaxtyping import Float, Float32, Integer

from hapjax.core import checks
from hapjax.core.errors import InputError
from hapjax.core.likelihoods import Likelihoods
from hapjax.imputation.low_coverage.model import LANES, LikelihoodModel
from hapjax.imputation.low_coverage.tuning import tune
from hapjax.imputation.tuning import Tuning
from hapjax.imputation.window import Window

_LOG_OF_A_READ = math.log(1000)


def _checked(likelihoods: Likelihoods, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The values, with 0 for what a site cannot have; and the alleles that each is of."""
    values, n = checks.array("likelihoods", likelihoods.values), int(window.n_alleles.max())
    n_sites, pairs = len(window.n_alleles), [(j, k) for k in range(n) for j in range(k + 1)]
    if values.shape[-2:] not in ((n_sites, len(pairs)), (n_sites, n)):
        raise InputError(
            f"likelihoods must have shape (..., {n_sites}, {len(pairs)}) for genotypes, or "
            f"(..., {n_sites}, {n}) for haploid samples, not {values.shape}"
        )
    options = np.array(pairs) if values.shape[-1] > n else np.arange(n)[:, None]
    values = np.where(options[:, -1] < window.n_alleles[:, None], values, 0)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("likelihoods must be finite and not negative; they are not logs or Phreds")
    if not (is_possible := values.any(axis=-1)).all():
        raise InputError(
            f"likelihoods are all 0 at site {np.argwhere(~is_possible)[0, -1]}; "
            "equal values stand for no data"
        )
    return values, options


def _by_copies(
    values: Float[np.ndarray, "samples sites options"],
    options: Integer[np.ndarray, "options ploidy"],
    window: Window,
) -> Float32[np.ndarray, "samples rows copies"]:
    """The likelihood of each number of copies of a row's allele, beside the likeliest others."""
    found = np.zeros((len(values), window.n_rows, options.shape[1] + 1), np.float32)
    for allele in range(1, options.max() + 1):
        rows, copies = np.flatnonzero(window.allele == allele), (options == allele).sum(axis=1)
        own = values[:, window.site[rows]]
        greatest = own.max(axis=2)
        for n in range(found.shape[2]):
            found[:, rows, n] = own[..., copies == n].max(axis=2) / greatest
    return found


def _apparent_depths(
    found: Float32[np.ndarray, "samples rows copies"],
) -> Integer[np.ndarray, "samples rows"]:
    """About how many reads would give these likelihoods. Each halves a false heterozygote's."""
    logs = -np.log(found.clip(1e-30))
    depths = np.ceil((logs[..., 0] + logs[..., -1]) / _LOG_OF_A_READ)
    if found.shape[2] == 3:
        depths = np.where(logs[..., 1] > 0, np.rint(logs[..., 1] / math.log(2)), depths)
    return depths.astype(int)


def dosages(
    window: Window, likelihoods: Likelihoods, tuning: Tuning | None, seed: int
) -> tuple[Float32[np.ndarray, "*batch rows"], Tuning]:
    """The expected copies of each row's allele, and the tuning that gave them."""
    values, options = _checked(likelihoods, window)
    shape, is_haploid = values.shape[:-2], options.shape[1] == 1
    found = _by_copies(values.reshape(math.prod(shape), *values.shape[-2:]), options, window)
    model = LikelihoodModel(window)
    if tuning is None:
        tuning = tune(model, _apparent_depths(found[: 4 * LANES]), seed=seed)
    if is_haploid:
        # As two haplotypes that each have all the reads.
        found = found[..., [0, 0, 1]] * found[..., [0, 1, 1]]
    copies = model.impute(found, tuning, seed).sum(axis=1) / (1 + is_haploid)
    return copies.reshape(*shape, window.n_rows), tuning
