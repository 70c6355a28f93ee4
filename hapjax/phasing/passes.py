"""One pass of the beam over a cohort: the tables that it needs, and its posteriors."""

import numpy as np
from jax import Array
from jaxtyping import Float32, Int8, Integer

from hapjax.core import tiles
from hapjax.ls.params import Params
from hapjax.panel import ordering
from hapjax.panel.pbwt import Ranks
from hapjax.phasing import beam
from hapjax.phasing.calibration import LeftOut
from hapjax.phasing.cohort import Cohort, Posterior
from hapjax.phasing.messages import CopiedHaplotypes

BOUNDS = {"switch": (1e-9, 1 - 1e-9), "mismatch": (1e-6, 0.5)}
"""They keep float32 in range."""

_LANES = 32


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
        self.n_alleles = self._padded(cohort.n_alleles[self.sites].astype(np.int32), fill=2)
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
        n_haplotypes = self.reference.shape[1] + 2 * len(self.cohort.alleles)
        first_row = ordering.first_rows(self.n_alleles)
        n_rows = tiles.bucket(int(first_row[-1]), 2)
        bits = np.zeros((1, n_rows, tiles.bucket((n_haplotypes - 1) // 32 + 2, 2)), "<u4")
        ordering.sweep_array(columns, first_row, bits[0])
        return Ranks.from_bits(bits, self.n_alleles, columns.shape[1])

    def inputs(
        self, haplotypes: Int8[np.ndarray, "samples sites 2"] | None
    ) -> tuple[CopiedHaplotypes, beam.SampleCalls]:
        """For samples that copy the reference and, if they are given, each other's haplotypes."""
        n_known, n_samples = self.reference.shape[1], len(self.cohort.alleles)
        own = np.full((n_samples, 2), -1, np.int32)
        columns = np.empty(
            (len(self.sites), n_known + own.size * (haplotypes is not None)), np.int8
        )
        for row, site in zip(columns, self.sites, strict=True):
            row[:n_known] = self.reference[site]  # A large panel has no room for a third copy.
        if haplotypes is not None:
            own = n_known + np.arange(2 * n_samples, dtype=np.int32).reshape(-1, 2)
            columns[:, n_known:] = haplotypes.swapaxes(0, 1)[self.sites].reshape(len(columns), -1)
        n_sites = np.array(len(self.sites), np.int32)
        copied = self._ranks(columns), self.switch, self.mismatch, n_sites
        calls = np.concatenate([own, self.left_out_columns]), self.alleles, self.kinds
        return CopiedHaplotypes._make(copied), beam.SampleCalls._make(calls)

    def run(
        self, copied: CopiedHaplotypes, calls: beam.SampleCalls
    ) -> Float32[Array, "lanes steps options"]:
        """The beam's posteriors, in the order of its steps. A GPU is not waited for."""
        n_options = self.cohort.n_options
        kernel = tiles.kernel(beam.posteriors, n_options, self.width)
        needed = beam.bytes_a_sample(self.size, n_options, self.width)
        return tiles.map_tiles(kernel, copied, calls, (len(calls.own),), needed, lanes=_LANES)

    def start(
        self, haplotypes: Int8[np.ndarray, "samples sites 2"] | None
    ) -> Float32[Array, "lanes steps options"]:
        return self.run(*self.inputs(haplotypes))

    def finish(self, running: Float32[Array, "lanes steps options"]) -> list[Posterior]:
        """Wait for `start`, and put each group's result at the window's sites, facing forwards."""
        shape = len(self.alleles), len(self.reference), self.cohort.n_options
        posterior = np.zeros(shape, np.float32)
        posterior[..., :2] = 0.5
        posterior[:, self.sites] = np.asarray(running)[:, : len(self.sites)]
        parts = np.split(posterior, [len(self.cohort.alleles)])
        return [
            group.turned_forwards(part) if self.backwards else part
            for group, part in zip(self.groups, parts, strict=False)
        ]
