"""Allele probabilities from sampled copying paths, for large panels.

Paths are drawn at the typed sites. Between two of those, the paths move to their next templates one
after another, evenly in genetic distance. A row's probability is the share of paths whose template
has its allele.
"""

import functools
import operator
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float32, Int, Int8, Int32, PyTree, UInt16, UInt32

from hapjax.core import resources, schedules, tiles
from hapjax.imputation import paths
from hapjax.imputation.paths import PATHS, SLOTS, Room, TypedPanel
from hapjax.imputation.window import CopyingModel, padded, padded_size
from hapjax.ls.params import MIN_CENTIMORGANS
from hapjax.panel import nesting, ordering, packing
from hapjax.panel.ordering import CODED_SITES
from hapjax.panel.pbwt import Ranks

_WORD = 32
_SHORT_BLOCK, _SPARE_LABELS = 8, 1 << 23


class TypedOrders(NamedTuple):
    """The forward PBWT of the typed sites, padded. See `ordering.Orders`."""

    bits: UInt32[np.ndarray, "1 rows words"]
    prefix: Int32[np.ndarray, "samples haplotypes"]


class Pieces(NamedTuple):
    """The rows, in runs of up to 32 that lie in one block and between the same typed sites.

    Attributes:
        labels: Each haplotype's class in each block.
        words: Each class's bit for each of a piece's rows.
        moved: Each path's bit for each of a piece's rows: whether it has its next template there.
        places: A piece's typed sites on the left and the right, its block and its first row.
        n_pieces: The number before the padding, whose rows lie past the last.
    """

    labels: UInt16[np.ndarray, "blocks haplotypes"]
    words: UInt32[np.ndarray, "pieces classes"]
    moved: UInt32[np.ndarray, "pieces paths"]
    places: Int32[np.ndarray, "pieces 4"]
    n_pieces: Int32[np.ndarray, ""]


class PathTables(NamedTuple):
    """What the kernel needs of a window."""

    panel: TypedPanel
    pieces: Pieces


