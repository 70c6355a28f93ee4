"""Statistical phasing under the diploid Li-Stephens model, with a panel or within a cohort."""

import math
from typing import Any

import numpy as np
from jax import Array

from hapjax.core import checks, tiles
from hapjax.core.alleles import MAX_ALLELES
from hapjax.core.errors import InputError
from hapjax.ls import params as parameters
from hapjax.ls.params import Params
from hapjax.panel import ordering
from hapjax.panel.core import Panel
from hapjax.panel.pbwt import Ranks
from hapjax.phasing import beam
from hapjax.phasing.cohort import Cohort
from hapjax.phasing.first_guess import first_guess

_LANES = 32


def default_params(centimorgans: np.ndarray, n_haplotypes: int, ne: float | None = None) -> Params:
    """A larger sample sees more of a population's recent growth, so Nₑ grows with it."""
    ne = 1.5e5 * (n_haplotypes / 1000) ** (1 / 3) if ne is None else ne
    return Params.from_map(centimorgans, n_haplotypes, ne=ne, mismatch=2e-4)


def sweep(
    cohort: Cohort,
    reference: np.ndarray,
    haplotypes: np.ndarray | None,
    params: Params,
    backwards: bool,
) -> np.ndarray:
    """Posteriors when samples copy the reference and, if given, each other's `haplotypes`."""
    way = slice(None, None, -1 if backwards else 1)
    sites = np.flatnonzero(cohort.telling)[way]
    n_samples, n_sites, size = len(cohort.alleles), len(sites), tiles.bucket(len(sites), 2)

    def padded(values: np.ndarray, axis: int, fill: int = 0) -> np.ndarray:
        more = [(0, (size - n_sites) * (other == axis)) for other in range(values.ndim)]
        return np.pad(values, more, constant_values=fill)

    own = reference.shape[1] + np.arange(2 * n_samples, dtype=np.int32).reshape(-1, 2)
    n_alleles = padded(cohort.n_alleles[sites].astype(np.int32), 0, 2)
    n_rows = size if n_alleles.max() == 2 else tiles.bucket(int(n_alleles.sum()) - size, 2)
    bits = np.zeros((1, n_rows, tiles.bucket(int(own.max()) // 32 + 2, 2)), "<u4")
    columns = reference[sites]
    if haplotypes is None:
        own[:] = -1
    else:
        columns = np.hstack([columns, haplotypes.swapaxes(0, 1)[sites].reshape(n_sites, -1)])
    ordering.sweep_array(columns, ordering.first_rows(n_alleles), bits[0])
    # The bounds keep float32 in range.
    switch, mismatch = (np.broadcast_to(x, len(reference)).astype(float) for x in params)
    distance = np.cumsum(-np.log1p(-switch.clip(1e-9, 1 - 1e-9)))[sites]
    templates = beam.Templates(
        Ranks.from_bits(bits, n_alleles, columns.shape[1]),
        padded(-np.expm1(-np.abs(np.diff(distance, append=0))).astype(np.float32), 0),
        padded(mismatch[sites].clip(1e-6, 0.5).astype(np.float32), 0),
        np.int32(n_sites),
    )
    kinds = cohort.kinds(backwards)[:, cohort.telling[way]]
    found = tiles.map_tiles(
        tiles.kernel(beam.posteriors, cohort.n_options),
        templates,
        (own, padded(cohort.alleles[:, sites], 1), padded(kinds, 1)),
        (n_samples,),
        size * cohort.n_options * (5 * beam.WIDTH + 8),
        lanes=_LANES,
    )
    posterior = np.zeros((*cohort.missing.shape, cohort.n_options), np.float32)
    posterior[..., :2] = 0.5
    posterior[:, sites] = found[:, :n_sites]
    return cohort.turned_forwards(posterior) if backwards else posterior


def phase_cohort(
    reference: np.ndarray, calls: np.ndarray, sets: np.ndarray, params: Params, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """`phase` on a (sites, haplotypes) `reference` and (samples, sites, 2) `calls`, unchecked."""
    rng, cohort = np.random.default_rng(seed), Cohort(reference, calls, sets)
    # The more that samples copy from each other, the longer their phases take to settle.
    share = 2 * len(calls) / (2 * len(calls) + reference.shape[1])
    rounds = 2 * round(2 + 4 * share) if len(calls) > 1 else 2
    haplotypes = None
    if share > 2 / 3:
        unphased = np.where(cohort.heterozygous[..., None], calls, cohort.alleles[..., :1])
        haplotypes = first_guess(reference, unphased, rng)
    mean = np.zeros((*sets.shape, cohort.n_options), np.float32)
    for number in range(rounds):
        posterior = sweep(cohort, reference, haplotypes, params, number % 2 == 1)
        # Rounds that follow a guess count for more as they go on.
        mean += (posterior - mean) * np.float32((1 + share) / (number + 1 + share))
        # Others copy a draw with its odds squared. The best phase would hand a sample its own
        # errors back, and a fair draw would add more.
        root = np.sqrt(rng.random(sets.shape, np.float32))
        haplotypes = cohort.haplotypes(posterior, root / (root + np.sqrt(1 - root**2)))
    return cohort.haplotypes(mean), cohort.confidence(mean)


def phase(
    panel: Panel | None,
    genotypes: Any,
    params: Params | None = None,
    *,
    phase_sets: Any = None,
    seed: int = 0,
    return_confidence: bool = False,
) -> Any:
    """Phase genotypes and fill their missing alleles. No observed allele changes.

    Each sample copies from the panel and from the other samples' current haplotypes, over a few
    rounds. The PBWT is built on the host between rounds, so this cannot run under `jit`.

    Args:
        panel: The reference haplotypes, or None to phase a cohort by itself.
        genotypes: (..., sites, 2) alleles.
        params: The default takes 1 cM/Mb from `panel.positions`; without a panel, give them.
        phase_sets: (..., sites) integers. A sample's heterozygotes with the same non-zero value
            keep the relative order in which they are given.
        seed: Seeds the phase that the rounds start from and pass on.
        return_confidence: Also return (..., sites) probabilities that each heterozygote has the
            right phase relative to the one before; they are 1 elsewhere.

    Returns:
        (..., sites, 2) alleles, with one haplotype in each column.
    """
    if tiles.is_traced(panel, genotypes, params):
        raise InputError("phase cannot be traced; diploid.viterbi and diploid.sample can")
    genotypes = checks.array("genotypes", genotypes)
    if panel is None:
        n_alleles = np.full(genotypes.shape[-2:-1] or 1, MAX_ALLELES)
        reference = np.zeros((len(n_alleles), 0), np.int8)
    else:
        checks.instance("panel", panel, Panel)
        n_alleles, reference = np.asarray(panel.n_alleles), panel.to_array()
    genotypes = checks.alleles("genotypes", genotypes, n_alleles, 2)
    calls = genotypes.reshape(math.prod(genotypes.shape[:-2]), len(n_alleles), 2)
    n_haplotypes = reference.shape[1] + 2 * len(calls)
    if not calls.size or n_haplotypes < 3:
        raise InputError("genotypes must hold a sample, and without a panel at least two")
    if params is None and panel is not None:
        params = default_params(np.asarray(panel.positions) / 1e6, n_haplotypes)
    params = parameters.checked(params, np.full(len(n_alleles), 2))  # type: ignore[arg-type]
    sets = (
        np.zeros(genotypes.shape[:-1], int)
        if phase_sets is None
        else checks.array("phase_sets", phase_sets)
    )
    if sets.shape != genotypes.shape[:-1] or sets.dtype.kind not in "biu":
        raise InputError(f"phase_sets must be integers of shape {genotypes.shape[:-1]}")
    haplotypes, confidence = phase_cohort(
        reference, calls, sets.reshape(calls.shape[:2]).astype(np.int64), params, seed
    )
    results: tuple[Array, Array] = tiles.on_device(
        (haplotypes.reshape(genotypes.shape), confidence.reshape(sets.shape))
    )
    return results if return_confidence else results[0]
