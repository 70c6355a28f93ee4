"""Open a panel, targets and a map together, and match their sites."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence

from hapjax.core.errors import InputError
from hapjax.io.index import Index
from hapjax.io.maps import GeneticMap
from hapjax.io.streams import Source, distinct_paths
from hapjax.io.variants import VariantFile, describe
from hapjax.panel.sites import Region, Sites, alias_key, pair_contigs
from hapjax.study import evidence, likelihood_records, matching, panel_files
from hapjax.study.call_stores import CallStore
from hapjax.study.contigs import MatchedContig
from hapjax.study.genetic_maps import Maps
from hapjax.study.inputs import Inputs
from hapjax.study.matching import Verdict, Verdicts, match_index
from hapjax.study.panel_rows import Selection
from hapjax.study.pooling import ALONE, ReadingPool
from hapjax.study.report import Account, log
from hapjax.study.targets import read_targets

_BUILD_HINT = "Check that both are on the same genome build, such as GRCh37 or GRCh38."


@dataclasses.dataclass
class Study:
    """Everything that a command reads. `contigs` has those of the targets, in their order."""

    target: VariantFile
    index: Index
    contigs: list[MatchedContig]
    maps: Maps
    account: Account
    stack: contextlib.ExitStack

    @property
    def has_likelihoods(self) -> bool:
        """Whether the targets were read for their likelihoods, and not their calls."""
        return isinstance(self.contigs[0].call_store, likelihood_records.LikelihoodStore)

    @property
    def typed_contigs(self) -> list[MatchedContig]:
        return [matched for matched in self.contigs if len(matched.typed)]


@dataclasses.dataclass(frozen=True)
class _Targets:
    """The target file's contigs, as read in some regions and their flanks."""

    file: VariantFile
    contigs: list[tuple[Sites, CallStore]]
    regions: tuple[Region, ...]
    flank: int

    @property
    def names(self) -> list[str]:
        return [sites.contig for sites, _ in self.contigs]

    def with_flanks(self, contig: str) -> list[Region]:
        return self.file.parts(contig, self.regions, self.flank)


@contextlib.contextmanager
def open_study(
    inputs: Inputs,
    *,
    uses_map: bool = True,
    flank: int = 0,
    learned: Mapping[str, GeneticMap] | None = None,
    keeps: Callable[[Verdict], bool] = lambda verdict: False,
    likelihoods: bool | None = False,
    pool: ReadingPool = ALONE,
) -> Iterator[Study]:
    """Read and match the inputs. The account of sites is shown when the block ends.

    Args:
        inputs: The files and options.
        uses_map: Whether the command needs a map, and so should say if there is none.
        flank: Base pairs to read on each side of a region.
        learned: Maps that replace the file's.
        keeps: Which of the records that match nothing the command writes all the same.
        likelihoods: Whether to read PL or GL in place of GT; None to do so if nothing is called.
        pool: The processes that share the parsing of the targets.
    """
    if not distinct_paths(inputs.ref):
        raise InputError("a reference panel is needed: give --ref")
    with contextlib.ExitStack() as stack:
        account = stack.enter_context(Account(inputs.report))
        maps = Maps(inputs.map)
        file = VariantFile(stack.enter_context(Source(inputs.target)), inputs.samples)
        if likelihoods is None:
            likelihoods = likelihood_records.has_nothing_else(file, inputs.region, flank)
        read = likelihood_records.read if likelihoods else read_targets
        contigs = read(file, inputs.region, stack, flank, pool)
        targets = _Targets(file, contigs, file.regions(inputs.region), flank)
        index = _open_panel(inputs, targets, account, stack)
        study = Study(file, index, _match(targets, index, inputs.fix_strand), maps, account, stack)
        for matched in study.contigs:
            if likelihoods:
                likelihood_records.relink(matched)
            _account_for(matched, (lambda verdict: False) if likelihoods else keeps, account)
        _require_evidence(inputs, study)
        if uses_map or inputs.map is not None:
            _load_maps(study, learned)
        yield study
    account.show()


def _open_panel(
    inputs: Inputs, targets: _Targets, account: Account, stack: contextlib.ExitStack
) -> Index:
    """At least the panel's part that faces the targets."""
    keys = set(map(alias_key, targets.names))
    regions = [part for name in targets.names for part in targets.with_flanks(name)]
    selection = Selection(
        regions if targets.regions else None,
        inputs.ref_samples,
        inputs.drop_incomplete,
        wanted=lambda contig: alias_key(contig) in keys,
    )
    try:
        return stack.enter_context(panel_files.open_index(inputs.ref or (), selection, account))
    except panel_files.NothingSelected as nothing:
        raise _no_overlap(inputs, targets.file, nothing.contents, account) from None


