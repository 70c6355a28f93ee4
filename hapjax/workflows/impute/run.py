"""Impute target files, a window at a time."""

import contextlib
import dataclasses
import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from hapjax.core import checks, devices, resources
from hapjax.core.alleles import ABSENT, MISSING
from hapjax.core.errors import InputError
from hapjax.core.limits import limits
from hapjax.core.version import VERSION
from hapjax.imputation.arrays import keep_observed, model_class
from hapjax.imputation.calibration import IDENTITY
from hapjax.imputation.tuning import Tuning, tune
from hapjax.imputation.voting import SOLUTIONS, Voting
from hapjax.imputation.window import LANES, Window
from hapjax.io import dosages, writer
from hapjax.io.records import encode
from hapjax.io.selection import Samples, parse_region
from hapjax.io.streams import PathLike
from hapjax.panel.sites import MAX_POSITION, Region
from hapjax.study import panels, parameters, phasing, windows
from hapjax.study.inputs import Inputs
from hapjax.study.opening import MatchedContig, Study, open_study
from hapjax.study.report import log, progress
from hapjax.study.targets import haploid_calls
from hapjax.workflows.impute import records
from hapjax.workflows.impute.records import NO_HAPLOTYPE, Probabilities

_REGION_FLANK = 1_000_000

Engine = Callable[[np.ndarray], np.ndarray]
"""From (n, typed sites) haplotypes to (n, rows) probabilities."""


def _nearest_typed(window: Window) -> np.ndarray:
    """For each row, the nearest typed site."""
    middles = (window.typed[:-1] + window.typed[1:]) / 2
    return np.searchsorted(middles, window.site)


def _probabilities(
    shared: MatchedContig,
    span: windows.Span,
    loaded: windows.WindowModel,
    engine: Engine,
    into: Probabilities,
) -> None:
    window, ploidy = loaded.window, shared.stored.ploidy
    sample_bytes = 16 * window.n_rows + 32 * len(window.typed)
    n_tiles = max(
        1,
        min(
            4 * resources.threads() * devices.count(), resources.memory() // (LANES * sample_bytes)
        ),
    )
    size = n_tiles * LANES // 2
    label = f"Imputing {shared.records.contig}:{loaded.sites.positions[0]:,}"
    with progress(label, "samples", len(ploidy)) as bar:
        for start in range(0, len(ploidy), size):
            samples = slice(start, start + size)
            alleles = shared.calls(span.typed, samples).alleles
            has_haploid = alleles.min() == ABSENT
            haploid = haploid_calls(alleles, ploidy[samples]) if has_haploid else None
            alleles = np.where(alleles == ABSENT, np.int8(MISSING), alleles)
            queries = alleles.reshape(len(alleles), -1).T
            values = engine(queries)
            keep_observed(window, queries, values)
            if haploid is not None:
                values[1::2][haploid.T[:, _nearest_typed(window)]] = NO_HAPLOTYPE
            into.append(values[:, loaded.rows])
            bar.update(alleles.shape[1])


