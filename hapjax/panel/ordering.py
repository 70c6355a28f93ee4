"""Sort haplotypes by their reversed prefixes, on the host (Durbin 2014).

The sort runs on each leaf's class labels, so the panel is never unpacked, and the haplotypes'
own numbers move only once a leaf.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt32
from numpy.typing import DTypeLike

from hapjax.core import resources
from hapjax.core.errors import InputError
from hapjax.panel import packing
from hapjax.panel.blocks import Blocks

SPACING = 32
MAX_CELLS = 2**34
CODED_SITES = 8
"""The alleles of so many biallelic sites fill a byte."""


class Orders(NamedTuple):
    """A PBWT as it is stored. A site with A alleles has A - 1 rows: row a marks alleles above a.

    Attributes:
        bits: (2, rows, words) uint32, in the order before the row's site: forwards, then backwards.
        prefix: (samples, haplotypes), the forward order before every `spacing`th site, and last.
        divergence: Like `prefix`: the site from which a haplotype equals the one before it.
    """

    bits: UInt32[np.ndarray, "2 rows words"]
    prefix: Int[np.ndarray, "samples haplotypes"]
    divergence: Int[np.ndarray, "samples haplotypes"]


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that JAX can take over without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


def _runs(blocks: Blocks, spacing: int, backwards: bool) -> Iterator[tuple[range, np.ndarray]]:
    """Runs of sites that cross no leaf's edge and no sample, with each haplotype's class."""
    leaves = range(len(blocks.classes[0]))
    for leaf in reversed(leaves) if backwards else leaves:
        first, stop = blocks.bounds[0][leaf : leaf + 2].tolist()
        edges = sorted({first, *range(first - first % spacing + spacing, stop, spacing), stop})
        runs = list(map(range, edges, edges[1:]))
        labels = blocks.leaf_labels(leaf)
        for run in reversed(runs) if backwards else runs:
            yield run[::-1] if backwards else run, labels


def _lookup(table: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """`table[labels]` for one-byte values. `take` would first widen every label to eight bytes."""
    return np.frombuffer(labels.tobytes().translate(table.tobytes().ljust(256, b"\0")), table.dtype)


def _sort(alleles: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The stable order after a run of (sites, classes) alleles."""
    by_class = np.lexsort(alleles)
    ordered = alleles[:, by_class]
    rank = np.empty(len(by_class), np.uint8)
    rank[by_class] = np.cumsum(np.append(False, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)))
    return np.argsort(_lookup(rank, labels), kind="stable")


def _diverged(
    divergence: np.ndarray, order: np.ndarray, alleles: np.ndarray, labels: np.ndarray, first: int
) -> np.ndarray:
    """The divergence array after a run of sites that begins at `first`."""
    result = divergence.take(order)
    apart = np.flatnonzero(np.diff(order) > 1) + 1
    if apart.size:
        spans = np.stack([order[apart - 1], order[apart]], axis=1).ravel() + 1
        result[apart] = np.maximum.reduceat(np.append(divergence, np.int32(0)), spans)[::2]
    after_last = np.zeros((alleles.shape[1],) * 2, np.int32)
    for count, row in enumerate(alleles, 1):
        after_last[row[:, None] != row] = count
    changes = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    since = after_last[labels[changes - 1], labels[changes]]
    result[changes[since > 0]] = first + since[since > 0]
    result[0] = first + len(alleles)
    return result


