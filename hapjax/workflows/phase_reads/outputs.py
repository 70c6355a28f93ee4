"""Write what reads have phased: variants, blocks, and tags for the reads."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from hapjax.io import bgzf, output, rewriting, writer
from hapjax.io.rewriting import Edit
from hapjax.io.streams import PathLike
from hapjax.io.variants import Chunk, VariantFile
from hapjax.workflows.phase_reads.units import Unit


def _edits(unit: Unit) -> Iterator[tuple[int, Edit]]:
    found = unit.phasing
    sites = np.flatnonzero(found.block >= 0)
    first, second = (unit.alleles[sites, found.haplotype[sites] ^ side].tolist() for side in (0, 1))
    sets, qualities = (
        unit.sites.positions[found.block[sites]].tolist(),
        rewriting.phred(found.link[sites]).tolist(),
    )
    for record, a, b, phase_set, quality in zip(
        unit.records[sites].tolist(), first, second, sets, qualities, strict=True
    ):
        yield record, Edit(unit.column, b"%d|%d" % (a, b), b"%d" % phase_set, b"%d" % quality)


def write_variants(
    file: VariantFile, records: Iterable[Chunk], units: list[Unit], out: PathLike | None
) -> None:
    rewriter, number = rewriting.Rewriter(file.header, [b"PS", b"PQ"]), 0
    with writer.VariantWriter(out) as result:
        with result.part() as stream:
            for contig, chunks in itertools.groupby(records, lambda x: x.sites.contig):
                edits: dict[int, dict[int, Edit]] = {}
                new_sets = {}
                for unit in (unit for unit in units if unit.sites.contig == contig):
                    new_sets[unit.column] = unit.sites.positions[
                        unit.phasing.block[unit.phasing.block >= 0]
                    ]
                    for record, edit in _edits(unit):
                        edits.setdefault(record, {})[unit.column] = edit
                for chunk in chunks:
                    old_sets = file.phase_sets(chunk) - 2
                    # An older phase set of the same name would look joined to the new one.
                    for column, names in new_sets.items():
                        for row in np.flatnonzero(
                            np.isin(old_sets[:, column], names)
                            & (chunk.alleles[:, column].min(1) >= 0)
                        ):
                            unphased = Edit(
                                column,
                                b"%d/%d" % tuple(np.sort(chunk.alleles[row, column]).tolist()),
                            )
                            edits.setdefault(number + int(row), {}).setdefault(column, unphased)
                    lines = (
                        rewriter.line(record, list(edits.get(i, {}).values()))
                        for i, record in enumerate(chunk.records, number)
                    )
                    stream.write(bgzf.compress(b"".join(lines)))
                    number += len(chunk.records)
        result.finish(rewriter.header(file.all_samples), rewriter.last_position)


def write_blocks(path: PathLike, units: list[Unit]) -> None:
    """HapCUT2's block format, with the posterior, transition and emission scores last."""
    with output.text_file(path) as stream:
        for unit in units:
            found, labels = unit.phasing, unit.sites
            assert unit.fragments is not None
            counts = np.bincount(_read_blocks(unit)[0] + 1, minlength=len(labels) + 1)[1:]
            order = np.argsort(found.block, kind="stable")[(found.block < 0).sum() :]
            for sites in np.split(order, np.flatnonzero(np.diff(found.block[order], prepend=-1)))[
                1:
            ]:
                records, positions = unit.records[sites] + 1, labels.positions[sites]
                stream.write(
                    f"BLOCK: offset: {records[0]} len: {records[-1] - records[0] + 1} "
                    f"phased: {len(sites)} "
                    f"SPAN: {positions[-1] - positions[0]} fragments {counts[sites[0]]}\n"
                )
                for site, record, position in zip(sites, records, positions, strict=True):
                    (ref, *alts), pair = labels.alleles[site], unit.alleles[site]
                    cells = (
                        *(record, pair[found.haplotype[site]], pair[1 - found.haplotype[site]]),
                        *(labels.contig, position, ref, ",".join(alts), f"{pair[0]}/{pair[1]}"),
                        *(
                            f"{x[site]:.6g}"
                            for x in (found.posterior, found.transition, found.emission)
                        ),
                    )
                    stream.write("\t".join(output.printable(str(cell)) for cell in cells) + "\n")
                stream.write("******** \n")


def _read_blocks(unit: Unit) -> tuple[np.ndarray, np.ndarray]:
    """After pruning: the block that says most about each read, or -1, and its haplotype there."""
    fragments, found = unit.fragments, unit.phasing
    assert fragments is not None
    used = found.block[fragments.site] >= 0
    site, n = fragments.site[used], fragments.n_sites
    keys, group = np.unique(fragments.read[used] * n + found.block[site], return_inverse=True)
    odds = np.bincount(group, fragments.weights[used] * (1 - 2 * found.haplotype[site]), len(keys))
    order = np.argsort(np.abs(odds), kind="stable")
    order = order[np.abs(odds[order]) > 1e-6]
    block, origin = np.full(fragments.n_reads, -1), np.zeros(fragments.n_reads, int)
    block[keys[order] // n], origin[keys[order] // n] = keys[order] % n, odds[order] < 0
    return block, origin


def read_tags(units: list[Unit]) -> dict[int, tuple[int, int]]:
    tags = {}
    for unit in units:
        assert unit.reads is not None
        block, origin = _read_blocks(unit)
        for number, read in unit.reads.read_of.items():
            if block[read] >= 0:
                tags[number] = int(origin[read]) + 1, int(unit.sites.positions[block[read]])
    return tags
