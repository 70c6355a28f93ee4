"""The Markov chain that a set of haplotype fragments defines (Wu, Zhang and Chan, section 5.3).

A set holds the prefix and the suffix of each of its fragments. So a haplotype's state before a
site, its longest suffix in the set, follows from the last state and the last allele.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Shaped

from hapjax.core.frozen import FrozenArray, freeze, on_host

Counts = Float[np.ndarray, "states alleles"]


class Model(NamedTuple):
    """A variable-order Markov chain. Each state is a fragment that ends just before a site.

    State l, for l up to the number of sites, is the empty fragment before site l. States are in
    order of length. This is a pytree whose one leaf is `probability`; the rest is static under
    `jit`.

    Attributes:
        site: The site that each state comes before.
        length: The length of its fragment.
        prefix: The state for its fragment without the last allele.
        allele: That last allele.
        suffix: The state for its fragment without the first allele.
        probability: (states, alleles), of the allele at `site`.
        n_alleles: The number of alleles at each site.
    """

    site: Int[np.ndarray, " states"]
    length: Int[np.ndarray, " states"]
    prefix: Int[np.ndarray, " states"]
    allele: Int[np.ndarray, " states"]
    suffix: Int[np.ndarray, " states"]
    probability: Shaped[np.ndarray, "..."]
    n_alleles: Int[np.ndarray, " sites"]

    def _levels(self) -> list[slice]:
        """The states of each length from 1."""
        edges = np.searchsorted(self.length, np.arange(1, self.length[-1] + 2))
        return list(map(slice, edges, edges[1:]))

    @property
    def possible(self) -> Bool[np.ndarray, "states alleles"]:
        """Whether a state's site has each allele."""
        return np.arange(self.n_alleles.max()) < np.append(self.n_alleles, 0)[self.site, None]

    def successors(self) -> Int[np.ndarray, "states alleles"]:
        """The next state: the fragment's extension if the set has it, or else its suffix's next."""
        table = np.full(self.possible.shape, -1)
        real = np.flatnonzero(self.length)
        table[self.prefix[real], self.allele[real]] = real
        empty = slice(len(self.n_alleles) + 1)
        table[empty] = np.where(table[empty] < 0, self.site[empty, None] + 1, table[empty])
        for level in self._levels():
            table[level] = np.where(table[level] < 0, table[self.suffix[level]], table[level])
        return table

    def fragment_counts(self, uses: Float[ArrayLike, "states alleles"]) -> Counts:
        """The count of each fragment followed by each allele, from how often each state was left
        by each allele. A fragment occurs wherever a state ends in it."""
        counts = on_host("uses", uses).astype(float)
        for level in self._levels()[::-1]:
            for column in counts.T:
                low = self.suffix[level].min()
                sums = np.bincount(self.suffix[level] - low, column[level])
                column[low : low + len(sums)] += sums
        return counts

    def estimated(
        self, counts: Float[ArrayLike, "states alleles"], smoothing: float, backoff: float = 0
    ) -> "Model":
        """With probabilities in proportion to the counts plus `smoothing`, and plus `backoff` more
        counts that follow the probabilities of each fragment's suffix."""
        possible, backoff = self.possible, float(on_host("backoff", backoff))
        weights = (on_host("counts", counts) + on_host("smoothing", smoothing)) * possible
        probability = _normalised(weights, possible)
        for level in self._levels() if backoff else ():
            borrowed = backoff * probability[self.suffix[level]]
            probability[level] = _normalised(weights[level] + borrowed, possible[level])
        return self._replace(probability=probability)


def _normalised(weights: Counts, possible: Bool[np.ndarray, "states alleles"]) -> Counts:
    """A state with no weight at all takes each possible allele alike."""
    weights = np.where(weights.sum(axis=1, keepdims=True) > 0, weights, possible)
    return weights / weights.sum(axis=1, keepdims=True).clip(1e-300)


class FragmentSet(NamedTuple):
    """All of a `Model` but its probabilities, in a form that can be hashed."""

    site: FrozenArray
    length: FrozenArray
    prefix: FrozenArray
    allele: FrozenArray
    suffix: FrozenArray
    n_alleles: FrozenArray

    @classmethod
    def of(cls, model: Model) -> "FragmentSet":
        return cls(*(freeze(f"model.{name}", getattr(model, name)) for name in cls._fields))

    def with_probability(self, probability: Float[ArrayLike, "states alleles"]) -> Model:
        fields = {name: value.thawed() for name, value in self._asdict().items()}
        return Model(**fields, probability=probability)  # type: ignore[arg-type]


jax.tree_util.register_pytree_node(
    Model,
    lambda model: ((model.probability,), FragmentSet.of(model)),
    lambda fragments, leaves: fragments.with_probability(*leaves),
)
