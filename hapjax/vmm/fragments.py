"""Choose the frequent haplotype fragments, one length at a time (Wu, Zhang and Chan)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Float32, Int, Int8

from hapjax.core import resources
from hapjax.core.alleles import MISSING
from hapjax.vmm.model import Counts, Model

_WORK = "the VMM's fragment set, which a higher min_frequency or a lower max_order shrinks,"


class _Growth(NamedTuple):
    """A set, with the extensions that made its longest fragments.

    Attributes:
        children: For each of the states one shorter and each allele, the new state or -1.
        row: For each new state, its row in that table.
        allele: Its column.
    """

    model: Model
    children: Int[np.ndarray, "parents alleles"]
    row: Int[np.ndarray, " new"]
    allele: Int[np.ndarray, " new"]


def _empty_fragments(n_alleles: Int[np.ndarray, " sites"]) -> _Growth:
    states = np.arange(len(n_alleles) + 1)
    model = Model(states, 0 * states, states, 0 * states, states, np.zeros(0), n_alleles)
    return _Growth(model, np.zeros((0, 0), int), states, 0 * states)


def _grow(growth: _Growth, counts: Float[np.ndarray, "longest alleles"], least: float) -> _Growth:
    """Add the frequent extensions of the longest states, if their suffixes are in the set too."""
    model, n_states = growth.model, len(growth.model.site)
    first = n_states - len(counts)
    if model.length[-1] == 0:
        suffixes = np.broadcast_to(model.site[:, None] + 1, counts.shape)
    else:
        first_parent = first - len(growth.children)
        suffixes = growth.children[model.suffix[first:] - first_parent]
    goes_on = model.site[first:, None] + 1 < len(model.n_alleles)
    row, allele = np.nonzero((counts >= least) & (suffixes >= 0) & goes_on)
    resources.require((n_states + len(row)) * (120 + 64 * counts.shape[1]), _WORK)

    children, prefix = np.full(counts.shape, -1), first + row
    children[row, allele] = n_states + np.arange(len(row))
    longer = model._replace(
        site=np.append(model.site, model.site[prefix] + 1),
        length=np.append(model.length, model.length[prefix] + 1),
        prefix=np.append(model.prefix, prefix),
        allele=np.append(model.allele, allele),
        suffix=np.append(model.suffix, suffixes[row, allele]),
    )
    return _Growth(longer, children, row, allele)


def _allele_shares(
    genotypes: Int8[np.ndarray, "individuals sites 2"], n_alleles: Int[np.ndarray, " sites"]
) -> Float32[np.ndarray, "sites+1 alleles individuals"]:
    """Appendix A.3's fr: the chance that one of an individual's haplotypes has each allele."""
    alleles = np.arange(n_alleles.max())
    resources.require(16 * genotypes.size * len(alleles), _WORK)
    observed = genotypes.transpose(1, 0, 2)[:, None] == alleles[:, None, None]
    copies = observed.sum(axis=3, dtype=np.float32)
    exists = alleles < n_alleles[:, None]
    frequency = copies.sum(axis=2, keepdims=True) + 1e-9 * exists[..., None]
    frequency /= frequency.sum(axis=1, keepdims=True)
    unknown = (genotypes == MISSING).sum(axis=2).T[:, None]
    shares = (copies + unknown * frequency) / 2
    return np.pad(shares, [(0, 1), (0, 0), (0, 0)]).astype(np.float32)


def initial(
    genotypes: Int8[np.ndarray, "individuals sites 2"],
    n_alleles: Int[np.ndarray, " sites"],
    least: float,
    order: int,
) -> tuple[Model, Counts]:
    """The fragments with a count of `least` or more if all configurations are equally likely, and
    the counts of their extensions (appendix A.3)."""
    shares, growth, tables = _allele_shares(genotypes, n_alleles), _empty_fragments(n_alleles), []
    copies = np.full((len(growth.row), len(genotypes)), 2, np.float32)
    while len(copies):
        resources.require(shares.nbytes + copies.nbytes * (1 + 3 * shares.shape[1]), _WORK)
        extended = copies[:, None] * shares[growth.model.site[-len(copies) :]]
        tables.append(extended.sum(axis=2, dtype=float))
        if len(tables) > order:
            break
        growth = _grow(growth, tables[-1], least)
        copies = extended[growth.row, growth.allele]
    return growth.model, np.concatenate(tables)


def reselected(
    old: Model, counts: Counts, least: float, order: int
) -> tuple[Model, Float[np.ndarray, "new_states alleles"]]:
    """The set for new fragment counts, and the counts of its extensions.

    A fragment can grow by one allele a time. A new one starts with the proportions of its suffix.
    """
    successors, growth, tables = old.successors(), _empty_fragments(old.n_alleles), []
    # For each of the longest fragments, its longest suffix in the old set.
    source = growth.row
    is_known, table = np.ones(len(source), bool), counts[source]
    while len(source):
        tables.append(table)
        if len(tables) > order:
            break
        growth = _grow(growth, np.where(is_known[:, None], table, -1), least)
        source = successors[source[growth.row], growth.allele]
        totals = table[growth.row, growth.allele]
        is_known = old.length[source] == len(tables)
        table = counts[source] * (totals / counts[source].sum(axis=1).clip(1e-300))[:, None]
    return growth.model, np.concatenate(tables)