@dataclasses.dataclass
class ImputationRun:
    study: Study
    region: Region
    fields: Sequence[str]
    voting: Voting | None
    seed: int
    fixed: Tuning | None
    budget: int
    exact: bool
    _cached: tuple[MatchedContig, windows.Span, windows.WindowModel] | None = None

    def __post_init__(self) -> None:
        self.spans = {id(shared): self._spans(shared) for shared in self.study.contigs}

    def _spans(self, shared: MatchedContig) -> list[windows.Span]:
        if shared.contig is None or not len(shared.typed):
            if shared.contig is not None:
                log.warning(
                    "contig %s has no typed site, and is not imputed", shared.records.contig
                )
            return []
        region = self.region._replace(contig=shared.contig.name)
        start, stop = panels.site_span(shared.index, shared.contig, region)
        return (
            windows.spans(shared, self.study.maps[region.contig], start, stop, self.budget)
            if start < stop
            else []
        )

    def load(self, shared: MatchedContig, span: windows.Span) -> windows.WindowModel:
        if self._cached is None or self._cached[0] is not shared or self._cached[1] != span:
            self._cached = None
            genetic_map = self.study.maps[shared.records.contig]
            kind = model_class(2 * len(shared.index.samples), self.exact)
            self._cached = shared, span, windows.load(shared, genetic_map, span, kind)
        return self._cached[2]

    def tuned(self) -> Tuning:
        """Learned once, on the window with the most typed sites."""
        if self.voting is not None or (self.fixed and self.fixed.calibration is not IDENTITY):
            return self.fixed or Tuning()
        options = [(x, span) for x in self.study.contigs for span in self.spans[id(x)]]
        if not options:
            raise InputError(f"the panel has no sites in the region {self.region}")
        best = max(options, key=lambda option: _typed_inside(*option))
        tuning = tune(self.load(*best).window, seed=self.seed, fixed=self.fixed)
        log.info("Tuned on the panel: Ne %.3g, mismatch %.2g", tuning.ne, tuning.mismatch)
        return tuning

    def write_window(
        self, stream: IO[bytes], shared: MatchedContig, span: windows.Span, tuning: Tuning
    ) -> None:
        loaded, spans = self.load(shared, span), self.spans[id(shared)]
        window, sites = loaded.window, loaded.sites
        if (count := _typed_inside(shared, span)) < 2:
            where = f"{shared.records.contig}:{sites.positions[0]}-{sites.positions[-1]}"
            log.warning("%s has %s typed site: expect a low R2", where, "one" if count else "no")

        def by_copying(queries: np.ndarray) -> np.ndarray:
            return window.impute(queries, tuning.rates, tuning.calibration, seed=self.seed)

        engine = by_copying if self.voting is None else self.voting.engine(window)
        # A target-only record goes with the last window that starts at or before its position.
        first = self.region.start if span == spans[0] else int(sites.positions[0])
        last = self.region.end if span == spans[-1] else shared.position(span.stop) - 1
        n_rows = loaded.rows.stop - loaded.rows.start
        with contextlib.closing(Probabilities(n_rows, LANES)) as values:
            _probabilities(shared, span, loaded, engine, values)
            extras = records.extras(shared, first, last)
            records.write(
                stream, shared, sites, span.start, values, extras, self.fields,
                unanimous=self.voting is not None,
            )  # fmt: skip

    def run(self, out: writer.VariantWriter, tuning: Tuning) -> None:
        for shared in self.study.contigs:
            if not self.spans[id(shared)]:
                with out.part() as stream:
                    extras = records.extras(shared, self.region.start, self.region.end)
                    records.write_extras(stream, shared, extras, self.fields)
            for span in self.spans[id(shared)]:
                if devices.agreed(out.has_next):
                    log.info("Resuming: a window of %s was already done", shared.records.contig)
                    out.reuse()
                    continue
                phasing.ensure_phased(self.study, shared, self.seed)
                with out.part() as stream:
                    self.write_window(stream, shared, span, tuning)

    def header(self) -> bytes:
        declared = {writer.defined(line): line for line in self.study.target.header}
        names = [encode(shared.records.contig) for shared in self.study.contigs]
        contigs = [declared.get((b"contig", name), b"##contig=<ID=%b>" % name) for name in names]
        lines = [
            b"##fileformat=VCFv4.2",
            writer.SOURCE,
            *contigs,
            *dosages.definitions(self.fields),
        ]
        return writer.header_text(lines, self.study.target.samples)


def _typed_inside(shared: MatchedContig, span: windows.Span) -> int:
    return int(np.diff(np.searchsorted(shared.typed, span[:2]))[0])


def _job_key(*settings: object) -> str | None:
    """The same for the same options and unchanged files; None if an input is a stream."""
    files = []
    for setting in settings:
        if isinstance(setting, str | os.PathLike):
            with contextlib.suppress(OSError, ValueError):
                if str(setting) == "-" or Path(setting).is_fifo():
                    return None
                status = Path(setting).stat()
                files.append((status.st_size, status.st_mtime_ns, status.st_ino))
    return hashlib.sha256(repr((VERSION, settings, files)).encode()).hexdigest()


def impute_files(
    ref: PathLike,
    target: PathLike,
    out: PathLike | None,
    *,
    map: PathLike | None = None,
    region: str | None = None,
    samples: Samples = None,
    ref_samples: Samples = None,
    drop_incomplete: bool = False,
    fix_strand: bool = False,
    report: PathLike | None = None,
    fields: str | Sequence[str] = "GT,DS",
    params: PathLike | None = None,
    save_params: PathLike | None = None,
    exact: bool = False,
    method: str = "ls",
    solutions: str = "length_maximal",
    min_support: int = 1,
    smooth: bool = False,
    seed: int = 0,
) -> None:
    """Impute a target file from a panel, as `hapjax impute` does; its options are the arguments."""
    checks.choice("method", method, ("ls", "mpsc"))
    checks.choice("solutions", solutions, SOLUTIONS)
    voting = Voting(solutions, checks.count("min_support", min_support), smooth)
    if method == "ls" and voting != Voting():
        raise InputError("--solutions, --min-support and --smooth need --method mpsc")
    if method == "mpsc" and (params or save_params):
        raise InputError("--params and --save-params need --method ls")
    inputs = Inputs(
        ref, target, map, region, samples, ref_samples, drop_incomplete, fix_strand, report
    )
    inputs.check_outputs(out, save_params, also=[params])
    stored = None if params is None else parameters.load(params)
    wanted = dosages.parse_fields(fields)
    limit = windows.budget()
    key = _job_key(
        *dataclasses.astuple(inputs)[:-1], params, wanted, method, voting, exact, seed, limit
    )
    with (
        open_study(inputs, flank=_REGION_FLANK, learned=stored.maps if stored else None) as study,
        limits(memory=limit // 2),
    ):
        whole = parse_region(region) or Region("", 0, MAX_POSITION)
        fixed = stored.tuning if stored else None
        job = ImputationRun(
            study, whole, wanted, voting if method == "mpsc" else None, seed, fixed, limit, exact
        )
        tuning = job.tuned()
        with writer.VariantWriter(out, key) as file:
            job.run(file, tuning)
            file.finish(job.header(), study.last_position)
        if save_params is not None:
            parameters.save(
                save_params, parameters.FittedParameters(tuning, stored.maps if stored else {})
            )
