"""Li-Stephens by enumeration, and by the textbook recursions in log space."""

import itertools

import numpy as np
from scipy.special import logsumexp


def _called(alleles, query, right, wrong):
    def emits(observed):
        observed = observed[:, None]
        return np.where(observed < 0, 1, np.where(alleles == observed, right, wrong))

    if query.ndim == 1:
        return emits(query)
    one_order = emits(query[:, 0])[:, :, None] * emits(query[:, 1])[:, None, :]
    both = one_order + one_order.transpose(0, 2, 1)
    heterozygous = (query[:, 0] != query[:, 1]) & (query.min(axis=1) >= 0)
    return np.where(heterozygous[:, None, None], both, both / 2)


def _soft(alleles, values, right, wrong, n_alleles, ploidy):
    """Each possible call's emission, times its likelihood. Calls are in the order of a VCF."""
    most = max(n_alleles)
    calls = [(a, b) for b in range(most) for a in range(b + 1)] if ploidy == 2 else range(most)
    total = 0
    for number, call in enumerate(calls):
        emission = _called(alleles, np.array([call] * len(alleles)), right, wrong)
        weight = values[:, number] * (np.max(call) < n_alleles)
        total = total + emission * weight.reshape(-1, *[1] * ploidy)
    return total


class Model:
    """One query as a plain hidden Markov model: (sites,) or (sites, 2) alleles, or, if the ploidy
    is given as `soft`, likelihoods."""

    def __init__(self, alleles, query, switch, mismatch, n_alleles=None, weights=None, soft=None):
        alleles, query = np.asarray(alleles), np.asarray(query)
        self.n_sites, self.n = alleles.shape
        self.ploidy = soft or query.ndim
        if n_alleles is None:
            n_alleles = np.maximum(alleles.max(axis=1) + 1, 2)
        weights = np.ones(self.n) if weights is None else np.asarray(weights, float)
        self.weights = weights / weights.sum()
        self.switch = np.broadcast_to(np.asarray(switch, float), self.n_sites)
        wrong = np.broadcast_to(np.asarray(mismatch, float), self.n_sites)[:, None]
        right = 1 - (np.asarray(n_alleles)[:, None] - 1) * wrong
        if soft:
            self.emission = _soft(alleles, query, right, wrong, np.asarray(n_alleles), soft)
        else:
            self.emission = _called(alleles, query, right, wrong)

    def path_log_prob(self, path):
        path = np.asarray(path).reshape(self.n_sites, self.ploidy)
        rate = self.switch[1:, None]
        moves = rate * self.weights[path[1:]] + (1 - rate) * (path[1:] == path[:-1])
        emitted = self.emission[(np.arange(self.n_sites), *path.T)]
        with np.errstate(divide="ignore"):
            return np.log(moves).sum() + np.log(emitted).sum() + np.log(self.weights[path[0]]).sum()

    def enumerate(self):
        """Every path, (paths, sites, ploidy), and its log probability."""
        paths = itertools.product(range(self.n), repeat=self.n_sites * self.ploidy)
        paths = np.array(list(paths)).reshape(-1, self.n_sites, self.ploidy)
        return paths, np.array([self.path_log_prob(path) for path in paths])

    def _along(self, axis):
        return self.weights.reshape([-1 if i == axis else 1 for i in range(self.ploidy)])

    def _move(self, state, site, best):
        rate = self.switch[site]
        for axis in range(self.ploidy):
            landing = rate * self._along(axis)
            if best:
                jumped = np.log(landing) + state.max(axis, keepdims=True)
                state = np.maximum(np.log(1 - rate + landing) + state, jumped)
            else:
                jumped = np.log(landing) + np.logaddexp.reduce(state, axis, keepdims=True)
                state = np.logaddexp(np.log1p(-rate) + state, jumped)
        return state

    def _move_back(self, state, site):
        rate = self.switch[site]
        for axis in range(self.ploidy):
            jumped = np.logaddexp.reduce(
                np.log(rate * self._along(axis)) + state, axis, keepdims=True
            )
            state = np.logaddexp(np.log1p(-rate) + state, jumped)
        return state

    def _forward(self, best=False):
        with np.errstate(divide="ignore"):
            prior = sum(np.log(self._along(axis)) for axis in range(self.ploidy))
            states = [np.log(self.emission[0]) + prior]
            for site in range(1, self.n_sites):
                states.append(self._move(states[-1], site, best) + np.log(self.emission[site]))
        return states

    def log_likelihood(self):
        return logsumexp(self._forward()[-1])

    def best_log_prob(self):
        return self._forward(best=True)[-1].max()

    def posterior(self):
        joint = np.array(self._forward())
        backward = np.zeros_like(joint[0])
        with np.errstate(divide="ignore"):
            for site in range(self.n_sites - 1, 0, -1):
                backward = self._move_back(backward + np.log(self.emission[site]), site)
                joint[site - 1] += backward
        return np.exp(joint - logsumexp(joint[-1]))
