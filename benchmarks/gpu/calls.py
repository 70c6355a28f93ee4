"""Each kernel as a function that can be compiled, with its arguments."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int8, PyTree

import hapjax as hj
from benchmarks.gpu.workloads import DISTINCT, Workload
from hapjax.core import schedules
from hapjax.core.semirings import LATTICE, MAX, SUM
from hapjax.imputation.low_coverage.model import LikelihoodModel
from hapjax.imputation.low_coverage.tuning import sequenced
from hapjax.imputation.tuning import Tuning
from hapjax.imputation.window import SCALE, CopyingModel, Window
from hapjax.ls import lattice, streaming
from hapjax.ls.factors import Reference
from hapjax.panel.core import layout
from hapjax.phasing import sweeps
from hapjax.phasing.cohort import Census, Cohort
from hapjax.phasing.passes import Sweep
from hapjax.probhap import blocks, junction, messages, passes
from hapjax.probhap.fragments import CERTAIN

PARAMS = hj.ls.Params(np.float32(1e-3), np.float32(1e-4))
_GROUPS, _READ_SITES, _READ_DEPTH, _TYPED_SHARE = 4, 8, 6, 1 / 12
_ANCESTRIES = 3


class Call(NamedTuple):
    """`function(*arguments)`. `answer` takes from its result what two devices must agree on."""

    function: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]
    answer: Callable[[PyTree], PyTree] = lambda result: result


def _textbook(
    alleles: Int8[Array, "sites haplotypes"], queries: Int8[Array, "queries sites"]
) -> Float[Array, " queries"]:
    """The forward algorithm as it is usually written, for comparison."""
    n_haplotypes = alleles.shape[1]

    def step(message: Array, site: tuple[Array, Array]) -> tuple[Array, Array]:
        templates, observed = site
        matches = templates[None] == observed[:, None]
        prior = (1 - PARAMS.switch) * message + PARAMS.switch / n_haplotypes
        message = prior * jnp.where(matches, 1 - PARAMS.mismatch, PARAMS.mismatch)
        total = message.sum(axis=1, keepdims=True)
        return message / total, jnp.log(total[:, 0])

    uniform = jnp.full((len(queries), n_haplotypes), 1 / n_haplotypes)
    return lax.scan(step, uniform, (alleles, queries.T))[1].sum(axis=0)


def textbook(work: Workload) -> Call:
    return Call(_textbook, (work.panel.to_array(), work.queries))


def _model(ploidy: int) -> ModuleType:
    return hj.ls if ploidy == 1 else hj.ls.diploid


def copying(work: Workload, name: str, ploidy: int = 1, **options: object) -> Call:
    """The Li-Stephens function of this name."""
    function = functools.partial(getattr(_model(ploidy), name), **options)
    return Call(function, (work.panel, work.observed(ploidy), PARAMS))


def with_known_model(prepare: Callable[[Workload], Call], work: Workload) -> Call:
    """The same call with its panel and rates as constants.

    It then has no fallback for extreme rates, which is half of the time that it takes to compile.
    """
    call = prepare(work)
    is_known = [isinstance(x, hj.Panel | hj.ls.Params) for x in call.arguments]

    def function(*others: PyTree) -> PyTree:
        rest = iter(others)
        pairs = zip(call.arguments, is_known, strict=True)
        return call.function(*(x if known else next(rest) for x, known in pairs))

    others = (x for x, known in zip(call.arguments, is_known, strict=True) if not known)
    return Call(function, tuple(others), call.answer)


def group_posterior(work: Workload) -> Call:
    groups = np.arange(work.panel.n_haplotypes) % _GROUPS
    function = functools.partial(hj.ls.group_posterior, groups=groups)
    return Call(function, (work.panel, work.queries, PARAMS))


def ancestry(work: Workload, name: str) -> Call:
    """The function of local ancestry of this name, with its panel and parameters as constants."""
    groups, even = np.arange(work.panel.n_haplotypes) % _ANCESTRIES, np.ones(_ANCESTRIES)
    copying = hj.ancestry.Copying(5, 1e-4, np.eye(_ANCESTRIES) + 0.02, 0.01)
    params = hj.ancestry.Admixture(np.full(work.panel.n_sites, 1e-3), 10, even, copying)
    function = functools.partial(getattr(hj.ancestry, name), work.panel, groups, params=params)
    return Call(function, (work.queries,))


def viterbi(work: Workload, ploidy: int = 1, **options: object) -> Call:
    """Paths can tie, so their scores are compared."""
    return copying(work, "viterbi", ploidy, **options)._replace(answer=lambda paths: paths.log_prob)


def gradient(work: Workload, ploidy: int = 1) -> Call:
    def mean(panel: hj.Panel, observed: Array, params: hj.ls.Params) -> Array:
        return _model(ploidy).log_likelihood(panel, observed, params).mean()

    return Call(jax.grad(mean, 2), (work.panel, work.observed(ploidy), PARAMS))


def sample(work: Workload, ploidy: int = 1) -> Call:
    """Draws differ, so what is compared is the share of sites at which they copy the query."""
    alleles, observed = work.panel.to_array(), work.observed(ploidy)
    sites = np.arange(len(alleles))[:, None]

    def share_copied(paths: Array) -> np.ndarray:
        copied = alleles[sites, np.reshape(paths, (len(observed), -1, ploidy))]
        return (copied.sum(axis=2) == observed.reshape(copied.shape).sum(axis=2)).mean(axis=1)

    arguments = jax.random.key(0), work.panel, observed, PARAMS
    return Call(_model(ploidy).sample, arguments, share_copied)


def window(work: Workload, name: str) -> Call:
    """A kernel of `ls.streaming`, on one window of a long contig."""
    (n_queries, n_sites), blocks = work.queries.shape, layout(work.panel)
    ring = {"summed": SUM, "searched": MAX, "cheapest": LATTICE}[name]
    exclude = np.zeros((n_queries, 0), np.int32)
    carried = streaming.start(ring, work.panel.n_haplotypes, exclude)
    tile = streaming.WindowQueries(work.queries, exclude, carried)
    reference = Reference(blocks, work.panel.n_alleles, PARAMS)
    ones = np.ones(n_queries, np.int32)
    if ring is SUM:
        return Call(functools.partial(streaming.summed, SUM), (reference, tile), lambda x: x[1])
    if ring is MAX:
        arguments = (reference, np.array(n_sites, np.int32)), tile
        return Call(streaming.searched, arguments, lambda x: x[0].values.max(1) + x[0].shift)
    return Call(streaming.cheapest, (blocks, (tile, 3 * ones, ones)), lambda x: x[1])


def matching(work: Workload, name: str, **options: object) -> Call:
    """The function of this name in `hj.mpsc`."""
    function = functools.partial(getattr(hj.mpsc, name), **options)
    return Call(function, (hj.PBWT.from_panel(work.panel), work.queries))


def surface(work: Workload, method: str, ploidy: int = 1) -> Call:
    solve = hj.surface.haploid if ploidy == 1 else hj.surface.diploid
    function = functools.partial(solve, method=method, capacity=32)
    return Call(function, (work.panel, work.observed(ploidy)))


def surface_paths(work: Workload, ploidy: int) -> Call:
    """The kernel of `surface.paths`, at one β. It is exact, and breaks ties by one rule."""
    nobody = np.zeros((work.n_queries, 0), np.int32)
    costs = (np.full(work.n_queries, cost, np.int32) for cost in (3, 2))
    return Call(lattice.best_paths, (layout(work.panel), work.observed(ploidy), nobody, *costs))


def _reads(work: Workload) -> hj.Fragments:
    """One sample, with a block of overlapping reads for each query."""
    n_sites = work.panel.n_sites
    starts = np.linspace(0, n_sites - _READ_SITES, n_sites * _READ_DEPTH // _READ_SITES).astype(int)
    read = np.repeat(np.arange(len(starts)), _READ_SITES)
    site = (starts[:, None] + np.arange(_READ_SITES)).ravel()
    is_wrong = np.random.default_rng(0).random(len(read)) < 0.05
    alleles = (work.queries[:, site] ^ (read % 2) ^ is_wrong).ravel().astype(np.int8)
    block = np.arange(work.n_queries)[:, None]
    read, site = (block * len(starts) + read).ravel(), (block * n_sites + site).ravel()
    errors = np.full(len(read), 0.05, np.float32)
    return hj.Fragments(read, site, alleles, errors, int(read[-1]) + 1, int(site[-1]) + 1)


def reads_likelihood(work: Workload) -> Call:
    return Call(hj.probhap.log_likelihood, (_reads(work),), lambda total: total / work.n_queries)


def _both_passes(evidence: messages.CliqueCalls) -> tuple[messages.Beliefs, Array]:
    *lanes, _, slots = evidence.odds.shape[1:]
    nothing = jnp.zeros((*lanes, 1 << slots), jnp.float32)
    _, (pointers, shifts) = messages.forward(messages.ForwardMessages(nothing, nothing), evidence)
    later = messages.BackwardMessages(nothing, nothing, jnp.zeros(lanes, jnp.int32))
    return messages.backward(later, evidence, pointers)[1], shifts


def reads_messages(work: Workload) -> Call:
    """The forward and backward messages of `probhap.phase`, which does the rest on the host."""
    reads = _reads(work)
    found = blocks.find_blocks(reads.read, reads.site, reads.n_sites)
    slots, parts = junction.n_slots(int(found.width.max())), []
    for ordering in blocks.orderings(found):
        tree = junction.junction_tree(ordering, slots)
        odds = np.append(reads.weights[ordering.calls], np.full(ordering.n_anchors, CERTAIN))
        table, sums = tree.table(odds.astype(np.float32), 0), np.zeros(len(tree.cliques.size), bool)
        parts.append(messages.CliqueCalls(tree.cliques, table, sums, passes.restarts(tree.cliques)))
    evidence = passes.concatenated(parts)
    if schedules.on_gpu():
        starts = np.flatnonzero(evidence.clique.inherited == 0)
        lanes = junction.side_by_side(starts, len(evidence.odds), work.n_queries)
        evidence = passes.taken(evidence, lanes)

    def a_block(result: tuple[messages.Beliefs, Array]) -> tuple[float, float]:
        beliefs, shifts = jax.device_get(result)
        is_step = np.arange(messages.STEPS) < evidence.clique.size[..., None]
        return beliefs.x_one[is_step].sum() / work.n_queries, shifts.sum() / work.n_queries

    return Call(_both_passes, (evidence,), a_block)


def _fragment_model(work: Workload) -> hj.vmm.Model:
    """The frequent fragments of the panel's haplotypes."""
    pairs = work.panel.to_array().reshape(work.panel.n_sites, -1, 2).swapaxes(0, 1)
    with hj.limits(schedule="cpu"):
        return hj.vmm.fit(pairs, iterations=0).model


