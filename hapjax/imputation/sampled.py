"""Allele probabilities from sampled copying paths, at a cost that ignores the panel's size.

The forward message is kept as `SLOTS` intervals of the PBWT. Paths are then drawn backwards a
segment at a time, and a site's probability is the share of paths whose template has the allele.

One kind of path is pruned: a segment takes a mismatch only where none of its templates matches.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hapjax.core.alleles import MISSING
from hapjax.core.semirings import SUM
from hapjax.imputation.window import CopyingModel, padded, padded_size, site_rates
from hapjax.ls import intervals
from hapjax.ls.params import MIN_CENTIMORGANS
from hapjax.panel import nesting, ordering
from hapjax.panel.pbwt import FORWARDS, Ranks, take

SLOTS = 64
PATHS = 64
"""Sampling adds about 1/PATHS to the squared error. Counts are bytes, so it must be below 256."""

_WORD = 32


class PathTables(NamedTuple):
    """What the kernel needs of a window. Sites here are the typed ones.

    Attributes:
        prefix: (sites, haplotypes), the PBWT's order after each site.
        words: (rows / 32, haplotypes), each haplotype's bit for each row.
        pieces: Pairs of a site and a word whose rows lie between that site's neighbours.
        tents: (pieces, 32), the weight of the piece's site in each of the word's rows.
        counts: The true numbers of sites and of pieces.
    """

    ranks: Ranks
    prefix: np.ndarray
    morgans: np.ndarray
    wrong_alleles: np.ndarray
    words: np.ndarray
    pieces: np.ndarray
    tents: np.ndarray
    counts: np.ndarray


class SampledModel(CopyingModel):
    """For large panels. It needs a typed site."""

    @property
    def cost(self) -> int:
        return 4 * SLOTS * len(self.typed) + 4 * self.n_rows

    def _words(self) -> np.ndarray:
        tree = self.blocks.merged() if self.blocks.depth > 1 else self.blocks
        words = ordering.aligned(
            (padded_size(self.n_rows) // _WORD + 1, self.n_haplotypes), np.uint32
        )
        edges = self.first_row[tree.bounds[0]]
        for leaf in np.flatnonzero(np.diff(edges)):
            rows = np.arange(edges[leaf], edges[leaf + 1])
            carries = tree.alleles[self.site[rows]] == self.allele[rows, None]
            bits = carries.astype(np.uint32) << (rows % _WORD).astype(np.uint32)[:, None]
            firsts = np.flatnonzero(np.diff(rows // _WORD, prepend=-1))
            by_class = np.bitwise_or.reduceat(bits, firsts)
            first = rows[0] // _WORD
            words[first : first + len(firsts)] |= by_class.take(tree.leaf_labels(leaf), axis=1)
        return words

    def _pieces(self) -> tuple[np.ndarray, np.ndarray]:
        typed, where = self.typed, self.centimorgans
        before = (np.searchsorted(typed, self.site, side="right") - 1).clip(0)
        after = np.minimum(before + 1, len(typed) - 1)
        gap = np.maximum(where[typed[after]] - where[typed[before]], MIN_CENTIMORGANS)
        along = ((where[self.site] - where[typed[before]]) / gap).clip(0, 1)
        rows, n_words = np.tile(np.arange(self.n_rows), 2), self.n_rows // _WORD + 1
        keys, piece = np.unique(
            np.append(before, after) * n_words + rows // _WORD, return_inverse=True
        )
        tents = np.bincount(
            piece * _WORD + rows % _WORD, np.append(1 - along, along), len(keys) * _WORD
        )
        return np.stack(np.divmod(keys, n_words), axis=1), tents.reshape(-1, _WORD)

    @functools.cached_property
    def kernel(self) -> tuple[tuple[Any, ...], Any, int]:
        typed, n = self.typed, self.n_haplotypes
        size = padded_size(len(typed) + 1)
        n_alleles = np.pad(self.n_alleles[typed], (0, size - len(typed)), constant_values=2)
        first_row = ordering.first_rows(n_alleles)
        bits = np.zeros((1, padded_size(int(first_row[-1])), n // _WORD + 1), "<u4")
        prefix = ordering.aligned((size, n), np.int32)
        tree = nesting.subset(self.blocks, typed)
        ordering.sweep(tree, first_row, bits[0], 1, prefix=prefix[: len(typed) + 1])
        gaps = np.maximum(np.diff(self.centimorgans[typed], prepend=0), MIN_CENTIMORGANS)
        pieces, tents = self._pieces()
        plan = PathTables(
            Ranks.from_bits(bits, n_alleles, n),
            prefix,
            padded(np.append(gaps, 0) / 100, np.float32),
            (n_alleles - 1).astype(np.float32),
            self._words(),
            padded(pieces, np.int32),
            padded(tents / PATHS, np.float32),
            np.array([len(typed), len(pieces)], np.int32),
        )
        return (_probabilities, padded_size(self.n_rows)), plan, size * (24 * SLOTS + 8 * PATHS)


class _Slots(NamedTuple):
    """(slots, lanes) intervals with their masses, and where each excluded haplotype now sorts."""

    low: Array
    high: Array
    start: Array
    mass: Array
    excluded: Array


def _filter(plan: PathTables, queries: Array, exclude: Array, rates: Array, seeds: Array) -> _Slots:
    """The slots after every site, with their masses summed from the oldest."""
    ranks, n = plan.ranks, plan.prefix.shape[1]
    switch, mismatch = site_rates(rates, plan.morgans, plan.wrong_alleles, n)

    def emit(site: Array, carry: tuple[_Slots, _Slots]) -> tuple[_Slots, _Slots]:
        (low, high, start, mass, excluded), history = carry
        before = intervals.sizes(low, high, excluded)
        excluded = intervals.moved(ranks, site, excluded)
        observed = queries[site][None].astype(jnp.int32)
        best: tuple[Array, ...] = low, high, jnp.full_like(low, -1), jnp.zeros(low.shape, bool)
        for allele in range(ranks.offsets.shape[1] - 1):
            ends = [ranks.move(FORWARDS, site, jnp.int32(allele), x)[0] for x in (low, high)]
            size = intervals.sizes(ends[0], ends[1], excluded)
            matches = (observed == allele) & (size > 0)
            # Failing a match, the interval follows its commonest allele.
            better = matches | (~best[3] & (size > best[2]))
            found: list[Array] = [*ends, size, matches]
            best = tuple(jnp.where(better, x, y) for x, y in zip(found, best, strict=True))
        kept = best[2].astype(mass.dtype) / before.astype(mass.dtype)
        wrong = mismatch[site] / (1 - plan.wrong_alleles[site].astype(mass.dtype) * mismatch[site])
        mass *= jnp.where(observed == MISSING, 1, jnp.where(best[3], kept, kept * wrong[None]))
        now = _Slots(best[0], best[1], start, mass, excluded)
        summed = now._replace(
            mass=jnp.dot(jnp.tri(SLOTS, dtype=mass.dtype), mass, precision="highest")
        )
        history = _Slots(*(table.at[site].set(x) for table, x in zip(history, summed, strict=True)))
        return now, history

    def switch_after(site: Array, now: _Slots) -> _Slots:
        rate = switch[site + 1][None]
        sooner = intervals.ratio(intervals.younger(now.start) - now.start, site + 1 - now.start)
        mass, draw = now.mass / SUM.fold(now.mass), _uniform(seeds, -1 - site, 1)
        pair = intervals.closest_pair(now.low, now.high, mass, sooner / 10)
        *tables, mass = intervals.merged(pair, draw, mass, *now[:3])
        is_new = jnp.arange(SLOTS)[:, None] == SLOTS - 1
        fresh: list[Array | int] = [0, n, site + 1, rate]
        pairs = zip([*tables, mass * (1 - rate)], fresh, strict=True)
        return _Slots._make(
            [*(jnp.where(is_new, new, table) for table, new in pairs), now.excluded]
        )

    def step(i: Array, carry: tuple[_Slots, _Slots]) -> tuple[_Slots, _Slots]:
        now, history = emit(i, carry)
        return switch_after(i, now), history

    shape = SLOTS, queries.shape[1]
    zeros = jnp.zeros(shape, jnp.int32)
    start = _Slots(zeros, zeros + n, zeros, SUM.full(shape, 1), exclude.T)
    history = _Slots(*(jnp.zeros((len(queries), *x.shape), x.dtype) for x in start))
    return lax.fori_loop(jnp.int32(0), plan.counts[0], step, (start, history))[1]


def _uniform(seeds: Array, draw: Array, count: int = PATHS) -> Array:
    """(paths, lanes) in [0, 1), by an integer hash: a draw depends on no other lane."""
    path = jnp.arange(count, dtype=jnp.uint32)[:, None]
    x = (draw.astype(jnp.uint32) * PATHS + path) * jnp.uint32(0x9E3779B9) + seeds[None]
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        x = (x ^ (x >> 15)) * jnp.uint32(multiplier)
    return (x >> 8).astype(SUM.dtype) * 2.0**-24


def _paths(plan: PathTables, history: _Slots, seeds: Array) -> Array:
    """(sites, paths, lanes) templates. All paths take their segments together, last to first."""
    n_sites, _, n_lanes = history.mass.shape
    lanes = jnp.arange(n_lanes, dtype=jnp.int32)[None]
    paths = jnp.arange(PATHS, dtype=jnp.int32)[:, None]
    cumulative = history.mass.ravel()

    def segment(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, end, marks = loop
        site = jnp.maximum(end, 0)
        cell = site * SLOTS * n_lanes + lanes
        wanted = _uniform(seeds, 2 * count) * take(cumulative, cell + (SLOTS - 1) * n_lanes)
        for step in (n_lanes << bit for bit in reversed(range(SLOTS.bit_length() - 1))):
            cell += jnp.where(take(cumulative, cell + step - n_lanes) <= wanted, step, 0)
        low, high, start = (take(x.ravel(), cell) for x in history[:3])
        excluded = jnp.sort(history.excluded[site, :, lanes], -1).transpose(2, 0, 1)
        size = (
            high - low - ((low[None] <= excluded) & (excluded < high[None])).sum(0, dtype=jnp.int32)
        )
        member = (_uniform(seeds, 2 * count + 1) * size.astype(wanted.dtype)).astype(jnp.int32)
        position = low + jnp.minimum(member, size - 1)
        for at in excluded:
            position += ((low <= at) & (at <= position)).astype(jnp.int32)
        template = plan.prefix[site + 1, position]
        marks = marks.at[jnp.where(end < 0, n_sites, end), paths, lanes].set(template, mode="drop")
        return count + 1, jnp.minimum(start, end) - 1, marks

    end = jnp.full((PATHS, n_lanes), plan.counts[0] - 1, jnp.int32)
    start = jnp.int32(0), end, jnp.full((n_sites, PATHS, n_lanes), -1, jnp.int32)
    marks = lax.while_loop(lambda loop: (loop[1] >= 0).any(), segment, start)[2]

    def fill(template: Array, mark: Array) -> tuple[Array, Array]:
        template = jnp.where(mark >= 0, mark, template)
        return template, template

    return lax.scan(fill, jnp.zeros_like(end), marks, reverse=True)[1]


def _probabilities(
    n_rows: int, plan: PathTables, queries: Array, exclude: Array, rates: Array, seeds: Array
) -> Array:
    paths = _paths(plan, _filter(plan, queries.T, exclude, rates, seeds), seeds)
    shifts = jnp.arange(8, dtype=jnp.uint32)

    def add(piece: Array, result: Array) -> Array:
        site, word = plan.pieces[piece]
        words = take(plan.words.ravel(), word * plan.words.shape[1] + paths[site])
        # Each byte of a sum counts the paths that have one of the word's bits.
        spread = (words[:, None] >> shifts[None, :, None]) & 0x01010101
        sums = jnp.zeros_like(spread[:1]).at[jnp.zeros(PATHS, jnp.int32)].add(spread)
        counts = ((sums >> 8 * shifts[:4, None, None]) & 255).reshape(_WORD, -1)
        shares = counts.astype(jnp.float32) * plan.tents[piece][:, None]
        return result.at[word[None]].add(shares[None])

    result = jnp.zeros((len(plan.words), _WORD, len(queries)), jnp.float32)
    return lax.fori_loop(jnp.int32(0), plan.counts[1], add, result).reshape(-1, len(queries))[
        :n_rows
    ]
