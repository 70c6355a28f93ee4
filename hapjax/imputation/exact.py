"""Allele probabilities at every site, from forward-backward at a few of them.

The recursion stops only at anchors: the typed sites, the two ends of each block, and enough others
to keep intervals short. Class posteriors are interpolated between anchors in genetic distance, and
one small matrix product an interval turns them into the probability of each ALT allele.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hapjax.core import tiles
from hapjax.core.semirings import SUM
from hapjax.imputation.window import CopyingModel, padded, padded_size, site_rates
from hapjax.ls import smoothing
from hapjax.ls.params import MIN_CENTIMORGANS
from hapjax.ls.sparse import Chain
from hapjax.ls.weights import Weights, allowed
from hapjax.panel.blocks import Blocks

_ROWS_AN_INTERVAL = 32
_ANCHORS_A_LEAF = 32


class AnchorTables(NamedTuple):
    """What the kernel needs of a window.

    Attributes:
        anchors: The panel's blocks, over the anchors alone.
        typed: For each anchor, its column in the queries; past the last column if it is untyped.
        morgans: For each anchor, the distance from the one before.
        wrong_alleles: For each anchor, its number of alleles less one.
        stops: For each anchor, the row at which the next anchor starts.
        carriers: (rows, classes), whether a class carries the row's allele.
        blend: (rows,), how far along its interval each row lies.
    """

    anchors: Blocks
    typed: np.ndarray
    morgans: np.ndarray
    wrong_alleles: np.ndarray
    stops: np.ndarray
    carriers: np.ndarray
    blend: np.ndarray


class ExactModel(CopyingModel):
    """Every template counts."""

    @property
    def cost(self) -> int:
        anchors = self.kernel[1].anchors
        return sum(table.size for table in (anchors.alleles, *anchors.classes))

    def _anchors(self, leaves: np.ndarray, span: int) -> np.ndarray:
        n_sites, first_row = self.blocks.n_sites, self.first_row
        fixed = np.unique(np.concatenate([self.typed, leaves, leaves - 1]).clip(0, n_sites - 1))
        anchors = []
        for site, stop in zip(fixed.tolist(), [*fixed[1:].tolist(), n_sites], strict=True):
            while site < stop:
                anchors.append(site)
                site = int(first_row.searchsorted(first_row[site] + span, side="right")) - 1
        return np.array(anchors)

    @functools.cached_property
    def kernel(self) -> tuple[tuple[Any, ...], Any, int]:
        blocks, typed, where = self.blocks, self.typed, self.centimorgans
        span = _ROWS_AN_INTERVAL * -(-int(self.n_alleles.max() - 1) // _ROWS_AN_INTERVAL)
        # With few sites typed, wider and fewer leaves are the cheaper.
        tree = blocks.merged() if blocks.depth > 1 and 4 * len(typed) < blocks.n_sites else blocks
        anchors = self._anchors(tree.bounds[0], span)
        at = np.searchsorted(anchors, self.site, side="right") - 1
        gaps = np.maximum(np.diff(where[anchors]), MIN_CENTIMORGANS)
        along = (where[self.site] - where[anchors[at]]) / np.append(gaps, 1)[at]
        columns = np.where(np.isin(anchors, typed), np.searchsorted(typed, anchors), len(typed))
        reduced = tree.take(anchors).padded(padded_size)
        longest = max(tiles.bucket(int(np.diff(reduced.bounds[0]).max())), _ANCHORS_A_LEAF)
        carriers = tree.alleles[self.site] == self.allele[:, None]
        rows = span, padded_size(self.n_rows) - self.n_rows
        plan = AnchorTables(
            reduced,
            padded(columns, np.int32),
            padded(np.append(MIN_CENTIMORGANS, gaps) / 100, np.float32),
            padded(self.n_alleles[anchors] - 1, np.float32),
            padded(np.append(self.first_row[anchors[1:]], self.n_rows), np.int32),
            np.pad(carriers, [rows, (0, reduced.width(0) - carriers.shape[1])]),
            np.pad(along.astype(np.float32), rows),
        )
        needed = smoothing.working_bytes(reduced) + 8 * longest * reduced.width(0)
        return (_probabilities, span, longest), plan, needed


def _probabilities(
    span: int,
    leaf_anchors: int,
    plan: AnchorTables,
    queries: Array,
    exclude: Array,
    rates: Array,
    _: Array,
) -> Array:
    n = plan.anchors.n_haplotypes
    switch, mismatch = site_rates(rates, plan.morgans, plan.wrong_alleles, n)
    match = 1 - plan.wrong_alleles[:, None].astype(mismatch.dtype) * mismatch
    weights = Weights(1 - switch, switch / n, match, mismatch)
    chain = Chain(SUM, plan.anchors, weights, queries.T[plan.typed])

    def visit(anchor: Array, stayed: Array, jumped: Array, carry: Any) -> Any:
        following, result = carry
        here, stop = stayed + jumped, plan.stops[anchor]
        # The rows end at the next anchor. Those before this anchor are written again later.
        carriers = lax.dynamic_slice_in_dim(plan.carriers, stop, span).astype(here.dtype)
        blend = lax.dynamic_slice_in_dim(plan.blend, stop, span)[:, None].astype(here.dtype)
        left, right = (jnp.dot(carriers, x, precision="highest") for x in (here, following))
        values = left + blend * (right - left)
        return here, lax.dynamic_update_slice_in_dim(result, values, stop, 0)

    start = [SUM.full((rows, len(queries)), 0) for rows in (plan.anchors.width(0), len(plan.blend))]
    return smoothing.smooth(chain, allowed(exclude, n), visit, tuple(start), leaf_anchors)[1][span:]
