"""A tour of the models on simulated data, told in words."""

import contextlib
import csv
import logging
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Int8

from hapjax import ls, mpsc, probhap, simulate, surface
from hapjax.core.alleles import MISSING
from hapjax.io import writer
from hapjax.io.streams import PathLike
from hapjax.metrics import phase_errors
from hapjax.panel.core import Panel
from hapjax.panel.pbwt import PBWT
from hapjax.phasing.sweeps import phase
from hapjax.probhap.fragments import Fragments
from hapjax.study.report import log
from hapjax.workflows.compare.run import compare
from hapjax.workflows.impute.run import impute_files

_PANEL, _TARGETS, _SITES = 1000, 100, 8000
_READ_DEPTH, _READ_BASES, _READ_ERROR = 6, 20_000, 0.05

_NEXT = """\
Next, 'hapjax demo -o demo' keeps these files for you to try the commands on.
'hapjax --help' lists those, and docs/index.md leads to two short tutorials."""


class _Simulation(NamedTuple):
    """A panel's samples and the targets' truth, with the sites that their array types."""

    positions: Int[np.ndarray, " sites"]
    reference: Int8[np.ndarray, "sites panel_samples 2"]
    truth: Int8[np.ndarray, "sites targets 2"]
    typed: Int[np.ndarray, " typed"]

    @classmethod
    def simulated(cls, seed: int) -> "_Simulation":
        n_haplotypes = 2 * (_PANEL + _TARGETS)
        positions, alleles = simulate.population(n_haplotypes, _SITES, seed=seed, spacing=1000)
        calls = alleles.reshape(_SITES, -1, 2)
        typed = np.flatnonzero(np.abs(alleles.mean(axis=1) - 0.5) < 0.45)[::5]
        return cls(positions, calls[:, _TARGETS:], calls[:, :_TARGETS], typed)

    def panel(self, sites: Int[np.ndarray, " kept"] | slice) -> Panel:
        alleles = self.reference.reshape(_SITES, -1)[sites]
        return Panel.from_array(alleles, positions=self.positions[sites])


@contextlib.contextmanager
def _only_warnings() -> Iterator[None]:
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)


def _imputing(data: _Simulation, home: Path, seed: int) -> str:
    panel, array, truth, imputed = (
        home / f"demo.{name}.vcf.gz" for name in ("panel", "array", "truth", "imputed")
    )
    positions, typed = data.positions, data.typed
    writer.write_haplotypes(panel, "1", positions, data.reference, "panel")
    writer.write_haplotypes(truth, "1", positions, data.truth, "target")
    writer.write_haplotypes(array, "1", positions[typed], data.truth[typed], "target")
    with _only_warnings():
        impute_files(panel, array, imputed, seed=seed)
        compare(truth, imputed, home / "demo.accuracy.tsv", ref=panel)
    with (home / "demo.accuracy.tsv").open() as table:
        r2 = {row[1]: float(row[2]) for row in csv.reader(table, delimiter="\t") if row[0] == "r2"}
    return (
        f"Imputing filled in the other {_SITES - len(typed):,} sites. Its dosages have an r² with "
        f"the truth of {r2['>5%']:.2f} at common alleles, and {r2['0.1-1%']:.2f} at rare ones."
    )


def _phasing(data: _Simulation, seed: int) -> str:
    truth = data.truth[data.typed].swapaxes(0, 1)
    found = np.asarray(phase(data.panel(data.typed), np.sort(truth), seed=seed))
    who, site = np.nonzero(truth[..., 0] != truth[..., 1])
    errors = phase_errors(who, found[who, site, 0] == truth[who, site, 0])
    return (
        "Phasing split the targets' genotypes into haplotypes. Of neighbouring heterozygotes, "
        f"{errors.switch_errors / errors.pairs:.2%} came out the wrong way round."
    )


def _reading(data: _Simulation, seed: int) -> str:
    rng, pair = np.random.default_rng(seed), data.truth[:, 0]
    sites = np.flatnonzero(pair[:, 0] != pair[:, 1])
    where = data.positions[sites]
    starts = rng.integers(where[-1], size=(_READ_DEPTH * where[-1] // _READ_BASES, 1))
    alleles = pair[sites].T[rng.integers(2, size=len(starts))]
    alleles ^= rng.random(alleles.shape) < _READ_ERROR
    alleles[(where < starts) | (where >= starts + _READ_BASES)] = MISSING
    found = probhap.phase(Fragments.from_matrix(alleles, _READ_ERROR))
    is_phased = found.block >= 0
    errors = phase_errors(found.block[is_phased], (found.haplotype == pair[sites, 0])[is_phased])
    return (
        f"ProbHap phased one target from {len(starts)} noisy long reads alone, with "
        f"{errors.switch_errors} errors in {errors.pairs:,} pairs of heterozygotes."
    )


def _copying(data: _Simulation) -> Iterator[str]:
    panel, query = data.panel(slice(None)), data.truth[:, 0, 0]
    params = ls.Params.from_map(data.positions / 1e6, panel.n_haplotypes, ne=1e4)
    path = np.asarray(ls.viterbi(panel, query, params).templates)
    yield (
        "The Li-Stephens model explains a haplotype as a mosaic of the panel's. One target's "
        f"likeliest mosaic has {1 + np.count_nonzero(np.diff(path))} pieces."
    )
    vertices = surface.haploid(panel, query)
    switches, mismatches = np.asarray(vertices.switches), np.asarray(vertices.mismatches)
    yield (
        f"Its solution surface holds the best mosaic for every rate: {int(vertices.size)} of them, "
        f"from 1 piece with {mismatches[0]} mismatches to {1 + switches[-1]} with {mismatches[-1]}."
    )
    cover = mpsc.cover(PBWT.from_panel(panel), query, "rightmost")
    yield (
        f"A minimal cover threads it with {int(cover.size)} exact matches, in a time that hardly "
        "depends on the panel's size."
    )


def _paragraphs(home: Path, seed: int) -> Iterator[str]:
    data = _Simulation.simulated(seed)
    yield (
        f"hapjax simulated a panel of {_PANEL:,} samples at {_SITES:,} sites, and {_TARGETS} "
        f"targets on an array that types {len(data.typed)} of those sites."
    )
    yield _imputing(data, home, seed)
    yield _phasing(data, seed)
    yield _reading(data, seed)
    yield from _copying(data)


def demo(folder: PathLike | None, seed: int) -> None:
    with contextlib.ExitStack() as stack:
        home = Path(folder or stack.enter_context(tempfile.TemporaryDirectory(prefix="hapjax-")))
        home.mkdir(parents=True, exist_ok=True)
        for paragraph in _paragraphs(home, seed):
            print(textwrap.fill(paragraph, 80), end="\n\n", flush=True)
    print(_NEXT)
