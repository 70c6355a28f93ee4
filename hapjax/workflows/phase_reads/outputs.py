"""Write what reads have phased: variants, blocks, and tagged reads."""

import collections
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hapjax.io import bgzf, genotypes, output, rewriting, tagged_reads, writer
from hapjax.io.molecules import Alignment
from hapjax.io.rewriting import Edit
from hapjax.io.streams import PathLike
from hapjax.io.variants import Chunk, VariantFile
from hapjax.workflows.phase_reads.heterozygotes import PhasedHeterozygotes
from hapjax.workflows.phase_reads.reads import AlignedReads

_Edits = dict[int, dict[int, Edit]]
"""By record, and then by sample column."""


def _phase_sets(result: PhasedHeterozygotes) -> tuple[np.ndarray, np.ndarray]:
    """The sites that are phased, and the PS of each: the position of its block's first."""
    sites = np.flatnonzero(result.phasing.block >= 0)
    return sites, result.heterozygotes.sites.positions[result.phasing.block[sites]]


def _new_phase(results: Sequence[PhasedHeterozygotes]) -> _Edits:
    edits: _Edits = collections.defaultdict(dict)
    for result in results:
        (column, _, records, alleles, _), phasing = result.heterozygotes, result.phasing
        sites, phase_sets = _phase_sets(result)
        first, second = (alleles[sites, phasing.haplotype[sites] ^ side] for side in (0, 1))
        table = records[sites], first, second, phase_sets, rewriting.phred(phasing.link[sites])
        for record, a, b, phase_set, quality in np.stack(table, axis=1).tolist():
            edits[record][column] = Edit(
                column, b"%d|%d" % (a, b), b"%d" % phase_set, b"%d" % quality
            )
    return edits


def _namesakes(
    file: VariantFile, chunk: Chunk, new_sets: dict[int, np.ndarray]
) -> Iterator[tuple[int, Edit]]:
    """Unphase the calls of an older phase set that would look joined to a new one of its name."""
    old_sets = file.phase_sets(chunk) - genotypes.FIRST_NAMED_SET
    for column, names in new_sets.items():
        calls = np.sort(chunk.alleles[:, column], axis=1)
        for row in np.flatnonzero(np.isin(old_sets[:, column], names) & (calls[:, 0] >= 0)):
            yield int(row), Edit(column, b"%d/%d" % tuple(calls[row].tolist()))


def _edited_chunks(
    file: VariantFile, chunks: Iterable[Chunk], results: Sequence[PhasedHeterozygotes]
) -> Iterator[tuple[Chunk, list[list[Edit]]]]:
    """Each chunk, with the edits of each of its records."""
    results_on = collections.defaultdict(list)
    for result in results:
        results_on[result.heterozygotes.sites.contig].append(result)
    n_before = 0
    for contig, on_contig in itertools.groupby(chunks, lambda chunk: chunk.sites.contig):
        edits = _new_phase(results_on[contig])
        new_sets = {
            x.heterozygotes.column: np.unique(_phase_sets(x)[1]) for x in results_on[contig]
        }
        for chunk in on_contig:
            for row, edit in _namesakes(file, chunk, new_sets):
                edits[n_before + row].setdefault(edit.column, edit)
            records = range(n_before, n_before + len(chunk.records))
            yield chunk, [list(edits.pop(record, {}).values()) for record in records]
            n_before = records.stop


def write_variants(
    out: PathLike | None,
    file: VariantFile,
    chunks: Iterable[Chunk],
    results: Sequence[PhasedHeterozygotes],
) -> None:
    rewriter = rewriting.Rewriter(file.header, [b"PS", b"PQ"])
    with writer.VariantWriter(out) as variants:
        with variants.part() as stream:
            for chunk, edits in _edited_chunks(file, chunks, results):
                stream.write(bgzf.compress(b"".join(map(rewriter.line, chunk.records, edits))))
        variants.finish(rewriter.header(file.all_samples), rewriter.last_position)


def _block_lines(result: PhasedHeterozygotes, block: np.ndarray, n_reads: int) -> Iterator[str]:
    (_, sites, records, alleles, _), phasing = result.heterozygotes, result.phasing
    first, last = block[[0, -1]]
    yield (
        f"BLOCK: offset: {records[first] + 1} len: {records[last] - records[first] + 1} "
        f"phased: {len(block)} SPAN: {sites.positions[last] - sites.positions[first]} "
        f"fragments {n_reads}"
    )
    for site in block:
        (ref, *alts), pair, side = sites.alleles[site], alleles[site], phasing.haplotype[site]
        scores = phasing.posterior[site], phasing.transition[site], phasing.emission[site]
        cells = (
            *(records[site] + 1, pair[side], pair[1 - side]),
            *(sites.contig, sites.positions[site], ref, ",".join(alts), f"{pair[0]}/{pair[1]}"),
            *(f"{score:.6g}" for score in scores),
        )
        yield "\t".join(output.printable(str(cell)) for cell in cells)
    yield "******** "


def write_blocks(path: PathLike, results: Sequence[PhasedHeterozygotes]) -> None:
    """HapCUT2's block format, with the posterior, transition and emission scores last."""
    with output.text_file(path) as stream:
        for result in results:
            block_of = result.phasing.block
            n_reads = collections.Counter(result.read_origins()[0].tolist())
            sites = np.argsort(block_of, kind="stable")[(block_of < 0).sum() :]
            starts = np.flatnonzero(np.diff(block_of[sites], prepend=-1))
            for block in np.split(sites, starts)[1:]:
                lines = _block_lines(result, block, n_reads[block[0]])
                stream.writelines(f"{line}\n" for line in lines)


def write_tagged(
    path: PathLike, reads: AlignedReads, results: Sequence[PhasedHeterozygotes]
) -> None:
    origins = [result.read_origins() for result in results]

    def phase_of(alignment: Alignment) -> tuple[int, int] | None:
        if (found := reads.read_of(alignment)) is None:
            return None
        place, read = found
        block, origin = (int(column[read]) for column in origins[place])
        positions = results[place].heterozygotes.sites.positions
        return None if block < 0 else (origin + 1, int(positions[block]))

    tagged_reads.write_tagged(path, reads.files, phase_of)
