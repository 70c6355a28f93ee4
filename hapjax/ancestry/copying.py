"""Learn how each ancestry copies, from mosaics of the panel's own haplotypes.

The rates that best explain a haplotype are not those that best tell its ancestry. So the score is
the probability of a mosaic's true ancestry at evenly spaced sites, given its alleles: the
likelihood with that ancestry known, over the likelihood without. Each step of Fisher scoring
climbs it on new mosaics.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int8, Int32

from hapjax.ancestry import spread
from hapjax.ancestry.contigs import UNKNOWN, GroupedContig, site_lengths
from hapjax.ancestry.model import Admixture, Copying
from hapjax.core.semirings import SUM
from hapjax.ls import spacing

MOST_GROUPS = 100

_STEPS, _MOSAICS = 8, 32
_GENERATIONS, _SPACING = 25.0, 0.5
"""The age of the mosaics, and the centimorgans between the sites that are scored."""

_CENTIMORGANS, _LEAST_SITES = 50.0, 2000
"""A stretch of a contig that is enough to learn from."""

_CAUTION, _MOST_MISMATCH = 2.0, 0.25
"""The score counts a long wrong tract as little more than a short one, so the mismatch rate that it
chooses is too bold. It is raised by this factor."""

_COMMON_SD, _OWN_SD = 2.0, 0.7
"""The prior spread of the log of a rate: of what all ancestries share, and of each one's own."""


