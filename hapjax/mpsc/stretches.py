"""The step that every scan shares: lengthen a stretch of a query by one site.

The haplotypes that match a query on a stretch of sites are one interval of the PBWT's order at its
end. A stretch is a match while at least `min_support` of them, excluded ones apart, are left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int8, Int32, UInt8

from hapjax.core.alleles import MISSING
from hapjax.panel.pbwt import PBWT, extract

MAX_EXCLUDED = 8
"""Each excluded haplotype has one bit of a byte."""


class Threaded(NamedTuple):
    """Queries, and the haplotypes that do not count for each."""

    alleles: Int8[Array, "*queries sites"]
    exclude: Int32[Array, "*queries excluded"]


class QueryCalls(NamedTuple):
    """Queries' alleles, each with a bit for every excluded haplotype that has the same one."""

    allele: Int8[Array, "*cells"]
    agrees: UInt8[Array, "*cells"] | None


class Stretch(NamedTuple):
    """The haplotypes that match a stretch.

    Attributes:
        low: Where they begin in the order of the direction in which the stretch grows.
        high: One past where they end in it.
        rank: Where they begin in the order of the other direction.
        excluded: A bit for each excluded haplotype among them; None if none is excluded.
    """

    low: Int32[Array, "*lanes"]
    high: Int32[Array, "*lanes"]
    rank: Int32[Array, "*lanes"]
    excluded: UInt8[Array, "*lanes"] | None

    @property
    def support(self) -> Int32[Array, "*lanes"]:
        return self.high - self.low


class Matcher(NamedTuple):
    """A panel, and how many of its haplotypes a match needs."""

    pbwt: PBWT
    min_support: Int32[Array | np.ndarray, ""]

    def calls(self, queries: Threaded) -> QueryCalls:
        """The (queries, sites) calls."""
        alleles, exclude = queries
        if not exclude.shape[1]:
            return QueryCalls(alleles, None)
        own = extract(self.pbwt, exclude.ravel()).reshape(*exclude.shape, -1)
        bits = jnp.uint8(1) << jnp.arange(exclude.shape[1], dtype=jnp.uint8)[None, :, None]
        return QueryCalls(
            alleles, jnp.where(own == alleles[:, None], bits, 0).sum(1, dtype=jnp.uint8)
        )

    def everyone(self, n_lanes: int, calls: QueryCalls) -> Stretch:
        """The empty stretch, which all haplotypes match."""
        zeros = jnp.zeros(n_lanes, jnp.int32)
        excluded = None if calls.agrees is None else jnp.full(n_lanes, 255, jnp.uint8)
        return Stretch(zeros, zeros + self.pbwt.n_haplotypes, zeros, excluded)

    def alone(self, site: Int32[Array, ""], call: QueryCalls) -> Stretch:
        """The stretch of one site. Its haplotypes are at the same place in both orders."""
        low, high = self.pbwt.ranks.carriers(site, call.allele.astype(jnp.int32))
        return Stretch(low, high, low, call.agrees)

    def extend(
        self,
        way: Int32[Array, "..."] | int,
        site: Int32[Array, "..."],
        call: QueryCalls,
        now: Stretch,
    ) -> Stretch:
        """Keep the haplotypes that have the query's allele at one more site.

        Each edge of the interval moves by the extension function w of Durbin (2014).
        """
        allele = call.allele.astype(jnp.int32)
        low, high, n_lower = self.pbwt.ranks.narrow(way, site, allele, now.low, now.high)
        excluded = jax.tree.map(jnp.bitwise_and, now.excluded, call.agrees)
        return Stretch(low, high, now.rank + n_lower, excluded)

    def is_match(self, stretch: Stretch, last: QueryCalls) -> Bool[Array, "..."]:
        """Whether a stretch that was just extended by `last` is still a match."""
        support = stretch.support
        if stretch.excluded is not None:
            support -= lax.population_count(stretch.excluded).astype(jnp.int32)
        return (support >= self.min_support) & (last.allele != MISSING)
