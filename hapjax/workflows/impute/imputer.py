"""Cut a study into windows, tune on one of them, and impute each in turn."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hapjax.core import tiles
from hapjax.imputation.arrays import model_class
from hapjax.imputation.tuning import Tuning
from hapjax.imputation.voting import Voting
from hapjax.imputation.window import CopyingModel
from hapjax.io.streams import PathLike
from hapjax.io.tabix import PartStream
from hapjax.panel.sites import Region
from hapjax.study import windows
from hapjax.study.contigs import MatchedContig
from hapjax.study.opening import Study
from hapjax.study.phased_contigs import phase_together
from hapjax.study.report import log
from hapjax.study.sharing import Workshare
from hapjax.workflows.impute import header, target_only
from hapjax.workflows.impute.kept import Shelf
from hapjax.workflows.impute.probabilities import (
    Engine,
    Probabilities,
    has_spare_thread,
    impute_window,
)
from hapjax.workflows.impute.records import OutputStyle, TargetLabels, WindowRecords


class ImputeSettings(NamedTuple):
    """How to impute. `voting` is None for Li-Stephens, and `memory` is what windows may use."""

    fields: list[str]
    voting: Voting | None
    exact: bool
    seed: int
    memory: int
    keep: PathLike | None = None


class OutputPart(NamedTuple):
    """A stretch of the output: a window, if there is anything to impute, and the target-only
    records at positions `start` to `end`."""

    matched: MatchedContig
    start: int
    end: int
    span: windows.Span | None

    @property
    def n_typed(self) -> int:
        """The typed sites of its window, without those of the flanks."""
        if self.span is None:
            return 0
        run = self.matched.typed_run(self.span.start, self.span.stop)
        return run.stop - run.start


def _parts(study: Study, matched: MatchedContig, region: Region, memory: int) -> list[OutputPart]:
    """A target-only record goes with the last window that starts at or before its position."""
    first = stop = 0
    if len(matched.typed):
        first, stop = study.index.span(matched.panel_contig, region.start, region.end)
    if first == stop:
        return [OutputPart(matched, region.start, region.end, None)]
    spans = windows.spans(matched, study.maps[matched.name], first, stop, memory)
    edges = [region.start, *(matched.position(span.start) for span in spans[1:]), region.end + 1]
    return [
        OutputPart(matched, start, after - 1, span)
        for (start, after), span in zip(itertools.pairwise(edges), spans, strict=True)
    ]


def _warn_if_barely_typed(part: OutputPart) -> None:
    if part.span is not None and part.n_typed < 2:
        first, last = map(part.matched.position, (part.span.start, part.span.stop - 1))
        where, count = f"{part.matched.name}:{first}-{last}", "one" if part.n_typed else "no"
        log.warning("%s has %s typed site: expect a low R2", where, count)


def _labels(matched: MatchedContig, span: windows.Span) -> TargetLabels:
    typed = matched.first_records(span.start, span.stop)
    ids = {site - span.start: matched.records.ids[record] for site, record in typed.items()}
    return TargetLabels(matched.name, matched.call_store.n_samples, ids)


class Imputer:
    def __init__(self, study: Study, settings: ImputeSettings) -> None:
        self._study, self._settings, self._shelf = study, settings, Shelf(settings.keep)
        self.parts = [
            part
            for matched in study.contigs
            for region in matched.regions
            for part in _parts(study, matched, region, settings.memory)
        ]
        self.imputed_contigs = {part.matched.name for part in self.parts if part.span}
        self._tuned_on: dict[int, windows.WindowModel] = {}

    def _load(self, part: OutputPart) -> windows.WindowModel:
        matched, span = part.matched, part.span
        assert span is not None
        kind = model_class(2 * len(matched.panel_contig.samples), self._settings.exact)
        return windows.load(matched, self._study.maps[matched.name], span, kind)

    def tune(self, given: Tuning | None) -> Tuning:
        """Learn what is not given, once, on the window with the most typed sites."""
        numbers = [number for number, part in enumerate(self.parts) if part.span]
        best = max(numbers, key=lambda number: self.parts[number].n_typed)
        model = self._load(self.parts[best])
        tuning, is_kept = self._shelf.tuning(model.window, self._settings.seed, given)
        rates = f"Ne {tuning.ne:.3g}, mismatch {tuning.mismatch:.2g}"
        log.info("Tuned on the panel%s: %s", " in an earlier run" * is_kept, rates)
        if best == numbers[0]:
            self._tuned_on[best] = model
        return tuning

    def _prepare(self, number: int) -> tuple[int, windows.WindowModel | None]:
        """The host's work on a part's window, which needs neither the targets nor the tuning."""
        if self.parts[number].span is None:
            return number, None
        model = self._tuned_on.get(number) or self._load(self.parts[number])
        self._tuned_on.clear()
        if self._settings.voting is None:
            self._shelf.give_orders(model.window)
            model.window.prepare()
        return number, model

    def write(self, work: Workshare, tuning: Callable[[], Tuning]) -> None:
        """Write this process's share of the parts. `tuning` may wait for another process."""
        study, fields = self._study, self._settings.fields
        for part in self.parts:
            _warn_if_barely_typed(part)
        imputed = (x for x in study.contigs if x.name in self.imputed_contigs)
        phase_together(work, study, imputed, self._settings.seed)
        numbers = filter(work.takes, range(len(self.parts)))
        prepared = tiles.ahead(self._prepare, numbers, int(has_spare_thread()), lead=1)
        with contextlib.closing(prepared):
            for number, model in prepared:
                with work.part(number) as stream:
                    self._write_part(stream, self.parts[number], model, tuning)
                del model  # Its memory is needed for the window after the next.
        passed = (x for x in study.contigs if x.name not in self.imputed_contigs)
        has_phase_sets = any(matched.call_store.facts.has_named_set.any() for matched in passed)
        text = header.header_text(study, fields, has_phase_sets=has_phase_sets)
        work.finish(len(self.parts), text, max(map(header.last_position, study.contigs)))

    def _write_part(
        self,
        stream: PartStream,
        part: OutputPart,
        model: windows.WindowModel | None,
        tuning: Callable[[], Tuning],
    ) -> None:
        matched, settings = part.matched, self._settings
        others = target_only.find(matched, part.start, part.end)
        if model is None or part.span is None:
            keep = matched.name not in self.imputed_contigs
            stream.writelines(target_only.blocks(matched, others, settings.fields, keep_sets=keep))
            return
        engine, lane_bytes = self._engine(model.window, tuning())
        style = OutputStyle(settings.fields, unanimous=settings.voting is not None)
        with contextlib.closing(Probabilities(model.rows.stop - model.rows.start)) as probabilities:
            impute_window(matched, part.span, model, engine, probabilities, lane_bytes)
            leading = [only for only in others if only.position < model.sites.positions[0]]
            stream.writelines(target_only.blocks(matched, leading, settings.fields))
            line = functools.partial(target_only.line, matched, fields=settings.fields)
            records = WindowRecords(model.sites, _labels(matched, part.span), style)
            records.write(stream, probabilities, others, line)

    def _engine(self, window: CopyingModel, tuning: Tuning) -> tuple[Engine, int | None]:
        def by_copying(queries: np.ndarray) -> np.ndarray:
            return window.impute(queries, tuning.rates, tuning.calibration, seed=seed)

        seed, voting = self._settings.seed, self._settings.voting
        return (by_copying, window.lane_bytes) if voting is None else (voting.engine(window), None)
