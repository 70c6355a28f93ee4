"""Cut a study into windows, tune on one of them, and impute each in turn."""

import contextlib
import itertools
from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np

from hapjax.imputation.arrays import model_class
from hapjax.imputation.tuning import Tuning, tune
from hapjax.imputation.voting import Voting
from hapjax.panel.sites import Region
from hapjax.study import phasing, windows
from hapjax.study.contigs import MatchedContig
from hapjax.study.opening import Study
from hapjax.study.report import log
from hapjax.study.sharing import Workshare
from hapjax.workflows.impute import header, target_only
from hapjax.workflows.impute.probabilities import Probabilities, impute_window
from hapjax.workflows.impute.records import OutputStyle, WindowRecords


class ImputeSettings(NamedTuple):
    """How to impute. `voting` is None for Li-Stephens, and `memory` is what windows may use."""

    fields: list[str]
    voting: Voting | None
    exact: bool
    seed: int
    memory: int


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


class Imputer:
    def __init__(self, study: Study, settings: ImputeSettings) -> None:
        self._study, self._settings = study, settings
        self.parts = [
            part
            for matched in study.contigs
            for region in matched.regions
            for part in _parts(study, matched, region, settings.memory)
        ]
        self.imputed_contigs = {part.matched.name for part in self.parts if part.span}
        self._latest: tuple[OutputPart, windows.WindowModel] | None = None

    def _model(self, part: OutputPart) -> windows.WindowModel:
        """The latest is kept, since tuning and imputing often want the same one."""
        if self._latest is None or self._latest[0] is not part:
            self._latest = None  # Its memory is needed for the next.
            matched, span = part.matched, part.span
            assert span is not None
            kind = model_class(2 * len(matched.panel_contig.samples), self._settings.exact)
            self._latest = part, windows.load(matched, self._study.maps[matched.name], span, kind)
        return self._latest[1]

    def tune(self, given: Tuning | None) -> Tuning:
        """Learn what is not given, once, on the window with the most typed sites."""
        best = max((part for part in self.parts if part.span), key=lambda part: part.n_typed)
        tuning = tune(self._model(best).window, seed=self._settings.seed, fixed=given)
        log.info("Tuned on the panel: Ne %.3g, mismatch %.2g", tuning.ne, tuning.mismatch)
        return tuning

    def write(self, work: Workshare, tuning: Callable[[], Tuning]) -> None:
        """Write this process's share of the parts. `tuning` may wait for another process."""
        study, fields = self._study, self._settings.fields
        for part in self.parts:
            _warn_if_barely_typed(part)
        imputed = (x for x in study.contigs if x.name in self.imputed_contigs)
        ensure_phased = phasing.phase_together(work, study, imputed, self._settings.seed)
        for number in filter(work.takes, range(len(self.parts))):
            part = self.parts[number]
            matched, is_imputed = part.matched, part.matched.name in self.imputed_contigs
            ensure_phased(matched)
            with work.part(number) as stream:
                if part.span is None:
                    found = target_only.find(matched, part.start, part.end)
                    blocks = target_only.blocks(matched, found, fields, keep_sets=not is_imputed)
                    stream.writelines(blocks)
                else:
                    self._write_window(stream, part, part.span, tuning())
        passed = (x for x in study.contigs if x.name not in self.imputed_contigs)
        has_phase_sets = any(matched.call_store.has_named_sets for matched in passed)
        text = header.header_text(study, fields, has_phase_sets=has_phase_sets)
        work.finish(len(self.parts), text, max(map(header.last_position, study.contigs)))

    def _write_window(
        self, stream: IO[bytes], part: OutputPart, span: windows.Span, tuning: Tuning
    ) -> None:
        matched, model, (fields, voting, _, seed, _) = (
            part.matched,
            self._model(part),
            self._settings,
        )

        def by_copying(queries: np.ndarray) -> np.ndarray:
            return model.window.impute(queries, tuning.rates, tuning.calibration, seed=seed)

        engine = by_copying if voting is None else voting.engine(model.window)
        style = OutputStyle(fields, unanimous=voting is not None)
        with contextlib.closing(Probabilities(model.rows.stop - model.rows.start)) as probabilities:
            impute_window(matched, span, model, engine, probabilities)
            others = target_only.find(matched, part.start, part.end)
            WindowRecords(matched, model.sites, span.start, style).write(
                stream, probabilities, others
            )
