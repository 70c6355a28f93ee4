"""The haplotypes that sort next to a query, which are those with the longest matches to it."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int8, Int32

from hapjax.core.alleles import MISSING
from hapjax.panel.pbwt import FORWARDS, PBWT, extract, scan_sites

Neighbours = tuple[Int32[Array, "queries count"], Int32[Array, "queries count"]]
"""Haplotypes, and the site at which each one's match starts."""


def _insertion(
    pbwt: PBWT, queries: Int8[Array, "queries sites"], end: Int32[Array, ""]
) -> Int32[Array, " queries"]:
    """Where each query would sort in the forward order before site `end`."""

    def step(position: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        site, allele = column
        moved, _ = pbwt.ranks.move(FORWARDS, site, allele.astype(jnp.int32), position)
        return jnp.where(site < end, moved, position), None

    columns = jnp.arange(pbwt.n_sites, dtype=jnp.int32), queries.T
    return scan_sites(step, jnp.zeros(len(queries), jnp.int32), columns)[0]


def _one_side(
    pbwt: PBWT,
    queries: Int8[Array, "queries sites"],
    sample: Int32[Array, ""],
    places: Int32[Array, "queries count"],
    links: Int32[Array, "queries count"],
) -> Neighbours:
    """The haplotypes at `places`, which lead away from the query, in the order at a sample.

    The first is compared with the query. Each other one matches it from the greatest divergence
    on the way, and `links` says where that between it and the one before is kept.
    """
    last = pbwt.n_haplotypes - 1
    templates = pbwt.prefix[sample, jnp.clip(places, 0, last)]
    sites = jnp.arange(pbwt.n_sites, dtype=jnp.int32)[None]
    differs = (extract(pbwt, templates[:, 0]) != queries) & (sites < sample * pbwt.spacing)
    since = pbwt.divergence[sample, jnp.clip(links, 0, last)]
    since = lax.cummax(since.at[:, 0].set(jnp.where(differs, sites + 1, 0).max(1)), 1)
    return templates, jnp.where((places >= 0) & (places <= last), since, pbwt.n_sites + 1)


def neighbours(
    count: int, where: tuple[PBWT, Int32[Array, ""]], queries: Int8[Array, "queries sites"]
) -> Neighbours:
    """The `count` haplotypes whose matches reach furthest back from a sample, best first."""
    pbwt, sample = where
    major = jnp.diff(pbwt.ranks.offsets).argmax(1).astype(jnp.int8)
    queries = jnp.where(queries == MISSING, major[None], queries)
    position = _insertion(pbwt, queries, sample * pbwt.spacing)[:, None]
    steps = jnp.arange(count, dtype=jnp.int32)[None]
    above = _one_side(pbwt, queries, sample, position - 1 - steps, position - steps)
    below = _one_side(pbwt, queries, sample, position + steps, position + steps)
    templates, since = (jnp.hstack(sides) for sides in zip(above, below, strict=True))
    since, templates = lax.sort((since, templates), num_keys=1)
    return templates[:, :count], since[:, :count]
