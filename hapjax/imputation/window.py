"""A run of panel sites with its typed sites, ready for imputing any number of haplotypes."""

import abc
import functools
import zlib
from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Float32, Int8, Int32, Integer, PyTree, UInt16, UInt32
from numpy.typing import DTypeLike

from hapjax.core import devices, programs, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.semirings import SUM
from hapjax.imputation import calibration
from hapjax.imputation.calibration import IDENTITY, Calibration
from hapjax.panel.blocks import Blocks

LANES = 64
SCALE = 65_534
"""Probabilities are returned as uint16, in units of 1/SCALE."""

SMALL = 3_000_000
"""Up to this cost, tuning on a whole window is quicker than compiling a program for a part."""

padded_size = functools.partial(tiles.bucket, steps=4)


def padded(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """With rows of zeros added, so that similar windows share compiled code."""
    more = [(0, padded_size(len(values)) - len(values))] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values.astype(dtype, copy=False), more)


def site_rates(
    rates: Float[Array, "lanes 2"],
    morgans: Float[Array | np.ndarray, " sites"],
    wrong_alleles: Float[Array | np.ndarray, " sites"],
    n: int,
) -> tuple[Float[Array, "sites lanes"], Float[Array, "sites lanes"]]:
    """Switch and mismatch probabilities, from each lane's Nₑ and mismatch."""
    ne, mismatch = rates.T[:, None].astype(SUM.dtype)
    morgans, wrong_alleles = (x[:, None].astype(SUM.dtype) for x in (morgans, wrong_alleles))
    # The floor keeps float32 from underflowing in a very large panel with a flat map.
    switch = jnp.maximum(-jnp.expm1(-4 * ne * morgans / n), 1e-15 * n)
    return switch, jnp.minimum(mismatch, 1 / (wrong_alleles + 1))


def _seeds(queries: Int8[np.ndarray, "queries typed"], seed: int) -> UInt32[np.ndarray, " queries"]:
    """Each follows from a query's alleles, so its draws are its own, whatever batch it is in."""
    return np.array([zlib.crc32(query.tobytes(), seed % 2**32) for query in queries], np.uint32)


class Window:
    """The rows of a window: one for each ALT allele of each site.

    Attributes:
        core: The sites whose probabilities are wanted. The others are typed, and flank them.
        first_row: The first row of each site, and then the number of rows.
        site: The site of each row.
        allele: The allele of each row.
    """

    def __init__(
        self,
        blocks: Blocks,
        n_alleles: Integer[np.ndarray, " sites"],
        centimorgans: Float[np.ndarray, " sites"],
        typed: Integer[np.ndarray, " typed"],
        core: slice = slice(None),
    ) -> None:
        self.core = slice(*core.indices(blocks.n_sites)[:2])
        self.blocks, self.typed, self.n_haplotypes = blocks, typed, blocks.n_haplotypes
        self.n_alleles, self.centimorgans = n_alleles, centimorgans
        self.first_row = np.concatenate([[0], np.cumsum(n_alleles - 1)])
        self.n_rows = int(self.first_row[-1])
        self.site = np.repeat(np.arange(blocks.n_sites), n_alleles - 1)
        self.allele = (np.arange(self.n_rows) - self.first_row[self.site] + 1).astype(np.int8)

    @functools.cached_property
    def counts(self) -> Integer[np.ndarray, " rows"]:
        """The panel's copies of each row's allele."""
        return self.blocks.allele_counts(int(self.n_alleles.max()))[self.site, self.allele]

    def between(self, start: int, stop: int) -> Self:
        typed = self.typed[(self.typed >= start) & (self.typed < stop)] - start
        sites, blocks = slice(start, stop), self.blocks.between(start, stop)
        return type(self)(blocks, self.n_alleles[sites], self.centimorgans[sites], typed)


class WindowTables(NamedTuple):
    """What all queries share: a model's own tables, and each row's calibration."""

    model: PyTree
    is_major: Bool[np.ndarray, " rows"]
    slopes: Float32[np.ndarray, "rows pieces"]


class TypedQueries(NamedTuple):
    """Haplotypes at the typed sites, with the templates that each may not copy, or -1."""

    alleles: Int8[np.ndarray, "queries typed"]
    exclude: Int32[np.ndarray, "queries excluded"]
    rates: Float32[np.ndarray, "queries 2"]
    seeds: UInt32[np.ndarray, " queries"]


