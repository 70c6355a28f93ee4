"""Solution surfaces by both methods, beside lsss if it can be imported: one core."""

from __future__ import annotations

import functools
import importlib.util
import resource
import warnings
from pathlib import Path

import numpy as np

import hapjax as hj
from benchmarks.measure import arguments, check, report, timed

QUERIES, HULL_QUERIES = 64, 2


def vertices(surface: hj.surface.Surface, query: int) -> np.ndarray:
    """(vertices, 2) switches and mismatches."""
    return np.stack([surface.switches[query], surface.mismatches[query]], 1)[: surface.size[query]]


def is_hull_of(ours: np.ndarray, points: np.ndarray) -> bool:
    """Whether our vertices are among the points, span them, and leave none below an edge."""
    are_points = set(map(tuple, ours.tolist())) <= set(map(tuple, points.tolist()))
    spans = ours[0, 0] == points[:, 0].min() and ours[-1, 1] == points[:, 1].min()
    costs = np.abs(np.diff(ours, axis=0))[:, ::-1]
    is_lowest = (points @ costs.T >= (ours[:-1] * costs).sum(axis=1)).all()
    return bool(are_points and spans and is_lowest)


def compare(
    name: str, panel: hj.Panel, queries: np.ndarray, repeats: int, *, hull: bool, peer: bool
) -> None:
    """Time `probe` on all the queries, `hull` on a few and lsss on one. They must all agree."""
    solve = hj.surface.haploid if queries.ndim == 2 else hj.surface.diploid
    case = f"{name}, {panel.n_sites} sites x {panel.n_haplotypes}"
    batches = {"probe": queries, "hull": queries[:HULL_QUERIES]} if hull else {"probe": queries}
    seconds, surfaces = {}, {}
    for method, batch in batches.items():
        timing = timed(functools.partial(solve, panel, batch, method), repeats)
        seconds[method], surfaces[method] = timing.seconds / len(batch), timing.result
        size = timing.result.size.mean()
        report(case, method, s_a_query=seconds[method], compile_s=timing.compiling, vertices=size)
    for query in range(len(batches.get("hull", ()))):
        by_probes, by_hull = (vertices(surface, query) for surface in surfaces.values())
        check(np.array_equal(by_probes, by_hull), f"{case}, hull against probe")
    if peer and importlib.util.find_spec("lsss"):
        from lsss import LiStephensSurface

        alleles = panel.to_array()
        theirs = timed(lambda: LiStephensSurface(queries[0], alleles).V, 1)
        ratios = {f"times_{method}": theirs.seconds / ours for method, ours in seconds.items()}
        report(case, "lsss", s_a_query=theirs.seconds, **ratios)
        points = np.array(list(theirs.result), int)
        check(is_hull_of(vertices(surfaces["probe"], 0), points), f"{case} against lsss")


def one_viterbi(panel: hj.Panel, query: np.ndarray) -> None:
    """For scale: one path at one pair of rates."""
    import lshmm

    warnings.simplefilter("ignore")
    alleles, switch = panel.to_array(), np.full(panel.n_sites, 1e-3)
    timing = timed(lambda: lshmm.viterbi(alleles, query[None], 1, switch, prob_mutation=1e-4))
    case = f"haploid surface, {panel.n_sites} sites x {panel.n_haplotypes}"
    report(case, "one lshmm Viterbi", s_a_query=timing.seconds)


def genotypes(haplotypes: np.ndarray) -> np.ndarray:
    return haplotypes.reshape(-1, 2, haplotypes.shape[1]).transpose(0, 2, 1)


def papers_simulation(length: float) -> tuple[hj.Panel, np.ndarray]:
    """Nₑ = 1, both rates 1e-4, 1,000 templates, and the sites with MAF above 5%."""
    import msprime

    trees = msprime.sim_ancestry(
        532, population_size=1, sequence_length=length, recombination_rate=1e-4, random_seed=1
    )
    alleles = msprime.sim_mutations(trees, 1e-4, model="binary", random_seed=1).genotype_matrix()
    alleles = alleles[np.abs(alleles[:, QUERIES:].mean(axis=1) - 0.5) < 0.45].astype(np.int8)
    return hj.Panel.from_array(alleles[:, QUERIES:]), alleles[:, :QUERIES].T.copy()


def on_real_data(folder: Path, first: slice) -> None:
    from benchmarks.panels import common

    panel, queries = common(folder)
    compare("haploid surface", panel, queries[:QUERIES], 2, hull=True, peer=True)
    one_viterbi(panel, queries[0])
    small = panel.subset(sites=slice(500), haplotypes=slice(40))
    compare("diploid surface", small, genotypes(queries[:128, :500]), 2, hull=True, peer=True)
    wide = panel.extend(queries[6:]).subset(sites=first)
    compare("real diploid surface", wide, genotypes(queries[:2, first]), 0, hull=False, peer=False)


def main() -> None:
    options = arguments(__doc__, 1)
    panel, queries = papers_simulation(2e6 if options.quick else 1e8)
    compare("haploid surface", panel, queries, 0, hull=options.quick, peer=options.quick)
    first = slice(200 if options.quick else 2000)
    pairs = genotypes(queries[:4, first])
    compare("diploid surface", panel.subset(sites=first), pairs, 0, hull=False, peer=False)
    if options.real:
        on_real_data(options.real, first)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    report("surfaces, all of the above", "peak memory", gigabytes=peak)


if __name__ == "__main__":
    main()
