"""Paint target haplotypes with the panel segments that they copy."""

import numpy as np

from hapjax import ls, plot
from hapjax.core.alleles import MISSING
from hapjax.io import figures, output
from hapjax.io.streams import PathLike
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from hapjax.study.queries import Rates, batches
from hapjax.study.report import log


def paint(
    inputs: Inputs,
    out: PathLike | None,
    rates: Rates,
    *,
    leave_out: bool = False,
    picture: PathLike | None = None,
) -> None:
    """Write the segments of each haplotype's most likely copying path."""
    inputs.check_outputs(out, picture, also=[rates.file])
    figures.check(picture)
    columns = "sample", "haplotype", "contig", "start", "end", "template", "sites", "mismatches"
    drawn: list[plot.Mosaic] = []
    with (
        open_study(inputs, uses_map=rates.switch is None, learned=rates.learned) as study,
        output.table(out, columns) as write,
    ):
        for shared in study.typed_contigs:
            panel, contig = shared.typed_panel(), shared.records.contig
            params, names = rates.params(study, shared, panel), panel.names or ()
            sites, positions = np.arange(panel.n_sites), panel.positions
            for labels, queries, exclude in batches(study, shared, "Painting", leave_out=leave_out):
                best = ls.viterbi(panel, queries, params, exclude=exclude)
                rows = zip(labels, queries, *map(np.asarray, best), strict=True)
                for label, query, path, log_prob in rows:
                    if np.isneginf(log_prob):
                        log.warning("%s_%d has no possible path at these rates", *label)
                        continue
                    wrong = (panel.blocks.alleles_at(sites, path) != query) & (query != MISSING)
                    firsts = np.flatnonzero(np.diff(path, prepend=-1))
                    stops = np.append(firsts[1:], len(path))
                    starts, ends = positions[firsts] - 1, positions[stops - 1]
                    mismatches = np.add.reduceat(wrong, firsts, dtype=int)
                    segments = starts, ends, path[firsts], stops - firsts, mismatches
                    for start, end, template, *counts in zip(*segments, strict=True):
                        write(*label, contig, start, end, names[template], *counts)
                    if shared is study.typed_contigs[0] and len(drawn) < plot.MAX_ROWS:
                        name = f"{label[0]}_{label[1]}"
                        drawn.append(plot.Mosaic(name, *segments[:3], positions[wrong]))
        figures.save(picture, lambda: plot.mosaics(drawn, study.typed_contigs[0].records.contig))
