"""The reference panel."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from hapjax.core import checks, schedules
from hapjax.core.alleles import MAX_ALLELES
from hapjax.core.errors import InputError
from hapjax.panel import editing, labels, layouts
from hapjax.panel.blocks import Blocks
from hapjax.panel.layouts import EvenBlocks, Layout
from hapjax.panel.nesting import nest, subset
from hapjax.panel.sites import Sites

if TYPE_CHECKING:
    from tskit import TreeSequence

_CHUNK_CELLS = 1 << 22


class PhiSets(NamedTuple):
    """The carriers of each site's minor alleles, in compressed-row form.

    At site l, haplotypes `carriers[offsets[l]:offsets[l + 1]]` have the alleles in the same slice
    of `alleles`, and all others have `major[l]`.
    """

    major: np.ndarray
    offsets: np.ndarray
    carriers: np.ndarray
    alleles: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Phased haplotypes of one contig, as an immutable pytree of nested blocks.

    Build one with `from_array`, `from_tree_sequence` or `hapjax.read_panel`.

    Attributes:
        blocks: The nested blocks of classes that the models run on.
        n_alleles: (sites,), the number of alleles at each site, at least 2.
        positions: (sites,), base-pair positions.
        sites: Contig, IDs and allele strings, for a panel from a file; otherwise None, as it
            is inside a traced function that takes the panel as an argument.
        names: A name for each haplotype, for a panel from a file; otherwise None.

    Example:
        >>> panel = Panel.from_array([[0, 1, 1], [2, 0, 0]], positions=[100, 250])
        >>> panel.shape, panel.n_alleles.tolist()
        ((2, 3), [2, 3])
    """

    blocks: Blocks
    n_alleles: np.ndarray
    positions: np.ndarray
    sites: Sites | None = None
    names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for leaf in jax.tree.leaves((self.blocks, self.n_alleles, self.positions)):
            if isinstance(leaf, np.ndarray):
                leaf.setflags(write=False)

    @classmethod
    def from_array(
        cls,
        alleles: ArrayLike,
        *,
        positions: ArrayLike | None = None,
        n_alleles: ArrayLike | None = None,
    ) -> "Panel":
        """A panel from (sites, haplotypes) alleles, read a few rows at a time.

        Args:
            alleles: Small non-negative integers; a panel has no missing alleles.
            positions: Non-decreasing, one a site. The default is 0, 1, 2, ...
            n_alleles: A number, or one a site. The default is the highest allele plus one, and
                at least 2.
        """
        table = _table("alleles", alleles)
        n_sites, n_haplotypes = table.shape
        counts = np.maximum(table.max(axis=1).astype(np.int32) + 1, 2)
        if n_alleles is not None:
            counts = _allele_numbers(n_alleles, counts)
        step = max(1, _CHUNK_CELLS // n_haplotypes)
        chunks = (table[i : i + step].astype(np.int8) for i in range(0, n_sites, step))
        return cls(nest(chunks, n_haplotypes), counts, _positions(positions, n_sites))

    @classmethod
    def from_tree_sequence(
        cls, trees: "TreeSequence", *, samples: ArrayLike | None = None
    ) -> "Panel":
        """A panel from a tskit tree sequence: a haplotype for each of `samples` (default: all)."""
        n_haplotypes = trees.num_samples if samples is None else np.size(samples)
        if not trees.num_sites or not n_haplotypes:
            raise InputError("trees must have at least one site and one sample")
        counts = []

        def rows() -> Iterator[np.ndarray]:
            for variant in trees.variants(samples=samples, copy=False):
                counts.append(max(2, variant.num_alleles))
                yield _table(f"site {variant.site.id} of trees", variant.genotypes[None])

        blocks = nest((row.astype(np.int8) for row in rows()), n_haplotypes)
        positions = trees.sites_position.astype(np.int64 if trees.discrete_genome else float)
        return cls(blocks, np.array(counts, np.int32), positions)

    @property
    def n_sites(self) -> int:
        return self.blocks.n_sites

    @property
    def n_haplotypes(self) -> int:
        return self.blocks.n_haplotypes

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_sites, self.n_haplotypes

    def __repr__(self) -> str:
        return f"Panel({self.n_sites} sites, {self.n_haplotypes} haplotypes)"

    @functools.cached_property
    def host_blocks(self) -> Blocks:
        """The blocks as NumPy arrays, wherever the panel has been moved."""
        return jax.tree.map(np.asarray, self.blocks).trimmed()

    @functools.cached_property
    def _most_alleles(self) -> int:
        return int(np.max(self.n_alleles))

    @functools.cached_property
    def _roomy_blocks(self) -> Blocks:
        return layouts.roomy(self.host_blocks)

    @functools.cached_property
    def _even_blocks(self) -> EvenBlocks | None:
        """A panel that was traced under the CPU schedule has None here."""
        return layouts.even(self.host_blocks)

    @functools.cached_property
    def _ticket(self) -> np.ndarray | None:
        return None if self.sites is None else labels.ticket(self.sites)

    @functools.cached_property
    def allele_counts(self) -> np.ndarray:
        """(sites, most alleles at a site): how many haplotypes carry each allele."""
        return self.host_blocks.allele_counts(int(np.max(self.n_alleles)))

    @functools.cached_property
    def phi(self) -> PhiSets:
        """The φ-sets. They take far more room than the blocks, so they are made on first use."""
        major = self.allele_counts.argmax(axis=1).astype(np.int8)
        sizes = self.n_haplotypes - self.allele_counts.max(axis=1)
        carriers, alleles, site = [], [], 0
        for rows in self.rows():
            minor = rows != major[site : site + len(rows), None]
            carriers.append(minor.nonzero()[1].astype(np.int32))
            alleles.append(rows[minor])
            site += len(rows)
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        return PhiSets(major, offsets, np.concatenate(carriers), np.concatenate(alleles))

    def rows(self) -> Iterator[np.ndarray]:
        """The (sites, haplotypes) alleles, a few consecutive sites at a time."""
        return self.host_blocks.rows(np.arange(self.n_sites))

    def to_array(self) -> np.ndarray:
        """The dense (sites, haplotypes) int8 array."""
        return np.concatenate(list(self.rows()))

    def subset(
        self, *, sites: ArrayLike | slice | None = None, haplotypes: ArrayLike | slice | None = None
    ) -> "Panel":
        """Keep some sites or haplotypes, each given as a slice, a mask or indices.

        Removing a few haplotypes costs a small part of what building the panel did.
        """
        kept = _selection("sites", sites, self.n_sites)
        columns = _selection("haplotypes", haplotypes, self.n_haplotypes)
        if (np.diff(kept) <= 0).any():
            raise InputError("sites must be in increasing order, each once")
        if haplotypes is None:
            blocks = subset(self.host_blocks, kept)
        elif 2 * len(kept) > self.n_sites:
            nothing = np.zeros((len(kept), 0), np.int8)
            blocks = editing.edited(subset(self.host_blocks, kept), columns, nothing)
        else:
            rows = self.host_blocks.rows(kept)
            blocks = nest((chunk.take(columns, axis=1) for chunk in rows), len(columns))
        return Panel(
            blocks,
            np.asarray(self.n_alleles)[kept],
            np.asarray(self.positions)[kept],
            None if self.sites is None else self.sites.take(kept),
            None if self.names is None else tuple(map(self.names.__getitem__, columns.tolist())),
        )

    def extend(self, haplotypes: ArrayLike, *, names: Sequence[str] | None = None) -> "Panel":
        """A panel with more haplotypes, given as (new haplotypes, sites) like queries.

        Adding a few costs a small part of what building the panel did. In a panel with names, new
        haplotypes without `names` are named by their index.
        """
        new = checks.array("haplotypes", haplotypes)
        new = _table("haplotypes", new[None] if new.ndim == 1 else new).T
        if len(new) != self.n_sites:
            raise InputError(f"haplotypes must have shape (n, {self.n_sites}), not {new.T.shape}")
        counts = np.maximum(np.asarray(self.n_alleles), new.max(axis=1).astype(np.int32) + 1)
        if self.sites is not None and (counts > np.asarray(self.n_alleles)).any():
            raise InputError("haplotypes has an allele that the panel's file does not list")
        if names is not None and len(names) != new.shape[1]:
            raise InputError(f"names must have {new.shape[1]} entries, not {len(names)}")
        named, n_old = None, self.n_haplotypes
        if self.names is not None or names is not None:
            numbers = range(n_old + new.shape[1])
            old_names = self.names or map(str, numbers[:n_old])
            named = *old_names, *(map(str, numbers[n_old:]) if names is None else names)
        blocks = editing.edited(self.host_blocks, None, new.astype(np.int8, order="C"))
        return Panel(blocks, counts, self.positions, self.sites, named)


def layout(panel: Panel) -> Layout:
    """The blocks that the current schedule's kernels run on."""
    if not schedules.on_gpu():
        return panel._roomy_blocks
    return panel._even_blocks or layouts.unclassed(panel._roomy_blocks)


def most_alleles(panel: Panel) -> int:
    """The most alleles at any site. It is known even while the panel is traced."""
    return panel._most_alleles


def _holds_data(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, jax.core.Tracer)


def _flatten(panel: Panel) -> tuple[tuple[object, ...], labels.StaticData]:
    """A panel is traced in its kernels' layouts, so that similar panels share their programs."""
    has_no_use = _holds_data(panel.n_alleles) and not schedules.on_gpu()
    even = None if has_no_use else panel._even_blocks
    arrays = panel._roomy_blocks, panel.n_alleles, panel.positions, even, panel._ticket
    return arrays, labels.StaticData(panel._most_alleles, panel.names, panel.sites)


def _unflatten(static: labels.StaticData, arrays: Sequence[object]) -> Panel:
    blocks, n_alleles, positions, even, ticket = arrays
    panel = object.__new__(Panel)
    vars(panel).update(blocks=blocks, n_alleles=n_alleles, positions=positions)
    vars(panel).update(sites=labels.redeem(ticket), names=static.names, _ticket=ticket)
    vars(panel).update(_roomy_blocks=blocks, _most_alleles=static.most_alleles)
    if even is not None or not _holds_data(n_alleles):
        vars(panel).update(_even_blocks=even)
    return panel


jax.tree_util.register_pytree_node(Panel, _flatten, _unflatten)


def _table(name: str, values: ArrayLike) -> np.ndarray:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked alleles; a panel must be complete")
    if not checks.concrete(values):
        raise InputError(f"{name} cannot be traced: a panel is built on the host")
    table = np.asarray(values)
    if table.ndim != 2 or 0 in table.shape:
        raise InputError(f"{name} must be a non-empty two-dimensional array, not {table.shape}")
    if table.dtype.kind not in "biu":
        raise InputError(f"{name} must hold integers, not {table.dtype}")
    if table.min() < 0:
        raise InputError(f"{name} has a missing or negative allele; a panel must be complete")
    if table.max() >= MAX_ALLELES:
        raise InputError(f"{name} has allele {table.max()}; the limit is {MAX_ALLELES} a site")
    return table


def _allele_numbers(values: ArrayLike, least: np.ndarray) -> np.ndarray:
    counts = np.asarray(values)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), least.shape):
        raise InputError(f"n_alleles must be an integer, or {len(least)} of them")
    counts = np.broadcast_to(counts, least.shape)
    if (bad := np.flatnonzero((counts < least) | (counts > MAX_ALLELES))).size:
        site = bad[0]
        raise InputError(
            f"n_alleles is {counts[site]} at site {site}, "
            f"but the alleles there need {least[site]} to {MAX_ALLELES}"
        )
    return counts.astype(np.int32)


def _positions(values: ArrayLike | None, n_sites: int) -> np.ndarray:
    positions = np.arange(n_sites) if values is None else np.array(values)
    if positions.shape != (n_sites,) or positions.dtype.kind not in "iuf":
        raise InputError(f"positions must be {n_sites} numbers, not shape {positions.shape}")
    if not np.isfinite(positions).all() or (positions[1:] < positions[:-1]).any():
        raise InputError("positions must be finite and must not decrease")
    return positions


def _selection(name: str, index: ArrayLike | slice | None, size: int) -> np.ndarray:
    try:
        key = slice(None) if index is None else index
        chosen = np.arange(size)[key if isinstance(key, slice) else np.asarray(key)]
    except IndexError as error:
        raise InputError(f"{name} does not index the panel's {size} {name}: {error}") from None
    if chosen.ndim != 1 or not chosen.size:
        raise InputError(f"{name} must select a list of at least one")
    return chosen
