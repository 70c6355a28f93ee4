"""Phase a variant file's samples from their reads."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hapjax import probhap
from hapjax.errors import InputError
from hapjax.fragments import Fragments, log_odds
from hapjax.io import alignments, bgzf, output, rewriting, writer
from hapjax.io.fragment_files import read_fragments
from hapjax.io.rewriting import Edit
from hapjax.io.selection import choose_samples, listed, parse_region
from hapjax.io.streams import PathLike, Source
from hapjax.io.variants import Chunk, VariantFile, describe
from hapjax.panel.sites import Region, Sites, contig_key
from hapjax.tasks.report import Account, log, progress
from hapjax.tasks.study import Inputs

_KEPT_CHUNKS = 32


@dataclasses.dataclass(frozen=True)
class Method:
    """How to phase, and what to prune. The scores are those of `probhap.Phasing`."""

    objective: str = "origins"
    recalibrate: bool = True
    majority: bool = False
    max_coverage: int = 12
    min_confidence: float = 0.8
    min_posterior: float = 0.0
    min_emission: float = 0.0
    min_transition: float = 0.0


@dataclasses.dataclass
class _Unit:
    """The heterozygous sites of one sample on one contig."""

    column: int
    sites: Sites
    records: np.ndarray
    alleles: np.ndarray
    fragments: Fragments | None = None
    reads: alignments.Reads | None = None
    phasing: Any = None


def _units(
    file: VariantFile, records: Iterable[Chunk], columns: np.ndarray, region: Region | None
) -> tuple[list[_Unit], int]:
    """The units, and the number of records in the file."""
    units, count = [], 0
    for contig, chunks in itertools.groupby(records, lambda x: x.sites.contig):
        parts: dict[int, list[tuple[Sites, np.ndarray, np.ndarray]]] = {c: [] for c in columns}
        for sites, alleles, _, _ in chunks:
            wanted = np.ones(len(sites), bool)
            if region is not None:
                wanted = (
                    region.on(contig)
                    & (region.start <= sites.positions)
                    & (sites.positions <= region.end)
                )
            for column in columns:
                calls = np.sort(alleles[:, column], axis=1)
                rows = np.flatnonzero(wanted & (calls[:, 0] >= 0) & (calls[:, 0] != calls[:, 1]))
                parts[column].append((sites.take(rows), count + rows, calls[rows]))
            count += len(sites)
        for column, found in parts.items():
            labels, numbers, calls = zip(*found, strict=True)
            unit = _Unit(
                int(column),
                Sites.concatenate(labels),
                np.concatenate(numbers),
                np.concatenate(calls),
            )
            units += [unit] if len(unit.sites) else []
    if region is not None and not any(map(region.on, file.spans)):
        raise InputError(
            f"{file.name} has no contig {region.contig}; it has {describe(file.spans)}"
        )
    return units, count


def _weights(allele: np.ndarray, error: np.ndarray) -> np.ndarray:
    # A call that is no better than a coin says nothing; it does not speak for the other allele.
    return log_odds(allele, np.minimum(error, 0.5))


def _from_fragments(path: PathLike, units: list[_Unit], n_records: int) -> None:
    calls = read_fragments(path, n_records)
    for unit in units:
        site = np.searchsorted(unit.records, calls.record).clip(0, len(unit.records) - 1)
        matches = unit.alleles[site] == calls.allele[:, None]
        used = (unit.records[site] == calls.record) & matches.any(axis=1)
        weights = _weights(matches[used, 1].astype(int), calls.error[used])
        unit.fragments = Fragments.from_weights(
            calls.read[used], site[used], weights, len(calls.names), len(unit.sites)
        )


def _from_alignments(
    bam: alignments.AlignmentFile,
    file: VariantFile,
    names: list[str],
    units: list[_Unit],
    least_mapq: int,
) -> None:
    if not {contig_key(name) for name in bam.contigs} & {contig_key(name) for name in file.spans}:
        raise InputError(
            f"the reads are on other contigs than the variants: {bam.source.name} has "
            f"{listed(bam.contigs) or 'none'}, and {file.name} has {listed(file.spans)}"
        )
    present = set(bam.sample_of.values())
    if not present and len(names) > 1:
        raise InputError(
            f"{bam.source.name} has no read groups to tell samples apart; choose one with --samples"
        )
    if present and not present & set(names):
        raise InputError(
            f"the reads are of {listed(sorted(present))}, but the variants are of {listed(names)}; "
            "if these are the same, use --ignore-read-groups"
        )
    if present and (absent := [name for name in names if name not in present]):
        log.warning("there are no reads of %s", listed(absent))
    with contextlib.ExitStack() as stack:
        fasta = None if bam.fasta is None else stack.enter_context(alignments.open_fasta(bam.fasta))
        reads = {}
        for unit in units:
            spelled = [[allele.upper() for allele in alleles] for alleles in unit.sites.alleles]
            pairs = [(x[a], x[b]) for x, (a, b) in zip(spelled, unit.alleles.tolist(), strict=True)]
            variants = alignments.Variants(unit.sites.positions, [x[0] for x in spelled], pairs)
            key = contig_key(unit.sites.contig)
            if fasta is not None and key in map(contig_key, bam.contigs):
                variants.realign_against(fasta, unit.sites.contig)
            unit.reads = reads[key, file.all_samples[unit.column]] = alignments.Reads(variants)
        bar = stack.enter_context(progress("Reading alignments", "reads"))
        only = names[0] if not present or (len(present) == len(names) == 1) else None
        for _ in bam.collect(reads, only, least_mapq):
            bar.update()
    for unit in units:
        assert unit.reads is not None
        read, site, allele, phred = unit.reads.columns()
        weights = _weights(allele, 10 ** (-phred / 10))
        unit.fragments = Fragments.from_weights(
            read, site, weights, unit.reads.n_reads, len(unit.sites)
        )


def _phase(fragments: Fragments, method: Method) -> probhap.Phasing:
    coverage = method.max_coverage
    learns = method.recalibrate and method.objective != "mec"
    learned = probhap.recalibrate(fragments, max_coverage=coverage) if learns else None
    found = probhap.phase(
        fragments,
        objective=method.objective,
        majority=method.majority,
        max_coverage=coverage,
        score_error=None if learned is None else learned.error,
    )
    return probhap.prune(
        found,
        min_posterior=method.min_posterior,
        min_emission=method.min_emission,
        min_confidence=0 if method.objective == "mec" else method.min_confidence,
        min_link=method.min_transition,
    )


def _edits(unit: _Unit) -> Iterator[tuple[int, Edit]]:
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


def _write_variants(
    file: VariantFile, records: Iterable[Chunk], units: list[_Unit], out: PathLike | None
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


def _write_blocks(path: PathLike, units: list[_Unit]) -> None:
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


def _read_blocks(unit: _Unit) -> tuple[np.ndarray, np.ndarray]:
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


def _tags(units: list[_Unit]) -> dict[int, tuple[int, int]]:
    tags = {}
    for unit in units:
        assert unit.reads is not None
        block, origin = _read_blocks(unit)
        for number, read in unit.reads.read_of.items():
            if block[read] >= 0:
                tags[number] = int(origin[read]) + 1, int(unit.sites.positions[block[read]])
    return tags


def _tally(account: Account, unit: _Unit) -> None:
    assert unit.fragments is not None
    phased = unit.phasing.block >= 0
    linking = np.bincount(unit.fragments.read, minlength=1)[unit.fragments.read] > 1
    linked = np.bincount(unit.fragments.site[linking], minlength=len(phased)) > 0
    reasons = {"low score": linked & ~phased, "no read links it to another": ~linked}
    if unit.reads is not None:
        unread = unit.reads.variants.bases[:, 0] == 0
        unread[list(unit.reads.variants.windows)] = False
        reasons = {name: mask & ~unread for name, mask in reasons.items()}
        reasons["not a SNP (indels need --fasta)"] = unread
    account.add("heterozygous", "phased", "", unit.sites, np.flatnonzero(phased))
    for reason, mask in reasons.items():
        account.add("heterozygous", "left unphased", reason, unit.sites, np.flatnonzero(mask))


def phase_reads(
    inputs: Inputs,
    out: PathLike | None,
    method: Method,
    *,
    bam: PathLike | None = None,
    fasta: PathLike | None = None,
    fragments: PathLike | None = None,
    blocks: PathLike | None = None,
    tagged: PathLike | None = None,
    min_mapq: int = 20,
    ignore_read_groups: bool = False,
) -> None:
    """Write the whole target file again. Its region and samples choose only what is phased."""
    if (bam is None) == (fragments is None):
        raise InputError("give either --bam or --fragments")
    if bam is None and (fasta or tagged):
        raise InputError("--fasta and --tagged need --bam")
    if tagged is not None and output.is_stdout(tagged):
        raise InputError("tagged reads cannot go to standard output; name a file")
    inputs.check_outputs(out, blocks, tagged, also=[bam, fasta, fragments])
    with Account(inputs.report) as account, contextlib.ExitStack() as stack:
        file = VariantFile(stack.enter_context(Source(inputs.target)))
        columns = choose_samples(inputs.samples, file.all_samples, file.name)
        if len(columns) > 1 and (fragments or blocks):
            raise InputError(
                f"a fragment or block file is of one sample; {file.name} needs --samples"
            )
        # A small file is parsed only once.
        chunks = file.chunks(polyploid=True)
        kept = list(itertools.islice(chunks, most := _KEPT_CHUNKS // len(file.all_samples)))
        region = parse_region(inputs.region)
        units, n_records = _units(file, itertools.chain(kept, chunks), columns, region)
        if fragments is not None:
            _from_fragments(fragments, units, n_records)
        elif bam is not None:
            reads = alignments.AlignmentFile(stack.enter_context(Source(bam)), fasta)
            if ignore_read_groups:
                reads.sample_of.clear()
            _from_alignments(reads, file, [file.all_samples[i] for i in columns], units, min_mapq)
        with progress("Phasing", "sites", sum(len(unit.sites) for unit in units)) as bar:
            for unit in units:
                assert unit.fragments is not None
                unit.phasing = _phase(unit.fragments, method)
                _tally(account, unit)
                bar.update(len(unit.sites))
        if not account.total("heterozygous", "phased"):
            log.warning("no site was phased; are the reads and the variants on one genome build?")
        _write_variants(file, kept if len(kept) < most else file.chunks(polyploid=True), units, out)
        if blocks is not None:
            _write_blocks(blocks, units)
        if tagged is not None:
            reads.write_tagged(tagged, _tags(units))
    account.show()