class _Mosaics(NamedTuple):
    """Each is made from one donor of each group, which it may not copy."""

    calls: Int8[np.ndarray, "mosaics sites"]
    ancestry: Int8[np.ndarray, "mosaics sites"]
    donors: Int32[np.ndarray, "mosaics groups"]

    @classmethod
    def drawn(cls, contig: GroupedContig, rng: np.random.Generator) -> "_Mosaics":
        members = (np.flatnonzero(contig.groups == group) for group in range(contig.n_groups))
        donors = np.stack([np.resize(rng.permutation(x), _MOSAICS) for x in members], 1)
        shape = _MOSAICS, len(contig.gaps)
        is_drawn = rng.random(shape) < -np.expm1(-_GENERATIONS * contig.gaps / 100)
        tracts = np.cumsum(is_drawn, 1)
        draws = rng.integers(contig.n_groups, size=(_MOSAICS, tracts.max() + 1))
        ancestry = np.take_along_axis(draws, tracts, 1)
        alleles = contig.panel.host_blocks.columns(donors.ravel()).T.reshape(*donors.shape, -1)
        calls = np.take_along_axis(alleles, ancestry[:, None], 1)[:, 0]
        is_scored = np.diff(np.cumsum(contig.gaps) // _SPACING, prepend=-1) > 0
        known = np.where(is_scored, ancestry, UNKNOWN)
        # A group's only haplotype must stay, or its ancestry would have nothing of its own to copy.
        donors = np.where(np.bincount(contig.groups)[None] > 1, donors, -1)
        return cls(calls.astype(np.int8), known.astype(np.int8), donors.astype(np.int32))

    def slopes(self, contig: GroupedContig, params: Admixture) -> Copying:
        """Of each mosaic's score."""
        untold = self._replace(ancestry=np.full_like(self.ancestry, UNKNOWN))
        calls, ancestry, donors = map(np.concatenate, zip(self, untold, strict=True))
        found = contig.expectations(calls, params, ancestry, donors)
        return jax.tree.map(lambda x: x[:_MOSAICS] - x[_MOSAICS:], found.slopes)


class _FreeCopying(NamedTuple):
    """What the search moves, each with a standard normal prior. Any values give usable rates.

    Attributes:
        borrowing: How much all ancestries copy from groups other than their own.
    """

    switching: Float[Array, "*mosaics"]
    added_gap: Float[Array, "*mosaics"]
    borrowing: Float[Array, "*mosaics"]
    own_borrowing: Float[Array, "*mosaics ancestries groups"]
    mismatch: Float[Array, "*mosaics"]


class _Scales(NamedTuple):
    """A panel's mean centimorgans a site, and the switches a site that its matches imply."""

    gap: Float[Array | np.ndarray, ""]
    switches: Float[Array | np.ndarray, ""]


@jax.jit
def _rates(free: _FreeCopying, scales: _Scales) -> Copying:
    n = len(free.own_borrowing)
    added_gap = scales.gap * jnp.exp(_COMMON_SD * free.added_gap) / 4
    switching = jnp.exp(_COMMON_SD * free.switching)
    borrowed = jnp.exp(_COMMON_SD * free.borrowing + _OWN_SD * free.own_borrowing) / (10 * n)
    weights = jnp.where(jnp.eye(n, dtype=bool), 1, 1e-4 + borrowed)
    return Copying(
        switch_rate=scales.switches * switching / (scales.gap + added_gap),
        added_gap=added_gap,
        weights=weights / weights.sum(1, keepdims=True),
        mismatch=1e-5 + _MOST_MISMATCH * jax.nn.sigmoid(_COMMON_SD * free.mismatch - 3.5),
    )


@jax.jit
def _free_slopes(free: _FreeCopying, scales: _Scales, by_rates: Copying) -> _FreeCopying:
    return jax.vmap(jax.vjp(lambda x: _rates(x, scales), free)[1])(by_rates)[0]


def _scoring_step(free: _FreeCopying, slopes: _FreeCopying, weight: float) -> _FreeCopying:
    """A Newton step, with the covariance of the mosaics' slopes for the curvature.

    `weight` is how many sets of mosaics the point stands for by now, so later steps are shorter.
    """
    rows = np.hstack([np.reshape(x, (_MOSAICS, -1)) for x in slopes]).astype(float)
    point = np.concatenate([np.ravel(x) for x in free])
    uphill, spread = rows.sum(0) - point / weight, (rows - rows.mean(0)) * weight**0.5
    # Woodbury's identity, since there can be far more rates than mosaics.
    inner = np.eye(_MOSAICS) + spread @ spread.T
    step = uphill - spread.T @ np.linalg.solve(inner, spread @ uphill)
    point = (point + step / max(1, abs(step).max())).astype(SUM.dtype)
    parts = np.split(point, np.cumsum([np.size(x) for x in free])[:-1])
    return _FreeCopying(*(x.reshape(np.shape(y)) for x, y in zip(parts, free, strict=True)))  # type: ignore[arg-type]


def learn(contig: GroupedContig, seed: int) -> Admixture:
    """Learned copying, with the mosaics' own admixture."""
    contig, rng = contig.middle(_CENTIMORGANS, _LEAST_SITES), np.random.default_rng(seed)
    n, usual = contig.n_groups, (contig.gaps.mean(), spacing.switches_a_site(contig.panel))
    scales = _Scales(*(np.asarray(x, SUM.dtype) for x in usual))
    free = _FreeCopying(*(np.zeros(shape, SUM.dtype) for shape in ((), (), (), (n, n), ())))  # type: ignore[arg-type]

    def params(free: _FreeCopying) -> Admixture:
        rates = jax.device_get(_rates(free, scales))
        return Admixture(contig.gaps, _GENERATIONS, np.full(n, 1 / n), rates)

    for step in range(_STEPS):
        by_rates = _Mosaics.drawn(contig, rng).slopes(contig, params(free))
        slopes = jax.device_get(_free_slopes(free, scales, by_rates))
        free = _scoring_step(free, slopes, max(1.0, 2 * step / 3))
    found = params(free)
    mismatch = np.minimum(_CAUTION * np.asarray(found.copying.mismatch), _MOST_MISMATCH)
    return found._replace(copying=found.copying._replace(mismatch=mismatch))


def usual_pull(contig: GroupedContig, params: Admixture, seed: int) -> spread.Pull:
    """That of the panel's own haplotypes, under what `learn` found."""
    contig, rng = contig.middle(_CENTIMORGANS, _LEAST_SITES), np.random.default_rng([seed, 1])
    mosaics = [_Mosaics.drawn(contig, rng) for _ in range(2)]
    calls, _, donors = map(np.concatenate, zip(*mosaics, strict=True))
    found = contig.expectations(calls, params, exclude=donors)
    lengths = np.full(len(calls), site_lengths(contig.gaps).sum())
    return spread.Pull.of(spread.slopes_by_share(params.copying, found.slopes), lengths)
