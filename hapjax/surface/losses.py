"""How well each vertex's path imputes or phases, given the truth."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hapjax.core import checks
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.panel.core import Panel


def _checked_paths(paths: Any, batch: tuple[int, ...], tail: tuple[int, ...], n: int) -> Array:
    paths = checks.array("paths", paths)
    if paths.shape[: len(batch)] != batch or paths.shape[len(batch) + 1 :] != tail:
        raise InputError(f"paths must have shape {(*batch, 'capacity', *tail)}, not {paths.shape}")
    if paths.dtype.kind not in "iu" or (checks.concrete(paths) and (paths >= n).any()):
        raise InputError(f"paths must hold templates below {n}")
    return jnp.asarray(paths)


def _copied(panel: Panel, templates: Array) -> Array:
    """The alleles along (..., sites) paths."""
    sites = jnp.arange(panel.n_sites).reshape((1,) * (templates.ndim - 1) + (-1,))
    return panel.blocks.alleles_at(sites, jnp.maximum(templates, 0))


def imputation_error(
    panel: Panel, typed: Any, paths: Any, truth: Any, *, weighted: bool = False
) -> Array:
    """(..., capacity): the untyped alleles that each vertex's path gets wrong; NaN for padding.

    An untyped site copies the template of the nearest typed one.

    Args:
        panel: The panel at all sites.
        typed: The increasing indices of the sites on which the paths were found.
        paths: (..., capacity, typed sites), from `paths`.
        truth: (..., sites) alleles.
        weighted: Weigh a site by 1 / (MAF (1 - MAF)) in the panel, and a monomorphic one by 0.
    """
    checks.instance("panel", panel, Panel)
    typed, truth = checks.array("typed", typed), checks.alleles("truth", truth, panel.n_alleles)
    if typed.ndim != 1 or not typed.size or typed.dtype.kind not in "iu":
        raise InputError("typed must be a non-empty list of site indices")
    if checks.concrete(typed) and (np.diff(typed, prepend=-1, append=panel.n_sites) <= 0).any():
        raise InputError(f"typed must increase, from 0 to at most {panel.n_sites - 1}")
    paths = _checked_paths(paths, truth.shape[:-1], typed.shape, panel.n_haplotypes)
    positions = jnp.asarray(panel.positions)
    anchors = positions[typed]
    after = jnp.minimum(jnp.searchsorted(anchors, positions), len(typed) - 1)
    before = jnp.maximum(after - 1, 0)
    nearest = jnp.where(positions - anchors[before] <= anchors[after] - positions, before, after)
    weights = jnp.ones(panel.n_sites).at[typed].set(0)
    if weighted:
        if not checks.concrete(panel.n_alleles):
            raise InputError("weighted errors need a panel that is not traced: close over it")
        major = panel.allele_counts.max(axis=1) / panel.n_haplotypes
        spread = major * (1 - major)
        weights *= np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    truth = truth[..., None, :]
    wrong = (_copied(panel, paths[..., nearest]) != truth) & (truth != MISSING)
    error = jnp.dot(wrong.astype(weights.dtype), weights, precision="highest")
    return jnp.where(paths[..., 0] < 0, jnp.nan, error)


def switch_error(panel: Panel, paths: Any, truth: Any) -> Array:
    """(..., capacity): the fraction of consecutive heterozygotes that each pair of paths misphases.

    `paths` is (..., capacity, sites, 2) and `truth` is the phased (..., sites, 2) genotypes. Where
    the copied alleles favour neither order, the lower allele goes first. Padding gives NaN.
    """
    checks.instance("panel", panel, Panel)
    truth = checks.alleles("truth", truth, panel.n_alleles, 2)
    paths = _checked_paths(paths, truth.shape[:-2], truth.shape[-2:], panel.n_haplotypes)
    first, second = (_copied(panel, paths[..., i]) for i in (0, 1))
    one, other = (jnp.asarray(truth)[..., None, :, i] for i in (0, 1))

    def matches(x: Array, y: Array) -> Array:
        return (first == x).astype(jnp.int32) + (second == y).astype(jnp.int32)

    lead = matches(one, other) - matches(other, one)
    straight = jnp.where(lead == 0, one < other, lead > 0)
    heterozygous = (one != other) & (jnp.minimum(one, other) != MISSING)
    sites = lax.broadcasted_iota(jnp.int32, one.shape, one.ndim - 1)
    latest = lax.cummax(jnp.where(heterozygous, sites, -1), one.ndim - 1)[..., :-1]
    pairs = heterozygous[..., 1:] & (latest >= 0)
    previous = jnp.take_along_axis(straight, jnp.maximum(latest, 0), -1)
    errors = (pairs & (straight[..., 1:] != previous)).sum(-1)
    fraction = errors.astype(float) / jnp.maximum(pairs.sum(-1), 1).astype(float)
    return jnp.where(paths[..., 0, 0] < 0, jnp.nan, fraction)