class SampledModel(CopyingModel):
    """For large panels. It needs a typed site."""

    @property
    def cost(self) -> int:
        return 4 * SLOTS * len(self.typed) + 4 * self.n_rows

    @property
    def _typed_room(self) -> int:
        return padded_size(len(self.typed) + 1)

    @property
    def _typed_alleles(self) -> Int[np.ndarray, " padded"]:
        more = self._typed_room - len(self.typed)
        return np.pad(self.n_alleles[self.typed], (0, more), constant_values=2)

    def _blank_orders(self) -> TypedOrders:
        n_alleles, n = self._typed_alleles, self.n_haplotypes
        return TypedOrders(
            np.zeros((1, padded_size(int((n_alleles - 1).sum())), n // _WORD + 1), "<u4"),
            ordering.aligned((len(n_alleles) // CODED_SITES + 2, n), np.int32),
        )

    @functools.cached_property
    def orders(self) -> TypedOrders:
        """They depend only on the panel and the typed sites."""
        orders, first_row = self._blank_orders(), ordering.first_rows(self._typed_alleles)
        ordering.sweep_sites(self.blocks, self.typed, first_row, orders.bits[0], orders.prefix)
        return orders

    @property
    def has_orders(self) -> bool:
        return "orders" in vars(self)

    def adopt_orders(self, bits: np.ndarray, prefix: np.ndarray) -> None:
        """Take `orders` from a file, unless they would lead the kernel outside its tables."""
        orders, n = self._blank_orders(), self.n_haplotypes
        pairs = list(zip(orders, (bits, prefix), strict=True))
        fit = all((own.shape, own.dtype) == (new.shape, new.dtype) for own, new in pairs)
        if fit and 0 <= prefix.min() <= prefix.max() < n and not (bits[..., -1] >> n % _WORD).any():
            orders.prefix[:] = prefix
            self.orders = orders._replace(bits=bits)

    def _typed_panel(self) -> TypedPanel:
        typed, n_alleles = self.typed, self._typed_alleles
        gaps = np.maximum(np.diff(self.centimorgans[typed], prepend=0), MIN_CENTIMORGANS)
        return TypedPanel(
            Ranks.from_bits(self.orders.bits, n_alleles, self.n_haplotypes),
            self.orders.prefix,
            padded(np.append(gaps, 0) / 100, np.float32),
            (n_alleles - 1).astype(np.float32),
            np.array(len(typed), np.int32),
        )

    def _neighbours(
        self, rows: Int[np.ndarray, " rows"]
    ) -> tuple[Int[np.ndarray, "2 rows"], Int[np.ndarray, " rows"]]:
        """The typed sites on each row's left and right, and how many paths have moved on by it."""
        typed, where, site = self.typed, self.centimorgans, self.site[rows]
        before = (np.searchsorted(typed, site, side="right") - 1).clip(0)
        after = np.minimum(before + 1, len(typed) - 1)
        gap = np.maximum(where[typed[after]] - where[typed[before]], MIN_CENTIMORGANS)
        along = ((where[site] - where[typed[before]]) / gap).clip(0, 1)
        return np.stack([before, after]), np.rint(along * PATHS).astype(int)

    def _level(self) -> tuple[int, int]:
        """The level of blocks whose classes stand for the haplotypes, and room for its classes.

        A higher one has fewer labels, but more words.
        """
        n, blocks = self.n_haplotypes, self.blocks
        widths = nesting.capacities(n, blocks.depth)
        level = int(np.searchsorted(widths, np.clip(n // 40, 1 << 10, 1 << 15), "right")) - 1
        return level, padded_size(max(widths[level], blocks.width(level)))

    def _block_room(self, n_blocks: int) -> int:
        """Where labels are cheap, room for short blocks, so that windows of one size are alike."""
        ample = min(padded_size(self.n_rows) // _SHORT_BLOCK, _SPARE_LABELS // self.n_haplotypes)
        return tiles.bucket(max(n_blocks, ample))

    def _pieces(self) -> Pieces:
        blocks, (level, width) = self.blocks.between(self.core.start, self.core.stop), self._level()
        rows = np.arange(*self.first_row[[self.core.start, self.core.stop]])
        site, ((before, after), n_moved) = self.site[rows] - self.core.start, self._neighbours(rows)
        block = packing.enclosing(blocks, site, level)
        begins = np.diff(before + block, prepend=-1) > 0
        offset = (rows - np.maximum.accumulate(rows * begins)) % _WORD
        piece, bit = np.cumsum(offset == 0) - 1, np.uint32(1) << offset.astype(np.uint32)
        count, n_blocks = piece[-1] + 1, self._block_room(len(blocks.classes[level]))
        # There are never more pieces than this, so shapes do not depend on where typed sites lie.
        room = padded_size(self.n_rows) // _WORD + self._typed_room + n_blocks
        pieces = Pieces(
            ordering.aligned((n_blocks, self.n_haplotypes), np.uint16),
            ordering.aligned((room, width), np.uint32),
            np.zeros((room, PATHS), np.uint32),
            np.tile(np.array([0, 0, 0, self.n_rows], np.int32), (room, 1)),
            np.array(count, np.int32),
        )
        packing.fill_labels(blocks, level, pieces.labels)
        bits = (blocks.alleles[site] == self.allele[rows, None]) * bit[:, None]
        pieces.words[:count, : blocks.width(level)] = packing.packed(
            blocks, bits, site, piece, level
        )
        by_number = np.bincount(piece * (PATHS + 1) + PATHS - n_moved, bit, count * (PATHS + 1))
        pieces.moved[:count] = by_number.reshape(count, -1)[:, :PATHS].cumsum(axis=1)
        pieces.places[:count] = np.stack([before, after, block, rows], axis=1)[offset == 0]
        return pieces

    @functools.cached_property
    def kernel(self) -> tuple[tuple[Hashable, ...], PathTables, int]:
        def beside_the_pbwt() -> Pieces:
            _ = self.counts
            return self._pieces()

        steps: list[Callable[[], PyTree]] = [self._typed_panel, beside_the_pbwt]
        tables = PathTables(*tiles.thread_map(operator.call, steps, resources.threads()))
        site_bytes = 16 * SLOTS + PATHS * (16 if schedules.on_gpu() else 4)
        return (_probabilities, padded_size(self.n_rows)), tables, site_bytes * self._typed_room

    @functools.cached_property
    def _rooms(self) -> dict[int, tiles.Rooms]:
        return {}

    def rooms(self, lanes: int) -> tiles.Rooms:
        blank = functools.partial(Room.blank, self._typed_room, self.n_haplotypes, lanes, np.empty)
        return self._rooms.setdefault(lanes, tiles.Rooms(blank))


def _bit_counts(words: UInt32[Array, "paths lanes"]) -> UInt32[Array, "32 lanes"]:
    """How many paths have each bit. Each byte of a sum counts one bit, so a sum counts four."""
    shifts = jnp.arange(8, dtype=jnp.uint32)
    spread = (words[:, None] >> shifts[None, :, None]) & 0x01010101
    if schedules.on_gpu():
        sums = spread.sum(0, jnp.uint32, keepdims=True)
    else:
        sums = jnp.zeros_like(spread[:1]).at[jnp.zeros(PATHS, jnp.int32)].add(spread)
    return ((sums >> 8 * shifts[:4, None, None]) & 255).reshape(_WORD, -1)


def _lookup(table: Array, row: Int32[Array, ""], columns: Int32[Array, "paths lanes"]) -> Array:
    return table.at[row, columns].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _probabilities(
    n_rows: int,
    tables: PathTables,
    queries: Int8[Array, "lanes sites"],
    exclude: Int32[Array, "lanes excluded"],
    rates: Float32[Array, "lanes 2"],
    seeds: UInt32[Array, " lanes"],
    room: Room | None = None,
) -> Float32[Array, "rows lanes"] | tuple[Float32[Array, "rows lanes"], Room]:
    used = paths.sample(tables.panel, queries, exclude, rates, seeds, room)
    templates = jnp.asarray(used.templates)
    labels, words, moved, places, n_pieces = map(jnp.asarray, tables.pieces)

    def count(piece: Array, result: Array) -> Array:
        before, after, block, first_row = places[piece]
        left, right = (
            _lookup(words, piece, _lookup(labels, block, templates[site]).astype(jnp.int32))
            for site in (before, after)
        )
        copied = schedules.stored(piece, left ^ ((left ^ right) & moved[piece][:, None]))
        # The next piece writes over the rows that are not this one's.
        counts = _bit_counts(copied).astype(jnp.uint8)
        return lax.dynamic_update_slice_in_dim(result, counts, first_row, 0)

    result = jnp.zeros((n_rows + _WORD, len(queries)), jnp.uint8)
    result = schedules.repeat(n_pieces, len(places), count, result)
    shares = result[:n_rows].astype(jnp.float32) / PATHS
    return shares if room is None else (shares, used)
