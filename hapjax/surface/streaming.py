"""Haploid surfaces on a shelved panel: the search of `probe`, with its rounds on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from hapjax.core import resources, tiles
from hapjax.core.errors import InputError
from hapjax.ls import sparse, streaming
from hapjax.panel.shelved import LongQueries, ShelvedPanel
from hapjax.surface import solve
from hapjax.surface.result import Surface
from hapjax.surface.vertices import LIMIT

_MOST_TILES = 8
_inverse = np.frompyfunc(lambda a, b: pow(a, -1, b), 2, 1)


class _OpenEdges(NamedTuple):
    """Edges of query `who`: their left vertices, and the switches and mismatches along them."""

    who: Int[np.ndarray, " edges"]
    switches: Int[np.ndarray, " edges"]
    mismatches: Int[np.ndarray, " edges"]
    spent: Int[np.ndarray, " edges"]
    saved: Int[np.ndarray, " edges"]

    def where(self, mask: np.ndarray) -> "_OpenEdges":
        return _OpenEdges(*(column[mask] for column in self))

    def right_ends(self) -> Int[np.ndarray, "3 edges"]:
        return np.stack([self.who, self.switches + self.spent, self.mismatches - self.saved])


def _least_costs(
    panel: ShelvedPanel, queries: LongQueries, who: np.ndarray, p: np.ndarray, q: np.ndarray
) -> Int[np.ndarray, " probes"]:
    """Probes go in whole tiles, so that few shapes compile, and as many at once as fit."""
    fit = tiles.bucket(resources.memory() // (4 * streaming.BYTES_A_TEMPLATE * panel.n_haplotypes))
    size, least = min(fit, _MOST_TILES * sparse.LANES), min(fit, sparse.LANES)
    costs = np.empty(len(who), int)
    for start in range(0, len(who), size):
        these = np.arange(start, min(start + size, len(who)))
        these = np.resize(these, max(len(these), least))
        rows = who[these]
        lanes = LongQueries(lambda x, rows=rows: queries.read(x)[rows], queries.exclude[rows])  # type: ignore[misc]
        costs[these] = streaming.least_cost(panel, lanes, p[these], q[these])
    return costs


def _whole_hulls(panel: ShelvedPanel, queries: LongQueries) -> _OpenEdges:
    """The edge from each hull's first vertex to its last, found as in `probe._ends`."""
    who = np.arange(len(queries.exclude))
    p, q = np.repeat([[panel.n_sites + 1, 0, 1], [1, 1, 3]], len(who), axis=1)
    most, fewest, weighted = _least_costs(panel, queries, np.tile(who, 3), p, q).reshape(3, -1)
    spent = weighted - 3 * fewest
    if ((weighted >= LIMIT) | (2 * spent + 1 > LIMIT // (most + 1))).any():
        raise InputError(solve.TOO_LARGE)
    return _OpenEdges(who, np.zeros_like(who), most, spent, most - fewest)


def _split(
    panel: ShelvedPanel, queries: LongQueries, edges: _OpenEdges
) -> tuple[_OpenEdges, _OpenEdges]:
    """The edges to and from the vertex below each edge that has one, as in `probe._round`."""
    who, switches, mismatches, spent, saved = edges
    a, b = np.stack([saved, spent]) // np.gcd(saved, spent)
    q = spent + 1 + (-_inverse(a, b).astype(int) - 1) % b
    p = (q * a + 1) // b
    lead = q * mismatches + p * switches - _least_costs(panel, queries, who, p, q)
    more = (-lead % q) * b % q
    fewer = (lead + p * more) // q
    to_vertex = _OpenEdges(who, switches, mismatches, more, fewer)
    onwards = _OpenEdges(who, switches + more, mismatches - fewer, spent - more, saved - fewer)
    return to_vertex.where(lead > 0), onwards.where(lead > 0)


def _as_surface(vertices: Int[np.ndarray, "3 vertices"]) -> Surface:
    who, switches, mismatches = np.unique(vertices, axis=1)
    size = np.bincount(who).astype(np.int32)
    tables = np.full((2, len(size), tiles.bucket(int(size.max()))), -1, np.int32)
    tables[:, np.arange(tables.shape[2]) < size[:, None]] = switches, mismatches
    return Surface(*tiles.on_device((*tables, size, np.zeros(len(size), bool))))


def haploid(panel: ShelvedPanel, queries: LongQueries) -> Surface:
    """As `surface.haploid`."""
    if len(panel.windows) == 1:
        return solve.haploid(panel.whole, queries.read(panel.windows[0]), exclude=queries.exclude)
    edges = _whole_hulls(panel, queries)
    vertices = [np.stack(edges[:3]), edges.right_ends()]
    while len((edges := edges.where((edges.spent > 1) & (edges.saved > 1))).who):
        to_vertex, onwards = _split(panel, queries, edges)
        vertices.append(to_vertex.right_ends())
        edges = _OpenEdges(*np.hstack([to_vertex, onwards]))
    return _as_surface(np.hstack(vertices))
