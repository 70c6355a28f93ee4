"""The positional Burrows-Wheeler transform of a panel, in both directions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hapjax.core import checks, schedules, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.panel import ordering
from hapjax.panel.core import Panel
from hapjax.panel.ordering import SPACING

FORWARDS, BACKWARDS = 0, 1
LANES = 2048
_IN_BOUNDS = "promise_in_bounds"


def take(table: Any, index: Array) -> Array:
    """`table[index]`, with none of the checks that would cost as much as the lookup."""
    return table.at[index].get(mode=_IN_BOUNDS, wrap_negative_indices=False)


def stored(site: Array, values: Any) -> Any:
    """`values`, computed once and kept, by way of a loop that never runs.

    XLA on a CPU would otherwise compute them again inside each gather, an element at a time.
    """
    if schedules.on_gpu():
        return values
    return lax.while_loop(lambda _: site < 0, lambda x: jax.tree.map(lambda y: y + y, x), values)


class Ranks(NamedTuple):
    """Bit-packed columns that move a position from one site's order to the next one's.

    Attributes:
        table: (2, rows, words, 2): 32 bits, and the number of set bits before them.
        first_row: The first row of each site, and then the number of rows.
        offsets: (sites, most alleles + 1): how many haplotypes have a lower allele.
    """

    table: Any
    first_row: Any
    offsets: Any

    @classmethod
    def from_bits(cls, bits: np.ndarray, n_alleles: np.ndarray, n_haplotypes: int) -> "Ranks":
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
        return cls(table, ordering.first_rows(n_alleles), offsets)

    @property
    def is_biallelic(self) -> bool:
        return self.offsets.shape[1] == 3

    def _cell(self, way: Any, row: Array, position: Array) -> tuple[Array, Array]:
        """The number of set bits before a position, and the bit there."""
        _, n_rows, n_words, _ = self.table.shape
        index = 2 * ((way * n_rows + row) * n_words + (position >> 5))
        # With the pair in the leading axis, what follows reads whole vectors.
        pairs = lax.GatherDimensionNumbers((0,), (), (0,))
        word, count = lax.gather(self.table.ravel(), index[..., None], pairs, (2,), mode=_IN_BOUNDS)
        bit = (position & 31).astype(jnp.uint32)
        before = count + lax.population_count(word & ((jnp.uint32(1) << bit) - 1))
        return before.astype(jnp.int32), ((word >> bit) & 1).astype(jnp.int32)

    def _at_least(self, way: Any, site: Array, allele: Array, position: Array) -> Array:
        row = self.first_row[site] + allele - 1
        count = self._cell(way, jnp.clip(row, 0, self.table.shape[1] - 1), position)[0]
        return jnp.where(allele <= 0, position, jnp.where(row < self.first_row[site + 1], count, 0))

    def move(self, way: Any, site: Array, allele: Array, position: Array) -> tuple[Array, Array]:
        """Where a position goes if it has `allele` at `site`, and the lower alleles before it."""
        if self.is_biallelic:
            ones = self._cell(way, site, position)[0]
            zeros, base = position - ones, take(self.offsets.ravel(), 3 * site + 1)
            return jnp.where(allele > 0, base + ones, zeros), jnp.where(allele > 0, zeros, 0)
        at_least, above = (self._at_least(way, site, allele + i, position) for i in (0, 1))
        return self.offsets[site, jnp.maximum(allele, 0)] + at_least - above, position - at_least

    def follow(self, way: int, site: Array, position: Array) -> tuple[Array, Array]:
        """The allele of the haplotype at a position, and its next position."""
        if self.is_biallelic:
            ones, allele = self._cell(way, site, position)
            return allele, jnp.where(allele > 0, self.offsets[site, 1] + ones, position - ones)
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
    prefix: Array
    divergence: Array
    n_alleles: Any
    spacing: int = SPACING

    @classmethod
    def from_panel(cls, panel: Panel, *, spacing: int = SPACING) -> "PBWT":
        """A smaller `spacing` takes more memory, and names a match's carriers sooner."""
        checks.instance("panel", panel, Panel)
        checks.count("spacing", spacing)
        n_alleles = np.asarray(panel.n_alleles)
        return cls.from_orders(
            ordering.build(panel.host_blocks, n_alleles, spacing), n_alleles, spacing
        )

    @classmethod
    def from_orders(cls, orders: ordering.Orders, n_alleles: np.ndarray, spacing: int) -> "PBWT":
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

    def haplotypes(self, index: Any) -> Array:
        """(..., sites): the alleles of the panel's haplotypes with these numbers."""
        index = checks.array("index", index)
        if index.dtype.kind not in "iu" or (
            checks.concrete(index) and ((index < 0) | (index >= self.n_haplotypes)).any()
        ):
            raise InputError(f"index must name haplotypes 0 to {self.n_haplotypes - 1}")
        kernel, needed = tiles.kernel(extract), 8 * self.n_sites
        batch = index.astype(np.int32)
        return tiles.on_device(
            tiles.map_tiles(kernel, self, batch, index.shape, needed, lanes=LANES)
        )

    def locate(self, site: Array, position: Array) -> Array:
        """The haplotype at a position of the forward order before `site`."""
        sample = -(-site // self.spacing)
        stop = jnp.minimum(sample * self.spacing, self.n_sites)

        def step(offset: Array, position: Array) -> Array:
            here = site + offset
            moved = self.ranks.follow(FORWARDS, jnp.minimum(here, self.n_sites - 1), position)[1]
            return jnp.where(here < stop, moved, position)

        steps = jnp.int32(min(self.spacing - 1, self.n_sites))
        return self.prefix[sample, lax.fori_loop(jnp.int32(0), steps, step, position)]


jax.tree_util.register_dataclass(PBWT, ["ranks", "prefix", "divergence", "n_alleles"], ["spacing"])


def extract(pbwt: PBWT, index: Array) -> Array:
    """(n, sites) alleles of n haplotypes."""

    def step(position: Array, site: Array) -> tuple[Array, Array]:
        allele, position = pbwt.ranks.follow(FORWARDS, site, position)
        return position, allele.astype(jnp.int8)

    return lax.scan(step, index, jnp.arange(pbwt.n_sites, dtype=jnp.int32))[1].T


def insertions(ranks: Ranks, queries: Array, spacing: int) -> Array:
    """(samples, n): where each of (n, sites) queries sorts forwards, at each sampled site.

    A missing allele is taken from the haplotype next to the query.
    """
    n, n_sites = queries.shape
    groups = -(-n_sites // spacing)
    sites = jnp.arange(groups * spacing, dtype=jnp.int32).reshape(groups, spacing)
    columns = queries.T

    def step(position: Array, site: Array) -> tuple[Array, None]:
        here = jnp.minimum(site, n_sites - 1)
        allele = columns[here].astype(jnp.int32)
        beside = ranks.follow(FORWARDS, here, jnp.minimum(position, ranks.offsets[0, -1] - 1))[0]
        moved = ranks.move(FORWARDS, here, jnp.where(allele == MISSING, beside, allele), position)[
            0
        ]
        return jnp.where(site < n_sites, moved, position), None

    def group(position: Array, sites: Array) -> tuple[Array, Array]:
        position = lax.scan(step, position, sites)[0]
        return position, position

    start = jnp.zeros((1, n), jnp.int32)
    found = lax.scan(group, start[0], sites)[1]
    return jnp.concatenate([start, found])
