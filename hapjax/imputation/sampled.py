"""Allele probabilities from sampled copying paths, for large panels.

Paths are drawn at the typed sites. A row's probability is the share of paths whose template has its
allele, interpolated in genetic distance between the typed sites on either side.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Float32, Int, Int8, Int32, UInt32

from hapjax.core import schedules
from hapjax.imputation import paths
from hapjax.imputation.paths import PATHS, SLOTS, TypedPanel
from hapjax.imputation.window import CopyingModel, padded, padded_size
from hapjax.ls.params import MIN_CENTIMORGANS
from hapjax.panel import nesting, ordering
from hapjax.panel.pbwt import Ranks, take

_WORD = 32


class PathTables(NamedTuple):
    """What the kernel needs of a window.

    Attributes:
        words: Each haplotype's bit for each row, 32 rows to a word.
        pieces: Pairs of a typed site and a word whose rows lie between that site's neighbours.
        tents: The weight of one path at the piece's site, in each of the word's rows.
        n_pieces: The number of pieces before the padding, whose tents are 0.
    """

    panel: TypedPanel
    words: UInt32[np.ndarray, "words haplotypes"]
    pieces: Int32[np.ndarray, "pieces 2"]
    tents: Float32[np.ndarray, "pieces 32"]
    n_pieces: Int32[np.ndarray, ""]


class SampledModel(CopyingModel):
    """For large panels. It needs a typed site."""

    @property
    def cost(self) -> int:
        return 4 * SLOTS * len(self.typed) + 4 * self.n_rows

    def _typed_panel(self) -> TypedPanel:
        typed, n = self.typed, self.n_haplotypes
        size = padded_size(len(typed) + 1)
        n_alleles = np.pad(self.n_alleles[typed], (0, size - len(typed)), constant_values=2)
        first_row = ordering.first_rows(n_alleles)
        bits = np.zeros((1, padded_size(int(first_row[-1])), n // _WORD + 1), "<u4")
        prefix = ordering.aligned((size, n), np.int32)
        tree = nesting.subset(self.blocks, typed)
        ordering.sweep(tree, first_row, bits[0], 1, prefix=prefix[: len(typed) + 1])
        gaps = np.maximum(np.diff(self.centimorgans[typed], prepend=0), MIN_CENTIMORGANS)
        return TypedPanel(
            Ranks.from_bits(bits, n_alleles, n),
            prefix,
            padded(np.append(gaps, 0) / 100, np.float32),
            (n_alleles - 1).astype(np.float32),
            np.array(len(typed), np.int32),
        )

    def _words(self) -> UInt32[np.ndarray, "words haplotypes"]:
        tree = self.blocks.merged() if self.blocks.depth > 1 else self.blocks
        n_words = padded_size(self.n_rows) // _WORD + 1
        words = ordering.aligned((n_words, self.n_haplotypes), np.uint32)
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

    def _pieces(self) -> tuple[Int[np.ndarray, "pieces 2"], Float[np.ndarray, "pieces 32"]]:
        typed, where = self.typed, self.centimorgans
        before = (np.searchsorted(typed, self.site, side="right") - 1).clip(0)
        after = np.minimum(before + 1, len(typed) - 1)
        gap = np.maximum(where[typed[after]] - where[typed[before]], MIN_CENTIMORGANS)
        along = ((where[self.site] - where[typed[before]]) / gap).clip(0, 1)
        rows, n_words = np.tile(np.arange(self.n_rows), 2), self.n_rows // _WORD + 1
        pairs = np.append(before, after) * n_words + rows // _WORD
        keys, piece = np.unique(pairs, return_inverse=True)
        weights = np.append(1 - along, along)
        tents = np.bincount(piece * _WORD + rows % _WORD, weights, len(keys) * _WORD)
        return np.stack(np.divmod(keys, n_words), axis=1), tents.reshape(-1, _WORD)

    @functools.cached_property
    def kernel(self) -> tuple[tuple[Hashable, ...], PathTables, int]:
        panel, words, (pieces, tents) = self._typed_panel(), self._words(), self._pieces()
        size = len(panel.prefix)
        # Every other site's rows are apart, so there are never more pieces than this. With room
        # for that many, the shapes do not depend on where the typed sites lie.
        padding = [(0, 2 * len(words) + size - len(pieces)), (0, 0)]
        tables = PathTables(
            panel,
            words,
            np.pad(pieces.astype(np.int32), padding),
            np.pad((tents / PATHS).astype(np.float32), padding),
            np.array(len(pieces), np.int32),
        )
        return (_probabilities, padded_size(self.n_rows)), tables, size * (24 * SLOTS + 8 * PATHS)


def _bit_counts(words: UInt32[Array, "paths lanes"]) -> UInt32[Array, "32 lanes"]:
    """How many paths have each bit. Each byte of a sum counts one bit, so a sum counts four."""
    shifts = jnp.arange(8, dtype=jnp.uint32)
    spread = (words[:, None] >> shifts[None, :, None]) & 0x01010101
    if schedules.on_gpu():
        sums = spread.sum(0, jnp.uint32, keepdims=True)
    else:
        sums = jnp.zeros_like(spread[:1]).at[jnp.zeros(PATHS, jnp.int32)].add(spread)
    return ((sums >> 8 * shifts[:4, None, None]) & 255).reshape(_WORD, -1)


def _probabilities(
    n_rows: int,
    tables: PathTables,
    queries: Int8[Array, "lanes sites"],
    exclude: Int32[Array, "lanes excluded"],
    rates: Float32[Array, "lanes 2"],
    seeds: UInt32[Array, " lanes"],
) -> Float32[Array, "rows lanes"]:
    templates = paths.sample(tables.panel, queries, exclude, rates, seeds)
    n_words, n_haplotypes = tables.words.shape
    words, n_pieces = jnp.ravel(tables.words), jnp.asarray(tables.n_pieces)

    def add(piece: Array, result: Array) -> Array:
        site, word = tables.pieces[piece]
        counts = _bit_counts(take(words, word * n_haplotypes + templates[site]))
        shares = counts.astype(jnp.float32) * tables.tents[piece][:, None]
        return result.at[word[None]].add(shares[None])

    result = jnp.zeros((n_words, _WORD, len(queries)), jnp.float32)
    result = schedules.repeat(n_pieces, len(tables.pieces), add, result)
    return result.reshape(-1, len(queries))[:n_rows]