def fragments_likelihood(work: Workload) -> Call:
    return Call(hj.vmm.log_likelihood, (_fragment_model(work), work.genotypes))


def fragments_counts(work: Workload) -> Call:
    """The gradient, which gives EM's counts. The genotypes are known, as they are to `vmm.fit`."""
    genotypes = work.genotypes
    counts = jax.grad(lambda model: hj.vmm.log_likelihood(model, genotypes).mean())
    return Call(counts, (_fragment_model(work),))


def fragments_phase(work: Workload) -> Call:
    """Configurations can tie, so their probabilities are compared."""
    model, genotypes = _fragment_model(work), work.genotypes
    return Call(hj.vmm.phase, (model, genotypes), lambda x: hj.vmm.posterior(model, genotypes, x))


def imputation(work: Workload, kind: type[CopyingModel]) -> Call:
    """The commonest sites are typed."""
    panel = work.panel
    commonest = np.argsort(-panel.allele_counts.min(axis=1), kind="stable")
    typed = np.sort(commonest[: int(_TYPED_SHARE * panel.n_sites)])
    window = kind(panel.host_blocks, panel.n_alleles, panel.positions / 1e6, typed)
    inputs = window.inputs(work.queries[:, typed], np.array([1e5, 1e-3]))
    return Call(window.run, inputs, lambda found: np.asarray(found) / SCALE)


