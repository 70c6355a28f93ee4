"""Statistical phasing under the diploid Li-Stephens model, with a panel or within a cohort."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hapjax import checks, parallel
from hapjax.alleles import MAX_ALLELES, MISSING
from hapjax.errors import InputError
from hapjax.ls import params as parameters
from hapjax.ls import relative_phase, templates
from hapjax.ls.params import Params
from hapjax.ls.relative_phase import ALONE, INSIDE, LINKED, OPENS, Sites
from hapjax.ls.semiring import SUM
from hapjax.ls.templates import WORD
from hapjax.panel.core import Panel

# Rounds cost in proportion to the haplotypes, and a larger sample settles in fewer of them.
_WORK, _ROUNDS = 8200, (4, 14)
_DOUBT = 0.1
_ALL_TEMPLATES = 2 * templates.GROUPS
_GUIDE_FREQUENCY = 0.02
_CELLS_A_TILE = 1 << 14


def default_params(centimorgans: np.ndarray, n_haplotypes: int, ne: float | None = None) -> Params:
    """A larger sample sees more of a population's recent growth, so Nₑ grows with it."""
    ne = 1.5e5 * (n_haplotypes / 1000) ** (1 / 3) if ne is None else ne
    return Params.from_map(centimorgans, n_haplotypes, ne=ne, mismatch=1e-3)


def _kernel(n_alleles: int, shared: Any, batch: Any) -> Any:
    (words, places, planes, rates), (own, *columns) = shared, batch
    if words is None:
        everyone = jnp.arange(planes.shape[2], dtype=jnp.int32)[None, None]
        chosen = jnp.where((everyone == own.T[..., None]).any(0, keepdims=True), -1, everyone)
    else:
        chosen = jax.lax.map(
            lambda x: templates.choose(words, planes.shape[2], x, places), own
        ).swapaxes(0, 1)
    calls, role, cut, doubt = (
        jnp.moveaxis(x, 0, -1).reshape(len(planes), -1, *x.shape[2:], len(x)) for x in columns
    )
    found = relative_phase.sweep(Sites(calls, role, cut, doubt, *rates), chosen, planes, n_alleles)
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, *x.shape[2:]), -1, 0), found)


def _last(mask: np.ndarray) -> np.ndarray:
    """For each place along the rows, the latest one before it where `mask` holds, or 0."""
    places = np.maximum.accumulate(np.where(mask, np.arange(mask.shape[1]), 0), axis=1)
    return np.pad(places, [(0, 0), (1, 0)])[:, :-1]


def _roles(sets: np.ndarray) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
    """Each site's role, and the (sample, sites) of sets that begin inside another set's span."""
    roles, nested = np.full(sets.shape, ALONE, np.int8), []
    for sample in np.flatnonzero(sets.any(axis=1)):
        sites = np.flatnonzero(sets[sample])
        sites = sites[np.argsort(sets[sample, sites], kind="stable")]
        groups, reached = np.split(sites, np.flatnonzero(np.diff(sets[sample, sites])) + 1), -1
        for group in sorted((group for group in groups if len(group) > 1), key=lambda x: x[0]):
            if group[0] < reached:
                nested.append((int(sample), group))
                continue
            roles[sample, group[0] : group[-1]], reached = INSIDE, group[-1]
            roles[sample, group], roles[sample, group[0]] = LINKED, OPENS
    return roles, nested


def _turned(calls: np.ndarray, turns: np.ndarray) -> np.ndarray:
    return np.where(turns[..., None], calls[..., ::-1], calls)


