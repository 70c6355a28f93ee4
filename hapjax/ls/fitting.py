"""Learn the rates by gradient."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Integer, Real

from hapjax.core import checks, resources, schedules, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.core.semirings import SUM
from hapjax.ls import ascent, likelihood, posteriors, replay
from hapjax.ls.factors import Queries, Reference
from hapjax.ls.haploid import Excluded, Haplotypes
from hapjax.ls.params import MIN_CENTIMORGANS, Params
from hapjax.ls.request import Program, Request
from hapjax.ls.underflow import Arithmetic
from hapjax.panel.core import Panel, most_alleles

_LEFT_OUT = 256
_LANES = 64
_PRIOR_SD = 1.5
_SMOOTHING_SITES = 8.0
_MISMATCH_RANGE = 1e-8, 0.25


class Fit(NamedTuple):
    """Fitted rates.

    Attributes:
        params: The best rates found.
        history: The objective at the start and after each step: the total log-likelihood, or minus
            the squared dosage error. With `per_interval` it includes the smoothness prior.
        ne: The switch scale, as the Nₑ of `Params.from_map`; None without a map.
        centimorgans: The map that gives `params` with that Nₑ; None without a map.
    """

    params: Params
    history: Float[Array, " steps"]
    ne: float | None = None
    centimorgans: Float[np.ndarray, " sites"] | None = None


class FreeRates(NamedTuple):
    """What the search moves. Any real values give rates that float32 can sum without underflow.

    Attributes:
        log_scale: The log of the factor on every interval's switch rate.
        mismatch_logit: Where the mismatch probability lies in its range.
        noise: Standard normal values that are smoothed into each interval's log factor, or None.
    """

    log_scale: Float[Array, ""]
    mismatch_logit: Float[Array, ""]
    noise: Float[Array, " sites"] | None


class RateScales(NamedTuple):
    """The constants that turn `FreeRates` into `Params`.

    Attributes:
        gaps: Each site's distance from the one before.
        unit: The switch rate for a unit of distance, at a `log_scale` of zero.
        bump: The kernel that smooths the noise.
    """

    gaps: Float[Array, " sites"]
    unit: Float[Array, ""]
    bump: Float[Array, " width"]
    least_switch: Float[Array, ""]
    mismatch_span: Float[Array, ""]

    @classmethod
    def of(cls, panel: Panel, where: np.ndarray | None, smoothing_sites: float) -> "RateScales":
        gaps = np.ones(panel.n_sites)
        if where is not None:
            gaps = np.maximum(np.diff(where, prepend=where[0]), MIN_CENTIMORGANS)
        reach = min(int(3 * smoothing_sites) + 1, panel.n_sites)
        bump = np.exp(-((np.arange(-reach, reach + 1) / smoothing_sites) ** 2))
        bump *= _PRIOR_SD / np.linalg.norm(bump)
        span = _MISMATCH_RANGE[1] / (most_alleles(panel) - 1)
        values = gaps, 0.01 / gaps.mean(), bump, 1e-15 * panel.n_haplotypes, span
        return cls(*(jnp.asarray(x, SUM.dtype) for x in values))

    def lengths(self, free: FreeRates) -> Float[Array, " sites"]:
        """The gaps, each times its learned factor."""
        if free.noise is None:
            return self.gaps
        reach = len(self.bump) // 2
        log_factors = jnp.convolve(free.noise, self.bump, precision="highest")[reach:-reach]
        return jnp.exp(log_factors) * self.gaps

    def params(self, free: FreeRates) -> Params:
        switch = -jnp.expm1(-self.unit * jnp.exp(free.log_scale) * self.lengths(free))
        mismatch = _MISMATCH_RANGE[0] + self.mismatch_span * jax.nn.sigmoid(free.mismatch_logit)
        return Params(jnp.clip(switch, self.least_switch, 1 - 1e-6), mismatch)


class Training(NamedTuple):
    """A tile of queries. `is_real` is false for those that only fill it up."""

    queries: Queries
    is_real: Bool[Array, " lanes"]
    typed: Bool[Array, " sites"]


def _likelihood_score(program: Program, _: int, reference: Reference, tile: Training) -> Array:
    return likelihood.differentiable(program, tile.is_real.shape, reference, tile.queries)


def _dosage_score(program: Program, n_alleles: int, reference: Reference, tile: Training) -> Array:
    """Minus the squared error in the probability of each query's own allele at untyped sites."""
    assert tile.queries.calls is not None
    calls, typed = tile.queries.calls, tile.typed[None, :, None]
    hidden = tile.queries._replace(calls=jnp.where(typed, calls, MISSING))
    imputed = posteriors.of_alleles(n_alleles, program, reference, hidden)
    right = jnp.take_along_axis(imputed, jnp.maximum(calls, 0).astype(jnp.int32), 2)
    return -jnp.where(typed | (calls == MISSING), 0, (1 - right) ** 2).sum((1, 2))


