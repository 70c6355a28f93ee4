"""A run of panel sites with its typed sites, ready for imputing any number of haplotypes."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hapjax.core import tiles
from hapjax.core.alleles import MISSING
from hapjax.core.semirings import SUM
from hapjax.imputation import calibration
from hapjax.imputation.calibration import IDENTITY, Calibration
from hapjax.panel.blocks import Blocks

LANES = 64
SCALE = 65_534
"""Probabilities are returned as uint16, in units of 1/SCALE."""

SMALL = 1_000_000
"""A window of at most this cost is cheap enough to tune on."""

padded_size = functools.partial(tiles.bucket, steps=4)


def padded(values: np.ndarray, dtype: Any) -> np.ndarray:
    """With rows of zeros added, so that similar windows share compiled code."""
    more = [(0, padded_size(len(values)) - len(values))] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values.astype(dtype, copy=False), more)


def site_rates(rates: Array, morgans: Any, wrong_alleles: Any, n: int) -> tuple[Array, Array]:
    """(sites, lanes) switch and mismatch probabilities, from each lane's Nₑ and mismatch."""
    ne, mismatch = rates.T[:, None].astype(SUM.dtype)
    morgans, wrong_alleles = (x[:, None].astype(SUM.dtype) for x in (morgans, wrong_alleles))
    # The floor keeps float32 from underflowing in a very large panel with a flat map.
    switch = jnp.maximum(-jnp.expm1(-4 * ne * morgans / n), 1e-15 * n)
    return switch, jnp.minimum(mismatch, 1 / (wrong_alleles + 1))


class Window:
    """The rows of a window: one for each ALT allele of each site.

    Attributes:
        first_row: The first row of each site, and then the number of rows.
        site: The site of each row.
        allele: The allele of each row.
        counts: The panel's copies of each row's allele.
    """

    def __init__(
        self, blocks: Blocks, n_alleles: np.ndarray, centimorgans: np.ndarray, typed: np.ndarray
    ) -> None:
        self.blocks, self.typed, self.n_haplotypes = blocks, typed, blocks.n_haplotypes
        self.n_alleles, self.centimorgans = n_alleles, centimorgans
        self.first_row = np.concatenate([[0], np.cumsum(n_alleles - 1)])
        self.n_rows = int(self.first_row[-1])
        self.site = np.repeat(np.arange(blocks.n_sites), n_alleles - 1)
        self.allele = (np.arange(self.n_rows) - self.first_row[self.site] + 1).astype(np.int8)
        self.counts = blocks.allele_counts(int(n_alleles.max()))[self.site, self.allele]

    def between(self, start: int, stop: int) -> Self:
        typed = self.typed[(self.typed >= start) & (self.typed < stop)] - start
        sites, blocks = slice(start, stop), self.blocks.between(start, stop)
        return type(self)(blocks, self.n_alleles[sites], self.centimorgans[sites], typed)


class CopyingModel(Window, abc.ABC):
    """A window that can give Li-Stephens probabilities."""

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """About how many values one haplotype's pass goes through."""

    @property
    @abc.abstractmethod
    def kernel(self) -> tuple[tuple[Any, ...], Any, int]:
        """A function with its static arguments, its plan, and the bytes that a lane needs.

        `function(*static, plan, queries, exclude, rates, seeds)` is (rows, lanes) probabilities.
        """

    def impute(
        self,
        queries: np.ndarray,
        rates: Any,
        correction: Calibration = IDENTITY,
        *,
        exclude: np.ndarray | None = None,
        seed: int = 0,
    ) -> np.ndarray:
        """(n, rows) probabilities in units of 1/`SCALE`, from (n, typed sites) alleles.

        `rates` is Nₑ and mismatch, for all queries or for each.
        """
        n, (function, plan, needed) = len(queries), self.kernel
        if exclude is None:
            # Excluding nothing in the shape that tuning uses saves a small job a compilation.
            exclude = np.full((n, 2 * (2 * self.cost <= SMALL)), -1)
        width = padded_size(len(self.typed) + 1) - len(self.typed)
        batch = (
            np.pad(queries.astype(np.int8), [(0, 0), (0, width)], constant_values=MISSING),
            exclude.astype(np.int32),
            np.broadcast_to(rates, (n, 2)).astype(np.float32),
            np.full(n, seed, np.uint32),
        )
        shared = plan, correction.slopes(padded(self.counts, int), self.n_haplotypes)
        kernel, needed = tiles.kernel(_calibrated, *function), needed + 16 * self.n_rows
        return tiles.map_tiles(kernel, shared, batch, (n,), needed, lanes=LANES)[:, : self.n_rows]


def _calibrated(function: Callable[..., Array], *arguments: Any) -> Array:
    *static, (plan, (is_major, slopes)), batch = arguments
    corrected = calibration.apply(is_major, slopes, function(*static, plan, *batch))
    return jnp.round(jnp.clip(corrected, 0, 1) * SCALE).astype(jnp.uint16).T
