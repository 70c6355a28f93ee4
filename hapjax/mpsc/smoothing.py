"""Remove sporadic alleles, in the manner of P-smoother (Yue et al. 2022), on the host."""

import collections
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Int, Int8, UInt64

from hapjax.core import checks
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.panel.core import Panel
from hapjax.panel.nesting import nest

FLANK = 20
_BASE = 0x9E3779B97F4A7C15


def _check_on_host(panel: Panel, *others: object) -> None:
    checks.instance("panel", panel, Panel)
    if not checks.concrete(*jax.tree.leaves((panel, others))):
        raise InputError("smoothing runs on the host, so its arguments cannot be traced")


def _voted(
    alleles: Int8[np.ndarray, " everyone"],
    flanks: UInt64[np.ndarray, " everyone"],
    n_voters: int,
    min_block: int,
    max_fraction: float,
) -> Int8[np.ndarray, " everyone"]:
    """One site's alleles, after the first `n_voters` vote among those with the same flanks."""
    keys, block = np.unique(flanks, return_inverse=True)
    kinds = int(alleles[:n_voters].max()) + 1
    votes = np.bincount(block[:n_voters] * kinds + alleles[:n_voters], minlength=len(keys) * kinds)
    votes = votes.reshape(-1, kinds)
    size = votes.sum(axis=1)
    is_clear = (size >= min_block) & (size - votes.max(axis=1) <= max_fraction * size)
    is_set = is_clear[block] & (alleles != MISSING)
    return np.where(is_set, votes.argmax(axis=1)[block], alleles).astype(np.int8)


def _smoothed(
    panel: Panel,
    queries: Int8[np.ndarray, "queries sites"],
    flank: int,
    min_block: int,
    max_fraction: float,
) -> Iterator[np.ndarray]:
    """Each site's alleles, the panel's and then the (n, sites) queries'. Only the panel votes."""
    width, n = 2 * checks.count("flank", flank) + 1, panel.n_haplotypes
    checks.count("min_block", min_block)
    if not 0 <= max_fraction < 0.5:
        raise InputError(f"max_fraction must be at least 0 and below 0.5, not {max_fraction}")
    own = itertools.chain.from_iterable(panel.rows())
    rows = (np.concatenate(pair) for pair in zip(own, queries.T, strict=True))
    blank = np.zeros(n + len(queries), np.int8)
    window = collections.deque([blank] * width, width)
    base, centre, oldest = (np.uint64(pow(_BASE, k, 2**64)) for k in (1, flank, width))
    # A rolling 64-bit hash of each haplotype's window stands for its alleles there.
    key = blank.astype(np.uint64)
    for site, row in enumerate(itertools.chain(rows, [blank] * flank), -flank):
        key = key * base + row.astype(np.uint64) - window[0].astype(np.uint64) * oldest
        window.append(row)
        alleles = window[flank]
        if site < 0:
            continue
        if flank <= site < panel.n_sites - flank:
            flanks = key - alleles.astype(np.uint64) * centre
            alleles = _voted(alleles, flanks, n, min_block, max_fraction)
        yield alleles


def smooth(
    panel: Panel, *, flank: int = FLANK, min_block: int = 20, max_fraction: float = 0.05
) -> Panel:
    """A panel in which sporadic alleles no longer break long matches.

    Haplotypes that are identical on `flank` sites either side of a site form a block. In a block
    of `min_block` or more, if at most `max_fraction` differ from its commonest allele at the site,
    they all take that allele.
    """
    _check_on_host(panel, max_fraction)
    rows = _smoothed(panel, np.zeros((0, panel.n_sites), np.int8), flank, min_block, max_fraction)
    blocks = nest((row[None] for row in rows), panel.n_haplotypes)
    return Panel(blocks, panel.n_alleles, panel.positions, panel.sites, panel.names)


def smooth_queries(
    panel: Panel,
    queries: Int[ArrayLike, "*batch sites"],
    *,
    flank: int = FLANK,
    min_block: int = 20,
    max_fraction: float = 0.05,
) -> Int8[np.ndarray, "... sites"]:
    """(..., sites) queries, corrected by the blocks of the unsmoothed panel. See `smooth`."""
    _check_on_host(panel, max_fraction, queries)
    alleles = checks.alleles("queries", queries, panel.n_alleles)
    rows = _smoothed(panel, alleles.reshape(-1, panel.n_sites), flank, min_block, max_fraction)
    return np.array([row[panel.n_haplotypes :].copy() for row in rows]).T.reshape(alleles.shape)
