"""Soft queries: what the data say about each allele or genotype, in place of a call."""

import dataclasses

import jax
from jax.typing import ArrayLike
from jaxtyping import Real


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Likelihoods:
    """P(data | allele) at each site, to give wherever queries are taken. It is a pytree.

    One-hot values are a call, and equal values are a missing allele. Values for alleles that a
    site does not have are not used.

    Attributes:
        values: (..., sites, alleles), none negative. For the diploid functions they are
            (..., sites, genotypes), in the order of a VCF: 0/0, 0/1, 1/1, 0/2 and so on.
    """

    values: Real[ArrayLike, "*batch sites options"]
