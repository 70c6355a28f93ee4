"""Allele calls from aligned reads, and reads tagged with their haplotype."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pysam
from rapidfuzz.distance import Levenshtein

from hapjax.core import resources
from hapjax.core.errors import InputError
from hapjax.io import output
from hapjax.io.fragment_files import UNSTATED_PHRED
from hapjax.io.selection import listed
from hapjax.io.streams import PathLike, Source
from hapjax.panel.sites import contig_key

_SKIPPED = pysam.FUNMAP | pysam.FSECONDARY | pysam.FQCFAIL | pysam.FDUP
# By CIGAR operation, MIDNSHP=XB: whether it moves along the reference, and along the read.
_ON_REFERENCE = np.array([1, 0, 1, 1, 0, 0, 0, 1, 1, 0])
_ON_READ = np.array([1, 1, 0, 0, 1, 0, 0, 1, 1, 0])
_FLANK, _LONGEST_ALLELE, _PHRED_AN_EDIT = 10, 200, 8
_LONGEST_JOIN = 100_000
# The end-of-file container of CRAM 2.1 and 3 starts at position "EOF", and has at most 38 bytes.
_CRAM_EOF, _CRAM_EOF_BYTES = b"\xe0EOF", 38


class Variants:
    """One sample's heterozygous sites on one contig, each with its two alleles in some order."""

    def __init__(
        self, positions: np.ndarray, refs: Sequence[str], pairs: Sequence[tuple[str, str]]
    ) -> None:
        self.starts, self.refs, self.pairs = positions - 1, refs, pairs
        self.offsets, self.bases = np.zeros(len(refs), int), np.zeros((len(refs), 2), np.uint8)
        self.windows: dict[int, tuple[int, int, str, str]] = {}
        for i, (ref, (first, second)) in enumerate(zip(refs, pairs, strict=True)):
            if len(ref) == len(first) == len(second) and not (first + second).strip("ACGTN"):
                differences = [k for k in range(len(ref)) if first[k] != second[k]]
                if len(differences) == 1:
                    self.offsets[i] = k = differences[0]
                    self.bases[i] = ord(first[k]), ord(second[k])

    def realign_against(self, fasta: Any, contig: str) -> None:
        """Prepare, for each site that is no SNP, its two haplotypes with enough flank to differ."""
        name = next((x for x in fasta.references if contig_key(x) == contig_key(contig)), None)
        if name is None:
            raise InputError(
                f"the FASTA file has no contig {contig}; it has {listed(fasta.references)}"
            )
        for i in np.flatnonzero(self.bases[:, 0] == 0).tolist():
            start, ref, pair = int(self.starts[i]), self.refs[i], self.pairs[i]
            if (
                "".join(pair).strip("ACGTN")
                or max(map(len, (ref, *pair))) > _LONGEST_ALLELE
                or start < 0
            ):
                continue
            low = max(start - _FLANK, 0)
            around = fasta.fetch(name, low, start + len(ref) + _LONGEST_ALLELE).upper()
            left, right = around[: start - low], around[start - low + len(ref) :]
            if around[start - low :][: len(ref)] != ref and "N" not in ref:
                raise InputError(
                    f"REF at {contig}:{start + 1} is not the FASTA file's; check the build"
                )
            bases = zip(pair[0] + right, pair[1] + right, strict=False)
            repeat = next((k for k, (a, b) in enumerate(bases) if a != b), len(right))
            right = right[: repeat + _FLANK]
            one, other = (left + allele + right for allele in pair)
            self.windows[i] = low, start + len(ref) + len(right), one, other

    def calls(self, read: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The sites that a read tells about, which of the two alleles it has, and Phred scores."""
        begin, end = read.reference_start, read.reference_end or 0
        first, stop = self.starts.searchsorted([begin, end])
        sequence = read.query_sequence if first < stop else None
        if not sequence:
            return None
        cigar = read.cigartuples
        operations, lengths = (
            np.fromiter(itertools.chain.from_iterable(cigar), int, 2 * len(cigar)).reshape(-1, 2).T
        )
        reference_ends = begin + np.cumsum(lengths * _ON_REFERENCE[operations])
        read_ends = np.cumsum(lengths * _ON_READ[operations])

        def in_read(positions: Any) -> tuple[Any, Any]:
            """Offsets in the read, and whether a base is aligned there."""
            k = np.minimum(reference_ends.searchsorted(positions, "right"), len(cigar) - 1)
            aligned = (_ON_READ[operations[k]] == 1) & (positions < end)
            return read_ends[k] - (reference_ends[k] - positions) * aligned, aligned

        sites = np.arange(first, stop)
        offsets, aligned = in_read(self.starts[sites] + self.offsets[sites])
        offsets = np.where(aligned, offsets, 0)
        bases = np.frombuffer(sequence.encode(), np.uint8)[offsets]
        if "=" in sequence:
            written = [ord(self.refs[i][self.offsets[i]]) for i in sites]
            bases = np.where(bases == ord("="), written, bases)
        matches = (self.bases[sites] == bases[:, None]) & aligned[:, None]
        qualities = read.query_qualities
        phred = (
            np.full(len(sites), UNSTATED_PHRED)
            if qualities is None
            else np.asarray(qualities)[offsets].astype(int)
        )
        allele, phred = matches[:, 1].astype(np.int8), phred * matches.any(axis=1)
        introns = np.flatnonzero(operations == pysam.CREF_SKIP)
        intron_starts, intron_ends = (reference_ends - lengths)[introns], reference_ends[introns]
        for i in (i for i in sites.tolist() if i in self.windows) if self.windows else ():
            left, right, *haplotypes = self.windows[i]
            if left < begin or end < right or any((intron_starts < right) & (left < intron_ends)):
                continue
            low, high = in_read(np.array([left, right - 1]))[0]
            one, other = (Levenshtein.distance(sequence[low : high + 1], x) for x in haplotypes)
            # A read that is like neither, as across a longer deletion, is only nearer the shorter.
            if 2 * min(one, other) < len(haplotypes[other < one]):
                allele[i - first] = other < one
                phred[i - first] = _PHRED_AN_EDIT * min(abs(one - other), 3)
        return sites[phred > 0], allele[phred > 0], phred[phred > 0]


def _primary_start(alignment: Any) -> int:
    """A supplementary alignment names its primary one first in SA."""
    if not (alignment.is_supplementary and alignment.has_tag("SA")):
        return alignment.reference_start
    found = re.match(r"[^,]*,(\d{1,18}),", str(alignment.get_tag("SA")))
    return int(found[1]) - 1 if found else alignment.reference_start


class Reads:
    """The calls of one sample on one contig. Alignments of one molecule share a read."""

    def __init__(self, variants: Variants) -> None:
        self.variants, self.n_reads = variants, 0
        self.read_of: dict[int, int] = {}
        """The read of each alignment with a call, by its number in the file."""
        self._molecules: dict[tuple[Any, ...], tuple[int, int]] = {}
        self._calls: list[tuple[np.ndarray, ...]] = []

    def add(self, number: int, alignment: Any, group: str | None) -> None:
        calls = self.variants.calls(alignment)
        if calls is None or not len(calls[0]):
            return
        # Names may repeat, so they join only alignments that say that they have a partner.
        key: tuple[Any, ...] | None = None
        start = alignment.reference_start
        if alignment.is_paired:
            mates = _primary_start(alignment), alignment.next_reference_start
            key = alignment.query_name, group, *sorted(mates)
        elif alignment.is_supplementary or alignment.has_tag("SA"):
            key = alignment.query_name, group
        if alignment.query_name == "*":
            key = None
        read, end = self._molecules.get(key, (-1, 0)) if key else (-1, 0)
        if read < 0 or abs(start - end) > _LONGEST_JOIN:
            read, self.n_reads = self.n_reads, self.n_reads + 1
        if key:
            self._molecules[key] = read, alignment.reference_end
        self.read_of[number] = read
        self._calls.append((np.full(len(calls[0]), read), *calls))

    def columns(self) -> list[np.ndarray]:
        """Read, site, allele and Phred score."""
        return [
            np.concatenate([np.zeros(0, int), *(row[i] for row in self._calls)]) for i in range(4)
        ]


class AlignmentFile:
    """A SAM, BAM or CRAM file. It needs no index, and need not be sorted."""

    def __init__(self, source: Source, fasta: PathLike | None) -> None:
        self.source, self.fasta = source, fasta
        pysam.set_verbosity(0)
        if source.head.startswith(b"CRAM"):
            if fasta is None:
                raise InputError(f"{source.name} is a CRAM file: give its reference with --fasta")
            _check_cram_end(source)
            # Otherwise htslib would ask a server for any sequence that the FASTA file lacks.
            os.environ.setdefault("REF_PATH", os.devnull)
        with self._open() as file:
            self.contigs = list(file.references)
            # pysam's own parser refuses headers that htslib takes, for faults in any line.
            lines = [line.split("\t") for line in re.split("\r?\n", str(file.header))]
        groups = [{x[:3]: x[3:] for x in fields} for kind, *fields in lines if kind == "@RG"]
        self.sample_of = {x["ID:"]: x["SM:"] for x in groups if "ID:" in x and "SM:" in x}

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with pysam.AlignmentFile(
                str(self.source.path.absolute()),
                reference_filename=None if self.fasta is None else str(self.fasta),
                check_sq=False,
                threads=resources.threads(),
            ) as file:
                yield file
        except InputError:
            raise
        except (OSError, ValueError, LookupError, AssertionError) as error:
            raise InputError(
                f"{self.source.name} is damaged, or is no SAM, BAM or CRAM file: {error}"
            ) from None

    def collect(
        self, reads: dict[tuple[str, str], Reads], only: str | None, least_mapq: int
    ) -> Iterator[None]:
        """Fill `reads`, keyed by contig key and sample. With `only`, all reads are of it."""
        keys = [contig_key(name) for name in self.contigs]
        with self._open() as file:
            for number, alignment in enumerate(file.fetch(until_eof=True)):
                if (
                    alignment.flag & _SKIPPED
                    or alignment.mapping_quality < least_mapq
                    or alignment.reference_id < 0
                ):
                    continue
                group = str(alignment.get_tag("RG")) if alignment.has_tag("RG") else None
                sample = only or self.sample_of.get(group or "", "")
                if (found := reads.get((keys[alignment.reference_id], sample))) is not None:
                    found.add(number, alignment, group)
                yield

    def write_tagged(self, path: PathLike, tags: dict[int, tuple[int, int]]) -> None:
        """Copy the file as BAM, with HP and PS for the alignments in `tags` and for no others."""
        with output.aside(path) as partial, contextlib.ExitStack() as stack:
            with self._open() as file:
                header = file.header
            out = stack.enter_context(
                pysam.AlignmentFile(str(partial), "wb", header=header, threads=resources.threads())
            )
            for number, alignment in enumerate(self._alignments()):
                for name, value in zip(("HP", "PS"), tags.get(number, (None, None)), strict=True):
                    alignment.set_tag(name, value)
                out.write(alignment)

    def _alignments(self) -> Iterator[Any]:
        with self._open() as file:
            yield from file.fetch(until_eof=True)


def _check_cram_end(source: Source) -> None:
    """htslib only warns of a file that is cut between two containers."""
    if source.compressed or source.head[4:6] < b"\2\1":
        return
    with source.path.open("rb") as file:
        file.seek(max(0, source.path.stat().st_size - _CRAM_EOF_BYTES))
        if _CRAM_EOF not in file.read():
            raise InputError(f"{source.name} is cut short: it lacks the CRAM end-of-file container")


def open_fasta(path: PathLike) -> Any:
    try:
        return pysam.FastaFile(str(path))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path} as a plain or bgzipped FASTA file: {error}") from None