def _match(targets: _Targets, index: Index, fix_strand: bool) -> list[MatchedContig]:
    """Each record is matched by itself first, and settled once the whole file's strand is known."""
    by_name = dict(zip(index.names, index.contigs, strict=True))
    partners = {name: by_name[x] for name, x in pair_contigs(targets.names, index.names).items()}
    first_verdicts = [
        match_index(index, partners[sites.contig], sites)
        if sites.contig in partners
        else Verdicts(len(sites))
        for sites, _ in targets.contigs
    ]
    reasons = _telling_reasons([sites for sites, _ in targets.contigs], first_verdicts)
    flips, swaps = matching.FLIPPED in reasons, matching.SWAPPED in reasons
    contigs = []
    for (sites, store), verdicts in zip(targets.contigs, first_verdicts, strict=True):
        contig, parts = partners.get(sites.contig), targets.with_flanks(sites.contig)
        span = (0, 0) if contig is None else index.span(contig, parts[0].start, parts[-1].end)
        matching.settle(sites, verdicts, fix_strand=fix_strand, flips=flips, swaps=swaps)
        regions = targets.file.parts(sites.contig, targets.regions)
        contigs.append(MatchedContig(index, contig, regions, span, sites, store, verdicts))
    return contigs


def _telling_reasons(contigs: Sequence[Sites], verdicts: Sequence[Verdicts]) -> set[str]:
    """The reasons that were given at sites where a flip cannot be taken for a swap."""
    return {
        verdict.reason
        for sites, found in zip(contigs, verdicts, strict=True)
        for record, verdict in enumerate(found)
        if verdict.links and verdict.reason and not matching.is_palindromic(sites.alleles[record])
    }


def _account_for(
    matched: MatchedContig, keeps: Callable[[Verdict], bool], account: Account
) -> None:
    records = matched.records
    runs = [range(*records.span(region.start, region.end)) for region in matched.regions]
    for record, verdict in enumerate(matched.verdicts):
        is_kept = not verdict.links and keeps(verdict) and any(record in run for run in runs)
        outcome = matching.KEPT if is_kept else verdict.outcome
        account.add("target", outcome, verdict.reason, records, [record])


def _require_evidence(inputs: Inputs, study: Study) -> None:
    target, account = study.target, study.account
    panel_contents = describe(panel_files.index_spans(study.index))
    if not study.typed_contigs:
        raise _no_overlap(inputs, target, panel_contents, account)
    if not inputs.allow_few_matches and (few := evidence.chance_matches(study.contigs)):
        fault = f"{few}, which may be by chance (--allow-few-matches goes on all the same)"
        raise _no_overlap(inputs, target, panel_contents, account, fault)
    evidence.warn_of_unused_contigs(study.contigs)
    if study.has_likelihoods:
        return
    n_unmatched = sum(account.total("target", x) for x in (matching.DROPPED, matching.KEPT))
    if n_unmatched > sum(len(matched.records) for matched in study.contigs) / 2:
        log.warning("most target sites are not in the panel; are both on one genome build?")
    called = {matched.name: evidence.called_samples(matched) for matched in study.typed_contigs}
    evidence.require_calls(target, called, "the panel's sites")


def _no_overlap(
    inputs: Inputs,
    target: VariantFile,
    panel_contents: str,
    account: Account,
    fault: str = "the target and the panel share no usable site",
) -> InputError:
    reasons = "".join(f"\n{line}" for line in account.lines())
    return InputError(
        f"{fault}. {target.name} has {target.contents()}; "
        f"{panel_files.panel_name(inputs.ref)} has {panel_contents}. {_BUILD_HINT}{reasons}"
    )


def _load_maps(study: Study, learned: Mapping[str, GeneticMap] | None) -> None:
    typed = study.typed_contigs
    study.maps.load(
        [matched.name for matched in typed],
        learned,
        haploid=[matched.name for matched in typed if not matched.call_store.has_diploid_calls],
        untyped=[matched.name for matched in study.contigs if not len(matched.typed)],
    )
    for matched in typed:
        study.maps.warn_if_beside(matched.records)
