"""Solution surfaces beside lsss, if it can be imported: 64 queries, one core."""

import importlib.util
import resource
import warnings
from typing import Any

from benchmarks.measure import arguments, check, report, timed


def main() -> None:
    options = arguments(__doc__, 1)
    import lshmm
    import msprime
    import numpy as np

    import hapjax as hj
    from benchmarks.panels import common

    def compare(
        case: str, panel: hj.Panel, queries: np.ndarray, peer: bool, repeats: int = 2
    ) -> Any:
        solve = hj.surface.haploid if queries.ndim == 2 else hj.surface.diploid
        case = f"{case}, {panel.n_sites} sites x {panel.n_haplotypes}"
        ours = timed(lambda: solve(panel, queries), repeats)
        each, surface = ours.seconds / len(queries), ours.result
        report(
            case, "probe", s_a_query=each, compile_s=ours.compiling, vertices=surface.size.mean()
        )
        if peer and importlib.util.find_spec("lsss"):
            from lsss import LiStephensSurface

            alleles = panel.to_array()
            theirs = timed(lambda: LiStephensSurface(queries[0], alleles).V, 1)
            report(case, "lsss", s_a_query=theirs.seconds, times_ours=theirs.seconds / each)
            found = {tuple(map(int, vertex)) for vertex in theirs.result}
            vertices = np.stack([surface.switches[0], surface.mismatches[0]], 1)[: surface.size[0]]
            check(set(map(tuple, vertices.tolist())) <= found, f"{case} against lsss")
        return case

    def pairs(haplotypes: np.ndarray) -> np.ndarray:
        return haplotypes.reshape(-1, 2, haplotypes.shape[1]).transpose(0, 2, 1)

    # The paper's simulation: Nₑ = 1, both rates 1e-4, and the sites with MAF above 5%.
    length = 2e6 if options.quick else 1e8
    trees = msprime.sim_ancestry(
        532, population_size=1, sequence_length=length, recombination_rate=1e-4, random_seed=1
    )
    alleles = msprime.sim_mutations(trees, 1e-4, model="binary", random_seed=1).genotype_matrix()
    alleles = alleles[np.abs(alleles[:, 64:].mean(axis=1) - 0.5) < 0.45].astype(np.int8)
    simulated, queries = hj.Panel.from_array(alleles[:, 64:]), alleles[:, :64].T
    del alleles
    compare("haploid surface", simulated, queries, options.quick, 0)
    first = slice(200 if options.quick else 2000)
    compare("diploid surface", simulated.subset(sites=first), pairs(queries[:4, first]), False, 0)
    if options.real:
        panel, queries = common(options.real)
        case = compare("haploid surface", panel, queries[:64], True)
        warnings.simplefilter("ignore")
        alleles = panel.to_array()
        peer = timed(
            lambda: lshmm.viterbi(
                alleles, queries[:1], 1, np.full(len(alleles), 1e-3), prob_mutation=1e-4
            )
        )
        report(case, "one lshmm Viterbi", s_a_query=peer.seconds)
        small = panel.subset(sites=slice(500), haplotypes=slice(40))
        compare("diploid surface", small, pairs(queries[:128, :500]), True)
        wide = panel.extend(queries[6:]).subset(sites=first)
        compare("real diploid surface", wide, pairs(queries[:2, first]), False, 0)
        ours = timed(lambda: hj.surface.haploid(panel, queries[0], "hull", capacity=32), 0)
        report(case, "hull", s_a_query=ours.seconds, compile_s=ours.compiling)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    report("surfaces, all of the above", "peak memory", gigabytes=peak)


if __name__ == "__main__":
    main()
