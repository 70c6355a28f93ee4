"""The positional Burrows-Wheeler transform of a panel, in both directions."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Int, Int8, Int32, PyTree, Shaped, UInt32

from hapjax.core import checks, schedules, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.panel import ordering
from hapjax.panel.core import Panel
from hapjax.panel.ordering import SPACING

FORWARDS, BACKWARDS = 0, 1
LANES = 2048
_SITES_UNROLLED = 8

Tree = TypeVar("Tree")
Way = Int[Array, "..."] | int
"""`FORWARDS` or `BACKWARDS`, for all lanes or for each."""
Lanes = Int[Array, "..."]
"""A value for each lane. The arguments of one call broadcast against each other."""


def scan_sites(
    step: Callable[[Tree, PyTree], tuple[Tree, PyTree]],
    state: Tree,
    columns: PyTree,
    reverse: bool = False,
) -> tuple[Tree, PyTree]:
    """`lax.scan` of a short step. A GPU unrolls it, as each turn of a loop costs launches.

    A CPU never does, whatever the schedule: it would compute a chain of gathers again at each link.
    """

    def rolled(unroll: int = 1) -> tuple[Tree, PyTree]:
        return lax.scan(step, state, columns, reverse=reverse, unroll=unroll)

    if not schedules.on_gpu():
        return rolled()
    return lax.platform_dependent(cpu=rolled, default=lambda: rolled(_SITES_UNROLLED))


def take(table: Shaped[Array, "..."], index: Lanes) -> Shaped[Array, "..."]:
    """`table[index]`, with none of the checks that would cost as much as the lookup."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Ranks(NamedTuple):
    """Bit-packed columns that move a position from one site's order to the next one's.

    Attributes:
        table: (2, rows, words, 2): 32 bits, and the number of set bits before them.
        first_row: The first row of each site, and then the number of rows.
        offsets: (sites, most alleles + 1): how many haplotypes have a lower allele.
    """

    table: UInt32[Array, "ways rows words 2"]
    first_row: Int32[Array, " site_edges"]
    offsets: Int32[Array, "sites allele_edges"]

    @classmethod
    def from_bits(
        cls,
        bits: UInt32[np.ndarray, "ways rows words"],
        n_alleles: Int[np.ndarray, " sites"],
        n_haplotypes: int,
    ) -> "Ranks":
        table = ordering.aligned((*bits.shape, 2), np.uint32)
        table[..., 0] = bits
        step = 1 + (1 << 20) // bits.shape[2]
        for way, row in np.ndindex(len(bits), -(-bits.shape[1] // step)):
            rows = slice(row * step, (row + 1) * step)
            table[way, rows, 1:, 1] = np.bitwise_count(bits[way, rows, :-1]).cumsum(1, np.uint32)
        above = (table[0, :, -1, 1] + np.bitwise_count(bits[0, :, -1]))[: (n_alleles - 1).sum()]
        offsets = np.full((len(n_alleles), n_alleles.max() + 1), n_haplotypes, np.int32)
        offsets[:, 0] = 0
        has_row = np.arange(1, offsets.shape[1]) < n_alleles[:, None]
        offsets[:, 1:][has_row] = n_haplotypes - above.astype(np.int32)
        return cls(table, ordering.first_rows(n_alleles), offsets)  # type: ignore[arg-type]

    @property
    def is_biallelic(self) -> bool:
        return self.offsets.shape[1] == 3

    def _cell(self, way: Way, row: Lanes, position: Lanes) -> tuple[Lanes, Lanes]:
        """The number of set bits before a position, and the bit there."""
        _, n_rows, n_words, _ = self.table.shape
        index = 2 * ((way * n_rows + row) * n_words + (position >> 5))
        word, count = (take(self.table.ravel(), index + half) for half in (0, 1))
        bit = (position & 31).astype(jnp.uint32)
        before = count + lax.population_count(word & ((jnp.uint32(1) << bit) - 1))
        return before.astype(jnp.int32), ((word >> bit) & 1).astype(jnp.int32)

    def ones_before(self, way: Way, site: Lanes, position: Lanes) -> Lanes:
        """How many haplotypes before a position have allele 1, if `is_biallelic`."""
        return self._cell(way, site, position)[0]

    def half_cells(self, way: int, site: Int[Array, ""]) -> Int32[Array, "2 words"]:
        """A site's row by half words, each with its count in the other half: one lookup, not two.

        It needs fewer than 65,536 haplotypes.
        """
        words, counts = self.table[way, site].T[:, None]
        shift = jnp.array([[0], [16]], jnp.uint32)
        before = counts + lax.population_count(words & (jnp.uint32(1) << shift) - 1)
        return (before << 16 | words >> shift & 0xFFFF).astype(jnp.int32)

    def _at_least(self, way: Way, site: Lanes, allele: Lanes, position: Lanes) -> Lanes:
        """How many haplotypes before a position have this allele or a higher one."""
        row = self.first_row[site] + allele - 1
        count = self._cell(way, jnp.clip(row, 0, self.table.shape[1] - 1), position)[0]
        return jnp.where(allele <= 0, position, jnp.where(row < self.first_row[site + 1], count, 0))

    def move(self, way: Way, site: Lanes, allele: Lanes, position: Lanes) -> tuple[Lanes, Lanes]:
        """Where a position goes if it has `allele` at `site`, and the lower alleles before it.

        The first is the extension function w of Durbin (2014), for any number of alleles.
        """
        if self.is_biallelic:
            ones = self.ones_before(way, site, position)
            zeros, base = position - ones, take(self.offsets.ravel(), 3 * site + 1)
            return jnp.where(allele > 0, base + ones, zeros), jnp.where(allele > 0, zeros, 0)
        at_least, above = (self._at_least(way, site, allele + i, position) for i in (0, 1))
        return self.offsets[site, jnp.maximum(allele, 0)] + at_least - above, position - at_least

    def narrow(
        self, way: Way, site: Lanes, allele: Lanes, low: Lanes, high: Lanes
    ) -> tuple[Lanes, Lanes, Lanes]:
        """Where an interval's carriers of `allele` go, and how many in it have a lower allele."""
        (new_low, below_low), (new_high, below_high) = (
            self.move(way, site, allele, edge) for edge in (low, high)
        )
        if not self.is_biallelic:
            return new_low, new_high, below_high - below_low
        new_low, new_high = schedules.stored(low.ravel()[0], (new_low, new_high))
        return new_low, new_high, jnp.where(allele > 0, (high - low) - (new_high - new_low), 0)

    def carriers(self, site: Int[Array, ""], allele: Lanes) -> tuple[Lanes, Lanes]:
        """The interval of all the haplotypes with `allele`, in the order just past `site`."""
        edges = self.offsets[site]
        if self.is_biallelic:
            return jnp.where(allele > 0, edges[1], 0), jnp.where(allele > 0, edges[2], edges[1])
        return edges[jnp.maximum(allele, 0)], edges[jnp.maximum(allele, 0) + 1]

    def follow(self, way: Way, site: Lanes, position: Lanes) -> tuple[Lanes, Lanes]:
        """The allele of the haplotype at a position, and its next position."""
        if self.is_biallelic:
            ones, allele = self._cell(way, site, position)
            n_zeros = take(self.offsets.ravel(), 3 * site + 1)
            return allele, jnp.where(allele > 0, n_zeros + ones, position - ones)
        first, stop = self.first_row[site], self.first_row[site + 1]

        def count(extra: Array, allele: Array) -> Array:
            bit = self._cell(way, jnp.minimum(first + extra, stop - 1), position)[1]
            return allele + jnp.where(first + extra < stop, bit, 0)

        none, most_rows = jnp.zeros_like(position), self.offsets.shape[1] - 2
        if schedules.on_gpu():
            rows = jnp.arange(most_rows, dtype=jnp.int32)
            allele = jax.vmap(count, (0, None))(rows, none).sum(0, dtype=jnp.int32)
        else:
            allele = lax.fori_loop(jnp.int32(0), (stop - first).max(), count, none)
        return allele, self.move(way, site, allele, position)[0]

    def locate(
        self,
        prefix: Int32[ArrayLike, "samples haplotypes"],
        spacing: int,
        n_sites: Int[ArrayLike, ""],
        site: Lanes,
        position: Lanes,
    ) -> Lanes:
        """The haplotype at a position of the forward order before `site`.

        It is followed to the next sample, where the prefix array names it.
        """
        sample = -(-site // spacing)
        stop = jnp.minimum(sample * spacing, n_sites)

        def step(offset: Array, position: Array) -> Array:
            here = site + offset
            moved = self.follow(FORWARDS, jnp.minimum(here, n_sites - 1), position)[1]
            return jnp.where(here < stop, moved, position)

        most = min(spacing - 1, len(self.offsets))
        position = schedules.repeat((stop - site).max(), most, step, position)
        return jnp.asarray(prefix)[sample, position]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PBWT:
    """A panel's haplotypes, sorted at every site by what precedes it and by what follows it.

    A step from one site to the next costs the same whatever the panel's size. It takes about
    0.75 bytes for each site and haplotype.

    Attributes:
        prefix: (samples, haplotypes), the forward order before every `spacing`th site, and last.
        divergence: Like `prefix`: the site from which a haplotype equals the one before it.
    """

    ranks: Ranks
    prefix: Int32[Array, "samples haplotypes"]
    divergence: Int32[Array, "samples haplotypes"]
    n_alleles: Int[np.ndarray, " sites"]
    spacing: int = SPACING

    @classmethod
    def from_panel(cls, panel: Panel, *, spacing: int = SPACING) -> "PBWT":
        """A smaller `spacing` takes more memory, and names a match's carriers sooner."""
        checks.instance("panel", panel, Panel)
        checks.count("spacing", spacing)
        if not checks.concrete(*jax.tree.leaves(panel)):
            raise InputError("a PBWT is built on the host, so its panel cannot be traced")
        n_alleles = np.asarray(panel.n_alleles)
        return cls.from_orders(
            ordering.build(panel.host_blocks, n_alleles, spacing), n_alleles, spacing
        )

    @classmethod
    def from_orders(
        cls, orders: ordering.Orders, n_alleles: Int[np.ndarray, " sites"], spacing: int
    ) -> "PBWT":
        ranks = Ranks.from_bits(orders.bits, n_alleles, orders.prefix.shape[1])
        with jax.ensure_compile_time_eval():
            ranks, prefix, divergence = jax.device_put((ranks, *orders[1:]))
        return cls(ranks, prefix, divergence, n_alleles, spacing)

    @property
    def n_sites(self) -> int:
        return self.n_alleles.shape[0]

    @property
    def n_haplotypes(self) -> int:
        return self.prefix.shape[1]

    def __repr__(self) -> str:
        return f"PBWT({self.n_sites} sites, {self.n_haplotypes} haplotypes)"

    def haplotypes(self, index: Int[ArrayLike, "*batch"]) -> Int8[Array, "... sites"]:
        """The alleles of the panel's haplotypes with these numbers.

        A traced number that names no haplotype gives missing alleles.
        """
        numbers = checks.array("index", index)
        exists = (numbers >= 0) & (numbers.astype(int) < self.n_haplotypes)
        is_integer = numbers.dtype.kind in "iu" or not numbers.size
        if not is_integer or (checks.concrete(numbers) and not exists.all()):
            raise InputError(f"index must name haplotypes 0 to {self.n_haplotypes - 1}")
        kernel, batch = tiles.kernel(_existing), (numbers.astype(np.int32), exists)
        return tiles.on_device(
            tiles.map_tiles(kernel, self, batch, numbers.shape, 8 * self.n_sites, lanes=LANES)
        )

    def locate(self, site: Lanes, position: Lanes) -> Lanes:
        """The haplotype at a position of the forward order before `site`."""
        return self.ranks.locate(self.prefix, self.spacing, self.n_sites, site, position)


jax.tree_util.register_dataclass(PBWT, ["ranks", "prefix", "divergence", "n_alleles"], ["spacing"])


def extract(pbwt: PBWT, index: Int32[Array, " chosen"]) -> Int8[Array, "chosen sites"]:
    """The alleles of some haplotypes. The order before the first site is their own."""

    def step(position: Array, site: Array) -> tuple[Array, Array]:
        allele, position = pbwt.ranks.follow(FORWARDS, site, position)
        return position, allele.astype(jnp.int8)

    return scan_sites(step, index, jnp.arange(pbwt.n_sites, dtype=jnp.int32))[1].T


def _existing(
    pbwt: PBWT, batch: tuple[Int32[Array, " chosen"], Bool[Array, " chosen"]]
) -> Int8[Array, "chosen sites"]:
    index, exists = batch
    return jnp.where(exists[:, None], extract(pbwt, jnp.where(exists, index, 0)), MISSING)
