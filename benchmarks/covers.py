"""Matches and covers beside Durbin's pbwt: 2,000 queries, one core."""

import resource
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.measure import arguments, best, check, chosen, installed, report, run, timed

QUERIES = 2000


def durbin(program: str, alleles: Any, queries: Any) -> tuple[float, float, set[tuple[int, int]]]:
    """Seconds to match from binary files and to read text queries; the first query's matches."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("panel", alleles), ("queries", queries.T)):
            with Path(folder, f"{name}.macs").open("wb") as text:
                text.write(b"COMMAND:\tmacs %d 1000000\nSEED:\t1\n" % table.shape[1])
                for site, row in enumerate(table):
                    text.write(b"SITE:\t%d\t%.8f\t0\t" % (site, (site + 1) / (len(table) + 2)))
                    text.write((row + ord("0")).tobytes() + b"\n")
            run(program, "-readMacs", f"{name}.macs", "-write", f"{name}.pbwt", cwd=folder)
        text = run(program, "-readMacs", "queries.macs", cwd=folder).seconds
        runs = [
            best(3, program, "-read", "panel.pbwt", method, "queries.pbwt", cwd=folder)
            for method in ("-matchDynamic", "-matchIndexed")
        ]
    rows = (line.split() for line in runs[0].output.splitlines() if line.startswith("MATCH\t0\t"))
    return (
        min(r.seconds for r in runs),
        text,
        {(int(r[3]), int(r[4])) for r in rows if r[3] != r[4]},
    )


def main() -> None:
    options = arguments(__doc__, 1, pbwt="the path of Durbin's pbwt program")
    import numpy as np

    import hapjax as hj
    from benchmarks.panels import common, grown, mosaics

    def compare(case: str, panel: hj.Panel, queries: np.ndarray) -> None:
        case = f"{case}, {panel.n_sites} sites x {panel.n_haplotypes}"
        start = time.perf_counter()
        pbwt = hj.PBWT.from_panel(panel)
        cells = panel.n_sites * panel.n_haplotypes
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        report(case, "build", ns_a_cell=(time.perf_counter() - start) / cells * 1e9, gigabytes=peak)
        jobs = {
            "rightmost cover": lambda: hj.mpsc.cover(pbwt, queries, "rightmost"),
            "leftmost cover": lambda: hj.mpsc.cover(pbwt, queries, "leftmost"),
            "length-maximal cover": lambda: hj.mpsc.cover(pbwt, queries),
            "set-maximal matches": lambda: hj.mpsc.set_maximal_matches(pbwt, queries),
        }
        results = []
        for name, job in jobs.items():
            timing = timed(job, 9)
            results.append(timing.result)
            each = timing.seconds / queries.size * 1e9
            report(
                case, name, ns_a_site=each, compile_s=timing.compiling, size=results[-1].size.mean()
            )
        check(all((r.size == results[0].size).all() for r in results[:3]), "sizes of covers")
        if panel.n_haplotypes <= 32_000 and installed(options.pbwt, "pbwt"):
            seconds, text, spans = durbin(options.pbwt, panel.to_array(), queries)
            report(
                case,
                "pbwt matches",
                ns_a_site=seconds / queries.size * 1e9,
                with_text_input=(seconds + text) / queries.size * 1e9,
            )
            ours = np.stack([results[3].start[0], results[3].end[0]], 1)[: results[3].size[0]]
            check(spans == set(map(tuple, ours.tolist())), "matches against pbwt")

    rng = np.random.default_rng(1)
    panel, queries = grown(options.data, 2000 if options.quick else 20_000, QUERIES, 1)
    frequent = np.flatnonzero(panel.allele_counts.min(axis=1) >= 0.05 * panel.n_haplotypes)
    founders = panel.subset(sites=frequent).to_array()
    compare("coalescent", panel.subset(sites=frequent), queries[:, frequent])
    if options.real:
        panel, queries = common(options.real)
        compare("real", panel, np.resize(queries, (QUERIES, panel.n_sites)))
    founders = np.resize(founders, (2000, founders.shape[1]))
    queries = mosaics(rng, founders, QUERIES, 300).T.copy()
    for size in chosen(options, [1000, 8000], [1000, 32_000, 1_000_000]):
        compare("mosaics", hj.Panel.from_array(mosaics(rng, founders, size, 300)), queries)


if __name__ == "__main__":
    main()
