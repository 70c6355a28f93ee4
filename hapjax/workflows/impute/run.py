"""Impute target files from a panel."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hapjax.core import checks
from hapjax.core.errors import InputError
from hapjax.core.limits import limits
from hapjax.imputation.calibration import IDENTITY
from hapjax.imputation.tuning import Tuning
from hapjax.imputation.voting import SOLUTIONS, Voting
from hapjax.io import dosages
from hapjax.io.maps import GeneticMap
from hapjax.io.selection import Regions, Samples, choose_samples, sample_files
from hapjax.io.streams import PathLike
from hapjax.io.variants import as_typed
from hapjax.study import evidence, matching, parameters, resuming, sequenced, sharing, windows
from hapjax.study.aligned_samples import alignment_paths
from hapjax.study.inputs import Inputs
from hapjax.study.opening import Study, open_study
from hapjax.study.panel_files import PanelPaths
from hapjax.study.pooling import ReadingPool, reading_pool
from hapjax.workflows.impute import kept
from hapjax.workflows.impute.imputer import Imputer, ImputeSettings
from hapjax.workflows.impute.low_coverage.imputer import SequencingImputer, SequencingSettings

_REGION_FLANK = 1_000_000


class _ReadOptions(NamedTuple):
    """The options for sequenced samples."""

    paths: Sequence[PathLike]
    fasta: PathLike | None
    likelihoods: bool
    haploid: Samples


class _ImputeJob(NamedTuple):
    """A run, with the tuning and the learned maps that it was `given`."""

    inputs: Inputs
    out: PathLike | None
    settings: ImputeSettings
    identity: resuming.RunIdentity
    given: Tuning | None
    maps: dict[str, GeneticMap]
    save_params: PathLike | None

    def save(self, work: sharing.Workshare, tuning: Callable[[], Tuning]) -> None:
        if self.save_params is not None and work.is_leader:
            parameters.save(self.save_params, parameters.FittedParameters(tuning(), self.maps))

    def no_sites(self) -> InputError:
        return InputError(f"the panel has no sites in the region {as_typed(self.inputs.region)}")


def impute_files(
    ref: PanelPaths,
    target: PathLike | None,
    out: PathLike | None,
    *,
    map: PathLike | None = None,
    region: Regions = None,
    samples: Samples = None,
    ref_samples: Samples = None,
    drop_incomplete: bool = False,
    fix_strand: bool = False,
    report: PathLike | None = None,
    fields: str | Sequence[str] = "GT,DS",
    params: PathLike | None = None,
    save_params: PathLike | None = None,
    keep: PathLike | None = None,
    exact: bool = False,
    method: str = "ls",
    solutions: str = "length_maximal",
    min_support: int = 1,
    smooth: bool = False,
    seed: int = 0,
    allow_few_matches: bool = False,
    likelihoods: bool = False,
    bam: PathLike | Sequence[PathLike] | None = None,
    bam_list: PathLike | None = None,
    fasta: PathLike | None = None,
    haploid: Samples = None,
) -> None:
    """Impute a target file from a panel, as `hapjax impute` does; its options are the arguments.

    `ref` may be several files, such as one for each chromosome, and `region` several regions.
    With `bam` or `bam_list`, `target` is None.
    """
    voting = _voting(method, solutions, min_support, smooth)
    if voting is not None and (params or save_params):
        raise InputError("--params and --save-params need --method ls")
    if voting is not None and keep is not None:
        raise InputError("--keep needs --method ls")
    choices = region, samples, ref_samples, drop_incomplete, fix_strand
    reads = _ReadOptions(alignment_paths(bam, bam_list), fasta, likelihoods, haploid)
    _check_sources(target, reads.paths, fasta, likelihoods)
    first, *others = reads.paths if target is None else [target]
    others += filter(None, [fasta, bam_list, *sample_files(haploid)])
    inputs = Inputs(ref, first, map, *choices, report, allow_few_matches, others)
    inputs.check_outputs(out, save_params, also=[params])
    fields = dosages.parse_fields(fields)
    settings = ImputeSettings(fields, voting, exact, seed, windows.budget(), keep)
    identity = resuming.identify(inputs, (settings, likelihoods, haploid), params)
    given, maps = (None, {}) if params is None else parameters.load(params)
    with reading_pool(out, identity) as pool:
        _impute(_ImputeJob(inputs, out, settings, identity, given, maps, save_params), reads, pool)


def _voting(method: str, solutions: str, min_support: int, smooth: bool) -> Voting | None:
    checks.choice("method", method, ("ls", "mpsc"))
    checks.choice("solutions", solutions, SOLUTIONS)
    voting = Voting(solutions, checks.count("min_support", min_support), smooth)
    if method == "ls" and voting != Voting():
        raise InputError("--solutions, --min-support and --smooth need --method mpsc")
    return voting if method == "mpsc" else None


def _check_sources(
    target: PathLike | None, reads: Sequence[PathLike], fasta: PathLike | None, likelihoods: bool
) -> None:
    if target is None and not reads:
        raise InputError("there is nothing to impute: give --target, or --bam or --bam-list")
    if target is not None and reads:
        raise InputError("give either --target or reads (--bam, --bam-list), not both")
    if likelihoods and reads:
        raise InputError("--likelihoods is for a --target; with reads, leave it out")
    if fasta is not None and not reads:
        raise InputError("--fasta needs --bam or --bam-list")


def _impute(job: _ImputeJob, reads: _ReadOptions, pool: ReadingPool) -> None:
    inputs, settings, maps = job.inputs, job.settings, job.maps
    if reads.paths:
        with sequenced.open_reads(inputs, reads.paths, reads.fasta, _REGION_FLANK, maps) as found:
            _impute_sequenced(job, found, reads.haploid)
        return
    with open_study(
        inputs,
        flank=_REGION_FLANK,
        learned=maps,
        keeps=matching.is_no_duplicate,
        likelihoods=reads.likelihoods or None,
        pool=pool,
    ) as study:
        if study.has_likelihoods:
            _impute_sequenced(job, sequenced.of_likelihoods(study), reads.haploid)
        elif reads.haploid is not None:
            raise InputError("--haploid is for reads and likelihoods; a GT states its own ploidy")
        else:
            with limits(memory=settings.memory // 2):
                _impute_called(job, study)


def _impute_called(job: _ImputeJob, study: Study) -> None:
    evidence.warn_of_targets_in_panel(study.target.samples, study.typed_contigs)
    imputer = Imputer(study, job.settings)
    if not imputer.imputed_contigs:
        raise job.no_sites()

    def tune_and_write(work: sharing.Workshare) -> None:
        tuning = _shared_tuning(work, imputer, job.given, job.settings)
        imputer.write(work, tuning)
        job.save(work, tuning)

    sharing.share(job.out, job.identity, tune_and_write)


def _impute_sequenced(job: _ImputeJob, study: sequenced.SequencedStudy, haploid: Samples) -> None:
    fields, voting, _, seed, memory, keep = job.settings
    if voting is not None or keep is not None:
        raise InputError("--method mpsc and --keep need called genotypes, not reads or likelihoods")
    evidence.warn_of_targets_in_panel(study.samples, study.contigs)
    columns = [] if haploid is None else choose_samples(haploid, study.samples, study.name).tolist()
    with limits(memory=memory * 2 // 3):
        imputer = SequencingImputer(study, SequencingSettings(fields, seed, memory, columns))
        if not imputer.runs:
            raise job.no_sites()

        def tune_and_write(work: sharing.Workshare) -> None:
            tuning = imputer.write(work, job.given)
            job.save(work, lambda: tuning)

        sharing.share(job.out, job.identity, tune_and_write)


def _shared_tuning(
    work: sharing.Workshare, imputer: Imputer, given: Tuning | None, settings: ImputeSettings
) -> Callable[[], Tuning]:
    """Process 0 tunes, if need be. The others wait for it only when they ask for the result."""
    fixed = given or Tuning()
    if settings.voting is not None or fixed.calibration is not IDENTITY:
        return lambda: fixed
    if work.is_leader and work.takes("tuning"):
        work.keep("tuning", kept.as_arrays(imputer.tune(given)))
    return functools.cache(lambda: kept.as_tuning(work.kept("tuning")))
