"""Impute simulated array genotypes, and score the result."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np

from hapjax import simulate
from hapjax.io import writer
from hapjax.io.streams import PathLike
from hapjax.study.report import log
from hapjax.workflows.compare.run import compare
from hapjax.workflows.impute.run import impute_files

_PANEL, _TARGETS, _SITES = 1000, 100, 8000


def demo(folder: PathLike | None, seed: int) -> None:
    with contextlib.ExitStack() as stack:
        home = Path(folder or stack.enter_context(tempfile.TemporaryDirectory(prefix="hapjax-")))
        home.mkdir(parents=True, exist_ok=True)
        panel, array, truth, imputed = (
            home / f"demo.{x}.vcf.gz" for x in ("panel", "array", "truth", "imputed")
        )
        positions, alleles = simulate.population(2 * (_PANEL + _TARGETS), _SITES, seed=seed)
        calls = alleles.reshape(_SITES, -1, 2)
        typed = np.flatnonzero(np.abs(alleles.mean(axis=1) - 0.5) < 0.45)[::5]
        writer.write_haplotypes(panel, "1", positions, calls[:, _TARGETS:], "panel")
        writer.write_haplotypes(truth, "1", positions, calls[:, :_TARGETS], "target")
        writer.write_haplotypes(array, "1", positions[typed], calls[typed, :_TARGETS], "target")
        log.info(
            "Simulated %d panel samples at %d sites, and %d targets typed at %d of them",
            _PANEL,
            _SITES,
            _TARGETS,
            len(typed),
        )
        log.info("$ hapjax impute --ref %s --target %s -o %s", panel.name, array.name, imputed.name)
        impute_files(panel, array, imputed, seed=seed)
        log.info("$ hapjax compare --truth %s --ref %s %s", truth.name, panel.name, imputed.name)
        compare(truth, imputed, None, ref=panel)
