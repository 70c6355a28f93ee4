"""Samples' BAM and CRAM files, opened together with a panel and a map."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pysam

from hapjax.core.errors import InputError
from hapjax.io import pileups
from hapjax.io.alignments import AlignmentFile
from hapjax.io.fasta import Fasta
from hapjax.io.pileups import BaseCalls, Snps
from hapjax.io.read_evidence import Evidence
from hapjax.io.selection import Samples, choose_samples, listed
from hapjax.io.streams import PathLike, Source, distinct_paths, read_lines
from hapjax.panel.sites import Sites, find_contig
from hapjax.study.report import log, progress

_MOST_STRAY_SHARE, _LEAST_BASES = 0.25, 100
"""On another genome build, half of the bases at the panel's SNPs are neither of their alleles."""


def alignment_paths(
    bam: PathLike | Sequence[PathLike] | None, bam_list: PathLike | None
) -> list[PathLike]:
    """A list has a path on each line. One that is not found is sought beside the list."""
    paths = distinct_paths(bam)
    if bam_list is not None:
        lines = (line.strip() for line in read_lines(bam_list))
        names = [line for line in lines if line and not line.startswith("#")]
        if not names:
            raise InputError(f"{bam_list} names no BAM or CRAM file")
        for name in names:
            places = Path(name), Path(bam_list).parent / name
            if (path := next((x for x in places if x.exists()), None)) is None:
                raise InputError(
                    f"{bam_list} names {name!r}, which is no file; each line must be one path"
                )
            paths.append(path)
    return distinct_paths(paths)


class _ReadFile(NamedTuple):
    """What is kept of a file, since thousands of headers would fill the memory.

    Attributes:
        sample_of: The sample of each read group. That of a read in none is under None.
    """

    source: Source
    sample_of: Mapping[str | None, str]


def _samples_by_group(file: AlignmentFile) -> dict[str | None, str]:
    """Reads need no group in a file of one sample. With no name for that, it has the file's."""
    names = set(file.sample_of.values()) or {Path(file.name).stem}
    return {None: names.pop()} if len(names) == 1 else dict(file.sample_of.items())


def _claim_name(path: str, named: dict[str, str]) -> None:
    """Files of one name in different folders are not, for that, of one sample."""
    if (other := named.setdefault(Path(path).stem, path)) != path:
        raise InputError(
            f"{other} and {path} would both be sample {Path(path).stem}; give them read groups "
            "with samtools addreplacerg, or rename them"
        )


class AlignedSamples:
    """The reads of some samples, each of whom may be in several files.

    Attributes:
        contigs: The length of each contig that any file has, as the first to have it spells it.
    """

    def __init__(
        self,
        paths: Sequence[PathLike],
        fasta: PathLike | None,
        samples: Samples,
        stack: contextlib.ExitStack,
        *,
        checks_build: bool = True,
    ) -> None:
        self.name, self._checks_build = listed(map(str, paths), 3), checks_build
        self._fasta = None if fasta is None else stack.enter_context(Fasta(fasta))
        self._files: list[_ReadFile] = []
        self.contigs: dict[str, int] = {}
        self.unindexed: list[str] = []
        named: dict[str, str] = {}
        with progress("Opening the reads", "files", len(paths)) as bar:
            for path in paths:
                source = stack.enter_context(Source(path))
                file = AlignmentFile(source, self._fasta)
                if not file.sample_of:
                    _claim_name(file.name, named)
                self._files.append(_ReadFile(source, _samples_by_group(file)))
                self.contigs |= {x: n for x, n in file.contigs.items() if x not in self.contigs}
                self.unindexed += [file.name] * (not file.has_index)
                bar.update()
        present = list(dict.fromkeys(x for file in self._files for x in file.sample_of.values()))
        self.samples = [present[i] for i in choose_samples(samples, present, self.name)]

    def _calls(
        self, file: _ReadFile, contig: str, snps: Snps, columns: Mapping[str, int]
    ) -> Iterator[BaseCalls]:
        column_of = {group: columns.get(name) for group, name in file.sample_of.items()}
        if all(column is None for column in column_of.values()):
            return

        def sample_of(read: pysam.AlignedSegment) -> int | None:
            if None in column_of:
                return column_of[None]
            return column_of.get(str(read.get_tag("RG"))) if read.has_tag("RG") else None

        alignments = AlignmentFile(file.source, self._fasta)
        if (own := find_contig(contig, alignments.contigs)) is not None:
            reads = alignments.overlapping(own, snps.positions[0], snps.positions[-1] + 1)
            calls = pileups.base_calls(reads, sample_of, snps)
            is_known = pileups.is_known(calls, snps)
            self._check_build(alignments.name, contig, is_known)
            yield calls.take(is_known)

    def _check_build(self, name: str, contig: str, is_known: np.ndarray) -> None:
        if len(is_known) >= _LEAST_BASES and (share := 1 - is_known.mean()) > _MOST_STRAY_SHARE:
            fault = (
                f"{share:.0%} of the bases that {name} has at the panel's SNPs on contig {contig} "
                "are none of their alleles"
            )
            if self._checks_build:
                raise InputError(
                    f"{fault}. Check that both are on the same genome build, such as GRCh37 or "
                    "GRCh38 (--allow-few-matches goes on all the same)"
                )
            log.warning("%s", fault)

    def evidence(self, contig: str, snps: Snps, sites: Sites, samples: slice) -> Evidence:
        """(rows, samples, 5), at some of the panel's sites, which have these SNPs."""
        columns = {name: column for column, name in enumerate(self.samples[samples])}
        files = self._files if len(snps.rows) else []
        calls = pileups.joined(
            x for file in files for x in self._calls(file, contig, snps, columns)
        )
        return pileups.evidence(calls, snps, int((sites.n_alleles - 1).sum()), len(columns))
