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
        observed: (sites, ploidy, lanes) alleles. A template's label is the first of them that it
            carries, or the ploidy if it has none. If this is None, its label is its allele.
    """

    stay: Num[Array, "#lanes"]
    jump: Num[Array, "#lanes"]
    emission: Num[Array, " labels #lanes"]
    observed: Integer[Array, " ploidy #lanes"] | None

    def labels(self, alleles: Integer[Array, " n"]) -> Integer[Array, " n #lanes"]:
        """At one site, the label of each template or class."""
        return self._labels(alleles[:, None])

    def _labels(self, alleles: Integer[Array, " n #lanes"]) -> Integer[Array, " n #lanes"]:
        if self.observed is None:
            return alleles
        label = jnp.full((1, 1), len(self.observed), jnp.int8)
        for i in reversed(range(len(self.observed))):
            label = jnp.where(alleles == self.observed[i][None], i, label)
        return label

    def emit(self, ring: Semiring, alleles: Integer[Array, " n"]) -> Num[Array, " n #lanes"]:
        """At one site, the emission of each template or class. A missing allele emits one."""
        if self.observed is None:
            return gather(self.emission, alleles.astype(jnp.int32))
        # Were both chosen together, LLVM would turn the choice into a gather, and not vectorise.
        match, mismatch = self.emission[:1], self.emission[1:]
        mismatch = jnp.where(self.observed == MISSING, ring.one, mismatch)
        return jnp.where(alleles[:, None] == self.observed, match, mismatch)

    def emit_beside(self, labels: Integer[Array, " n #lanes"]) -> Num[Array, "labels n #lanes"]:
        """At one site, a pair's emission for each label of one path and template of the other."""
        return choose(jnp.moveaxis(self.emission, 1, 0)[:, :, None], labels[None])

    def emit_along(self, alleles: Integer[Array, "ploidy lanes"]) -> Num[Array, " lanes"]:
        """At one site, the emission of the alleles that each lane's own paths copy."""
        table = self.emission
        for labels in self._labels(alleles):
            table = choose(table, lax.expand_dims(labels, range(table.ndim - 2)))
        if self.observed is None or len(alleles) == 2:
            return table
        return jnp.where(self.observed[0] == MISSING, 1, table)

    def tally(
        self, ring: Semiring, values: Num[Array, "n lanes"], alleles: Integer[Array, " n"]
    ) -> list[Num[Array, "labels lanes"]]:
        """At one site, the total of the values that use each haploid emission. See `tally`."""
        if self.observed is None:
            return tally(ring, values, alleles[:, None], len(self.emission))
        matches = alleles[:, None] == self.observed
        match, mismatch = (ring.fold(jnp.where(x, values, ring.zero)) for x in (matches, ~matches))
        return [match, jnp.where(self.observed == MISSING, ring.zero, mismatch)]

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


def pair_emissions(
    ring: Semiring, rates: Num[Array, "#sites 2 #lanes"], observed: Integer[Array, "sites 2 lanes"]
) -> Num[Array, "sites 3 3 lanes"]:
    """A genotype's emission for each pair of labels, from those of a match and of a mismatch."""
    match, mismatch = rates[:, :1], rates[:, 1:]
    first, second = observed[:, :1], observed[:, 1:]
    label = jnp.arange(3, dtype=jnp.int32)[None, :, None]
    carries = label == 0, (label == 1) | ((label == 0) & (first == second))
    one, other = (
        jnp.where(allele == MISSING, ring.one, jnp.where(has, match, mismatch))
        for allele, has in zip((first, second), carries, strict=True)
    )
    return ring.either(
        ring.mul(one[:, :, None], other[:, None]), ring.mul(other[:, :, None], one[:, None])
    )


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


def tally(
    ring: Semiring, values: Num[Array, "n lanes"], labels: Integer[Array, " n #lanes"], count: int
) -> list[Num[Array, "labels lanes"]]:
    """The total of the values that have each label, in pieces to be concatenated.

    Inside a loop, XLA would not vectorise sums that feed a concatenation.
    """
    if count > _FEW_LABELS and labels.shape[1] == 1:
        return [ring.segment(values, labels[:, 0].astype(jnp.int32), count)]
    return [ring.fold(jnp.where(labels == label, values, ring.zero)) for label in range(count)]
