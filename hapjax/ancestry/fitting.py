"""Learn the time since admixture, and each sample's proportions, from the targets."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int8, Integer, Real

from hapjax.ancestry import contigs, copying, spread
from hapjax.ancestry.contigs import GroupedContig
from hapjax.ancestry.inference import checked_groups
from hapjax.ancestry.model import Admixture, Copying
from hapjax.ancestry.spread import Pull, Spread
from hapjax.core import checks, resources, tiles
from hapjax.core.errors import InputError
from hapjax.core.semirings import SUM
from hapjax.panel.core import Panel

_ROUNDS, _FEW_SAMPLES = 6, 32
_GENERATIONS = 1.0, 1000.0
_LEAST_PROPORTION = 1e-3
_COHORT_DRAWS = 10
"""A sample's proportions lean on the cohort's as if it had this many more tracts."""
_TOLERANCE = 0.05


class AdmixtureFit(NamedTuple):
    """Fitted parameters of local ancestry.

    Attributes:
        params: With the cohort's proportions, so that they serve any queries.
        history: The queries' total log-likelihood in each round of learning their admixture.
        proportions: Each query's own, for `params._replace(proportions=...)`.
    """

    params: Admixture
    history: Float[Array, " rounds"]
    proportions: Float[Array, "*batch ancestries"]


class TargetBatch(NamedTuple):
    """Some of the targets' haplotypes on one contig, and the number of each one's sample."""

    contig: GroupedContig
    calls: Int8[np.ndarray, "haplotypes sites"]
    samples: Integer[np.ndarray, " haplotypes"]

    def expectations(self, params: Admixture) -> contigs.Expectations:
        """`params` has a row of proportions for every sample."""
        own = np.asarray(params.proportions)[self.samples]
        return self.contig.expectations(self.calls, params._replace(proportions=own))


def batch_size(n_sites: int, n_groups: int) -> int:
    """How many haplotypes to pass at once, so that their posteriors fit in memory."""
    return int(np.clip(resources.memory() // (64 * n_sites * n_groups), 2, 1 << 14))


class _AncestryTally:
    """Sums over passes: each sample's expected centimorgans of each ancestry, and its pull."""

    def __init__(self, n_samples: int, n_groups: int, rates: Copying) -> None:
        self.lengths, self._rates = np.zeros((n_samples, n_groups)), rates
        self._slopes = np.zeros(n_samples)
        self.changes = self.log_likelihood = 0.0

    def add(self, batch: TargetBatch, found: contigs.Expectations) -> None:
        lengths = contigs.site_lengths(batch.contig.gaps).astype(found.posterior.dtype)
        np.add.at(self.lengths, batch.samples, lengths @ found.posterior)
        np.add.at(self._slopes, batch.samples, spread.slopes_by_share(self._rates, found.slopes))
        self.changes += float(found.changes.sum())
        self.log_likelihood += float(found.log_likelihood.sum(dtype=float))

    @property
    def pull(self) -> Pull:
        return Pull.of(self._slopes, self.lengths.sum(1))

    @property
    def cohort(self) -> Float[np.ndarray, " ancestries"]:
        shares = np.maximum(self.lengths.sum(0) / self.lengths.sum(), _LEAST_PROPORTION)
        return shares / shares.sum()

    def draws(self, generations: float) -> Float[np.ndarray, "samples ancestries"]:
        """The share of a long stretch varies as the mean of half its number of tracts would."""
        return self.lengths * generations / 200

    def proportions(self, generations: float) -> Float[np.ndarray, "samples ancestries"]:
        draws = self.draws(generations) + _COHORT_DRAWS * self.cohort
        return draws / draws.sum(1, keepdims=True)

    def generations(self, proportions: Float[np.ndarray, "samples ancestries"]) -> float:
        """The changes, over the number that each generation should bring."""
        expected = (self.lengths * (1 - proportions)).sum() / 100
        return float(np.clip(self.changes / max(expected, 1e-12), *_GENERATIONS))


def _extrapolated(tried: list[float], found: list[float]) -> float:
    """Where the rounds are heading, by the secant through the last two, in logs."""
    if len(tried) < 2 or tried[-1] == tried[-2]:
        return found[-1]
    x, y = np.log(tried[-2:]), np.log(found[-2:])
    slope = np.clip((y[1] - y[0]) / (x[1] - x[0]), 0, 0.75)
    return float(np.clip(np.exp(x[1] + (y[1] - x[1]) / (1 - slope)), *_GENERATIONS))


