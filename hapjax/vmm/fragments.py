"""Sets of frequent haplotype fragments, and the chain that they define (Wu, Zhang and Chan).

A set holds the prefix and the suffix of each of its fragments. So a haplotype's state before a
site, its longest suffix in the set, follows from the last state and the last allele.
"""

from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import MISSING


class Model(NamedTuple):
    """A variable-order Markov chain. Each state is a fragment that ends just before a site.

    State l, for l up to the number of sites, is the empty fragment before site l. States are in
    order of length.

    Attributes:
        site: The site that each state comes before.
        length: The length of its fragment.
        prefix: The state for its fragment without the last allele.
        allele: That last allele.
        suffix: The state for its fragment without the first allele.
        probability: (states, alleles), of the allele at `site`.
        n_alleles: (sites,).
    """

    site: np.ndarray
    length: np.ndarray
    prefix: np.ndarray
    allele: np.ndarray
    suffix: np.ndarray
    probability: np.ndarray
    n_alleles: np.ndarray

    def _levels(self) -> list[slice]:
        edges = np.searchsorted(self.length, np.arange(1, self.length[-1] + 2))
        return list(map(slice, edges, edges[1:]))

    @property
    def possible(self) -> np.ndarray:
        """(states, alleles): whether a state's site has each allele."""
        return np.arange(self.n_alleles.max()) < np.append(self.n_alleles, 0)[self.site, None]

    def successors(self) -> np.ndarray:
        """(states, alleles): the next state."""
        table = np.full(self.possible.shape, -1)
        real = np.flatnonzero(self.length)
        table[self.prefix[real], self.allele[real]] = real
        empty = slice(len(self.n_alleles) + 1)
        table[empty] = np.where(table[empty] < 0, self.site[empty, None] + 1, table[empty])
        for level in self._levels():
            table[level] = np.where(table[level] < 0, table[self.suffix[level]], table[level])
        return table

    def fragment_counts(self, uses: np.ndarray) -> np.ndarray:
        """(states, alleles): the count of each fragment followed by each allele, from how often
        each state was left by each allele. A fragment occurs wherever a state ends in it."""
        counts = uses.astype(float)
        for level in self._levels()[::-1]:
            for column in counts.T:
                low = self.suffix[level].min()
                sums = np.bincount(self.suffix[level] - low, column[level])
                column[low : low + len(sums)] += sums
        return counts

    def estimated(self, counts: np.ndarray, smoothing: float) -> "Model":
        """With probabilities in proportion to the counts plus `smoothing`."""
        weights = (counts + smoothing) * self.possible
        weights = np.where(weights.sum(axis=1, keepdims=True) > 0, weights, self.possible)
        return self._replace(probability=weights / weights.sum(axis=1, keepdims=True).clip(1e-300))


def _extended(model: Model, prefix: np.ndarray, allele: np.ndarray, suffix: np.ndarray) -> Model:
    new = model.site[prefix] + 1, model.length[prefix] + 1, prefix, allele, suffix
    site, length, prefix, allele, suffix = (
        np.append(x, y) for x, y in zip(model, new, strict=False)
    )
    return Model(site, length, prefix, allele, suffix, model.probability, model.n_alleles)


def _empty(n_alleles: np.ndarray) -> Model:
    states = np.arange(len(n_alleles) + 1)
    return Model(states, 0 * states, states, 0 * states, states, np.zeros(0), n_alleles)


def _grow(
    model: Model, counts: np.ndarray, children: np.ndarray, least: float
) -> tuple[Model, np.ndarray, np.ndarray, np.ndarray]:
    """Add the frequent extensions of the longest states, whose (states, alleles) counts are given.

    `children` is that table of extensions for the states one shorter. Returns the new one too.
    """
    first, is_first = len(model.site) - len(counts), model.length[-1] == 0
    if is_first:
        suffixes = np.broadcast_to(model.site[:, None] + 1, counts.shape)
    else:
        suffixes = children[model.suffix[first:] - (first - len(children))]
    goes_on = model.site[first:, None] + 1 < len(model.n_alleles)
    rows, allele = np.nonzero((counts >= least) & (suffixes >= 0) & goes_on)
    children = np.full(counts.shape, -1)
    children[rows, allele] = len(model.site) + np.arange(len(rows))
    return _extended(model, first + rows, allele, suffixes[rows, allele]), children, rows, allele


def initial(
    genotypes: np.ndarray, n_alleles: np.ndarray, least: float, order: int
) -> tuple[Model, np.ndarray]:
    """The fragments with a count of `least` or more if all configurations are equally likely, and
    the counts of their extensions (the paper's appendix A.3)."""
    observed = genotypes.transpose(1, 0, 2)[:, None] == np.arange(n_alleles.max())[:, None, None]
    copies = observed.sum(axis=3, dtype=np.float32)
    frequency = (
        copies.sum(axis=2, keepdims=True)
        + 1e-9 * (np.arange(n_alleles.max()) < n_alleles[:, None])[..., None]
    )
    frequency /= frequency.sum(axis=1, keepdims=True)
    unknown = (genotypes == MISSING).sum(axis=2).T[:, None]
    shares = np.pad((copies + unknown * frequency) / 2, [(0, 1), (0, 0), (0, 0)]).astype(np.float32)
    model, children, tables = _empty(n_alleles), np.zeros((0, 0), int), []
    weights = np.full((len(model.site), len(genotypes)), 2, np.float32)
    while len(weights):
        longer = weights[:, None] * shares[model.site[-len(weights) :]]
        tables.append(longer.sum(axis=2, dtype=float))
        if len(tables) > order:
            break
        model, children, rows, allele = _grow(model, tables[-1], children, least)
        weights = longer[rows, allele]
    return model, np.concatenate(tables)


def reselected(
    old: Model, counts: np.ndarray, least: float, order: int
) -> tuple[Model, np.ndarray]:
    """The set for new fragment counts, and the counts of its extensions.

    A fragment can grow by one allele a time. A new one starts with the proportions of its suffix.
    """
    successors = old.successors()
    model, children, tables = _empty(old.n_alleles), np.zeros((0, 0), int), []
    source = np.arange(len(model.site))
    is_known, table = np.ones(len(source), bool), counts[source]
    while len(source):
        tables.append(table)
        if len(tables) > order:
            break
        model, children, rows, allele = _grow(
            model, np.where(is_known[:, None], table, -1), children, least
        )
        source, totals = successors[source[rows], allele], table[rows, allele]
        is_known = old.length[source] == len(tables)
        table = counts[source] * (totals / counts[source].sum(axis=1).clip(1e-300))[:, None]
    return model, np.concatenate(tables)