class _Cohort:
    """(samples, sites, 2) calls being phased. A phase is a mask of the calls that are turned round.

    A site's phase is judged relative to its reference: the last heterozygote that is in no set, or
    that opens one.
    """

    def __init__(
        self, reference: np.ndarray, calls: np.ndarray, sets: np.ndarray, params: Params
    ) -> None:
        n_sites, self.n = calls.shape[1], reference.shape[1] + 2 * len(calls)
        self.heterozygous = (calls[..., 0] != calls[..., 1]) & (calls.min(axis=2) != MISSING)
        sets = np.where(self.heterozygous, sets, 0)
        self.reference = reference
        self.calls = np.where(sets[..., None] != 0, calls, np.sort(calls, axis=2))
        self.roles, self.nested = _roles(sets)
        self.is_reference = self.heterozygous & (self.roles <= OPENS)
        self.references = _last(self.is_reference)
        self.n_alleles = max(2, int(max(calls.max(), reference.max(initial=0))) + 1)
        alternate = (reference > 0).sum(axis=1) + (calls > 0).sum(axis=(0, 2))
        minor = np.minimum(alternate, self.n - alternate)
        # Rare alleles break matches that are otherwise long, so they do not guide the choice.
        self.guides = np.flatnonzero(
            minor >= min(_GUIDE_FREQUENCY * self.n, np.quantile(minor, 0.9))
        )
        self.length = WORD * (1 + (n_sites > 2 * len(self.guides)))
        self.n_segments = parallel.bucket(-(-n_sites // self.length), 8)
        middles = (np.arange(self.n_segments) * 2 + 1) * self.length // 2
        self.places = (np.searchsorted(self.guides, middles) // WORD).astype(np.int32)
        # Chosen templates stand partly for those left out. The floors keep float32 in range.
        switch, mismatch = (np.broadcast_to(x, n_sites) for x in params)
        switch = self._padded(switch.clip(1e-9, 1), 0, 1e-9)
        rates = (
            1 - switch,
            switch / math.sqrt((self.n - 2) * min(self.n - 2, _ALL_TEMPLATES)),
            self._padded(mismatch.clip(1e-6, 0.5), 0, 1),
        )
        self.rates = [x.reshape(self.n_segments, -1).astype(SUM.dtype) for x in rates]

    def _padded(self, values: np.ndarray, axis: int, fill: float = 0) -> np.ndarray:
        more = [(0, 0)] * values.ndim
        more[axis] = 0, self.n_segments * self.length - values.shape[axis]
        return np.pad(values, more, constant_values=fill)

    def _tables(self, haplotypes: np.ndarray) -> Any:
        n_sites, words = haplotypes.shape[1], None
        everyone = np.hstack([self.reference, haplotypes.transpose(1, 0, 2).reshape(n_sites, -1)])
        if self.n > _ALL_TEMPLATES:
            more = parallel.bucket(-(-len(self.guides) // WORD), 8) * WORD - len(self.guides)
            words = templates.packed(np.pad(everyone[self.guides] > 0, [(0, more), (0, 0)]))
        alleles = self._padded(everyone, 0).reshape(self.n_segments, self.length, -1)
        planes = np.zeros((self.n_segments, (self.n_alleles - 1).bit_length(), self.n), np.int32)
        for bit, site in np.ndindex(planes.shape[1], self.length):
            planes[:, bit] |= (alleles[:, site] >> bit & 1).astype(np.int32) << site
        return words, self.places, planes, self.rates

    def sweep(
        self, turns: np.ndarray, haplotypes: np.ndarray, cuts: np.ndarray, doubt: float
    ) -> tuple[np.ndarray, ...]:
        """New turns and haplotypes, and the chance that a site is turned unlike its reference."""
        (n_samples, n_sites), calls = turns.shape, _turned(self.calls, turns)
        own = (self.n - 2 * n_samples + np.arange(2 * n_samples, dtype=np.int32)).reshape(-1, 2)
        batch = (
            own,
            self._padded(calls, 1, MISSING),
            self._padded(self.roles, 1),
            self._padded(cuts, 1),
            self._padded((doubt * self.is_reference).astype(np.float32), 1),
        )
        count = min(self.n, _ALL_TEMPLATES)
        needed = (
            16 * count * (self.n_segments + self.length)
            + 8 * self.n * (1 + (count < self.n) * self.n_segments)
            + 32 * n_sites
        )
        kernel = parallel.kernel(_kernel, self.n_alleles if calls.min() == MISSING else 0)
        found = parallel.map_tiles(
            kernel,
            self._tables(haplotypes),
            batch,
            (n_samples,),
            needed,
            lanes=max(1, _CELLS_A_TILE // count),
        )
        probability = found[0][:, :n_sites]
        after = self.consistent(turns ^ (probability > cuts))
        haplotypes = _turned(self.calls, after)
        if calls.min() == MISSING:
            haplotypes = np.where(haplotypes == MISSING, found[1][:, :n_sites], haplotypes)
        unlike = turns ^ np.take_along_axis(after, self.references, axis=1)
        return after, haplotypes, np.where(unlike, 1 - probability, probability)

    def consistent(self, turns: np.ndarray) -> np.ndarray:
        """With every phase set turned as a whole."""
        turns = np.where(
            self.roles == LINKED, np.take_along_axis(turns, self.references, axis=1), turns
        )
        for sample, sites in self.nested:
            turns[sample, sites] = turns[sample, sites].mean() > 0.5
        return turns

    def decoded(self, unlike: np.ndarray) -> np.ndarray:
        changes = (unlike > 0.5) & self.is_reference
        return self.consistent(
            np.logical_xor.accumulate(changes, axis=1) ^ changes ^ (unlike > 0.5)
        )

    def confidence(self, unlike: np.ndarray) -> np.ndarray:
        """The probability of each heterozygote's phase relative to the one before."""
        sure = np.maximum(unlike, 1 - unlike)
        passed = np.take_along_axis(
            np.where(self.is_reference, 1, sure), _last(self.heterozygous), axis=1
        )
        follows = self.heterozygous & (self.heterozygous.cumsum(axis=1) > 1)
        return np.where(follows, np.minimum(sure, passed), 1).astype(np.float32)


def phase_cohort(
    reference: np.ndarray, calls: np.ndarray, sets: np.ndarray, params: Params, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """`phase` on a (sites, haplotypes) `reference` and (samples, sites, 2) `calls`, unchecked."""
    rng, cohort = np.random.default_rng(seed), _Cohort(reference, calls, sets, params)
    calls = cohort.calls
    guess = templates.first_guess(reference, calls.clip(0), rng)
    turns = cohort.consistent(guess[..., 0] != calls[..., 0].clip(0))
    haplotypes, mean = _turned(calls.clip(0), turns), np.zeros(turns.shape, np.float32)
    for number in range(int(np.clip(_WORK // cohort.n, *_ROUNDS))):
        cuts = rng.random(turns.shape, np.float32)
        turns, drawn, unlike = cohort.sweep(turns, haplotypes, cuts, _DOUBT / (number + 1) ** 2)
        # Later rounds count for more. Others copy a sample's best phase so far, not its draw.
        mean += (unlike - mean) * np.float32(2 / (number + 2))
        haplotypes = _turned(drawn, turns ^ cohort.decoded(mean))
    turns = cohort.decoded(mean)
    if calls.min() == MISSING:
        # A last sweep, which may turn nothing, fills the missing alleles for this phase.
        haplotypes = cohort.sweep(turns, haplotypes, np.full_like(mean, 2), 0)[1]
    return haplotypes, cohort.confidence(mean)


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
    rounds. Templates are chosen on the host between rounds, so this cannot run under `jit`.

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
    if parallel.is_traced(panel, genotypes, params):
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
    results: tuple[Array, Array] = parallel.on_device(
        (haplotypes.reshape(genotypes.shape), confidence.reshape(sets.shape))
    )
    return results if return_confidence else results[0]
