"""Solution surfaces of target haplotypes or genotypes."""

import jax
import numpy as np

from hapjax import plot, surface
from hapjax.io import figures, output
from hapjax.io.streams import PathLike
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.queries import batches

_COLUMNS = "sample", "haplotype", "contig", "switches", "mismatches", "beta_min", "beta_max"


def surfaces(
    inputs: Inputs,
    out: PathLike | None,
    *,
    diploid: bool = False,
    method: str = "auto",
    leave_out: bool = False,
    picture: PathLike | None = None,
) -> None:
    """Write a row for each vertex. A diploid sample's haplotype is `both`."""
    inputs.check_outputs(out, picture)
    figures.check(picture)
    first = None
    with open_study(inputs, uses_map=False) as study, output.table(out, _COLUMNS) as write:
        for shared in study.typed_contigs:
            panel = shared.typed_panel()
            work = batches(study, shared, "Solving", leave_out=leave_out, diploid=diploid)
            for labels, queries, exclude in work:
                solve = surface.diploid if queries.ndim == 3 else surface.haploid
                found = solve(panel, queries, method, exclude=exclude)
                tables = map(np.asarray, (found.switches, found.mismatches, *found.intervals()))
                for (sample, copy), *rows in zip(labels, *tables, strict=True):
                    for switches, mismatches, least, greatest in zip(*rows, strict=True):
                        if switches >= 0:
                            where = sample, copy or "both", shared.records.contig
                            write(*where, switches, mismatches, f"{least:.7g}", f"{greatest:.7g}")
                if first is None:
                    name = labels[0][0] + (f"_{labels[0][1]}" if labels[0][1] else "")
                    first = name, jax.tree.map(lambda x: x[0], found), panel.n_haplotypes
        assert first is not None
        name, one, n = first
        theta = np.geomspace(1e-5, 0.9 * n, 200)
        figures.save(
            picture,
            lambda: plot.surface(
                name,
                np.asarray(one.switches[: one.size]),
                np.asarray(one.mismatches[: one.size]),
                theta,
                np.asarray(one.partition(theta, n)[: one.size]),
            ),
        )
