"""One pass of the beam over a cohort: the tables that it needs, and its posteriors."""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float32, Int8, Integer

from hapjax.core import devices, resources, schedules, tiles
from hapjax.ls.params import Params
from hapjax.panel import ordering
from hapjax.panel.pbwt import Ranks
from hapjax.phasing import beam
from hapjax.phasing.calibration import LeftOut
from hapjax.phasing.cohort import Census, Cohort, Posterior
from hapjax.phasing.messages import CopiedHaplotypes

BOUNDS = {"switch": (1e-9, 1 - 1e-9), "mismatch": (1e-6, 0.5)}
"""They keep float32 in range."""

_LANES = 32
_HOST_BYTES_A_CALL, _CALLS_A_RUN = 160, 1 << 18


def samples_at_once(census: Census, width: int) -> tuple[int, int]:
    """The samples that a sweep should take, and how many such sweeps may run side by side.

    A lone CPU gives each thread its own, if memory allows. Anything else takes a tile a device.
    """
    n_sites = tiles.bucket(len(census.counts), 2)
    needed = beam.bytes_a_sample(n_sites, census.n_options, width) + _HOST_BYTES_A_CALL * n_sites
    size = tiles.tile_size(needed, lanes=_LANES)
    if schedules.on_gpu() or devices.count() > 1:
        return size * devices.count(), 1
    fit = max(1, resources.memory() // (2 * size * needed))
    workers = min(resources.threads(), fit)
    # In a short window several tiles share the host's steps, if the threads have plenty to do.
    plenty = census.n_samples // (8 * workers * size)
    return size * max(1, min(_CALLS_A_RUN // (size * n_sites), plenty, fit // workers)), workers


class Sweep:
    """A cohort's telling sites in one direction, with all that is the same in every round.

    Tables are padded by the window's length, not by its number of telling sites, so that windows of
    one size share their compiled code. The beam keeps `width` phases. Samples that are `left_out`
    follow the cohort's.
    """

    def __init__(
        self,
        cohort: Cohort,
        reference: Integer[np.ndarray, "sites haplotypes"],
        params: Params,
        backwards: bool,
        width: int,
        left_out: LeftOut | None = None,
    ) -> None:
        self.width = width
        way = slice(None, None, -1 if backwards else 1)
        self.cohort, self.reference, self.backwards = cohort, reference, backwards
        self.sites, self.size = np.flatnonzero(cohort.telling)[way], tiles.bucket(len(reference), 2)
        self.n_alleles = self._padded(cohort.census.n_alleles[self.sites].astype(np.int32), fill=2)
        self.groups = [cohort] if left_out is None else [cohort, left_out.cohort]
        self.left_out_columns = np.zeros((0, 2), np.int32) if left_out is None else left_out.columns
        alleles = np.concatenate([group.alleles[:, self.sites] for group in self.groups])
        kinds = np.concatenate([group.kinds(backwards) for group in self.groups])
        self.alleles = self._padded(alleles.astype(np.int8), axis=1)
        self.kinds = self._padded(kinds[:, cohort.telling[way]], axis=1)
        switch, mismatch = (
            np.broadcast_to(values, len(reference)).astype(float).clip(*BOUNDS[name])
            for name, values in (("switch", params.switch), ("mismatch", params.mismatch))
        )
        # A step's switch stands for those of all the sites that it skips.
        distance = np.cumsum(-np.log1p(-switch))[self.sites]
        switch = -np.expm1(-np.abs(np.diff(distance, append=0)))
        self.switch = self._padded(switch.astype(np.float32))
        self.mismatch = self._padded(mismatch[self.sites].astype(np.float32))

    def _padded(self, values: np.ndarray, axis: int = 0, fill: int = 0) -> np.ndarray:
        more = self.size - len(self.sites)
        widths = [(0, more if other == axis else 0) for other in range(values.ndim)]
        return np.pad(values, widths, constant_values=fill)

    def _ranks(self, columns: Integer[np.ndarray, "sites haplotypes"]) -> Ranks:
        """The PBWT, with room for the cohort's haplotypes whether or not it holds them yet."""
        n_haplotypes = self.reference.shape[1] + 2 * self.cohort.census.n_samples
        first_row = ordering.first_rows(self.n_alleles)
        n_rows = tiles.bucket(int(first_row[-1]), 2)
        bits = np.zeros((1, n_rows, tiles.bucket((n_haplotypes - 1) // 32 + 2, 2)), "<u4")
        ordering.sweep_array(columns, first_row, bits[0])
        return Ranks.from_bits(bits, self.n_alleles, columns.shape[1])

    def copied(self, haplotypes: Int8[np.ndarray, "everyone sites 2"] | None) -> CopiedHaplotypes:
        """The reference and, if they are given, the haplotypes of all the census's samples.

        It serves every sweep in this direction.
        """
        n_known, n_own = self.reference.shape[1], 0 if haplotypes is None else 2 * len(haplotypes)
        columns = np.empty((len(self.sites), n_known + n_own), np.int8)
        for row, site in zip(columns, self.sites, strict=True):
            row[:n_known] = self.reference[site]  # A large panel has no room for a third copy.
        if haplotypes is not None:
            # As one item, a sample's two alleles are transposed several times as fast.
            pairs = np.ascontiguousarray(haplotypes).view(np.int16)[..., 0]
            columns[:, n_known:] = pairs.T[self.sites].copy().view(np.int8)
        n_sites = np.array(len(self.sites), np.int32)
        tables = self._ranks(columns), self.switch, self.mismatch, n_sites
        return jax.device_put(CopiedHaplotypes._make(tables))

    def calls(self, copied: CopiedHaplotypes) -> beam.SampleCalls:
        """If the samples' own haplotypes are among those copied, each is kept from its own."""
        run, n_known = self.cohort.samples, self.reference.shape[1]
        n_copied = np.asarray(copied.ranks.offsets)[0, -1]
        own = n_known + np.arange(2 * run.start, 2 * run.stop, dtype=np.int32).reshape(-1, 2)
        own = np.concatenate([np.where(own < n_copied, own, -1), self.left_out_columns])
        # A short last run would need a program of its own.
        lanes = np.arange(max(len(own), min(run.start, _LANES))).clip(max=len(own) - 1)
        return beam.SampleCalls._make(x[lanes] for x in (own, self.alleles, self.kinds))

    def run(
        self, copied: CopiedHaplotypes, calls: beam.SampleCalls
    ) -> Float32[Array, "lanes steps options"]:
        """The beam's posteriors, in the order of its steps."""
        n_options = self.cohort.census.n_options
        kernel = tiles.kernel(beam.posteriors, n_options, self.width)
        needed = beam.bytes_a_sample(self.size, n_options, self.width)
        return tiles.map_tiles(kernel, copied, calls, (len(calls.own),), needed, lanes=_LANES)

    def posteriors(self, copied: CopiedHaplotypes) -> list[Posterior]:
        """Each group's, at the window's sites and facing forwards."""
        by_step = np.asarray(self.run(copied, self.calls(copied)))
        shape = len(self.alleles), len(self.reference), self.cohort.census.n_options
        posterior = np.zeros(shape, np.float32)
        posterior[..., :2] = 0.5
        posterior[:, self.sites] = by_step[: len(posterior), : len(self.sites)]
        parts = np.split(posterior, [len(self.cohort.alleles)])
        return [
            group.turned_forwards(part) if self.backwards else part
            for group, part in zip(self.groups, parts, strict=False)
        ]
