"""One compiled pass that gives all that fitting and calling need, on a contig of any length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int8, Int32, Integer

from hapjax.ancestry import model
from hapjax.ancestry.model import Admixture, AncestryFactors, Copying, GroupedPanel
from hapjax.core import programs, schedules, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.semirings import SUM
from hapjax.panel import layouts
from hapjax.panel.core import Panel, layout

UNKNOWN = -1
_LEAST_GAP = 1e-6
"""Centimorgans. With the bounds on fitted parameters, it keeps sums from underflowing."""


class Labelled(NamedTuple):
    """Queries, with their ancestry wherever that is not `UNKNOWN`, and what they may not copy."""

    calls: Int8[Array, " sites"]
    ancestry: Int8[Array, " sites"]
    exclude: Int32[Array, " excluded"]
    proportions: Float[Array, " ancestries"]


class Expectations(NamedTuple):
    """What a pass finds for each query.

    Attributes:
        slopes: Of the log-likelihood, by each rate of copying.
        changes: The expected number of changes of ancestry.
    """

    log_likelihood: Float[np.ndarray, " queries"]
    slopes: Copying
    changes: Float[np.ndarray, " queries"]
    posterior: Float[np.ndarray, "queries sites ancestries"]


def _factors(panel: GroupedPanel, params: Admixture, query: Labelled) -> AncestryFactors:
    """At a site whose ancestry is known, no path enters any other."""
    found = model.factors(panel, params._replace(proportions=query.proportions), query.exclude)
    known, ancestries = query.ancestry[:, None], jnp.arange(len(query.proportions), dtype=jnp.int8)
    is_open = (known == UNKNOWN) | (known == ancestries[None])
    stay, within, across = (jnp.where(is_open, x, 0) for x in found[:3])
    return found._replace(stay=stay, within=within, across=across)


@programs.keepable
def _expectations(shared: tuple[GroupedPanel, Admixture], queries: Labelled) -> Expectations:
    panel, params = shared
    tile = model.for_tile(lambda query: _factors(panel, params, query), queries)
    forward = model.forward_pass(SUM, panel.blocks, queries.calls, tile)
    by = model.backward_pass(forward, tile)
    by = by._replace(size=jnp.where(tile.size > 0, by.size, 0))

    def chain_rule(query: Labelled, by: AncestryFactors) -> Copying:
        return jax.vjp(lambda x: _factors(panel, x, query), params)[1](by)[0].copying

    slopes = jax.vmap(chain_rule, (0, -1))(queries, by)
    # A draw changes nothing if it comes from the lane's own total, as a switch within it does.
    changes = (tile.across * (by.across - by.within))[1:].sum((0, 1))
    values = model.log_total(forward, len(changes))
    return Expectations(values, slopes, changes, model.shares(tile, by))  # type: ignore[arg-type]


def gaps_of(centimorgans: Float[np.ndarray, " sites"]) -> Float[np.ndarray, " sites"]:
    return np.maximum(np.diff(centimorgans, prepend=centimorgans[0]), _LEAST_GAP)


def site_lengths(gaps: Float[np.ndarray, " sites"]) -> Float[np.ndarray, " sites"]:
    """The centimorgans that each site stands for: half of the gap on either side."""
    halves = np.concatenate([[0], gaps[1:] / 2, [0]])
    return halves[:-1] + halves[1:] if len(gaps) > 1 else gaps


def room_for(n_sites: int, longest: int) -> int:
    """Room for the longest contig of a run, or for a quarter of that, and so on."""
    room = tiles.bucket(longest, 8)
    while room >= 4 * max(n_sites, 256):
        room //= 4
    return room


class GroupedContig:
    """A panel with its groups and its map.

    On a CPU its tables have `room` sites, so that contigs share a program. The blocks never reach
    the spare ones.
    """

    def __init__(
        self,
        panel: Panel,
        groups: Integer[np.ndarray, " haplotypes"],
        gaps: Float[np.ndarray, " sites"],
        room: int,
    ) -> None:
        self.panel, self.groups, self.gaps = panel, groups, gaps
        self.n_groups, self._spare = int(groups.max()) + 1, 0
        if schedules.on_gpu():
            blocks = layout(panel)
        else:
            self._spare, blocks = room - panel.n_sites, panel.host_blocks
            blocks = layouts.roomy(blocks._replace(alleles=self._padded(blocks.alleles.T, 0).T))
        n_alleles = self._padded(np.asarray(panel.n_alleles, np.int32), 2)
        self._grouped = GroupedPanel(blocks, n_alleles, groups.astype(np.int32))  # type: ignore[arg-type]

    def middle(self, centimorgans: float, least_sites: int) -> "GroupedContig":
        """A stretch of about this length from the middle."""
        where, n_sites = np.cumsum(self.gaps), len(self.gaps)
        count = max(int((abs(where - where[-1] / 2) < centimorgans / 2).sum()), least_sites)
        if count >= n_sites:
            return self
        sites = slice((n_sites - count) // 2, (n_sites + count) // 2)
        panel = self.panel.subset(sites=sites)
        return GroupedContig(panel, self.groups, self.gaps[sites], n_sites + self._spare)

    def _padded(self, values: np.ndarray, filler: int) -> np.ndarray:
        widths = [(0, 0)] * (values.ndim - 1) + [(0, self._spare)]
        return np.pad(values, widths, constant_values=filler)

    def expectations(
        self,
        calls: Int8[np.ndarray, "queries sites"],
        params: Admixture,
        ancestry: Int8[np.ndarray, "queries sites"] | None = None,
        exclude: Integer[np.ndarray, "queries groups"] | None = None,
    ) -> Expectations:
        """A pass over some queries. The contig's own gaps take the place of those in `params`."""
        count, (needed, lanes) = len(calls), model.tiling(self._grouped, self.n_groups)
        params = jax.tree.map(lambda x: np.asarray(x, SUM.dtype), params)
        queries = (
            self._padded(calls, MISSING),
            self._padded(np.full_like(calls, UNKNOWN) if ancestry is None else ancestry, UNKNOWN),
            np.full((count, self.n_groups), -1, np.int32) if exclude is None else exclude,
            np.broadcast_to(params.proportions, (count, self.n_groups)),
        )
        # A few queries are repeated to fill a tile, which costs less than another program.
        items = np.arange(max(count, lanes)) % count
        batch = Labelled._make(x[items] for x in queries)
        gaps = self._padded(self.gaps, 0).astype(SUM.dtype)
        shared = self._grouped, params._replace(gaps=gaps, proportions=None)
        kernel = tiles.kernel(_expectations)
        found = tiles.map_tiles(kernel, shared, batch, items.shape, needed, lanes=lanes)
        found = jax.tree.map(lambda x: np.asarray(x)[:count], found)
        return found._replace(posterior=found.posterior[:, : len(self.gaps)])
