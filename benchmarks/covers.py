"""Matches and covers beside Durbin's pbwt: 2,000 queries, one core."""

from __future__ import annotations

import functools
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import hapjax as hj
from benchmarks.measure import arguments, best, check, chosen, installed, report, run, timed

QUERIES = 2000
COVERS = {"rightmost": "rightmost", "leftmost": "leftmost", "length-maximal": "length_maximal"}
LARGEST_FOR_PBWT = 32_000


def write_macs(path: Path, alleles: np.ndarray) -> None:
    """(sites, haplotypes) alleles, in the text format that pbwt reads."""
    with path.open("wb") as text:
        text.write(b"COMMAND:\tmacs %d 1000000\nSEED:\t1\n" % alleles.shape[1])
        for site, row in enumerate(alleles):
            text.write(b"SITE:\t%d\t%.8f\t0\t" % (site, (site + 1) / (len(alleles) + 2)))
            text.write((row + ord("0")).tobytes() + b"\n")


def durbin(program: str, case: str, panel: hj.Panel, queries: np.ndarray) -> set[tuple[int, int]]:
    """Time pbwt's faster method from binary files, and return the first query's matches."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("panel", panel.to_array()), ("queries", queries.T)):
            write_macs(Path(folder, f"{name}.macs"), table)
            run(program, "-readMacs", f"{name}.macs", "-write", f"{name}.pbwt", cwd=folder)
        reading = run(program, "-readMacs", "queries.macs", cwd=folder).seconds
        runs = [
            best(3, program, "-read", "panel.pbwt", method, "queries.pbwt", cwd=folder)
            for method in ("-matchDynamic", "-matchIndexed")
        ]
    seconds, scale = min(r.seconds for r in runs), 1e9 / queries.size
    report(
        case, "pbwt matches", ns_a_site=seconds * scale, with_text_input=(seconds + reading) * scale
    )
    rows = (line.split() for line in runs[0].output.splitlines() if line.startswith("MATCH\t0\t"))
    return {(int(row[3]), int(row[4])) for row in rows if row[3] != row[4]}


def built(case: str, panel: hj.Panel) -> hj.PBWT:
    start = time.perf_counter()
    pbwt = hj.PBWT.from_panel(panel)
    each = (time.perf_counter() - start) / (panel.n_sites * panel.n_haplotypes) * 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    report(case, "build", ns_a_cell=each, gigabytes=peak)
    return pbwt


def compare(name: str, panel: hj.Panel, queries: np.ndarray, program: str | None) -> None:
    case = f"{name}, {panel.n_sites} sites x {panel.n_haplotypes}"
    pbwt = built(case, panel)

    def measured(tool: str, job: Callable[[], hj.mpsc.Segments]) -> hj.mpsc.Segments:
        seconds, compiling, found = timed(job, 9)
        each = seconds / queries.size * 1e9
        report(case, tool, ns_a_site=each, compile_s=compiling, size=found.size.mean())
        return found

    covers = [
        measured(f"{title} cover", functools.partial(hj.mpsc.cover, pbwt, queries, kind))
        for title, kind in COVERS.items()
    ]
    check(all((cover.size == covers[0].size).all() for cover in covers), "sizes of covers")
    matches = measured("set-maximal matches", lambda: hj.mpsc.set_maximal_matches(pbwt, queries))
    if panel.n_haplotypes <= LARGEST_FOR_PBWT and installed(program, "pbwt"):
        ours = np.stack([matches.start[0], matches.end[0]], 1)[: matches.size[0]]
        theirs = durbin(str(program), case, panel, queries)
        check(theirs == set(map(tuple, ours.tolist())), "matches against pbwt")


def staircase(n_sites: int) -> None:
    """A worst case: one query with a match of half its length from each of half its sites."""
    site, haplotype = np.ogrid[:n_sites, : n_sites // 2 + 1]
    panel = hj.Panel.from_array((site < haplotype) | (site >= haplotype + n_sites // 2))
    pbwt, query = hj.PBWT.from_panel(panel), np.zeros(n_sites, np.int8)
    seconds = timed(lambda: hj.mpsc.cover(pbwt, query)).seconds
    report(f"staircase, {n_sites} sites", "length-maximal cover", ns_a_site=seconds / n_sites * 1e9)


def main() -> None:
    options = arguments(__doc__, 1, pbwt="the path of Durbin's pbwt program")
    from benchmarks.panels import common, grown, mosaics

    rng = np.random.default_rng(1)
    panel, queries = grown(options.data, 2000 if options.quick else 20_000, QUERIES, 1)
    frequent = np.flatnonzero(panel.allele_counts.min(axis=1) >= 0.05 * panel.n_haplotypes)
    founders = panel.subset(sites=frequent).to_array()
    compare("coalescent", panel.subset(sites=frequent), queries[:, frequent], options.pbwt)
    if options.real:
        panel, queries = common(options.real)
        compare("real", panel, np.resize(queries, (QUERIES, panel.n_sites)), options.pbwt)
    founders = np.resize(founders, (2000, founders.shape[1]))
    queries = mosaics(rng, founders, QUERIES, 300).T.copy()
    for size in chosen(options, [1000, 8000], [1000, 32_000, 1_000_000]):
        panel = hj.Panel.from_array(mosaics(rng, founders, size, 300))
        compare("mosaics", panel, queries, options.pbwt)
    for n_sites in chosen(options, [1000], [1000, 8000]):
        staircase(n_sites)


if __name__ == "__main__":
    main()
