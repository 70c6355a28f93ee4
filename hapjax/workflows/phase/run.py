"""Phase a file's genotypes statistically."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from hapjax.core import checks, resources
from hapjax.core.errors import InputError
from hapjax.io.streams import PathLike, Source
from hapjax.io.variants import VariantFile
from hapjax.study import evidence, resuming, sharing
from hapjax.study.genetic_maps import Maps
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.phased_contigs import SharedPhasing
from hapjax.study.phasing import ContigPhaser
from hapjax.study.pooling import ReadingPool, reading_pool
from hapjax.study.report import Account, log
from hapjax.study.targets import read_targets
from hapjax.workflows.phase.records import PhasedText, write_share

OpenTargets = tuple[VariantFile, list[ContigPhaser]]


@contextlib.contextmanager
def _open_with_panel(inputs: Inputs, pool: ReadingPool) -> Iterator[OpenTargets]:
    with open_study(inputs, keeps=lambda verdict: True, pool=pool) as study:
        evidence.warn_of_targets_in_panel(study.target.samples, study.typed_contigs)
        yield study.target, [ContigPhaser.of(study, matched) for matched in study.contigs]


@contextlib.contextmanager
def _open_alone(inputs: Inputs, pool: ReadingPool, uses_map: bool) -> Iterator[OpenTargets]:
    with contextlib.ExitStack() as stack:
        account, maps = stack.enter_context(Account(inputs.report)), Maps(inputs.map)
        file = VariantFile(stack.enter_context(Source(inputs.target)), inputs.samples)
        targets = read_targets(file, inputs.region, stack, pool=pool)
        called = {sites.contig: store.facts.called for sites, store in targets}
        evidence.require_calls(file, called, "any site")
        if uses_map:
            haploid = [sites.contig for sites, store in targets if not store.has_diploid_calls]
            maps.load(list(called), haploid=haploid)
        for sites, _ in targets:
            maps.warn_if_beside(sites)
            account.add("cohort", "phased", "", sites, range(len(sites)))
        yield file, [ContigPhaser(sites, store, maps[sites.contig]) for sites, store in targets]
    account.show()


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
    copies, has_panel = method != "vmm", inputs.ref is not None
    if has_panel and not copies:
        raise InputError(
            "--method vmm phases a cohort by itself; leave out --ref, or use --method ls"
        )
    inputs.check_outputs(out)
    run = resuming.identify(inputs, (method, ne, min_frequency, rephase, seed, resources.memory()))
    opened = _open_with_panel if has_panel else functools.partial(_open_alone, uses_map=copies)
    with reading_pool(out, run) as pool, opened(inputs, pool) as (file, contigs):
        everyone, windows = np.arange(len(file.samples)), {}
        for contig in contigs:
            if has_panel and not contig.has_templates:
                log.warning("contig %s is written as it came", contig.records.contig)
            elif copies:
                windows[contig.records.contig] = contig.by_copying(everyone, seed, ne, rephase)
            else:
                windows[contig.records.contig] = contig.by_fragments(min_frequency)

        def phase_and_write(work: sharing.Workshare) -> None:
            phasing = SharedPhasing(work, windows)
            phasing.do_own_share()
            write_share(work, contigs, phasing, inputs.region, PhasedText(file, copies))

        sharing.share(out, run, phase_and_write)
