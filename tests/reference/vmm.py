"""The variable-order Markov model over dictionaries of fragments, by enumeration."""

import collections
import itertools

import numpy as np


def fragments(model):
    """Each state as (site that it comes before, alleles)."""
    spelled = []
    for site, length, prefix, allele in zip(*model[:4], strict=True):
        spelled.append((site, (*spelled[prefix][1], allele) if length else ()))
    return spelled


def probability(model, haplotype):
    table, result = dict(zip(fragments(model), model.probability, strict=True)), 1.0
    for site, allele in enumerate(haplotype):
        suffixes = ((site, tuple(haplotype[start:site])) for start in range(site + 1))
        result *= table[next(key for key in suffixes if key in table)][allele]
    return result


def configurations(model, genotype):
    """The probability of every ordered pair of haplotypes that gives the genotype."""

    def options(call, n):
        pairs = itertools.product(range(n), repeat=2)
        return [
            p
            for p in pairs
            if any(all(c in (-1, a) for c, a in zip(call, x, strict=True)) for x in (p, p[::-1]))
        ]

    pairs = (
        tuple(zip(*x, strict=True))
        for x in itertools.product(*map(options, genotype, model.n_alleles))
    )
    return {pair: probability(model, pair[0]) * probability(model, pair[1]) for pair in pairs}


def fragment_counts(model, genotypes):
    counts = collections.Counter()
    for genotype in genotypes:
        joint = configurations(model, genotype)
        for pair, chance in joint.items():
            for haplotype, (start, end) in itertools.product(
                pair, itertools.combinations(range(len(genotype) + 1), 2)
            ):
                counts[end, haplotype[start:end]] += chance / sum(joint.values())
    return np.array(
        [
            [counts[site + 1, (*x, a)] for a in range(model.n_alleles.max())]
            for site, x in fragments(model)
        ]
    )
