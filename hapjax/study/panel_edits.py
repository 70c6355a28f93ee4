"""Add samples to an index, or remove some, a piece at a time."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io.archives import MAGIC
from hapjax.io.bulk_variants import BulkVariantFile
from hapjax.io.index import Contig, Index
from hapjax.io.index_writer import IndexWriter, NestedPiece
from hapjax.io.selection import Samples, choose_samples, listed
from hapjax.io.streams import PathLike
from hapjax.panel import editing
from hapjax.panel.sites import Sites
from hapjax.study import panel_files, panel_rows
from hapjax.study.panel_rows import PanelRows, Selection
from hapjax.study.report import Account, log, progress


@contextlib.contextmanager
def _rows_to_add(path: PathLike | None, account: Account) -> Iterator[Iterator[PanelRows]]:
    if path is None:
        yield iter(())
        return
    with panel_files.open_source(path) as source:
        if source.head.startswith(MAGIC):
            with panel_files.open_archive(source) as archive:
                yield panel_rows.rows_of_index(Index([archive]), Selection())
        else:
            yield panel_rows.rows_of_variants(BulkVariantFile(source), Selection(), account)


def _variants(sites: Sites) -> list[tuple[object, ...]]:
    spelled = (",".join(alleles).upper() for alleles in sites.alleles)
    extents = map(sites.extents.get, range(len(sites)))
    return list(zip(sites.positions.tolist(), spelled, extents, strict=True))


class _Newcomers:
    """The calls of the new samples on one contig, which are handed out at the panel's sites."""

    def __init__(self, name: str, batches: Iterator[PanelRows], account: Account) -> None:
        self._name, self._batches, self._account = name, batches, account
        self._held = next(batches)
        self.samples = self._held.samples

    @property
    def has_phase_sets(self) -> bool:
        return self._held.has_phase_sets

    def _through(self, position: int) -> tuple[Sites, np.ndarray]:
        """The records up to a position, of those that are left."""
        parts = [self._held]
        while not len(last := parts[-1].sites) or last.positions[-1] <= position:
            if (more := next(self._batches, None)) is None:
                break
            parts.append(more)
        sites = Sites.concatenate([part.sites for part in parts])
        calls, cut = np.concatenate([part.calls for part in parts]), sites.span(0, position)[1]
        before, after = np.split(np.arange(len(sites)), [cut])
        self._held = parts[-1]._replace(sites=sites.take(after), calls=calls[cut:])
        return sites.take(before), calls[:cut]

    def at(self, wanted: Sites) -> np.ndarray:
        """The (sites, samples, 2) calls at the panel's next sites."""
        sites, calls = self._through(wanted.positions[-1])
        is_aligned = np.array_equal(sites.positions, wanted.positions)
        if is_aligned and sites.alleles == wanted.alleles and sites.extents == wanted.extents:
            return calls
        row_of = {variant: row for row, variant in enumerate(_variants(sites))}
        rows = np.array([row_of.get(variant, -1) for variant in _variants(wanted)])
        if rows.min() < 0:
            site = int(rows.argmin())
            raise InputError(
                f"{self._name} lacks the panel's site {wanted.contig}:{wanted.positions[site]} "
                f"({','.join(wanted.alleles[site])}). New samples need a phased call at every "
                "site, with the same alleles, as hapjax impute writes them"
            )
        _drop(sites, np.setdiff1d(np.arange(len(sites)), rows), self._account)
        return calls[rows]

    def drop_the_rest(self) -> None:
        _drop_all(itertools.chain([self._held], self._batches), self._account)


def _drop(sites: Sites, rows: np.ndarray, account: Account) -> None:
    account.add("added", "dropped", "not in the panel", sites, rows)


def _drop_all(batches: Iterator[PanelRows], account: Account) -> None:
    for batch in batches:
        _drop(batch.sites, np.arange(len(batch.sites)), account)


def _edited_pieces(
    index: Index, contig: Contig, removed: set[str], new: _Newcomers | None
) -> Iterator[NestedPiece]:
    """A contig that has no sample left has no pieces."""
    staying = np.flatnonzero([name not in removed for name in contig.samples])
    samples = [contig.samples[i] for i in staying.tolist()]
    if new is not None:
        if both := sorted(set(new.samples).intersection(samples)):
            raise InputError(
                f"{index.name} already has the sample {listed(both)}; --remove replaces a sample"
            )
        samples += new.samples
    columns = (2 * staying[:, None] + np.arange(2)).ravel() if removed else None
    for number in range(len(contig.pieces) if samples else 0):
        sites, blocks = index.stored_piece(contig, number)
        calls = np.zeros((len(sites), 0, 2), np.int8) if new is None else new.at(sites)
        haplotypes, ploidy = panel_rows.in_two_columns(calls)
        yield NestedPiece(
            sites,
            editing.edited(blocks, columns, haplotypes),
            samples,
            np.append(contig.ploidy[staying], ploidy),
            contig.has_phase_sets or (new is not None and new.has_phase_sets),
        )


def _all_pieces(
    index: Index, add: PathLike | None, removed: set[str], account: Account
) -> Iterator[NestedPiece]:
    """Contigs come in the order of the added file, so that it is read once."""
    left = {contig.name: contig for contig in index.contigs}
    with _rows_to_add(add, account) as rows:
        for name, batches in itertools.groupby(rows, lambda batch: batch.sites.contig):
            if (contig := index.find(name)) is None or left.pop(contig.name, None) is None:
                _drop_all(batches, account)
                continue
            new = _Newcomers(str(add), batches, account)
            yield from _edited_pieces(index, contig, removed, new)
            new.drop_the_rest()
    if add is not None and len(left) == len(index.contigs):
        raise InputError(f"{add} has none of the panel's contigs, which are {listed(left)}")
    if add is not None and left:
        log.warning("%s has no records on contig %s, so it adds no sample there", add, listed(left))
    for contig in left.values():
        yield from _edited_pieces(index, contig, removed, None)


def edit_index(
    index: Index, into: Path, add: PathLike | None, remove: Samples, account: Account
) -> int:
    """Write an index without the samples to `remove` and with those of `add`; count its sites."""
    everyone = list(dict.fromkeys(name for contig in index.contigs for name in contig.samples))
    chosen = [] if remove is None else choose_samples(remove, everyone, index.name).tolist()
    with contextlib.closing(IndexWriter(into)) as writer, progress("Editing", "sites") as bar:
        for piece in _all_pieces(index, add, {everyone[i] for i in chosen}, account):
            writer.add(piece)
            bar.update(len(piece.sites))
        if not writer.n_sites:
            raise InputError(f"--remove names every sample of {index.name}")
        writer.finish()
    return writer.n_sites