def _estimate(
    batches: Callable[[], Iterable[TargetBatch]],
    n_samples: int,
    start: Admixture,
    rounds: int,
    search: Spread,
) -> tuple[Admixture, _AncestryTally, list[float]]:
    """Expectation and maximisation, until the generations and the spread settle.

    Returns:
        The parameters, the last round's tally, and each round's log-likelihood.
    """
    shape = n_samples, np.shape(start.proportions)[-1]
    params = start._replace(proportions=np.broadcast_to(start.proportions, shape))
    tried, found, history = [], [], []
    for _ in range(rounds):
        tally = _AncestryTally(*shape, params.copying)
        for batch in batches():
            tally.add(batch, batch.expectations(params))
        history.append(tally.log_likelihood)
        tried.append(float(np.asarray(params.generations)))
        proportions = tally.proportions(tried[-1])
        found.append(tally.generations(proportions))
        params = params._replace(generations=_extrapolated(tried, found), proportions=proportions)
        if len(tried) == 1:
            continue  # Until the generations are about right, the pull tells of them.
        search.follow(tally.pull)
        params = params._replace(copying=search.copying)
        if search.has_settled and abs(np.log(params.generations / tried[-1])) < _TOLERANCE:
            break
    return params, tally, history


def _from_panel(contig: GroupedContig, seed: int) -> tuple[Admixture, Spread]:
    start = copying.learn(contig, seed)
    return start, Spread(start.copying, functools.partial(copying.usual_pull, contig, start, seed))


def learn(
    contig: GroupedContig,
    batches: Callable[[range], Iterable[TargetBatch]],
    n_samples: int,
    seed: int,
) -> Admixture:
    """A `contig` gives the copying, and a few samples the generations.

    The other samples take a pass, if it can move their prior.
    """
    start, search = _from_panel(contig, seed)
    few = range(0, n_samples, -(-n_samples // _FEW_SAMPLES))
    params, tally, _ = _estimate(lambda: batches(few), n_samples, start, _ROUNDS, search)
    own_draws = tally.draws(float(np.asarray(params.generations))).sum() / len(few)
    if len(few) == n_samples or own_draws < _COHORT_DRAWS / 2:
        return params
    return _estimate(lambda: batches(range(n_samples)), n_samples, params, 1, search)[0]


def fit(
    panel: Panel,
    groups: Integer[ArrayLike, " haplotypes"],
    queries: Integer[ArrayLike, "*batch sites"],
    centimorgans: Real[ArrayLike, " sites"],
    *,
    seed: int = 0,
) -> AdmixtureFit:
    """Learn copying from the panel, and then the admixture from the queries. It runs eagerly.

    Args:
        panel: The templates.
        groups: The group of each of the panel's haplotypes, numbered from 0.
        queries: (..., sites) phased alleles of admixed haplotypes.
        centimorgans: Each site's map position.
        seed: Chooses the mosaics of the panel that copying is learned on.
    """
    checks.instance("panel", panel, Panel)
    if tiles.is_traced(panel.n_alleles, groups, queries, centimorgans):
        raise InputError("fit cannot be traced; differentiate log_likelihood in your own loop")
    labels = np.asarray(checked_groups(groups, panel.n_haplotypes))
    if labels.max() >= copying.MOST_GROUPS:
        raise InputError(f"groups must number at most {copying.MOST_GROUPS}")
    alleles = checks.alleles("queries", queries, panel.n_alleles)
    if not alleles.size:
        raise InputError("queries must hold at least one haplotype")
    gaps = contigs.gaps_of(checks.centimorgans(centimorgans, panel.n_sites))
    contig = GroupedContig(panel, labels, gaps, contigs.room_for(panel.n_sites, panel.n_sites))
    calls, size = alleles.reshape(-1, panel.n_sites), batch_size(panel.n_sites, contig.n_groups)

    def batches() -> Iterator[TargetBatch]:
        for rows in np.split(np.arange(len(calls)), range(size, len(calls), size)):
            yield TargetBatch(contig, calls[rows], rows)

    start, search = _from_panel(contig, checks.count("seed", seed, 0))
    params, tally, history = _estimate(batches, len(calls), start, _ROUNDS, search)
    own = np.reshape(params.proportions, (*alleles.shape[:-1], -1))
    found = AdmixtureFit(params._replace(proportions=tally.cohort), np.array(history), own)  # type: ignore[arg-type]
    return tiles.on_device(jax.tree.map(lambda x: np.asarray(x, SUM.dtype), found))
