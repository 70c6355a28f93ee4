"""The Li-Stephens kernels on one core, beside lshmm and a plain JAX scan."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import hapjax as hj
from benchmarks.measure import Timing, arguments, check, report, run, timed
from benchmarks.panels import grown

SWITCH, MISMATCH, QUERIES = 1e-3, 1e-4, 256
PARAMS = hj.ls.Params(SWITCH, MISMATCH)
_DENSE_QUERIES, _POSTERIOR_SITES, _PLAIN_TILE = 64, 2000, 8


class Case:
    """A panel and queries, and the nanoseconds that each call takes for a site and a query."""

    def __init__(self, panel: hj.Panel, queries: np.ndarray) -> None:
        self.panel, self.queries = panel, queries
        self.cost: dict[str, float] = {}

    def measure(
        self, name: str, call: Callable[[np.ndarray], object], n: int, repeats: int
    ) -> Timing:
        """Time a call on the first `n` queries."""
        timing = timed(lambda: call(self.queries[:n]), repeats)
        self.cost[name] = timing.seconds / n / self.panel.n_sites * 1e9
        title = f"likelihood, {self.panel.n_sites} sites x {self.panel.n_haplotypes}"
        report(title, name, queries=n, ns_a_site=self.cost[name], compile_s=timing.compiling)
        return timing

    def likelihood(self, name: str, method: str, n: int, repeats: int) -> np.ndarray:
        def call(queries: np.ndarray) -> jax.Array:
            return hj.ls.log_likelihood(self.panel, queries, PARAMS, method)

        return np.asarray(self.measure(name, call, n, repeats).result)


@jax.jit
def plain_scan(alleles: jax.Array, queries: jax.Array) -> jax.Array:
    """The textbook recursion for a few queries, normalised a step late."""
    n = alleles.shape[1]

    def step(carry: tuple[jax.Array, ...], site: tuple[jax.Array, ...]) -> tuple[tuple, jax.Array]:
        (state, total), (row, observed) = carry, site
        emission = jnp.where(row[None] == observed[:, None], 1 - MISMATCH, MISMATCH)
        state = (state * ((1 - SWITCH) / total)[:, None] + SWITCH / n) * emission
        return (state, state.sum(1)), state.sum(1)

    start = jnp.ones((len(queries), n)), jnp.full(len(queries), float(n))
    return jnp.log(jax.lax.scan(step, start, (alleles, queries.T))[1]).sum(0)


def dense(case: Case, expected: np.ndarray) -> None:
    alleles = jnp.asarray(case.panel.to_array())

    def plain(queries: np.ndarray) -> list[jax.Array]:
        return [plain_scan(alleles, x) for x in np.split(queries, len(queries) // _PLAIN_TILE)]

    ours = case.likelihood("dense", "dense", _DENSE_QUERIES, 2)
    theirs = np.concatenate(case.measure("plain JAX scan", plain, _DENSE_QUERIES, 2).result)
    for found in (ours, theirs):
        check(np.allclose(found, expected[:_DENSE_QUERIES], rtol=1e-3), "dense against sparse")


def gradient(case: Case) -> None:
    def total(params: hj.ls.Params, queries: np.ndarray) -> jax.Array:
        return hj.ls.log_likelihood(case.panel, queries, params).sum()

    plain, jitted = jax.grad(total), jax.jit(jax.grad(total))
    found = case.measure("gradient, in jit", lambda q: jitted(PARAMS, q), QUERIES, 2).result
    again = case.measure("gradient", lambda q: plain(PARAMS, q), QUERIES, 2).result
    high, low = (total(PARAMS._replace(switch=SWITCH * x), case.queries) for x in (1.05, 0.95))
    check(np.isclose(found.switch, (high - low) / (0.1 * SWITCH), rtol=0.02), "the gradient")
    check(np.allclose(found, again, rtol=1e-3), "the gradient, in and out of jit")


def posteriors(whole: Case) -> None:
    """On the first sites only, where a value for each site and template still fits in memory."""
    sites = slice(_POSTERIOR_SITES)
    case = Case(whole.panel.subset(sites=sites), whole.queries[:, sites])
    model, alleles = case.panel, case.panel.to_array()

    def reduced(queries: np.ndarray) -> jax.Array:
        return (hj.ls.posterior(model, queries, PARAMS) * alleles[None]).sum(-1)

    fast = case.measure(
        "allele posterior", lambda q: hj.ls.allele_posterior(model, q, PARAMS), QUERIES, 3
    )
    slow = case.measure("reduced posterior", reduced, 8, 1)
    check(np.allclose(fast.result[:8, :, 1], slow.result, atol=1e-3), "allele posteriors")
    key = jax.random.key(0)
    case.measure("sample", lambda q: hj.ls.sample(key, model, q, PARAMS), QUERIES, 2)
    ratio = case.cost["reduced posterior"] / case.cost["allele posterior"]
    report("likelihood, ratios", "allele posterior", times_reduced_posterior=ratio)


def beside_lshmm(case: Case, expected: np.ndarray) -> None:
    """lshmm takes one query at a time, on a raw array."""
    import lshmm

    warnings.simplefilter("ignore")
    alleles, switch = case.panel.to_array(), np.append(0, np.full(case.panel.n_sites - 1, SWITCH))
    rates = {"prob_mutation": MISMATCH, "scale_mutation_rate": False}
    preparing = timed(lambda: hj.Panel.from_array(alleles).n_sites, 0).seconds
    report("likelihood, preparation", "Panel.from_array", seconds=preparing)
    best = case.measure("Viterbi", lambda q: hj.ls.viterbi(case.panel, q, PARAMS), QUERIES, 2)
    total = case.measure("lshmm", lambda q: lshmm.forwards(alleles, q, 1, switch, **rates)[2], 1, 1)
    path = case.measure(
        "lshmm Viterbi", lambda q: lshmm.viterbi(alleles, q, 1, switch, **rates)[1], 1, 1
    )
    check(np.isclose(expected[0], total.result * math.log(10), rtol=1e-4), "against lshmm")
    score = path.result * math.log(10)
    check(np.isclose(best.result.log_prob[0], score, rtol=1e-4), "Viterbi against lshmm")


def everything(case: Case) -> None:
    expected = case.likelihood("sparse", "sparse", QUERIES, 7)
    gradient(case)
    case.likelihood("sparse, one query", "sparse", 1, 7)
    dense(case, expected)
    posteriors(case)
    beside_lshmm(case, expected)
    cost = case.cost
    report(
        "likelihood, ratios",
        "sparse",
        times_dense=cost["dense"] / cost["sparse"],
        gradient_in_likelihoods=cost["gradient, in jit"] / cost["sparse"],
        one_query_in_batched_ones=cost["sparse, one query"] / cost["sparse"],
        dense_in_plain_scans=cost["dense"] / cost["plain JAX scan"],
    )


def two_cores(options: argparse.Namespace) -> None:
    """Each count of cores needs a process of its own, since JAX sizes its pools as it starts."""
    os.sched_setaffinity(0, options.cores)
    again = sys.executable, "-m", "benchmarks.engine", *sys.argv[1:]
    times = [
        [float(run(*again, env={**os.environ, "HAPJAX_BENCHMARK_CORES": n}).output) for n in "12"]
        for _ in range(1 if options.quick else 3)
    ]
    one, two = np.min(times, axis=0)
    report("likelihood, two cores", "sparse", times_one_core=one / two)


def main() -> None:
    only_cores = os.environ.get("HAPJAX_BENCHMARK_CORES")
    options = arguments(__doc__, int(only_cores or 1))
    sizes, megabases = ((500, 2000, 5000), 0.2) if options.quick else ((500, 5008, 50_000), 2)
    middle = Case(*grown(options.data, sizes[1], QUERIES, megabases))
    if only_cores:
        # As the command line does. JAX's own dispatch often starts two tiles on one core.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        print(timed(lambda: hj.ls.log_likelihood(middle.panel, middle.queries, PARAMS), 20).seconds)
        return
    everything(middle)
    small, large = (Case(*grown(options.data, n, QUERIES, megabases)) for n in sizes[::2])
    for case in (small, large):
        case.likelihood("sparse", "sparse", QUERIES, 7)
    growth = math.log(large.cost["sparse"] / small.cost["sparse"], sizes[2] / sizes[0])
    report("likelihood, ratios", "sparse", growth_exponent=growth)
    if len(options.cores) > 1:
        two_cores(options)


if __name__ == "__main__":
    main()
