"""Phase a variant file's samples from their reads."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hapjax import probhap
from hapjax.core import resources
from hapjax.core.errors import InputError
from hapjax.io import output, tagged_reads
from hapjax.io.alignments import AlignmentFile
from hapjax.io.allele_calls import LONGEST_ALLELE, AlleleCaller
from hapjax.io.bulk_variants import BulkVariantFile
from hapjax.io.fasta import Fasta
from hapjax.io.selection import choose_samples
from hapjax.io.streams import PathLike, Source, distinct_paths
from hapjax.io.variants import Chunk, VariantFile
from hapjax.probhap.fragments import Fragments
from hapjax.study.inputs import Inputs
from hapjax.study.report import Account, log, progress
from hapjax.workflows.phase_reads.heterozygotes import (
    Heterozygotes,
    PhasedHeterozygotes,
    find_heterozygotes,
)
from hapjax.workflows.phase_reads.outputs import write_blocks, write_tagged, write_variants
from hapjax.workflows.phase_reads.reads import AlignedReads, Fate, from_fragment_file

_KEPT_CALLS = 1 << 17
_BATCH_CALLS, _BYTES_A_CALL = 1 << 20, 2000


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
    polish: bool = True

    @property
    def polishes(self) -> bool:
        """Each of the other choices asks for the optimum or the vote that it names."""
        is_default = self.objective == "origins" and self.recalibrate and not self.majority
        return self.polish and is_default


class _Rereadable:
    """A file's chunks, as often as they are wanted. A small file is parsed only once."""

    def __init__(self, file: VariantFile) -> None:
        self._file = file
        self._kept: list[Chunk] = []

    def __iter__(self) -> Iterator[Chunk]:
        if self._kept:
            yield from self._kept
            return
        kept, n_calls = [], 0
        for chunk in self._file.chunks(polyploid=True):
            n_calls += chunk.phased.size
            if n_calls <= _KEPT_CALLS:
                kept.append(chunk)
            yield chunk
        self._kept = kept if n_calls <= _KEPT_CALLS else []


