"""The solution surface from a table over all switch counts, and by the paper's algorithms."""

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
    return lower_hull(enumerate(table.reshape(len(table), -1).min(1).tolist()))


def partition(alleles, query):
    """Algorithms 1 and 2 of Jin and Terhorst (2023): a hull for each state, at each site."""
    wrong = mismatch_table(alleles, query)
    local = {state: [[0, 0]] for state in np.ndindex(wrong.shape[1:])}
    for row in wrong:
        local = {
            state: lower_hull(
                (k + sum(a != b for a, b in zip(state, before, strict=True)), m + int(row[state]))
                for before, hull in local.items()
                for k, m in hull
            )
            for state in local
        }
    return lower_hull(point for hull in local.values() for point in hull)


def lower_hull(points):
    hull = []
    for k, m in sorted(points):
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
