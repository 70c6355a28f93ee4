"""Admixed haplotypes whose ancestry is known."""

from typing import NamedTuple

import numpy as np

import hapjax as hj
from hapjax.ancestry.contigs import GroupedContig, gaps_of, room_for
from tests.cases import mosaics


class Admixed(NamedTuple):
    """(sites, haplotypes) alleles of a panel of two equal groups and of targets, at 1 cM/Mb."""

    positions: np.ndarray
    panel: np.ndarray
    targets: np.ndarray
    ancestry: np.ndarray

    @property
    def groups(self):
        return np.repeat([0, 1], self.panel.shape[1] // 2)

    def contig(self):
        gaps = gaps_of(self.positions / 1e6)
        room = room_for(len(gaps), len(gaps))
        return GroupedContig(hj.Panel.from_array(self.panel), self.groups, gaps, room)


def admixed(generations=8, shares=0.3, n_targets=24, n_sites=600, seed=0):
    """`shares` is the chance of the second ancestry, for all targets or for each."""
    rng, positions = np.random.default_rng(seed), 100_000 * np.arange(1, n_sites + 1)
    founders = rng.integers(2, size=(2, n_sites, 6))
    sources = np.stack([mosaics(rng, x, 30 + n_targets).T for x in founders])
    tracts = np.cumsum(rng.random((n_sites, n_targets)) < generations / 1000, 0)
    ancestry = np.take_along_axis(
        (rng.random((n_sites + 1, n_targets)) < np.atleast_2d(shares)), tracts, 0
    )
    targets = np.where(ancestry, sources[1, :, 30:], sources[0, :, 30:])
    return Admixed(positions, np.hstack(sources[:, :, :30]), targets, ancestry.astype(int))
