"""What the recursion multiplies by at each site, in the arithmetic of a semiring."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Integer, Num

from hapjax.core.alleles import MISSING
from hapjax.core.semirings import Semiring, gather

_FEW_LABELS = 4
"""Up to this many, a chain of selections is faster than a gather."""


class Steps(NamedTuple):
    """p[j] ← (stay · p[j] + jump · size[j] · Σp) · emission[label of j].

    This is the forward recursion of Li and Stephens (2003), and equation 7 of Rosen and Paten
    (2019). Tables have sites first and lanes last, a lane for each query. Either axis may have
    length 1, and then holds for all. One site's row of each table is a `Steps` too.

    Attributes:
        emission: (sites, labels, lanes), or for pairs of paths (sites, labels, labels, lanes).
            With `observed`, it may be just (sites, 2, lanes): a match, and a mismatch.
        observed: (sites, ploidy, lanes) alleles. A template's label is the first of them that it
            carries, or the ploidy if it has none. If this is None, its label is its allele.
    """

    stay: Num[Array, "#lanes"]
    jump: Num[Array, "#lanes"]
    emission: Num[Array, " labels #lanes"]
    observed: Integer[Array, " ploidy #lanes"] | None

    def labels(self, alleles: Integer[Array, " n #lanes"]) -> Integer[Array, " n #lanes"]:
        """At one site, the label of each template or class."""
        if self.observed is None:
            return alleles
        label = jnp.full((1, 1), len(self.observed), jnp.int8)
        for i in reversed(range(len(self.observed))):
            label = jnp.where(alleles == self.observed[i][None], i, label)
        return label

    @property
    def ploidy(self) -> int:
        """Of whole tables, not of one site's row."""
        return self.emission.ndim - 2 if self.observed is None else self.observed.shape[1]

    def emit(
        self, ring: Semiring, alleles: Integer[Array, " n"], copy: int = 0
    ) -> Num[Array, " n #lanes"]:
        """At one site, the emission of each template or class. A missing allele emits one."""
        if self.observed is None:
            return gather(self.emission, alleles.astype(jnp.int32))
        # Were both chosen together, LLVM would turn the choice into a gather, and not vectorise.
        match, mismatch, observed = self.emission[:1], self.emission[1:], self.observed[copy][None]
        mismatch = jnp.where(observed == MISSING, ring.one, mismatch)
        return jnp.where(alleles[:, None] == observed, match, mismatch)

    def pair_terms(self, ring: Semiring, alleles: Integer[Array, " n"]) -> "PairTerms":
        """At one site, the terms of the emission of each pair of templates or classes."""
        if self.emission.ndim == 2:
            one, other = (self.emit(ring, alleles, copy) for copy in (0, 1))
            return TwoOrders([one, other], [other, one])
        labels = self.labels(alleles[:, None])
        has = [ring.indicator(labels == label) for label in range(len(self.emission))]
        return PairTerms(has, [choose(row[:, None], labels) for row in self.emission])

    def emit_along(self, alleles: Integer[Array, "ploidy lanes"]) -> Num[Array, " lanes"]:
        """At one site, the emission of the alleles that each lane's own paths copy."""
        table = self.emission
        for labels in self.labels(alleles):
            table = choose(table, lax.expand_dims(labels, range(table.ndim - 2)))
        if self.observed is None or len(alleles) == 2:
            return table
        return jnp.where(self.observed[0] == MISSING, 1, table)

    def tally(
        self,
        ring: Semiring,
        values: Num[Array, "n lanes"],
        alleles: Integer[Array, " n"],
        *others: Num[Array, "n lanes"],
    ) -> list[Num[Array, "_labels lanes"]]:
        """At one site, the total of the values that use each haploid emission. See `tally`."""
        if self.observed is None:
            return tally(ring, values, alleles[:, None], len(self.emission), *others)
        labels = alleles[:, None] != self.observed
        *sums, mismatch = _totals_where(ring, values, [~labels, labels], others)
        return [*sums, jnp.where(self.observed == MISSING, ring.zero, mismatch)]

    def padded(self, ring: Semiring, n_sites: int, length: int) -> "Steps":
        """With steps that change nothing after the first `n_sites`, up to `length`."""

        def longer(table: Array, idle: float) -> Array:
            table = jnp.broadcast_to(table, (n_sites, *table.shape[1:]))
            more = jnp.full((length - n_sites, *table.shape[1:]), idle, table.dtype)
            return jnp.concatenate([table, more])

        if length == n_sites:
            return self
        return Steps(
            longer(self.stay, ring.one),
            longer(self.jump, ring.zero),
            longer(self.emission, ring.one),
            None if self.observed is None else longer(self.observed, MISSING),
        )


class PairTerms(NamedTuple):
    """A pair's emission as a sum of products, each of an (n, lanes) term for either path.

    There is a product for each label of the first path. Unlike a lookup, that vectorises.
    """

    first: list[Array]
    second: list[Array]

    def products(self, ring: Semiring) -> list[Array]:
        pairs = zip(self.first, self.second, strict=True)
        return [ring.mul(x[:, None], y[None]) for x, y in pairs]

    def emission(self, ring: Semiring) -> Num[Array, " first second #lanes"]:
        return functools.reduce(ring.add, self.products(ring))


class TwoOrders(PairTerms):
    """The terms of a called genotype: a product for each way to give its alleles to the paths."""

    def emission(self, ring: Semiring) -> Num[Array, " first second #lanes"]:
        return ring.either(*self.products(ring))


def choose(options: Num[Array, "labels ..."], labels: Integer[Array, "..."]) -> Num[Array, "..."]:
    """`options[labels]`, element by element. Each option broadcasts against `labels`."""
    if len(options) > _FEW_LABELS:
        shape = jnp.broadcast_shapes(options.shape[1:], labels.shape)
        index = jnp.broadcast_to(labels, shape).astype(jnp.int32)[None]
        return jnp.take_along_axis(options, index, 0, mode="clip")[0]
    return functools.reduce(
        lambda rest, i: jnp.where(labels == i, options[i], rest),
        range(1, len(options)),
        options[0],
    )


def _totals_where(
    ring: Semiring, values: Array, masks: list[Array], others: tuple[Array, ...]
) -> list[Array]:
    return ring.fold_each([*others, *(jnp.where(mask, values, ring.zero) for mask in masks)])


def tally(
    ring: Semiring,
    values: Num[Array, "n lanes"],
    labels: Integer[Array, " n #lanes"],
    count: int,
    *others: Num[Array, "n lanes"],
) -> list[Num[Array, "_labels lanes"]]:
    """The total of the values that have each label, in pieces to be concatenated.

    The totals of any `others` come first. They are here to share a launch.
    """
    if count > _FEW_LABELS and labels.shape[1] == 1:
        by_label = ring.segment(values, labels[:, 0].astype(jnp.int32), count)
        return [*ring.fold_each(list(others)), by_label]
    return _totals_where(ring, values, [labels == label for label in range(count)], others)
