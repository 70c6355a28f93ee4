"""Phase a variant file's samples from their reads."""

import contextlib
import dataclasses
import itertools

import numpy as np

from hapjax import probhap
from hapjax.core.errors import InputError
from hapjax.io import alignments, output
from hapjax.io.selection import choose_samples, parse_region
from hapjax.io.streams import PathLike, Source
from hapjax.io.variants import VariantFile
from hapjax.probhap.fragments import Fragments
from hapjax.study.inputs import Inputs
from hapjax.study.report import Account, log, progress
from hapjax.workflows.phase_reads.outputs import read_tags, write_blocks, write_variants
from hapjax.workflows.phase_reads.units import Unit, find_units, from_alignments, from_fragments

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


def _tally(account: Account, unit: Unit) -> None:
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
        units, n_records = find_units(file, itertools.chain(kept, chunks), columns, region)
        if fragments is not None:
            from_fragments(fragments, units, n_records)
        elif bam is not None:
            reads = alignments.AlignmentFile(stack.enter_context(Source(bam)), fasta)
            if ignore_read_groups:
                reads.sample_of.clear()
            from_alignments(reads, file, [file.all_samples[i] for i in columns], units, min_mapq)
        with progress("Phasing", "sites", sum(len(unit.sites) for unit in units)) as bar:
            for unit in units:
                assert unit.fragments is not None
                unit.phasing = _phase(unit.fragments, method)
                _tally(account, unit)
                bar.update(len(unit.sites))
        if not account.total("heterozygous", "phased"):
            log.warning("no site was phased; are the reads and the variants on one genome build?")
        write_variants(file, kept if len(kept) < most else file.chunks(polyploid=True), units, out)
        if blocks is not None:
            write_blocks(blocks, units)
        if tagged is not None:
            reads.write_tagged(tagged, read_tags(units))
    account.show()
