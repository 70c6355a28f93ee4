"""The solution surface from a table of the fewest mismatches at every switch count."""

import numpy as np

BIG = 10**9


def mismatch_table(alleles, query):
    """(sites, templates) or (sites, templates, templates)."""

    def wrong(observed):
        return ((alleles != observed[:, None]) & (observed[:, None] >= 0)).astype(int)

    if query.ndim == 1:
        return wrong(query)
    one_way = wrong(query[:, 0])[:, :, None] + wrong(query[:, 1])[:, None, :]
    return np.minimum(one_way, one_way.transpose(0, 2, 1))


def vertices(alleles, query):
    wrong = mismatch_table(alleles, query)
    table = np.full((query.size + 1, *wrong.shape[1:]), BIG)
    table[0] = 0
    for row in wrong:
        for axis in range(1, table.ndim):
            table[1:] = np.minimum(table[1:], table[:-1].min(axis, keepdims=True))
        table += row
    hull = []
    for k, m in enumerate(table.reshape(len(table), -1).min(1).tolist()):
        if hull and m >= hull[-1][1]:
            continue
        while len(hull) > 1:
            (k0, m0), (k1, m1) = hull[-2:]
            if (m0 - m1) * (k - k1) > (m1 - m) * (k1 - k0):
                break
            hull.pop()
        hull.append([k, m])
    return hull


def counts(alleles, query, path):
    """The switches and mismatches of a (sites,) or (sites, 2) path."""
    path = np.asarray(path).reshape(len(alleles), -1)
    wrong = mismatch_table(alleles, query)[(np.arange(len(path)), *path.T)]
    return [int((path[1:] != path[:-1]).sum()), int(wrong.sum())]