def _pack(alleles: np.ndarray, labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Fill one site's rows, and return the labels in the order after it."""
    groups, rest = [], None
    for above, row in enumerate(rows):
        higher = _lookup(alleles > above, labels)
        packed = np.packbits(higher, bitorder="little")
        row[: len(packed)] = packed
        groups.append(labels[~higher if rest is None else rest & ~higher])
        rest = higher
    return np.concatenate([*groups, labels[higher]])


def sweep(
    blocks: Blocks,
    first_row: np.ndarray,
    bits: np.ndarray,
    spacing: int,
    *,
    backwards: bool = False,
    prefix: np.ndarray | None = None,
    divergence: np.ndarray | None = None,
) -> None:
    """Fill (rows, words) `bits` in one direction, and whichever samples are given."""
    if blocks.depth > 1 and blocks.width(1) <= 256:
        blocks = blocks.merged()
    n_sites, as_bytes = blocks.n_sites, bits.view(np.uint8)
    order = np.arange(blocks.n_haplotypes)
    since = np.zeros(len(order), np.int32)
    if prefix is not None:
        prefix[-1 if backwards else 0] = order
    for run, by_haplotype in _runs(blocks, n_sites if prefix is None else spacing, backwards):
        labels = moving = by_haplotype.astype(np.uint8).take(order, mode="wrap")
        alleles = blocks.alleles[run]
        for site, row in zip(run, alleles, strict=True):
            moving = _pack(row, moving, as_bytes[first_row[site] : first_row[site + 1]])
        moves = _sort(alleles, labels)
        order = order.take(moves, mode="wrap")
        if divergence is not None:
            since = _diverged(since, moves, alleles, moving, run[0])
        edge = run[-1] if backwards else run[-1] + 1
        if edge % spacing == 0 or edge == n_sites:
            for samples, values in ((prefix, order), (divergence, since)):
                if samples is not None:
                    samples[-(-edge // spacing)] = values


def sweep_array(alleles: np.ndarray, first_row: np.ndarray, bits: np.ndarray) -> None:
    """A forward `sweep` of (sites, haplotypes) alleles that are not worth cutting into blocks."""
    order, as_bytes = np.arange(alleles.shape[1]), bits.view(np.uint8)
    for site, row in enumerate(alleles):
        row = row.take(order, mode="wrap")
        for above, words in enumerate(as_bytes[first_row[site] : first_row[site + 1]]):
            words[: -(-len(row) // 8)] = np.packbits(row > above, bitorder="little")
        order = order.take(row.argsort(kind="stable"), mode="wrap")


def _pack_codes(codes: np.ndarray, width: int, rows: np.ndarray) -> np.ndarray:
    """Fill a site's rows from the low bits of codes, and return their other bits in its order."""
    alleles, codes = codes & ((1 << width) - 1), codes >> width
    for above, row in enumerate(rows):
        packed = np.packbits(alleles > above, bitorder="little")
        row[: len(packed)] = packed
    return np.concatenate([codes[alleles == allele] for allele in range(len(rows) + 1)])


def sweep_sites(
    blocks: Blocks, sites: np.ndarray, first_row: np.ndarray, bits: np.ndarray, prefix: np.ndarray
) -> None:
    """A forward `sweep` of sites that are few and far between, sampled every `CODED_SITES`.

    A haplotype's alleles at that many sites are one small integer, so its own number moves once.
    """
    order, as_bytes = np.arange(blocks.n_haplotypes), bits.view(np.uint8)
    prefix[0] = order
    for sample, first in enumerate(range(0, len(sites), CODED_SITES), 1):
        run = sites[first : first + CODED_SITES]
        rows = [as_bytes[first_row[i] : first_row[i + 1]] for i in range(first, first + len(run))]
        widths = [len(own).bit_length() for own in rows]
        dtype = np.min_scalar_type((1 << sum(widths)) - 1)
        shifts = np.cumsum([0, *widths[:-1]]).astype(dtype)
        fields = blocks.alleles[run].astype(dtype) << shifts[:, None]
        (by_haplotype,) = packing.packed(blocks, fields, run, np.zeros_like(run), blocks.depth)
        codes = moving = by_haplotype.take(order, mode="wrap")
        for width, own in zip(widths, rows, strict=True):
            moving = _pack_codes(moving, width, own)
        prefix[sample] = order = order.take(codes.argsort(kind="stable"), mode="wrap")


def first_rows(n_alleles: np.ndarray) -> np.ndarray:
    """The first row of each site, and then the number of rows."""
    return np.concatenate([[0], np.cumsum(n_alleles - 1)]).astype(np.int32)


def shapes(n_alleles: np.ndarray, n_haplotypes: int, spacing: int) -> list[tuple[int, ...]]:
    """The shape of each field of `Orders`."""
    samples = -(-len(n_alleles) // spacing) + 1, n_haplotypes
    return [(2, int((n_alleles - 1).sum()), n_haplotypes // 32 + 1), samples, samples]


def build(blocks: Blocks, n_alleles: np.ndarray, spacing: int) -> Orders:
    words, samples, _ = shapes(n_alleles, blocks.n_haplotypes, spacing)
    if (cells := 32 * words[1] * words[2]) >= MAX_CELLS:
        raise InputError(f"the panel has {cells:,} cells; a PBWT holds fewer than {MAX_CELLS:,}")
    resources.require(int(cells * (0.75 + 8 / spacing)), "the PBWT")
    bits, first_row = np.zeros(words, "<u4"), first_rows(n_alleles)
    prefix, divergence = aligned(samples, np.int32), aligned(samples, np.int32)
    sweep(blocks, first_row, bits[0], spacing, prefix=prefix, divergence=divergence)
    sweep(blocks, first_row, bits[1], spacing, backwards=True)
    return Orders(bits, prefix, divergence)
