"""A window of the panel, ready for imputing any number of sequenced samples."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Float32, Int32, Integer, PyTree, UInt32

from hapjax.core import programs, schedules, tiles
from hapjax.imputation.low_coverage import odds, sampler, tree
from hapjax.imputation.low_coverage.sampler import Copied, SampleLikelihoods
from hapjax.imputation.low_coverage.tree import LeafTree
from hapjax.imputation.tuning import Tuning
from hapjax.imputation.window import Window, padded

LANES = 32
_LEAST_LIKELIHOOD = 1e-25


def _roots(
    half_sum: Float32[Array, "*cells"], product: Float32[Array, "*cells"]
) -> tuple[Float32[Array, "*cells"], Float32[Array, "*cells"]]:
    """The two chances with this mean and product, the greater first; or else the mean twice."""
    greater = jnp.minimum(half_sum + jnp.sqrt(jnp.maximum(half_sum**2 - product, 0)), 1)
    return greater, jnp.minimum(product / jnp.maximum(greater, 1e-30), greater)


@programs.keepable
def _chances(
    shared: tuple[LeafTree, UInt32[Array, ""], Int32[Array, ""]], batch: SampleLikelihoods
) -> tuple[Float32[Array, "samples 2 rows"], Bool[Array, "samples rows"]]:
    """Each haplotype's chance of the minor allele from all other rows, the greater first; and
    whether the sample's first haplotype is the likelier to have it."""
    leaf_tree, seed, n_sweeps = shared
    found: Copied = sampler.copied(leaf_tree, batch, seed, n_sweeps)
    _, one, two = found.priors
    return jnp.stack(_roots(one / 2 + two, two)).transpose(2, 0, 1), found.is_first.T


@programs.keepable
def _posteriors(
    shared: tuple[LeafTree, Float32[Array, "rows knots"]],
    batch: tuple[Array, Array, Array],
) -> Float32[Array, "samples 2 rows"]:
    """Two chances of the ALT allele, whose product gives the genotypes' posteriors."""
    (leaf_tree, table), (values, chances, is_first) = shared, batch
    first, second = (odds.apply(table, chances[:, i].T) for i in (0, 1))
    none, one, two = jnp.maximum(sampler.by_minor_allele(leaf_tree, values), _LEAST_LIKELIHOOD)
    one, two = one * (first + second), two * first * second
    total = none + one + two
    greater, less = _roots((one / 2 + two) / total, two / total)
    minor = jnp.stack([jnp.where(x.T, greater, less) for x in (is_first, ~is_first)])
    return jnp.where(leaf_tree.is_major[None, :, None], 1 - minor, minor).transpose(2, 0, 1)


class LikelihoodModel:
    """Likelihoods are those of 0, 1 and 2 copies of each row's allele, and the greatest is 1."""

    def __init__(self, window: Window) -> None:
        self.window, self.tree = window, tree.plan(window)
        self.minor_counts = tree.minor_counts(window)

    @functools.cached_property
    def _resident(self) -> LeafTree:
        return jax.device_put(self.tree) if schedules.on_gpu() else self.tree

    def batch(
        self,
        likelihoods: Float[np.ndarray, "samples rows 3"],
        rates: Float[ArrayLike, "#samples 2"],
        exclude: Integer[np.ndarray, "samples 2"] | None = None,
    ) -> SampleLikelihoods:
        """The host's part of a call. `rates` is Nₑ and mismatch, for all samples or for each."""
        n = len(likelihoods)
        values = np.ones((n, len(self.tree.slots), 3), np.float32)
        values[:, : self.window.n_rows] = likelihoods
        exclude = np.full((n, 2), -1) if exclude is None else exclude
        rates = np.broadcast_to(rates, (n, 2)).astype(np.float32)
        return SampleLikelihoods(values, exclude.astype(np.int32), rates)  # type: ignore[arg-type]

    def _run(self, function: tiles.Kernel, shared: PyTree, batch: PyTree) -> PyTree:
        shape, lane_bytes = (len(batch[0]),), self.tree.lane_bytes
        return tiles.map_tiles(
            tiles.kernel(function), shared, batch, shape, lane_bytes, lanes=LANES
        )

    def chances(
        self, batch: SampleLikelihoods, seed: int, n_sweeps: int = sampler.MOST_SWEEPS
    ) -> tuple[Array, Array]:
        """`_chances`, with rows of padding."""
        shared = self._resident, np.uint32(seed % 2**32), np.int32(n_sweeps)
        return self._run(_chances, shared, batch)

    def posteriors(
        self, batch: SampleLikelihoods, tuning: Tuning, seed: int
    ) -> Float32[Array, "samples 2 rows"]:
        """The device's part of `impute`."""
        counts = padded(np.append(self.minor_counts, 0), int)
        shared = self._resident, odds.by_row(tuning.calibration, counts, tuning.mismatch)
        found = self._run(_posteriors, shared, (batch.values, *self.chances(batch, seed)))
        return found[..., : self.window.n_rows]

    def impute(
        self, likelihoods: Float[np.ndarray, "samples rows 3"], tuning: Tuning, seed: int
    ) -> Float32[np.ndarray, "samples 2 rows"]:
        """Each haplotype's probability of each row's allele."""
        found = np.array(self.posteriors(self.batch(likelihoods, tuning.rates), tuning, seed))
        _one_allele_a_haplotype(self.window, found)
        return found


def _one_allele_a_haplotype(window: Window, found: Float32[np.ndarray, "samples 2 rows"]) -> None:
    """Turn a site's later ALT alleles, in place, where its earlier ones have filled a haplotype."""
    for allele in range(2, int(window.allele.max(initial=0)) + 1):
        rows = np.flatnonzero(window.allele == allele)
        earlier, own = sum(found[..., rows - k] for k in range(1, allele)), found[..., rows]
        excess = [(earlier + x - 1).clip(0).sum(1, keepdims=True) for x in (own, own[:, ::-1])]
        found[..., rows] = np.where(excess[1] < excess[0], own[:, ::-1], own)
