"""Read a target file into a store for each contig."""

import contextlib
import itertools
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from hapjax.io.records import Record
from hapjax.io.selection import Regions, listed
from hapjax.io.variants import VariantFile, sites_of
from hapjax.panel.sites import Region, Sites
from hapjax.study.call_stores import Calls, CallStore
from hapjax.study.pooling import ALONE, ReadingPool
from hapjax.study.report import log, progress

Store = TypeVar("Store", bound=CallStore)


def fill_stores(
    batches: Iterable[list[Record]],
    new_store: Callable[[], Store],
    parse: Callable[[Store, list[Record]], None],
    pool: ReadingPool,
) -> list[tuple[Sites, CallStore]]:
    """Each contig's sites and store. The processes of a `pool` take turns to parse a batch."""
    contigs: list[tuple[Sites, CallStore]] = []
    homes, turns = [], zip(batches, itertools.cycle(range(pool.size)))
    with progress("Reading the targets", "sites") as bar:
        for _, on_contig in itertools.groupby(turns, lambda turn: turn[0][0].contig):
            store, parts, parsers = new_store(), [], []
            for batch, process in on_contig:
                if process == pool.index:
                    parse(store, batch)
                parsers.append(np.full(store.note(batch), process, np.int32))
                parts.append(sites_of(batch))
                bar.update(len(batch))
            contigs.append((Sites.concatenate(parts), store))
            homes.append(np.concatenate(parsers))
    pool.exchange([store for _, store in contigs], homes)
    return contigs


def read_targets(
    file: VariantFile,
    region: Regions,
    stack: contextlib.ExitStack,
    flank: int = 0,
    pool: ReadingPool = ALONE,
) -> list[tuple[Sites, CallStore]]:
    """Every contig of a file that has records in some regions, or within `flank` of them.

    The storage lives as long as `stack`.
    """

    def new_store() -> CallStore:
        return stack.enter_context(contextlib.closing(CallStore(len(file.samples))))

    def parse(store: CallStore, batch: list[Record]) -> None:
        chunk = file.chunk(batch)
        store.append(Calls(chunk.alleles, file.phase_sets(chunk)))

    contigs = fill_stores(file.called_batches(region, flank=flank), new_store, parse, pool)
    warn_of_empty_regions(file, region, [sites for sites, _ in contigs], flank)
    return contigs


def warn_of_empty_regions(
    file: VariantFile, regions: Regions, contigs: list[Sites], flank: int
) -> None:
    def has_records(region: Region) -> bool:
        spans = (
            sites.span(part.start, part.end)
            for sites in contigs
            for part in file.parts(sites.contig, [region], flank)
        )
        return any(start < stop for start, stop in spans)

    if empty := [str(region) for region in file.regions(regions) if not has_records(region)]:
        log.warning("%s has no records in the region %s", file.name, listed(empty))
