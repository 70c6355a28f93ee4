"""Phase a file's genotypes statistically."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from hapjax.core import checks
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.core.errors import InputError
from hapjax.io import bgzf, rewriting, writer
from hapjax.io.selection import parse_region
from hapjax.io.streams import PathLike, Source
from hapjax.io.variants import Chunk, VariantFile
from hapjax.study.inputs import Inputs
from hapjax.study.opening import Maps, open_study
from hapjax.study.phasing import ContigPhaser
from hapjax.study.report import Account
from hapjax.study.targets import haploid_calls, read_targets


def _lines(
    file: VariantFile,
    rewriter: rewriting.Rewriter,
    chunk: Chunk,
    new: np.ndarray,
    qualities: np.ndarray | None,
) -> Iterator[bytes]:
    kept = None if len(file.columns) == len(file.all_samples) else file.columns.tolist()
    old = chunk.alleles
    heterozygous = (new[..., 0] != new[..., 1]) & (new[..., 1] != ABSENT)
    scored = heterozygous & (old.min(axis=2) >= 0) & (qualities is not None)
    changes = heterozygous | (old == MISSING).any(axis=2) | (file.phase_sets(chunk) > 1)
    for i, record in enumerate(chunk.records):
        who = np.flatnonzero(changes[i])
        scores = (
            np.where(scored[i, who], qualities[i, who], -1)
            if qualities is not None
            else 0 * who - 1
        )
        edits = [
            rewriting.Edit(
                column,
                b"%d" % a if b == ABSENT else b"%d|%d" % (a, b),
                b".",
                b"." if q < 0 else b"%d" % q,
            )
            for column, (a, b), q in zip(
                file.columns[who].tolist(), new[i, who].tolist(), scores.tolist(), strict=True
            )
        ]
        yield rewriter.line(record, edits, kept, bars=True)


def phase_files(
    inputs: Inputs,
    out: PathLike | None,
    *,
    method: str = "auto",
    ne: float | None = None,
    min_frequency: float = 0.02,
    rephase: bool = False,
    seed: int = 0,
) -> None:
    """Write the target's records with one phase along each contig, and missing calls filled."""
    checks.choice("method", method, ("auto", "ls", "vmm"))
    if method == "vmm" and inputs.ref is not None:
        raise InputError(
            "--method vmm phases a cohort by itself; leave out --ref, or use --method ls"
        )
    inputs.check_outputs(out)
    region = parse_region(inputs.region)
    with contextlib.ExitStack() as stack:
        if inputs.ref is None:
            maps = Maps(inputs.map)
            file = VariantFile(stack.enter_context(Source(inputs.target)), inputs.samples)
            targets = read_targets(file, region, stack)
            if method != "vmm":
                maps.load([sites.contig for sites, _ in targets])
            contigs = [
                ContigPhaser(sites, stored, maps[sites.contig], None) for sites, stored in targets
            ]
            account = stack.enter_context(Account(inputs.report))
            stack.push(lambda failure, *_: None if failure else account.show())
            for sites, _ in targets:
                account.add("cohort", "phased", "", sites, range(len(sites)))
        else:
            study = stack.enter_context(open_study(inputs))
            file = study.target
            contigs = [
                ContigPhaser(x.records, x.stored, study.maps[x.records.contig], x)
                for x in study.contigs
            ]
        rewriter = rewriting.Rewriter(file.header, [] if method == "vmm" else [b"PQ"])
        result = stack.enter_context(writer.VariantWriter(out))
        chunks = itertools.groupby(file.chunks(region), lambda chunk: chunk.sites.contig)
        for contig, (_, group) in zip(contigs, chunks, strict=True):
            everyone = np.arange(len(file.samples))
            parts = (
                contig.by_fragments(min_frequency)
                if method == "vmm"
                else contig.by_copying(everyone, seed, ne, rephase)
            )
            haplotypes, confidence = (
                np.zeros((0, len(everyone), 2), np.int8),
                np.zeros((0, len(everyone))),
            )
            ploidy = contig.stored.ploidy
            with result.part() as stream:
                for chunk in group:
                    while len(haplotypes) < (n := len(chunk.sites)):
                        more = next(parts)
                        haplotypes, confidence = (
                            np.concatenate([haplotypes, more[0]]),
                            np.concatenate([confidence, more[1]]),
                        )
                    new = haplotypes[:n].copy()
                    new[haploid_calls(chunk.alleles, ploidy), 1] = ABSENT
                    qualities = None if method == "vmm" else rewriting.phred(confidence[:n])
                    stream.write(
                        bgzf.compress(b"".join(_lines(file, rewriter, chunk, new, qualities)))
                    )
                    haplotypes, confidence = haplotypes[n:], confidence[n:]
        result.finish(rewriter.header(file.samples), rewriter.last_position)
