"""Copy files of reads into one BAM file, with each read's haplotype and phase set."""

import heapq
import itertools
import re
from collections.abc import Callable, Iterator, Sequence

import pysam

from hapjax.core import resources
from hapjax.core.errors import InputError
from hapjax.io import output
from hapjax.io.alignments import AlignmentFile, header_fields
from hapjax.io.molecules import Alignment
from hapjax.io.streams import PathLike


def _contigs(files: Sequence[AlignmentFile]) -> dict[str, int]:
    """Those of all the files, which must agree on what each contig and read group is."""
    contigs: dict[str, int] = {}
    sample_of: dict[str, str] = {}
    for file in files:
        clashes = [f"contig {x}" for x, n in file.contigs.items() if contigs.setdefault(x, n) != n]
        for group, sample in ((x.get("ID", ""), x.get("SM", "")) for x in file.declared("@RG")):
            if sample_of.setdefault(group, sample) != sample:
                clashes.append(f"read group {group}")
        if clashes:
            raise InputError(
                f"--tagged writes one file, but {clashes[0]} of {file.name} differs from that of "
                "an earlier --bam; tag them in separate runs"
            )
    return contigs


def _stay_sorted(files: Sequence[AlignmentFile]) -> bool:
    """Whether all are sorted by coordinate, with their contigs in one order."""
    rank = {contig: i for i, contig in enumerate(_contigs(files))}
    return all(
        any(fields.get("SO") == "coordinate" for fields in file.declared("@HD"))
        and list(file.contigs) == sorted(file.contigs, key=rank.__getitem__)
        for file in files
    )


def merged_header(files: Sequence[AlignmentFile]) -> pysam.AlignmentHeader:
    """Each line once. Of those that declare the same name, the first is kept."""
    if len(files) == 1:
        return files[0].header
    order = "coordinate" if _stay_sorted(files) else "unsorted"
    lines: dict[tuple[str, str], str] = {("@HD", ""): f"@HD\tVN:1.6\tSO:{order}"}
    for line in (line for file in files for line in file.header_lines):
        if re.match("@(SQ|RG|PG|CO)\t", line):
            fields = {} if line.startswith("@CO") else header_fields(line)
            lines.setdefault((line[:3], fields.get("SN") or fields.get("ID") or line), line)
    contigs, text = _contigs(files), "\n".join([*lines.values(), ""])
    return pysam.AlignmentHeader.from_references(list(contigs), list(contigs.values()), text)


def _merged(files: Sequence[AlignmentFile]) -> Iterator[Alignment]:
    if len(files) == 1 or not _stay_sorted(files):
        return itertools.chain.from_iterable(files)
    rank = {contig: i for i, contig in enumerate([*_contigs(files), None])}
    return iter(heapq.merge(*files, key=lambda x: (rank[x.contig], x.record.reference_start)))


def write_tagged(
    path: PathLike,
    files: Sequence[AlignmentFile],
    phase_of: Callable[[Alignment], tuple[int, int] | None],
) -> None:
    """`phase_of` gives an alignment's HP and PS. Older ones go, with their confidence PC."""
    header, threads = merged_header(files), resources.threads()
    is_renumbered = [
        tuple(file.contigs) != header.references[: len(file.contigs)] for file in files
    ]
    with (
        output.aside(path) as partial,
        pysam.AlignmentFile(str(partial), "wb", header=header, threads=threads) as out,
    ):
        for alignment in _merged(files):
            record = alignment.record
            haplotype, phase_set = phase_of(alignment) or (None, None)
            for name, value in (("HP", haplotype), ("PS", phase_set), ("PC", None)):
                record.set_tag(name, value)
            if is_renumbered[alignment.file]:
                record = pysam.AlignedSegment.fromstring(record.to_string(), header)
            out.write(record)
