"""Statistical phasing under the diploid Li-Stephens model, with a panel or within a cohort."""

import math
import warnings

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int, Int8

from hapjax.core import checks, tiles
from hapjax.core.alleles import MAX_ALLELES
from hapjax.core.errors import InputError, as_input_error
from hapjax.ls import params as parameters
from hapjax.ls import spacing
from hapjax.ls.params import Params
from hapjax.panel.core import Panel
from hapjax.phasing.passes import BOUNDS
from hapjax.phasing.rounds import phase_cohort


def default_params(
    centimorgans: Float[np.ndarray, " sites"], n_haplotypes: int, ne: float | None = None
) -> Params:
    ne = spacing.typical_ne(n_haplotypes) if ne is None else ne
    return Params.from_map(centimorgans, n_haplotypes, ne=ne, mismatch=1e-4)


def _checked_genotypes(
    panel: Panel | None, genotypes: Int[ArrayLike, "*batch sites 2"]
) -> Int8[np.ndarray, "*batch sites 2"]:
    if panel is not None:
        checks.instance("panel", panel, Panel)
        return checks.alleles("genotypes", genotypes, np.asarray(panel.n_alleles), 2)
    values = checks.array("genotypes", checks.unmasked(genotypes))
    return checks.alleles("genotypes", values, np.full(values.shape[-2:-1] or 1, MAX_ALLELES), 2)


def _checked_sets(
    phase_sets: Int[ArrayLike, "*batch sites"] | None, shape: tuple[int, ...]
) -> Int[np.ndarray, "*batch sites"]:
    if phase_sets is None:
        return np.zeros(shape, np.int64)
    if isinstance(phase_sets, np.ma.MaskedArray):
        phase_sets = phase_sets.filled(0)
    sets = checks.array("phase_sets", phase_sets)
    if sets.shape != shape or sets.dtype.kind not in "biu":
        raise InputError(f"phase_sets must be integers of shape {shape}")
    return sets.astype(np.int64)


def _checked_params(params: Params | None, n_sites: int) -> Params:
    if params is None:
        raise InputError("params must be given when there is no panel")
    params = parameters.checked(params, np.full(n_sites, 2))
    switches = np.broadcast_to(params.switch, n_sites)[1:]
    for name, values in (("switch", switches), ("mismatch", params.mismatch)):
        least, most = BOUNDS[name]
        if np.any((values < np.float32(least)) | (values > np.float32(most))):
            warnings.warn(f"phase holds {name} between {least:g} and {most:g}", stacklevel=3)
    return params


def phase(
    panel: Panel | None,
    genotypes: Int[ArrayLike, "*batch sites 2"],
    params: Params | None = None,
    *,
    phase_sets: Int[ArrayLike, "*batch sites"] | None = None,
    seed: int = 0,
    return_confidence: bool = False,
) -> Array | tuple[Array, Array]:
    """Phase genotypes and fill their missing alleles. No observed allele changes.

    Each sample copies from the panel and from the other samples' current haplotypes, over a few
    rounds. The PBWT is built on the host between rounds, so this cannot run under `jit`.

    Args:
        panel: The reference haplotypes, or None to phase a cohort by itself.
        genotypes: (..., sites, 2) alleles. Masked ones are missing.
        params: The default takes 1 cM/Mb from `panel.positions`. If the panel has none, the rate
            is estimated from its haplotypes, with a warning. Without a panel, give them.
        phase_sets: (..., sites) integers. A sample's heterozygotes with the same non-zero value
            keep the relative order in which they are given. A masked value is 0.
        seed: Seeds the phase that the rounds start from and pass on.
        return_confidence: Also return (..., sites) probabilities that each heterozygote has the
            right phase relative to the one before; they are 1 elsewhere. With a panel, they are
            calibrated on some of its haplotypes.

    Returns:
        (..., sites, 2) alleles, with one haplotype in each column.
    """
    if tiles.is_traced(panel, genotypes, params, phase_sets, seed):
        raise InputError("phase cannot be traced; diploid.viterbi and diploid.sample can")
    with as_input_error((TypeError, ValueError), lambda _: f"{seed!r} cannot be a seed"):
        np.random.default_rng(seed)
    haplotypes = _checked_genotypes(panel, genotypes)
    sets = _checked_sets(phase_sets, haplotypes.shape[:-1])
    n_samples, n_sites = math.prod(sets.shape[:-1]), sets.shape[-1]
    reference = np.zeros((n_sites, 0), np.int8) if panel is None else panel.to_array()
    n_haplotypes = reference.shape[1] + 2 * n_samples
    if params is None and panel is not None:
        params = default_params(spacing.default_map(panel, "params"), n_haplotypes)
        params = parameters.checked(params, np.full(n_sites, 2))
    else:
        params = _checked_params(params, n_sites)
    confidence = np.ones(sets.shape, np.float32)
    if sets.size:
        if n_haplotypes < 3:
            raise InputError("genotypes must hold at least two samples when there is no panel")
        calls = haplotypes.reshape(n_samples, n_sites, 2)
        flat_sets = sets.reshape(n_samples, n_sites)
        found = phase_cohort(reference, calls, flat_sets, params, seed, reference.shape[1])
        haplotypes, confidence = found[0].reshape(haplotypes.shape), found[1].reshape(sets.shape)
    return tiles.on_device((haplotypes, confidence) if return_confidence else haplotypes)
