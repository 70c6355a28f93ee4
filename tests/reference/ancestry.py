"""Local ancestry as a plain hidden Markov model over pairs of an ancestry and a template.

A template whose group is negative is never copied.
"""

import itertools

import numpy as np


def _emission(alleles, query, mismatch):
    wrong = mismatch / np.maximum(alleles.max(1, keepdims=True), 1)
    return np.where(query[:, None] < 0, 1, np.where(alleles == query[:, None], 1 - mismatch, wrong))


def _messages(prior, moves, emission):
    """The log-likelihood, and forward and backward values that are scaled to a product of one."""
    forward, backward, total = [], [np.ones(len(prior))], 0
    for move, row in zip([None, *moves], emission, strict=True):
        joint = row * (prior if move is None else forward[-1] @ move)
        total += np.log(joint.sum())
        forward.append(joint / joint.sum())
    for move, row, before in zip(moves[::-1], emission[:0:-1], forward[-2::-1], strict=True):
        onwards = move @ (row * backward[-1])
        backward.append(onwards / (onwards @ before))
    return total, np.array(forward), np.array(backward[::-1])


def _uses(parts, moves, emission, forward, backward):
    """For each state, the expected number of times that a path enters it by a part of a move."""
    steps = zip(parts, moves, forward, (emission * backward)[1:], strict=False)
    return sum(x @ part * ahead / (x @ move @ ahead) for part, move, x, ahead in steps)


class Model:
    def __init__(self, alleles, groups, query, params):
        gaps, generations, proportions, (rate, added_gap, weights, mismatch) = params
        self.shape = len(weights), len(groups)
        each = weights / weights.sum(1, keepdims=True) / np.bincount(groups[groups >= 0])
        size = np.where(groups >= 0, each[:, groups], 0)
        self.prior = (proportions[:, None] / proportions.sum() * size).ravel()
        ancestry = np.repeat(np.arange(len(weights)), len(groups))
        self.is_same = ancestry[:, None] == ancestry
        self.moves = []
        for gap in gaps[1:]:
            redraw = -np.expm1(-generations * gap / 100)
            switch = -np.expm1(-rate * (gap + added_gap))
            kept = (1 - switch) * np.eye(len(ancestry)) + switch * self.is_same * size.ravel()
            self.moves.append((1 - redraw) * kept + redraw * self.prior)
        self.emission = np.tile(_emission(alleles, query, mismatch), len(weights))

    def enumerated(self):
        """The log-likelihood and the posterior, from every path."""
        n_sites, n_states = self.emission.shape
        paths = np.array(list(itertools.product(range(n_states), repeat=n_sites))).T
        weight = self.prior[paths[0]] * np.take_along_axis(self.emission, paths, 1).prod(0)
        for move, before, after in zip(self.moves, paths, paths[1:], strict=False):
            weight *= move[before, after]
        joint = [np.bincount(states // self.shape[1], weight) for states in paths]
        return np.log(weight.sum()), np.array(joint) / weight.sum()

    def smoothed(self):
        """The same, by the forward and backward recursions."""
        total, forward, backward = _messages(self.prior, self.moves, self.emission)
        return total, (forward * backward).reshape(-1, *self.shape).sum(2)

    def changes(self):
        """The expected number of changes of ancestry."""
        _, *messages = _messages(self.prior, self.moves, self.emission)
        parts = [move * ~self.is_same for move in self.moves]
        return _uses(parts, self.moves, self.emission, *messages).sum()


def coancestry(alleles, groups, query, switch, mismatch):
    """Li-Stephens copying: each site's posterior of the groups, and each group's chunks."""
    prior, members = (groups >= 0) / (groups >= 0).sum(), groups[:, None] == range(groups.max() + 1)
    jumps = [rate * np.tile(prior, (len(prior), 1)) for rate in switch[1:]]
    moves = [(1 - rate) * np.eye(len(prior)) + x for rate, x in zip(switch[1:], jumps, strict=True)]
    n_others = np.maximum(alleles.max(1, keepdims=True), 1)
    emission = _emission(alleles, query, mismatch * n_others)
    _, forward, backward = _messages(prior, moves, emission)
    chunks = forward[0] * backward[0] + _uses(jumps, moves, emission, forward, backward)
    return (forward * backward) @ members, chunks @ members