class CopyingModel(Window, abc.ABC):
    """A window that can give Li-Stephens probabilities."""

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """About how many values one haplotype's pass goes through."""

    @property
    @abc.abstractmethod
    def kernel(self) -> tuple[tuple[Hashable, ...], PyTree, int]:
        """A function with its static arguments, its tables, and the bytes that a lane needs.

        `function(*static, tables, *queries)`, for `TypedQueries`, is (rows, lanes) probabilities.
        Given a `room`, it returns that too.
        """

    def rooms(self, lanes: int) -> tiles.Rooms | None:
        """What the function can take as its `room`, if anything."""
        return None

    @functools.cached_property
    def _slopes(self) -> dict[bytes, PyTree]:
        """Those of the latest calibration."""
        return {}

    @property
    def lane_bytes(self) -> int:
        """The memory that one haplotype's pass needs."""
        return self.kernel[2] + 16 * self.n_rows

    @functools.cached_property
    def _resident(self) -> PyTree:
        return jax.device_put(self.kernel[1])

    def prepare(self) -> PyTree:
        """The kernel's tables. They are made once, and a lone device is sent them once."""
        return self._resident if devices.count() == 1 else self.kernel[1]

    def inputs(
        self,
        queries: Integer[np.ndarray, "queries typed"],
        rates: Float[ArrayLike, "#queries 2"],
        correction: Calibration = IDENTITY,
        *,
        exclude: Integer[np.ndarray, "queries excluded"] | None = None,
        seed: int = 0,
    ) -> tuple[WindowTables, TypedQueries]:
        """The host's part of `impute`. `rates` is Nₑ and mismatch, for all queries or for each."""
        n = len(queries)
        if exclude is None:
            # Excluding nothing in the shape that tuning uses saves a small job a compilation.
            exclude = np.full((n, 2 * (self.cost <= SMALL)), -1)
        width = padded_size(len(self.typed) + 1) - len(self.typed)
        alleles = np.ascontiguousarray(queries, np.int8)
        batch = TypedQueries(
            np.pad(alleles, [(0, 0), (0, width)], constant_values=MISSING),
            exclude.astype(np.int32),
            np.broadcast_to(rates, (n, 2)).astype(np.float32),
            _seeds(alleles, seed),
        )
        key = correction.counts.tobytes() + correction.values.tobytes()
        if (slopes := self._slopes.get(key)) is None:
            slopes = correction.slopes(padded(self.counts, int), self.n_haplotypes)
            self._slopes = {key: slopes}
        return WindowTables(self.prepare(), *slopes), batch

    def run(self, tables: WindowTables, batch: TypedQueries) -> UInt16[Array, "queries rows"]:
        """The device's part of `impute`. A GPU keeps the result, and is not waited for."""
        (function, *static), n = self.kernel[0], len(batch.seeds)
        kernel = tiles.kernel(_calibrated, function, tuple(static))
        lanes = min(LANES, tiles.tile_size(self.lane_bytes, lanes=LANES), tiles.bucket(n))
        # Whole groups of lanes are the tiles' items, so that no result has to be transposed.
        groups = np.minimum(np.arange(-(-n // lanes) * lanes), n - 1).reshape(-1, lanes)
        grouped, needed = jax.tree.map(lambda x: x[groups], batch), lanes * self.lane_bytes
        shape, rooms = (len(groups),), self.rooms(lanes)
        found = tiles.map_tiles(kernel, tables, grouped, shape, needed, rooms=rooms, lanes=1)
        return found.swapaxes(0, 1).reshape(found.shape[1], groups.size)[: self.n_rows, :n].T

    def impute(
        self,
        queries: Integer[np.ndarray, "queries typed"],
        rates: Float[ArrayLike, "#queries 2"],
        correction: Calibration = IDENTITY,
        *,
        exclude: Integer[np.ndarray, "queries excluded"] | None = None,
        seed: int = 0,
    ) -> UInt16[np.ndarray, "queries rows"]:
        """Each row's probability in units of 1/`SCALE`, in an array that the caller may change."""
        found = self.run(*self.inputs(queries, rates, correction, exclude=exclude, seed=seed))
        return np.require(found, requirements="W")


@programs.keepable
def _calibrated(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    tables: WindowTables,
    grouped: PyTree,
    *room: PyTree,
) -> UInt16[Array, "groups rows lanes"] | tuple[UInt16[Array, "groups rows lanes"], PyTree]:
    """`grouped` is `TypedQueries`, with their first axis cut into groups and lanes."""
    batch = jax.tree.map(lambda x: x.reshape(grouped.seeds.size, *x.shape[2:]), grouped)
    result = function(*static, tables.model, *batch, *room)
    corrected = calibration.apply(tables.is_major, tables.slopes, result[0] if room else result)
    found = jnp.round(jnp.clip(corrected, 0, 1) * SCALE).astype(jnp.uint16)
    found = found.reshape(len(found), *grouped.seeds.shape).swapaxes(0, 1)
    return (found, result[1]) if room else found