_SCORES = {"likelihood": _likelihood_score, "dosage": _dosage_score}


def _tile_gradient(
    loss: str, n_alleles: int, free: FreeRates, shared: tuple[RateScales, Reference], tile: Training
) -> tuple[FreeRates, Float[Array, " lanes"]]:
    """The slopes of a tile's total score, and each query's score."""
    (scales, reference), program = shared, Program(schedules.current(), Arithmetic(1, SUM), True)

    def total(free: FreeRates) -> tuple[Array, Array]:
        at_rates = reference._replace(params=scales.params(free))
        scores = jnp.where(tile.is_real, _SCORES[loss](program, n_alleles, at_rates, tile), 0)
        return scores.sum(), scores

    return jax.grad(total, has_aux=True)(free)


def _objective(
    loss: str, request: Request, scales: RateScales, typed: np.ndarray
) -> Callable[[FreeRates], tuple[float, FreeRates]]:
    """The total score and the log prior, with their slopes. Tiles run on threads."""
    count, n_alleles = int(np.prod(request.shape)), most_alleles(request.panel)
    queries = jax.tree.map(
        lambda x: x.reshape(count, *x.shape[len(request.shape) :]), request.queries
    )
    needed = 2 * replay.working_bytes(request.reference.blocks) + 60 * n_alleles * len(typed)
    lanes = min(tiles.tile_size(needed, lanes=_LANES), tiles.bucket(count))
    workers = min(resources.threads(), max(1, tiles.memory() // (lanes * needed)))
    kernel = tiles.on_one_core(tiles.kernel(_tile_gradient, loss, n_alleles))
    shared = jax.device_put((scales, request.reference))

    def tile(start: int) -> Training:
        items = np.arange(start, start + lanes)
        chosen = jax.tree.map(lambda x: x[np.minimum(items, count - 1)], queries)
        return Training(chosen, items < count, typed)  # type: ignore[arg-type]

    def objective(free: FreeRates) -> tuple[float, FreeRates]:
        starts = range(0, count, lanes)
        found = tiles.thread_map(lambda i: kernel(free, shared, tile(i)), starts, workers)
        slopes, scores = jax.tree.map(lambda *parts: np.sum(parts, 0, dtype=float), *found)
        if free.noise is None:
            return float(scores.sum()), slopes
        noise = np.asarray(free.noise, float)
        return float(scores.sum() - noise @ noise / 2), slopes._replace(noise=slopes.noise - noise)

    return objective


def _left_out(panel: Panel, seed: int) -> tuple[np.ndarray, np.ndarray]:
    if panel.n_haplotypes < 2:
        raise InputError("panel needs two haplotypes or more for a leave-one-out fit")
    own = np.random.default_rng(seed).permutation(panel.n_haplotypes)[:_LEFT_OUT]
    return panel.host_blocks.columns(own).T, own


def _request(panel: Panel, queries: Haplotypes | None, exclude: Excluded, seed: int) -> Request:
    if queries is None:
        if exclude is not None:
            raise InputError("exclude needs queries; without them, each haplotype excludes itself")
        queries, exclude = _left_out(panel, checks.count("seed", seed, 0))
    request = Request(1, panel, queries, Params(0.0, 0.0), exclude, None)
    if 0 in request.shape:
        raise InputError("queries must hold at least one haplotype")
    return request


def _result(
    panel: Panel, scales: RateScales, free: FreeRates, where: np.ndarray | None, history: Array
) -> Fit:
    params = scales.params(free)
    if where is None:
        switch = params.switch[0] if free.noise is None else params.switch
        return Fit(params._replace(switch=switch), history)
    # A rate a centimorgan of 4 Nₑ / (100 N).
    ne = 25 * panel.n_haplotypes * float(scales.unit * jnp.exp(free.log_scale))
    learned = where[0] + np.cumsum(np.append(0.0, scales.lengths(free)[1:]))
    return Fit(params, history, ne, learned)


def fit(
    panel: Panel,
    queries: Haplotypes | None = None,
    *,
    centimorgans: Real[ArrayLike, " sites"] | None = None,
    loss: str = "likelihood",
    typed: Integer[ArrayLike, " typed"] | Bool[ArrayLike, " sites"] | None = None,
    per_interval: bool = False,
    smoothing_sites: float = _SMOOTHING_SITES,
    steps: int = 50,
    exclude: Excluded = None,
    seed: int = 0,
) -> Fit:
    """Learn the switch scale and the mismatch rate. It runs eagerly, and not under `jit`.

    Args:
        panel: The templates.
        queries: (..., sites) haplotypes, or their `Likelihoods`. By default, up to 256 of the
            panel's own, each left out.
        centimorgans: Each site's map position. Without it, all intervals are equally long.
        loss: "likelihood", or "dosage": the squared error in imputing the sites not in `typed`.
        typed: For "dosage", the indices or a mask of the observed sites; by default every tenth.
        per_interval: Also learn a factor for each interval's rate. Log factors have a Gaussian
            prior that is smooth over about `smoothing_sites` sites.
        steps: The most L-BFGS steps to take.
        exclude: (...) or (..., k): templates that each query may not copy.
        seed: Chooses the haplotypes that are left out.
    """
    checks.instance("panel", panel, Panel)
    checks.choice("loss", loss, tuple(_SCORES))
    if tiles.is_traced(panel.n_alleles, queries, centimorgans, typed, exclude, smoothing_sites):
        raise InputError("fit cannot be traced; differentiate log_likelihood in your own loop")
    if not smoothing_sites > 0:
        raise InputError(f"smoothing_sites must be positive, not {smoothing_sites}")
    if typed is not None and loss != "dosage":
        warnings.warn("typed has no effect unless loss is 'dosage'", stacklevel=2)
    if smoothing_sites != _SMOOTHING_SITES and not per_interval:
        warnings.warn("smoothing_sites has no effect without per_interval", stacklevel=2)
    request = _request(panel, queries, exclude, seed)
    if loss == "dosage" and request.queries.calls is None:
        raise InputError("the dosage loss needs the true alleles of the queries, not likelihoods")
    observed = checks.site_mask("typed", typed, panel.n_sites, slice(None, None, 10))
    where = None if centimorgans is None else checks.centimorgans(centimorgans, panel.n_sites)
    scales = RateScales.of(panel, where, smoothing_sites)

    noise = jnp.zeros(panel.n_sites) if per_interval else None
    start = FreeRates(SUM.full((), 0), SUM.full((), -6), noise)
    objective = _objective(loss, request, scales, observed)
    free, history = ascent.maximise(objective, start, checks.count("steps", steps, 0))
    return _result(panel, scales, free, where, jnp.asarray(np.array(history)))