def _batches(samples: Iterable[Fragments]) -> Iterator[list[Fragments]]:
    """Samples and contigs to solve together, as many as memory allows."""
    most = min(_BATCH_CALLS, resources.memory() // _BYTES_A_CALL)
    batch: list[Fragments] = []
    n_calls = 0
    for fragments in samples:
        if batch and n_calls + len(fragments.read) > most:
            yield batch
            batch, n_calls = [], 0
        batch.append(fragments)
        n_calls += len(fragments.read)
    if batch:
        yield batch


def _phase_batch(batch: list[Fragments], method: Method) -> list[probhap.Phasing]:
    has_scores, learned_errors = method.objective != "mec", None
    if method.recalibrate and has_scores:
        learned = probhap.recalibrate(batch, max_coverage=method.max_coverage)
        learned_errors = [fragments.error for fragments in learned]
    phasings = probhap.phase(
        batch,
        objective=method.objective,
        majority=method.majority,
        max_coverage=method.max_coverage,
        score_error=learned_errors,
    )
    if method.polishes:
        phasings = list(map(probhap.polish, batch, phasings))
    return [
        probhap.prune(
            phasing,
            min_posterior=method.min_posterior,
            min_emission=method.min_emission,
            min_confidence=method.min_confidence if has_scores else 0,
            min_link=method.min_transition,
        )
        for phasing in phasings
    ]


def _phase_all(
    heterozygotes: Sequence[Heterozygotes], samples: Sequence[Fragments], method: Method
) -> list[PhasedHeterozygotes]:
    phasings = []
    with progress("Phasing", "sites", sum(fragments.n_sites for fragments in samples)) as bar:
        for batch in _batches(samples):
            phasings += _phase_batch(batch, method)
            bar.update(sum(fragments.n_sites for fragments in batch))
    return [
        PhasedHeterozygotes(sites, fragments, sites.with_second_halves(phasing))
        for sites, fragments, phasing in zip(heterozygotes, samples, phasings, strict=True)
    ]


def _account_for(
    result: PhasedHeterozygotes, caller: AlleleCaller | None, account: Account
) -> None:
    heterozygotes, fragments, phasing = result
    sites, lead, is_phased = heterozygotes.sites, heterozygotes.lead, phasing.block >= 0
    is_linking = np.bincount(fragments.read, minlength=1)[fragments.read] > 1
    is_linked = np.bincount(fragments.site[is_linking], minlength=len(sites))[lead] > 0
    reasons = {"low score": is_linked & ~is_phased, "no read links it to another": ~is_linked}
    if caller is not None:
        can_call, needs_reference = caller.can_call[lead], caller.needs_reference[lead]
        reasons = {reason: applies & can_call for reason, applies in reasons.items()}
        reasons["not a SNP (indels need --fasta)"] = needs_reference
        reasons[f"symbolic allele, or over {LONGEST_ALLELE} bases"] = ~can_call & ~needs_reference
    account.add("heterozygous", "phased", "", sites, np.flatnonzero(is_phased))
    for reason, applies in reasons.items():
        account.add("heterozygous", "left unphased", reason, sites, np.flatnonzero(applies))


def _why_nothing(account: Account, reads: AlignedReads | None, min_mapq: int) -> str:
    """The cause of a run that has heterozygous sites, and phases none."""
    can_call = reads is not None and any(caller.can_call.any() for caller in reads.callers)
    if reads is not None and can_call and not reads.fates[Fate.USED]:
        return reads.why_no_calls(min_mapq)
    cause = "; ".join(f"{reason} ({n:,} sites)" for (*_, reason), n in account.counts.most_common())
    if reads is not None and reads.fates[Fate.LOW_MAPQ] + reads.fates[Fate.LOW_QUALITY]:
        cause += f"; {reads.why_no_calls(min_mapq)}"
    return cause


def _open_alignments(
    paths: Sequence[PathLike],
    genome: Fasta | None,
    ignore_read_groups: bool,
    stack: contextlib.ExitStack,
) -> list[AlignmentFile]:
    sources = (stack.enter_context(Source(path)) for path in paths)
    files = [AlignmentFile(source, genome, number) for number, source in enumerate(sources)]
    for file in files if ignore_read_groups else ():
        file.sample_of.clear()
    return files


def phase_reads(
    inputs: Inputs,
    out: PathLike | None,
    method: Method,
    *,
    bam: PathLike | Sequence[PathLike] | None = None,
    fasta: PathLike | None = None,
    fragments: PathLike | None = None,
    blocks: PathLike | None = None,
    tagged: PathLike | None = None,
    min_mapq: int = 20,
    ignore_read_groups: bool = False,
) -> None:
    """Write the whole target file again. Its regions and samples choose only what is phased."""
    bams = distinct_paths(bam)  # A file that is named twice is not twice the evidence.
    if bool(bams) == (fragments is not None):
        raise InputError("give either --bam or --fragments")
    if not bams and (fasta or tagged):
        raise InputError("--fasta and --tagged need --bam")
    if tagged is not None and output.is_stdout(tagged):
        raise InputError("tagged reads cannot go to standard output; name a file")
    inputs.check_outputs(out, blocks, tagged, also=[*bams, fasta, fragments])
    with Account(inputs.report) as account, contextlib.ExitStack() as stack:
        file = BulkVariantFile(stack.enter_context(Source(inputs.target)))
        columns = choose_samples(inputs.samples, file.all_samples, file.name).tolist()
        if len(columns) > 1 and (fragments or blocks):
            raise InputError(
                f"a fragment or block file is of one sample; {file.name} needs --samples"
            )
        chunks, reads = _Rereadable(file), None
        heterozygotes = find_heterozygotes(file, chunks, columns, inputs.region)
        if fragments is not None:
            samples = from_fragment_file(fragments, file, heterozygotes)
        else:
            genome = None if fasta is None else stack.enter_context(Fasta(fasta))
            files = _open_alignments(bams, genome, ignore_read_groups, stack)
            if tagged is not None:
                tagged_reads.merged_header(files)  # Files that clash are refused before the work.
            reads = AlignedReads(files, file, [file.all_samples[i] for i in columns], heterozygotes)
            if genome is not None:
                reads.realign_against(genome)
            samples = reads.collect(min_mapq)
        results = _phase_all(heterozygotes, samples, method)
        for place, result in enumerate(results):
            _account_for(result, None if reads is None else reads.callers[place], account)
        if results and not account.total("heterozygous", "phased"):
            log.warning("no site was phased: %s", _why_nothing(account, reads, min_mapq))
        write_variants(out, file, chunks, results)
        if blocks is not None:
            write_blocks(blocks, results)
        if tagged is not None and reads is not None:
            write_tagged(tagged, reads, results)
    account.show()
