"""Fit the Li-Stephens rates to files, and save them."""

import contextlib
import itertools
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from hapjax import ls, plot
from hapjax.core.errors import InputError
from hapjax.imputation.tuning import Tuning
from hapjax.io import figures
from hapjax.io.maps import GeneticMap
from hapjax.io.streams import PathLike
from hapjax.io.variants import describe
from hapjax.panel.core import Panel
from hapjax.study import panels, parameters
from hapjax.study.genetic_maps import Maps
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.panel_files import NothingSelected, index_spans, open_index, site_span
from hapjax.study.panel_rows import Selection
from hapjax.study.queries import Batch, batches
from hapjax.study.report import Account, log

_MOST_QUERIES = 512
_MASKED_A_TYPED = 3
_LEFT_OUT_FOR_DOSAGE = 128


class _TrainingSet(NamedTuple):
    """One contig's arguments of `ls.fit`. With no queries, the panel leaves its own out."""

    panel: Panel
    genetic_map: GeneticMap
    queries: np.ndarray | None = None
    exclude: np.ndarray | None = None
    typed: np.ndarray | None = None


class _ContigFit(NamedTuple):
    contig: str
    positions: np.ndarray
    ne: float
    mismatch: float
    centimorgans: np.ndarray
    history: list[float]


def _masking(panel: Panel, typed: np.ndarray, genetic_map: GeneticMap, seed: int) -> _TrainingSet:
    """The typed sites and a sample of the others, with panel haplotypes left out as queries."""
    rng = np.random.default_rng(seed)
    polymorphic = np.flatnonzero(panel.allele_counts.max(axis=1) < panel.n_haplotypes - 1)
    untyped = np.setdiff1d(polymorphic, typed)
    if not len(untyped):
        raise InputError("--loss dosage needs panel sites that the targets do not have")
    kept = np.union1d(typed, rng.permutation(untyped)[: _MASKED_A_TYPED * len(typed)])
    panel = panel.subset(sites=kept)
    left_out = rng.permutation(panel.n_haplotypes)[:_LEFT_OUT_FOR_DOSAGE]
    queries = panel.host_blocks.columns(left_out).T
    return _TrainingSet(panel, genetic_map, queries, left_out, np.isin(kept, typed))


def _first_queries(work: Iterator[Batch]) -> tuple[np.ndarray, np.ndarray | None]:
    """The first queries that exclude as many templates as one another, and those templates."""

    def n_excluded(batch: Batch) -> int:
        return 0 if batch.exclude is None else batch.exclude.shape[1]

    first = next(work)
    alike = (batch for batch in work if n_excluded(batch) == n_excluded(first))
    parts = [first, *itertools.islice(alike, _MOST_QUERIES // len(first.queries))]
    queries = np.concatenate([batch.queries for batch in parts])[:_MOST_QUERIES]
    excluded = [batch.exclude for batch in parts if batch.exclude is not None]
    return queries, np.concatenate(excluded)[:_MOST_QUERIES] if excluded else None


def _from_targets(
    inputs: Inputs, loss: str, leave_out: bool, seed: int
) -> Generator[_TrainingSet, None, None]:
    with open_study(inputs) as study:
        for matched in study.typed_contigs:
            genetic_map = study.maps[matched.name]
            if loss == "dosage":
                typed = matched.typed - matched.span[0]
                yield _masking(matched.panel(*matched.span), typed, genetic_map, seed)
            else:
                work = batches(study, matched, "Reading", leave_out=leave_out)
                queries, exclude = _first_queries(work)
                yield _TrainingSet(matched.typed_panel(), genetic_map, queries, exclude)


def _from_panel(inputs: Inputs, loss: str, seed: int) -> Generator[_TrainingSet, None, None]:
    assert inputs.ref is not None
    selection = Selection(inputs.region, inputs.ref_samples, inputs.drop_incomplete)
    with Account(inputs.report) as account, open_index(inputs.ref, selection, account) as index:
        spans = [(contig, *site_span(index, contig, inputs.region)) for contig in index.contigs]
        spans = [(contig, start, stop) for contig, start, stop in spans if start < stop]
        if not spans:
            raise NothingSelected(index.name, inputs.region, describe(index_spans(index)))
        maps = Maps(inputs.map)
        haploid = [contig.name for contig, *_ in spans if contig.ploidy.max() == 1]
        maps.load([contig.name for contig, *_ in spans], haploid=haploid)
        for contig, start, stop in spans:
            sites, blocks = index.read(contig, start, stop)
            maps.warn_if_beside(sites)
            panel = panels.as_panel(index, contig, sites, blocks)
            if loss == "dosage":
                every_tenth = np.arange(0, panel.n_sites, 10)
                yield _masking(panel, every_tenth, maps[contig.name], seed)
            else:
                yield _TrainingSet(panel, maps[contig.name])
    account.show()


def _fit_contig(
    data: _TrainingSet, loss: str, per_interval: bool, steps: int, seed: int
) -> _ContigFit:
    panel = data.panel
    assert panel.sites is not None
    found = ls.fit(
        panel,
        data.queries,
        centimorgans=data.genetic_map.at(panel.positions),
        loss=loss,
        typed=data.typed,
        per_interval=per_interval,
        steps=steps,
        exclude=data.exclude,
        seed=seed,
    )
    assert found.ne is not None and found.centimorgans is not None
    contig, mismatch = panel.sites.contig, float(found.params.mismatch)
    history = np.asarray(found.history).tolist()
    n_steps = len(history) - 1
    log.info(
        "Contig %s: Ne %.4g, mismatch %.3g, after %d steps", contig, found.ne, mismatch, n_steps
    )
    return _ContigFit(contig, panel.positions, found.ne, mismatch, found.centimorgans, history)


def _combined(fits: list[_ContigFit], per_interval: bool) -> parameters.FittedParameters:
    """Nₑ and mismatch are geometric means, weighted by sites. Maps are rescaled to that Nₑ."""
    log_rates = np.log([[x.ne, x.mismatch] for x in fits])
    n_sites = [len(x.positions) for x in fits]
    ne, mismatch = np.exp(np.average(log_rates, axis=0, weights=n_sites)).tolist()
    maps = {
        x.contig: GeneticMap(x.positions, x.centimorgans * x.ne / ne)
        for x in fits
        if per_interval and x.positions[0] < x.positions[-1]
    }
    return parameters.FittedParameters(Tuning(ne, mismatch), maps)


def fit(
    inputs: Inputs,
    out: PathLike | None,
    *,
    has_target: bool = True,
    loss: str = "likelihood",
    per_interval: bool = False,
    steps: int = 50,
    leave_out: bool = False,
    seed: int = 0,
    picture: PathLike | None = None,
) -> None:
    """Fit each contig by itself, and save one set of parameters."""
    inputs.check_outputs(out, picture)
    figures.check(picture)
    if has_target:
        contigs = _from_targets(inputs, loss, leave_out, seed)
    else:
        contigs = _from_panel(inputs, loss, seed)
    with contextlib.closing(contigs):
        fits = [_fit_contig(data, loss, per_interval, steps, seed) for data in contigs]
    histories = {x.contig: x.history for x in fits}
    parameters.save(out, _combined(fits, per_interval), loss=loss, history=histories)
    first = fits[0]
    figures.save(picture, lambda: plot.fitted(first.history, first.positions, first.centimorgans))
