"""The Li-Stephens likelihood and Viterbi path beside lshmm: 256 queries, one core."""

import math
import os
import sys
import warnings

from benchmarks.measure import arguments, check, report, run, timed

SWITCH, MISMATCH, QUERIES = 1e-3, 1e-4, 256


def main() -> None:
    only_cores = os.environ.get("HAPJAX_BENCHMARK_CORES")
    options = arguments(__doc__, int(only_cores or 1))
    import jax
    import lshmm
    import numpy as np

    import hapjax as hj
    from benchmarks.panels import grown

    sizes, megabases = ((500, 2000, 5000), 0.2) if options.quick else ((500, 5008, 50_000), 2)
    params = hj.ls.Params(SWITCH, MISMATCH)
    if only_cores:
        # As the command line does. JAX's own dispatch often starts two tiles on one core.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        panel, queries = grown(options.data, sizes[1], QUERIES, megabases)
        print(timed(lambda: hj.ls.log_likelihood(panel, queries, params, "sparse"), 20).seconds)
        return
    cost = {}
    for size in sizes:
        panel, queries = grown(options.data, size, QUERIES, megabases)
        case = f"likelihood, {panel.n_sites} sites x {size}"

        def measure(name: str, function: object, repeats: int, count: int = QUERIES) -> object:
            timing = timed(function, repeats)
            cost[name, size] = timing.seconds / count / panel.n_sites * 1e9  # noqa: B023
            report(case, name, ns_a_site=cost[name, size], compile_s=timing.compiling)  # noqa: B023
            return timing.result

        model = panel, queries, params
        sparse = measure("sparse", lambda m=model: hj.ls.log_likelihood(*m, "sparse"), 7)
        if size != sizes[1]:
            continue
        dense = measure("dense", lambda m=model: hj.ls.log_likelihood(*m, "dense"), 1)
        best = measure("Viterbi", lambda m=model: hj.ls.viterbi(*m), 3)
        gradient = jax.jit(jax.grad(lambda p, m=model: hj.ls.log_likelihood(*m[:2], p).sum()))
        measure("gradient", lambda g=gradient: g(params), 2)
        peer = panel.to_array(), queries[:1], 1, np.append(0, np.full(panel.n_sites - 1, SWITCH))
        rates = {"prob_mutation": MISMATCH, "scale_mutation_rate": False}
        warnings.simplefilter("ignore")
        forward = measure("lshmm", lambda p=peer, r=rates: lshmm.forwards(*p, **r)[2], 1, 1)
        path = measure("lshmm Viterbi", lambda p=peer, r=rates: lshmm.viterbi(*p, **r)[1], 1, 1)
        check(np.allclose(sparse, dense, rtol=1e-4), "sparse against dense")
        check(np.isclose(sparse[0], forward * math.log(10), rtol=1e-4), "likelihood against lshmm")
        check(np.isclose(best.log_prob[0], path * math.log(10), rtol=1e-4), "Viterbi against lshmm")
    middle = {name: value for (name, size), value in cost.items() if size == sizes[1]}
    growth = math.log(cost["sparse", sizes[2]] / cost["sparse", sizes[0]], sizes[2] / sizes[0])
    report(
        "likelihood, ratios",
        "sparse",
        times_dense=middle["dense"] / middle["sparse"],
        times_lshmm=middle["lshmm"] / middle["sparse"],
        viterbi_times_lshmm=middle["lshmm Viterbi"] / middle["Viterbi"],
        growth_exponent=growth,
    )
    if len(options.cores) > 1:
        os.sched_setaffinity(0, options.cores)
        again = sys.executable, "-m", "benchmarks.engine", *sys.argv[1:]
        times = [
            [
                float(run(*again, env={**os.environ, "HAPJAX_BENCHMARK_CORES": n}).output)
                for n in "12"
            ]
            for _ in range(1 if options.quick else 3)
        ]
        one, two = np.min(times, axis=0)
        report("likelihood, two cores", "sparse", times_one_core=one / two)


if __name__ == "__main__":
    main()
