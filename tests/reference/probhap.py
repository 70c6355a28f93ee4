"""ProbHap by enumerating every haplotype and every assignment of reads."""

import itertools

import numpy as np


class Enumeration:
    """`joint[h, r]` is the probability of the calls, haplotype h and origins r, given that the
    sites in `firsts` have allele 0."""

    def __init__(self, alleles, error, firsts):
        n_reads, n_sites = alleles.shape
        self.alleles, self.error = alleles, np.broadcast_to(error, alleles.shape)
        haplotypes = np.array(list(itertools.product((0, 1), repeat=n_sites)))
        self.haplotypes = haplotypes[(haplotypes[:, firsts] == 0).all(axis=1)]
        self.origins = np.array(list(itertools.product((0, 1), repeat=n_reads)))
        self.wrong = self.mistakes(self.haplotypes[:, None], self.origins[None])
        self.joint = self.calls(self.wrong).prod(axis=(2, 3)) / self.wrong[..., 0, 0].size
        self.posterior = self.joint / self.joint.sum()

    def mistakes(self, haplotype, origin):
        return (self.alleles >= 0) & (self.alleles != haplotype[..., None, :] ^ origin[..., None])

    def calls(self, wrong):
        return np.where(self.alleles < 0, 1, np.where(wrong, self.error, 1 - self.error))

    def probability(self, mask):
        return self.posterior[mask].sum()


def likelihood(alleles, error):
    """The probability of the calls, given one error a call. Given the origins, sites are apart."""
    errors = np.zeros(alleles.shape)
    errors[alleles >= 0] = error
    origins = np.array(list(itertools.product((0, 1), repeat=len(alleles))))[..., None]
    by_allele = [
        np.where(alleles < 0, 1, np.where(alleles == allele ^ origins, 1 - errors, errors))
        for allele in (0, 1)
    ]
    return np.prod(by_allele, axis=2).mean(axis=0).prod(axis=1).mean()


def slope(function, error):
    """The gradient of a function that is linear in each error, as `likelihood` is."""
    return np.array(
        [
            function(np.where(call, 1.0, error)) - function(np.where(call, 0.0, error))
            for call in np.eye(len(error), dtype=bool)
        ]
    )


def chimeric_read(differs, error, change):
    """A read's likelihood, and each call's posterior of being wrong and of a change of origin."""
    origins = np.array(list(itertools.product((0, 1), repeat=len(differs))))
    is_wrong, has_changed = origins != differs, np.diff(origins, prepend=origins[:, :1]) != 0
    weights = np.where(is_wrong, error, 1 - error).prod(axis=1) / 2
    weights *= np.where(has_changed, change, 1 - change)[:, 1:].prod(axis=1)
    return weights.sum(), weights @ is_wrong / weights.sum(), weights @ has_changed / weights.sum()
