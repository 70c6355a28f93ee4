"""The likelihood and the posterior of local ancestry. Both work under every JAX transformation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int8, Integer

from hapjax.ancestry import model
from hapjax.ancestry.model import Admixture, AncestryFactors, Copying, GroupedPanel
from hapjax.core import checks, derivatives, schedules, tiles, validity
from hapjax.core.errors import InputError
from hapjax.core.semirings import LOG, SUM, Semiring
from hapjax.ls.underflow import Arithmetic
from hapjax.panel.core import Panel, layout
from hapjax.panel.layouts import Layout

_LEAST_SHARE = 1e-26
"""Probabilities can be summed if every step leaves each state this much of the total."""


class _Evidence(NamedTuple):
    """All that a tile's likelihood cannot be differentiated by."""

    blocks: Layout
    calls: Int8[Array, "queries sites"]
    is_safe: Bool[Array, ""]


class _Passes(NamedTuple):
    """The passes under a schedule, since JAX may run them after the caller's limits are gone."""

    schedule: str
    arithmetic: Arithmetic

    def _run(self, finish: Callable, evidence: _Evidence, tile: AncestryFactors) -> Array:
        def in_ring(ring: Semiring) -> Array:
            return finish(model.forward_pass(ring, evidence.blocks, evidence.calls, tile))

        with schedules.chosen(self.schedule):
            return self.arithmetic.run(in_ring, evidence.is_safe)

    def values(self, evidence: _Evidence, tile: AncestryFactors) -> Float[Array, " queries"]:
        return self._run(lambda x: model.log_total(x, len(evidence.calls)), evidence, tile)

    def __call__(
        self, wanted: tuple[int, ...], constants: _Evidence, point: list[Array]
    ) -> list[Array]:
        def finish(forward: model.ForwardPass) -> list[Array]:
            is_possible = jnp.isfinite(model.log_total(forward, len(constants.calls)))
            found = model.backward_pass(forward, AncestryFactors(*point))
            return [
                jnp.where(jnp.broadcast_to(is_possible, found[i].shape), found[i], jnp.nan)
                for i in wanted
            ]

        return list(self._run(finish, constants, AncestryFactors(*point)))

    def slopes(self, evidence: _Evidence, tile: AncestryFactors) -> AncestryFactors:
        every, count = tuple(range(len(tile))), len(evidence.calls)
        return AncestryFactors(*derivatives.gradient(self, evidence, tile, count, every))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(passes: _Passes, evidence: _Evidence, tile: AncestryFactors) -> Array:
    return passes.values(evidence, tile)


