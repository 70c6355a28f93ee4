"""Li-Stephens by enumeration, and by the textbook recursions in log space."""

import itertools

import numpy as np
from scipy.special import logsumexp


class Model:
    """One query, (sites,) or (sites, 2), as a plain hidden Markov model."""

    def __init__(self, alleles, query, switch, mismatch, n_alleles=None):
        alleles, query = np.asarray(alleles), np.asarray(query)
        self.n_sites, self.n = alleles.shape
        self.ploidy = query.ndim
        if n_alleles is None:
            n_alleles = np.maximum(alleles.max(axis=1) + 1, 2)
        self.switch = np.broadcast_to(np.asarray(switch, float), self.n_sites)
        wrong = np.broadcast_to(np.asarray(mismatch, float), self.n_sites)[:, None]
        right = 1 - (np.asarray(n_alleles)[:, None] - 1) * wrong

        def emits(observed):
            observed = observed[:, None]
            return np.where(observed < 0, 1, np.where(alleles == observed, right, wrong))

        if self.ploidy == 1:
            self.emission = emits(query)
        else:
            one_order = emits(query[:, 0])[:, :, None] * emits(query[:, 1])[:, None, :]
            both = one_order + one_order.transpose(0, 2, 1)
            heterozygous = (query[:, 0] != query[:, 1]) & (query.min(axis=1) >= 0)
            self.emission = np.where(heterozygous[:, None, None], both, both / 2)

    def path_log_prob(self, path):
        path = np.asarray(path).reshape(self.n_sites, self.ploidy)
        rate = self.switch[1:, None]
        moves = rate / self.n + (1 - rate) * (path[1:] == path[:-1])
        emitted = self.emission[(np.arange(self.n_sites), *path.T)]
        with np.errstate(divide="ignore"):
            return np.log(moves).sum() + np.log(emitted).sum() - self.ploidy * np.log(self.n)

    def enumerate(self):
        """Every path, (paths, sites, ploidy), and its log probability."""
        paths = itertools.product(range(self.n), repeat=self.n_sites * self.ploidy)
        paths = np.array(list(paths)).reshape(-1, self.n_sites, self.ploidy)
        return paths, np.array([self.path_log_prob(path) for path in paths])

    def _move(self, state, site, best):
        rate = self.switch[site]
        for axis in range(self.ploidy):
            if best:
                jumped = np.log(rate / self.n) + state.max(axis, keepdims=True)
                state = np.maximum(np.log(1 - rate + rate / self.n) + state, jumped)
            else:
                jumped = np.log(rate / self.n) + np.logaddexp.reduce(state, axis, keepdims=True)
                state = np.logaddexp(np.log1p(-rate) + state, jumped)
        return state

    def _forward(self, best=False):
        with np.errstate(divide="ignore"):
            states = [np.log(self.emission[0]) - self.ploidy * np.log(self.n)]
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
                backward = self._move(backward + np.log(self.emission[site]), site, False)
                joint[site - 1] += backward
        return np.exp(joint - logsumexp(joint[-1]))
