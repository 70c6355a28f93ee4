"""Learn the rates by gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hapjax.core import checks, tiles
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.core.semirings import SUM
from hapjax.ls import smoothing, sparse
from hapjax.ls.params import MIN_CENTIMORGANS, Params
from hapjax.ls.weights import Weights, allowed, in_ring, log_weights
from hapjax.panel.blocks import Blocks
from hapjax.panel.core import Panel

_LEFT_OUT = 256
_LANES = 64
_PRIOR_SD = 1.5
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
    history: Array
    ne: Any = None
    centimorgans: Any = None


def _likelihood(blocks: Blocks, weights: Weights, batch: Any) -> tuple[Array, Weights]:
    queries, exclude, _ = batch
    chain = sparse.Chain(SUM, blocks, in_ring(SUM, weights), queries.T)
    mask = allowed(exclude, blocks.n_haplotypes)
    total = sparse.forward(SUM, blocks, chain.weights, queries, mask)
    return total, smoothing.expected_counts(chain, mask)


def _dosage(blocks: Blocks, weights: Weights, batch: Any) -> tuple[Array, Weights]:
    """Minus the squared error of the probability of each masked allele.

    With equal weights for match and mismatch a site is unobserved, and the expected count of its
    match is that probability: a derivative of log Z. Second derivatives commute, so the gradient
    of the loss is one forward-mode derivative of the expected counts.
    """
    queries, exclude, masked = batch
    hidden, mask = masked.T, allowed(exclude, blocks.n_haplotypes)
    wrong = jnp.where(hidden, 0, weights.mismatch[:, None])

    def counts(match: Array) -> Weights:
        lanes = in_ring(SUM, weights._replace(match=match, mismatch=wrong))
        return smoothing.expected_counts(sparse.Chain(SUM, blocks, lanes, queries.T), mask)

    match = jnp.where(hidden, 0, weights.match[:, None])
    error = jnp.where(hidden, 1 - counts(match).match, 0)
    slope = jax.jvp(counts, (match,), (2 * error,))[1]
    seen = {name: jnp.where(hidden, 0, getattr(slope, name)) for name in ("match", "mismatch")}
    return -(error**2).sum(0), slope._replace(**seen)


def _kernel(loss: Callable[..., Any], shared: Any, batch: Any) -> tuple[Array, Weights]:
    value, slopes = loss(*shared, batch)
    return value, jax.tree.map(jnp.transpose, slopes)


def _left_out(panel: Panel, seed: int) -> tuple[np.ndarray, np.ndarray]:
    if panel.n_haplotypes < 2:
        raise InputError("panel needs two haplotypes or more for a leave-one-out fit")
    own = np.random.default_rng(seed).permutation(panel.n_haplotypes)[:_LEFT_OUT]
    return panel.host_blocks.columns(own).T, own


def _maximise(
    objective: Callable[[Array], tuple[float, Array]], start: Array, steps: int
) -> tuple[Array, list[float]]:
    """L-BFGS with backtracking. The objective runs on threads, so the search stays on the host."""
    import optax

    solver = optax.scale_by_lbfgs()
    update, state = jax.jit(solver.update), solver.init(start)
    x, (value, slope) = start, objective(start)
    if not np.isfinite([value, *np.asarray(slope)]).all():
        raise FloatingPointError("the objective or its gradient is not finite at the first rates")
    history = [value]
    for _ in range(steps):
        direction, state = update(-slope, state, x)
        direction = jnp.where(jnp.vdot(direction, slope) < 0, -direction, slope)
        step = direction / jnp.maximum(1, jnp.abs(direction).max() / 2)
        for _ in range(5):
            trial, trial_slope = objective(x + step)
            if trial > value:
                break
            step /= 4
        else:
            break
        x, gain, value, slope = x + step, trial - value, trial, trial_slope
        history.append(value)
        if gain < 1e-6 * abs(value):
            break
    return x, history


def fit(
    panel: Panel,
    queries: Any = None,
    *,
    centimorgans: Any = None,
    loss: str = "likelihood",
    typed: Any = None,
    per_interval: bool = False,
    smoothing_sites: float = 8.0,
    steps: int = 50,
    exclude: Any = None,
    seed: int = 0,
) -> Fit:
    """Learn the switch scale and the mismatch rate. It runs eagerly, and not under `jit`.

    Args:
        panel: The templates.
        queries: (..., sites) haplotypes. By default, up to 256 of the panel's own, each left out.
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
    checks.choice("loss", loss, ("likelihood", "dosage"))
    if tiles.is_traced(panel, queries, centimorgans):
        raise InputError("fit cannot be traced; differentiate log_likelihood in your own loop")
    if not smoothing_sites > 0:
        raise InputError(f"smoothing_sites must be positive, not {smoothing_sites}")
    if queries is None:
        queries, exclude = _left_out(panel, seed)
    n_sites, n_alleles = panel.n_sites, jnp.asarray(panel.n_alleles)
    queries = checks.alleles("queries", queries, panel.n_alleles)
    exclude = checks.exclusions(exclude, queries.shape[:-1], panel.n_haplotypes)
    if not queries.size:
        raise InputError("queries must hold at least one haplotype")
    queries = queries.reshape(-1, n_sites)
    exclude = exclude.reshape(len(queries), exclude.shape[-1])
    masked = (queries != MISSING) & ~checks.site_mask(
        "typed", typed, n_sites, slice(None, None, 10)
    )
    n, gaps = panel.n_haplotypes, np.ones(n_sites)
    if centimorgans is not None:
        where = checks.centimorgans(centimorgans, n_sites)
        gaps = np.maximum(np.diff(where, prepend=where[0]), MIN_CENTIMORGANS)
    unit = 0.01 / gaps.mean()
    reach = min(int(3 * smoothing_sites) + 1, n_sites)
    bump = np.exp(-((np.arange(-reach, reach + 1) / smoothing_sites) ** 2))
    bump *= _PRIOR_SD / np.linalg.norm(bump)
    low, high = _MISMATCH_RANGE[0], _MISMATCH_RANGE[1] / (int(np.max(panel.n_alleles)) - 1)

    def lengths(x: Array) -> Array:
        if not per_interval:
            return jnp.asarray(gaps, x.dtype)
        factors = jnp.convolve(x[2:], bump.astype(x.dtype), precision="highest")[reach:-reach]
        return jnp.exp(factors) * gaps.astype(x.dtype)

    def rates(x: Array) -> Params:
        # Both stay where float32 probabilities cannot underflow.
        switch = -jnp.expm1(-float(unit) * jnp.exp(x[0]) * lengths(x))
        return Params(jnp.clip(switch, 1e-15 * n, 1 - 1e-6), low + high * jax.nn.sigmoid(x[1]))

    def terms(x: Array) -> tuple[Weights, Array]:
        logs = log_weights(rates(x), n_alleles, n - exclude.shape[1])
        prior = -(x[2:] ** 2).sum() / 2
        if loss == "dosage":
            return logs.weights, prior
        seen = (queries != MISSING).sum(0).astype(x.dtype)
        constant = len(queries) * logs.path_constant + (seen * logs.site_constant).sum()
        return logs.weights, prior + constant

    evaluate = jax.jit(terms)
    pull_back = jax.jit(lambda x, slopes: jax.vjp(terms, x)[1]((slopes, jnp.ones((), x.dtype)))[0])
    kernel = tiles.kernel(_kernel, _likelihood if loss == "likelihood" else _dosage)
    needed = 2 * smoothing.working_bytes(panel.blocks) + 100 * n_sites
    size = _LANES * max(1, min(8, tiles.memory() // (64 * _LANES * n_sites)))

    def objective(x: Array) -> tuple[float, Array]:
        weights, constant = evaluate(x)
        value, slopes = float(constant), np.zeros((4, n_sites))
        for start in range(0, len(queries), size):
            batch = [table[start : start + size] for table in (queries, exclude, masked)]
            values, parts = tiles.map_tiles(
                kernel, (panel.blocks, weights), batch, batch[0].shape[:1], needed, lanes=_LANES
            )
            value += values.sum(dtype=float)
            slopes += [part.sum(axis=0, dtype=float) for part in parts]
        return value, pull_back(x, Weights(*slopes.astype(x.dtype)))

    start = jnp.zeros(2 + n_sites * per_interval).at[1].set(-6)
    x, history = _maximise(objective, start, checks.count("steps", steps, 0))
    params = rates(x)
    if centimorgans is None:
        switch = params.switch if per_interval else params.switch[0]
        return Fit(params._replace(switch=switch), jnp.array(history))
    learned = where[0] + np.cumsum(np.append(0.0, lengths(x)[1:]))
    return Fit(params, jnp.array(history), float(25 * n * unit * np.exp(x[0])), learned)
