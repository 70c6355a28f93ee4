"""How much each haplotype copies from each group: the coancestry of chromosome painting."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int8, Integer

from hapjax.core import tiles
from hapjax.core.semirings import SUM
from hapjax.ls import factors, replay, slopes, sparse
from hapjax.ls.factors import Queries, Reference, Terms
from hapjax.ls.params import Params
from hapjax.ls.request import Program, Request
from hapjax.panel import layouts
from hapjax.panel.core import Panel, most_alleles


class Coancestry(NamedTuple):
    """The expected length that is copied from each group, and the expected number of chunks.

    A chunk starts at the first site, and at every switch.
    """

    lengths: Float[Array | np.ndarray, "queries groups"]
    chunks: Float[Array | np.ndarray, "queries groups"]


def _expected(
    n_alleles: int,
    n_groups: int,
    program: Program,
    shared: tuple[Reference, Float[Array, " sites"]],
    queries: Queries,
) -> Coancestry:
    """A factor times its slope is the expected number of times that a path uses it."""
    reference, site_lengths = shared
    assert reference.groups is not None
    found, seen, constant = factors.by_allele(factors.terms(reference, queries, 1), n_alleles)
    found = found._replace(emission=jnp.repeat(found.emission, n_groups, axis=1))
    seen = seen._replace(blocks=layouts.refined(seen.blocks, reference.groups, n_groups))
    wanted, is_safe = (
        (slopes.JUMP, slopes.EMISSION, slopes.SIZE),
        program.arithmetic.is_safe(reference, queries),
    )
    by = slopes.slopes(program.arithmetic, True, Terms(found, seen, constant), is_safe, wanted)
    jumps, emissions, landings = (
        found[i] * jnp.where((found[i] > 0) | ~jnp.isinf(slope), slope, 0)
        for i, slope in zip(wanted, by, strict=True)
    )
    lengths = (site_lengths[:, None, None] * emissions).sum(0).reshape(n_alleles, n_groups, -1)
    # The recursion may switch just before the first site, and so draw a template that is not used.
    prior = found.size if seen.allowed is None else jnp.where(seen.allowed, found.size, 0)
    landings = jnp.where(prior > 0, landings - jumps[:1] * prior / prior.sum(0, keepdims=True), 0)
    return Coancestry(lengths.sum(0).T, jax.ops.segment_sum(landings, reference.groups, n_groups).T)


def coancestry(
    panel: Panel,
    groups: Integer[np.ndarray, " haplotypes"],
    n_groups: int,
    queries: Int8[np.ndarray, "queries sites"],
    params: Params,
    site_lengths: Float[np.ndarray, " sites"],
    exclude: Integer[np.ndarray, "queries excluded"] | None = None,
) -> Coancestry:
    """Templates whose group is negative are not copied. A query with no path gets NaN."""
    request = Request(1, panel, queries, params, exclude, groups >= 0)
    reference = request.reference._replace(groups=np.maximum(groups, 0).astype(np.int32))
    n_alleles = most_alleles(panel)
    kernel = tiles.kernel(_expected, n_alleles, n_groups, request.program("sparse"))
    needed = replay.working_bytes(reference.blocks, n_groups)
    needed += 20 * n_alleles * n_groups * panel.n_sites
    shared, lanes = (reference, site_lengths.astype(SUM.dtype)), max(sparse.LANES // n_groups, 32)
    return tiles.map_tiles(kernel, shared, request.queries, request.shape, needed, lanes=lanes)