@_log_likelihood.defjvp
def _change(passes: _Passes, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    pairs = zip(passes.slopes(*primals), tangents[1], strict=True)
    change = jnp.stack([(x * y).sum((0, 1)) for x, y in pairs]).sum(0)
    return _log_likelihood(passes, *primals), change


def _posterior(passes: _Passes, evidence: _Evidence, tile: AncestryFactors) -> Array:
    return model.shares(tile, passes.slopes(evidence, tile))


def _on_tile(
    function: Callable[[_Passes, _Evidence, AncestryFactors], Array],
    arithmetic: Arithmetic,
    shared: tuple[GroupedPanel, Admixture, Array],
    queries: tuple[Int8[Array, "queries sites"], Float[Array, "queries ancestries"]],
) -> Array:
    (panel, params, is_safe), (calls, proportions) = shared, queries

    def of_query(own: Array) -> AncestryFactors:
        return model.factors(panel, params._replace(proportions=own), jnp.zeros(0, jnp.int32))

    tile = model.for_tile(of_query, proportions)
    passes = _Passes(schedules.current(), arithmetic)
    return function(passes, _Evidence(panel.blocks, calls, is_safe), tile)


def checked_groups(groups: ArrayLike, n_haplotypes: int, count: int | None = None) -> Array:
    """Groups numbered from 0, none of them empty."""
    labels = checks.array("groups", groups)
    if labels.shape != (n_haplotypes,) or labels.dtype.kind not in "biu":
        raise InputError(
            f"groups must be {n_haplotypes} integers, one for each of the panel's haplotypes, "
            f"not {labels.dtype} {labels.shape}"
        )
    if checks.concrete(labels):
        used = np.unique(labels)
        if not np.array_equal(used, np.arange(count or len(used))):
            raise InputError(
                f"groups must use every number from 0 to {(count or len(used)) - 1}, and no "
                "other; leave haplotypes out with panel.subset"
            )
    return labels.astype(np.int32)


def _fields(params: Admixture) -> dict[str, Array]:
    found = params._asdict()
    return found | found.pop("copying")._asdict()


def _in_range(params: Admixture) -> dict[str, Array]:
    """Whether each field has values that it may. It takes NumPy's arrays or JAX's."""
    fields = _fields(params)
    found = {name: ((x >= 0) & (x < np.inf)).all() for name, x in fields.items()}
    found["mismatch"] &= fields["mismatch"] <= 1
    for name in ("proportions", "weights"):
        found[name] &= (fields[name].sum(-1) > 0).all()
    return found


def _checked(params: Admixture, n_sites: int, batch: tuple[int, ...]) -> Admixture:
    checks.instance("params", params, Admixture)
    checks.instance("params.copying", params.copying, Copying)
    fields = {name: checks.array(name, x).astype(SUM.dtype) for name, x in _fields(params).items()}
    n = max(fields["weights"].shape, default=1)
    own = (*batch, n) if fields["proportions"].ndim > 1 else (n,)
    shapes = (n_sites,), (), own, (), (), (n, n), ()
    for (name, values), shape in zip(fields.items(), shapes, strict=True):
        if values.shape != shape:
            raise InputError(f"{name} must have shape {shape}, not {values.shape}")
    gaps, generations, proportions, *rates = fields.values()
    arrays = Admixture(gaps, generations, proportions, Copying(*rates))
    for name, is_valid in _in_range(arrays).items():
        if checks.concrete(fields[name]) and not is_valid:
            raise InputError(
                f"{name} is out of range: parameters are finite and not negative, mismatch is at "
                "most 1, and proportions and each row of weights have a positive sum"
            )
    return arrays


def _is_safe(params: Admixture, n_haplotypes: int) -> Array:
    gaps, generations, proportions, _, _, weights, mismatch = fields = _fields(params).values()
    xp = np if checks.concrete(*fields) else jnp
    redraw = xp.minimum(generations * xp.min(gaps[1:], initial=100) / 100, 1)
    shares = (x / x.sum(-1, keepdims=True) for x in (proportions, weights))
    drawn, copied = (xp.min(x, initial=1) for x in shares)
    floor = redraw * drawn * copied / n_haplotypes * xp.minimum(mismatch, 1 - mismatch)
    return abs(floor) > _LEAST_SHARE


def _run(
    function: Callable, panel: Panel, groups: ArrayLike, queries: ArrayLike, params: Admixture
) -> Array:
    checks.instance("panel", panel, Panel)
    calls = checks.alleles("queries", queries, panel.n_alleles)
    params = _checked(params, panel.n_sites, batch := calls.shape[:-1])
    n = np.shape(params.proportions)[-1]
    labels = checked_groups(groups, panel.n_haplotypes, n)
    grouped = GroupedPanel(layout(panel), panel.n_alleles, labels)  # type: ignore[arg-type]

    # Outside `jit`, values that are being differentiated are known too.
    known = jax.tree.map(lambda x: x if checks.concrete(x) else lax.stop_gradient(x), params)
    is_safe = _is_safe(known, panel.n_haplotypes)
    ring = (SUM if is_safe else LOG) if checks.concrete(is_safe) else None
    own = jnp.broadcast_to(params.proportions, (*batch, n))
    shared = grouped, params._replace(proportions=None), is_safe  # type: ignore[arg-type]
    kernel, (needed, lanes) = (
        tiles.kernel(_on_tile, function, Arithmetic(1, ring)),
        model.tiling(grouped, n),
    )
    found = tiles.on_device(
        tiles.map_tiles(kernel, shared, (calls, own), batch, needed, lanes=lanes)
    )
    if checks.concrete(calls, labels, *_fields(params).values()):
        return found
    is_used = labels[:, None] == np.arange(n, dtype=np.int32)[None]
    is_valid = is_used.any(0).all() & is_used.any(1).all()
    is_valid &= jnp.stack(list(_in_range(params).values())).all()
    is_valid &= validity.alleles(jnp.asarray(calls), jnp.asarray(panel.n_alleles))
    sources = sum(map(jnp.sum, _fields(params).values()))
    return validity.flagged(found, is_valid, jnp.broadcast_to(sources, batch))


def log_likelihood(
    panel: Panel,
    groups: Integer[ArrayLike, " haplotypes"],
    queries: Integer[ArrayLike, "*batch sites"],
    params: Admixture,
) -> Float[Array, "*batch"]:
    """The log probability of each query, summed over ancestries and copying paths.

    It can be differentiated by every field of `params`.

    Args:
        panel: The templates.
        groups: The group of each of the panel's haplotypes, numbered from 0.
        queries: (..., sites) phased alleles, where `MISSING` emits 1.
        params: Parameters, such as those from `fit`.
    """
    return _run(_log_likelihood, panel, groups, queries, params)


def posterior(
    panel: Panel,
    groups: Integer[ArrayLike, " haplotypes"],
    queries: Integer[ArrayLike, "*batch sites"],
    params: Admixture,
) -> Float[Array, "*batch sites ancestries"]:
    """The probability of each ancestry at each site. Arguments are as for `log_likelihood`."""
    return _run(_posterior, panel, groups, queries, params)
