"""Solution surfaces of target haplotypes or genotypes."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from hapjax import plot, surface
from hapjax.io import figures, output
from hapjax.io.streams import PathLike
from hapjax.panel.shelved import ShelvedPanel
from hapjax.study.inputs import Inputs
from hapjax.study.opening import MatchedContig, Study, open_study
from hapjax.study.queries import batches, long_batches, shelved_panels
from hapjax.surface import streaming

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = "sample", "haplotype", "contig", "switches", "mismatches", "beta_min", "beta_max"


def _vertices(found: surface.Surface) -> Iterator[tuple[int, int, int, float, float]]:
    """Each vertex's query, switches and mismatches, and the least and greatest β that it serves."""
    switches, mismatches = np.asarray(found.switches), np.asarray(found.mismatches)
    least, greatest = map(np.asarray, found.intervals())
    is_vertex = switches >= 0
    columns = (table[is_vertex] for table in (switches, mismatches, least, greatest))
    return zip(np.nonzero(is_vertex)[0], *columns, strict=True)


def _draw_first(label: tuple[str, int], found: surface.Surface, n_haplotypes: int) -> "Figure":
    sample, copy = label
    first = jax.tree.map(lambda x: x[0], found)
    theta = np.geomspace(1e-5, 0.9 * n_haplotypes, 200)
    tables = first.switches, first.mismatches, first.partition(theta, n_haplotypes)
    switches, mismatches, rho = (np.asarray(table[: first.size]) for table in tables)
    return plot.surface(f"{sample}_{copy}" if copy else sample, switches, mismatches, theta, rho)


def _solved(
    study: Study,
    matched: MatchedContig,
    panel: ShelvedPanel,
    method: str,
    leave_out: bool,
    diploid: bool,
) -> Iterator[tuple[list[tuple[str, int]], surface.Surface]]:
    """The states of pairs, and of the "hull" method, outweigh the panel, so those take it whole."""
    if not diploid and method != "hull":
        for labels, haplotypes in long_batches(study, matched, panel, "Solving", leave_out):
            yield labels, streaming.haploid(panel, haplotypes)
        return
    work = batches(study, matched, "Solving", leave_out=leave_out, diploid=diploid)
    for labels, queries, exclude in work:
        solve = surface.diploid if queries.ndim == 3 else surface.haploid
        yield labels, solve(panel.whole, queries, method, exclude=exclude)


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
    draw = None
    with open_study(inputs, uses_map=False) as study, output.table(out, _COLUMNS) as write:
        for matched, panel in shelved_panels(study):
            contig = matched.name
            for labels, found in _solved(study, matched, panel, method, leave_out, diploid):
                for query, *counts, least, greatest in _vertices(found):
                    sample, copy = labels[query]
                    write(
                        sample, copy or "both", contig, *counts, f"{least:.7g}", f"{greatest:.7g}"
                    )
                draw = draw or functools.partial(_draw_first, labels[0], found, panel.n_haplotypes)
        assert draw is not None
        figures.save(picture, draw)
