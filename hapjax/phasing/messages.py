"""The forward messages of all the beam's haplotypes, as PBWT intervals with their masses.

Messages lie side by side in one long last axis, which a CPU vectorises whatever the number of
samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float32, Int32

from hapjax.core import schedules
from hapjax.core.schedules import added, stored
from hapjax.ls import intervals
from hapjax.ls.intervals import Site, Slots
from hapjax.panel.pbwt import FORWARDS, Ranks, take

SLOTS = 8

_HALF = 16
"""Lookups take most of a step, so two numbers of at most so many bits share a word."""

Ends = Int32[Array, "..."]


class CopiedHaplotypes(NamedTuple):
    """What all samples copy. Tables may be longer than `n_sites`.

    Attributes:
        switch: The probability of a switch just after each site.
        mismatch: The weight of a wrong allele, relative to the right one.
    """

    ranks: Ranks
    switch: Float32[Array, " sites"]
    mismatch: Float32[Array, " sites"]
    n_sites: Site

    @property
    def are_few(self) -> bool:
        """Whether half a word holds any position. It is known when a kernel is compiled."""
        return 32 * self.ranks.table.shape[2] <= 1 << _HALF

    @property
    def n_templates(self) -> Int32[Array, ""]:
        return self.ranks.offsets[0, -1]


class Messages(NamedTuple):
    """`Slots`, with each interval in one word or in two."""

    words: tuple[Int32[Array, "*slots messages"], ...]
    mass: Float32[Array, "*slots messages"]

    @classmethod
    def of(cls, copied: CopiedHaplotypes, slots: Slots) -> "Messages":
        low, high, mass = slots
        return cls((low << _HALF | high,) if copied.are_few else (low, high), mass)

    @property
    def slots(self) -> Slots:
        if len(self.words) == 2:
            return Slots(self.words[0], self.words[1], self.mass)
        return Slots(*_halves(self.words[0]), self.mass)


def _halves(word: Ends) -> tuple[Ends, Ends]:
    return lax.shift_right_logical(word, jnp.int32(_HALF)), word & (1 << _HALF) - 1


def uniform(copied: CopiedHaplotypes, count: int) -> Messages:
    """Messages that may copy any template."""
    low = jnp.zeros((SLOTS, count), jnp.int32)
    mass = jnp.full(low.shape, 1 / SLOTS, jnp.float32)
    return Messages.of(copied, Slots(low, low + copied.n_templates, mass))


def _ones_before(copied: CopiedHaplotypes, site: Site, slots: Slots) -> list[Ends]:
    """How many templates before each end of each interval have allele 1, of two alleles."""

    if schedules.on_gpu() or not copied.are_few:
        return stored(site, [copied.ranks.ones_before(FORWARDS, site, end) for end in slots[:2]])
    cells = stored(site, copied.ranks.half_cells(FORWARDS, site))

    def rank(position: Ends) -> Ends:
        half, word, bit = position >> 4 & 1, position >> 5, position & 15
        count, bits = _halves(take(cells.ravel(), half * cells.shape[1] + word))
        return count + lax.population_count(bits & (1 << bit) - 1)

    return stored(site, [rank(end) for end in slots[:2]])


def _split_in_two(
    copied: CopiedHaplotypes, site: Site, slots: Slots, wanted: Ends, own: Ends
) -> tuple[Ends, Ends, Ends]:
    """`_split`, where no site has more than two alleles."""
    ones, base = _ones_before(copied, site, slots), copied.ranks.offsets[site, 1]

    def moved(is_one: Array) -> tuple[Ends, Ends]:
        pairs = zip(slots[:2], ones, strict=True)
        low, high = (jnp.where(is_one, (base + x)[None], (end - x)[None]) for end, x in pairs)
        return low, high

    n_matching = intervals.sizes(*moved(wanted > 0), own)
    low, high = moved((wanted > 0) == (n_matching > 0))
    return low, high, n_matching


def _split(
    copied: CopiedHaplotypes, site: Site, slots: Slots, wanted: Ends, own: Ends
) -> tuple[Ends, Ends, Ends]:
    """For each of two `wanted` alleles: where each interval goes, and its templates that match.

    With no match it goes on with the other allele, or, if it has neither, starts again with all.
    """
    ends = [copied.ranks.move(FORWARDS, site, wanted, end[None])[0] for end in slots[:2]]
    low, high = stored(site, ends)
    n_matching = stored(site, intervals.sizes(low, high, own))
    low, high = (
        jnp.where(n_matching > 0, end, jnp.where(n_matching[::-1] > 0, end[::-1], whole))
        for end, whole in ((low, 0), (high, copied.n_templates))
    )
    return low, high, n_matching


def emit(
    copied: CopiedHaplotypes,
    site: Site,
    messages: Messages,
    alleles: Int32[Array, "2 messages"],
    own: tuple[Int32[Array, "2 messages"], Int32[Array, "2 messages"]],
) -> tuple[Messages, Float32[Array, "2 messages"]]:
    """(alleles, slots, messages): each message after each of two alleles; and their likelihoods.

    This is equation 4 of Rosen and Paten (2019), but that a slot takes a mismatch only if none of
    its templates matches. `own` is where the templates that may not be copied sort, before the
    site and after it.
    """
    slots, split = messages.slots, _split_in_two if copied.ranks.is_biallelic else _split
    low, high, n_matching = split(copied, site, slots, alleles[:, None], own[1])
    share = intervals.ratio(n_matching, intervals.sizes(slots.low, slots.high, own[0])[None])
    mass = slots.mass[None] * jnp.where(n_matching > 0, share, copied.mismatch[site])
    emitted = stored(site, Messages.of(copied, Slots(low, high, mass)))
    return emitted, stored(site, added(emitted.mass[:, slot] for slot in range(SLOTS)))


def switch(
    copied: CopiedHaplotypes,
    site: Site,
    emitted: Messages,
    likelihood: Float32[Array, "2 messages"],
    allele: Int32[Array, " messages"],
    parent: Int32[Array, " messages"],
) -> Messages:
    """Chosen messages, normalised, with a slot made for the paths that switch (equation 3)."""
    rate, count = copied.switch[site], len(parent)
    stays = (1 - rate) / take(likelihood.ravel(), allele * count + parent)
    first, stays = stored(site, (allele * SLOTS * count + parent, stays))
    source = first[None] + count * jnp.arange(SLOTS, dtype=jnp.int32)[:, None]
    words = tuple(take(word.ravel(), source) for word in emitted.words)
    slots = stored(site, Messages(words, take(emitted.mass.ravel(), source))).slots
    slots, _ = intervals.merged(slots, stored(site, intervals.closest_pair(slots)), 0.5)
    low, high = (
        intervals.with_newest(slots.low, 0),
        intervals.with_newest(slots.high, copied.n_templates),
    )
    return Messages.of(
        copied, Slots(low, high, intervals.with_newest(slots.mass * stays[None], rate))
    )