def low_coverage(work: Workload) -> Call:
    """All sweeps of the sampler, at half a read a site."""
    panel, copies = work.panel, work.genotypes.sum(axis=2)
    window = Window(panel.host_blocks, panel.n_alleles, panel.positions / 1e6, np.zeros(0, int))
    model = LikelihoodModel(window)
    reads = np.random.default_rng(0).poisson(0.5, panel.n_sites)
    likelihoods = sequenced(copies[:DISTINCT], np.tile(reads, (len(copies[:DISTINCT]), 1)), 0)
    batch = model.batch(likelihoods[np.arange(len(copies)) % len(likelihoods)], Tuning().rates)
    function = functools.partial(model.posteriors, tuning=Tuning(), seed=0)
    return Call(function, (batch,), lambda found: np.sum(found, axis=1))


def phasing(work: Workload) -> Call:
    """One sweep, which takes a step at every site."""
    reference, genotypes = work.panel.to_array(), work.genotypes
    cohort = Cohort(Census.of(reference, genotypes), genotypes, np.zeros(genotypes.shape[:2], int))
    cohort.telling[:] = True
    params = sweeps.default_params(work.panel.positions / 1e6, work.panel.n_haplotypes)
    sweep = Sweep(cohort, reference, params, backwards=False, width=16)
    copied = sweep.copied(None)
    return Call(sweep.run, (copied, sweep.calls(copied)), lambda found: found[:, : len(reference)])
