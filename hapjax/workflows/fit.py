"""Fit the Li-Stephens rates to files, and save them."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hapjax import ls, plot
from hapjax.core.errors import InputError
from hapjax.imputation.tuning import Tuning
from hapjax.io import figures
from hapjax.io.maps import GeneticMap
from hapjax.io.selection import parse_region
from hapjax.io.streams import PathLike
from hapjax.panel.core import Panel
from hapjax.study import panels, parameters
from hapjax.study.inputs import Inputs
from hapjax.study.opening import Maps, open_study
from hapjax.study.queries import batches
from hapjax.study.report import Account, log

_MOST_QUERIES = 512
_MASKED_A_TYPED = 3
_LEFT_OUT_FOR_DOSAGE = 128


class _Case(NamedTuple):
    panel: Panel
    genetic_map: GeneticMap
    queries: Any = None
    exclude: Any = None
    typed: Any = None


def _masking(panel: Panel, typed: np.ndarray, genetic_map: GeneticMap, seed: int) -> _Case:
    """The typed sites and a sample of the others, with panel haplotypes left out as queries."""
    rng = np.random.default_rng(seed)
    others = np.setdiff1d(
        np.flatnonzero(panel.allele_counts.max(axis=1) < panel.n_haplotypes - 1), typed
    )
    if not len(others):
        raise InputError("--loss dosage needs panel sites that the targets do not have")
    kept = np.union1d(typed, rng.permutation(others)[: _MASKED_A_TYPED * len(typed)])
    panel, own = (
        panel.subset(sites=kept),
        rng.permutation(panel.n_haplotypes)[:_LEFT_OUT_FOR_DOSAGE],
    )
    return _Case(panel, genetic_map, panel.host_blocks.columns(own).T, own, np.isin(kept, typed))


def _cases(
    inputs: Inputs, has_target: bool, loss: str, leave_out: bool, seed: int
) -> Iterator[_Case]:
    if has_target:
        with open_study(inputs) as study:
            for shared in study.typed_contigs:
                genetic_map = study.maps[shared.records.contig]
                if loss == "dosage":
                    yield _masking(
                        shared.panel(*shared.span), shared.typed - shared.span[0], genetic_map, seed
                    )
                    continue
                work = batches(study, shared, "Reading", leave_out=leave_out)
                parts = [first := next(work)]
                alike = (
                    x
                    for x in work
                    if np.asarray(x.exclude).shape[1:] == np.asarray(first.exclude).shape[1:]
                )
                parts += itertools.islice(alike, _MOST_QUERIES // len(first.queries))
                queries = np.concatenate([x.queries for x in parts])[:_MOST_QUERIES]
                exclude = (
                    None
                    if first.exclude is None
                    else np.concatenate([np.asarray(x.exclude) for x in parts])[:_MOST_QUERIES]
                )
                yield _Case(shared.typed_panel(), genetic_map, queries, exclude)
        return
    assert inputs.ref is not None
    selection = panels.Selection(
        parse_region(inputs.region), inputs.ref_samples, inputs.drop_incomplete
    )
    with (
        Account(inputs.report) as account,
        panels.open_index(inputs.ref, selection, account) as index,
    ):
        maps, spans = (
            Maps(inputs.map),
            [(c, panels.site_span(index, c, selection.region)) for c in index.contigs],
        )
        maps.load([contig.name for contig, span in spans if span[0] < span[1]])
        for contig, span in (pair for pair in spans if pair[1][0] < pair[1][1]):
            panel = panels.as_panel(index, contig, *index.read(contig, *span))
            every_tenth = np.arange(0, panel.n_sites, 10)
            yield (
                _masking(panel, every_tenth, maps[contig.name], seed)
                if loss == "dosage"
                else _Case(panel, maps[contig.name])
            )
    account.show()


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
    """Each contig is fitted by itself; Nₑ and mismatch are geometric means, weighted by sites."""
    inputs.check_outputs(out, picture)
    figures.check(picture)
    fits, histories = [], {}
    with contextlib.closing(_cases(inputs, has_target, loss, leave_out, seed)) as cases:  # type: ignore[type-var]
        for panel, genetic_map, queries, exclude, typed in cases:
            assert panel.sites is not None
            found = ls.fit(
                panel,
                queries,
                centimorgans=genetic_map.at(panel.positions),
                loss=loss,
                typed=typed,
                per_interval=per_interval,
                steps=steps,
                exclude=exclude,
                seed=seed,
            )
            contig = panel.sites.contig
            log.info(
                "Contig %s: Ne %.4g, mismatch %.3g, after %d steps",
                contig,
                found.ne,
                found.params.mismatch,
                len(found.history) - 1,
            )
            fits.append((contig, panel.positions, found))
            histories[contig] = np.asarray(found.history).tolist()
    if not fits:
        raise InputError(f"{inputs.ref} has no sites in the region {inputs.region}")
    rates = np.log([[found.ne, float(found.params.mismatch)] for *_, found in fits])
    ne, mismatch = np.exp(np.average(rates, axis=0, weights=[len(x) for _, x, _ in fits])).tolist()
    maps = {
        contig: GeneticMap(positions, found.centimorgans * found.ne / ne)
        for contig, positions, found in fits
        if per_interval and positions[0] < positions[-1]
    }
    parameters.save(
        out, parameters.FittedParameters(Tuning(ne, mismatch), maps), loss=loss, history=histories
    )
    contig, positions, found = fits[0]
    figures.save(picture, lambda: plot.fitted(histories[contig], positions, found.centimorgans))
