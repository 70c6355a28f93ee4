"""How well each vertex's path imputes or phases, given the truth."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Int8, Integer, Real

from hapjax.core import checks, validity
from hapjax.core.alleles import MISSING
from hapjax.core.errors import InputError
from hapjax.panel.core import Panel, layout
from hapjax.panel.layouts import Layout, SiteRows


def _checked_paths(
    paths: Int[ArrayLike, "..."], batch: tuple[int, ...], tail: tuple[int, ...], n: int
) -> Integer[Array, "..."]:
    templates = checks.array("paths", paths)
    if templates.shape[: len(batch)] != batch or templates.shape[len(batch) + 1 :] != tail:
        wanted = *batch, "capacity", *tail
        raise InputError(f"paths must have shape {wanted}, not {templates.shape}")
    if templates.dtype.kind not in "iu" or (checks.concrete(templates) and (templates >= n).any()):
        raise InputError(f"paths must hold templates below {n}")
    return templates


def _copied(
    blocks: Layout, paths: Integer[Array, "*paths sites"]
) -> Integer[Array, "*paths sites"]:
    """The alleles along paths."""
    return SiteRows.of(blocks).along(jnp.clip(paths.astype(int), 0, blocks.n_haplotypes - 1))


def _is_path(blocks: Layout, paths: Integer[Array, "*paths sites"]) -> Bool[Array, "*paths"]:
    return ((paths >= 0) & (paths.astype(int) < blocks.n_haplotypes)).all(-1)


def _nearest(
    positions: Real[Array, " sites"], typed: Integer[Array, " typed"]
) -> Int[Array, " sites"]:
    """Which typed site is nearest to each site; of two, the first."""
    anchors = positions[typed]
    after = jnp.minimum(jnp.searchsorted(anchors, positions), len(typed) - 1)
    before = jnp.maximum(after - 1, 0)
    return jnp.where(positions - anchors[before] <= anchors[after] - positions, before, after)


@jax.jit
def _wrong_alleles(
    blocks: Layout,
    positions: Real[Array, " sites"],
    weights: Float[Array, " sites"],
    typed: Integer[Array, " typed"],
    paths: Integer[Array, "*batch capacity typed"],
    truth: Int8[Array, "*batch sites"],
) -> Float[Array, "*batch capacity"]:
    """The total weight of the untyped sites at which each path's allele is not the true one."""
    copied, truth = _copied(blocks, paths[..., _nearest(positions, typed)]), truth[..., None, :]
    wrong = (copied != truth) & (truth != MISSING)
    error = jnp.dot(wrong.astype(weights.dtype), weights.at[typed].set(0), precision="highest")
    increases = (jnp.diff(typed.astype(int), prepend=-1, append=len(positions)) > 0).all()
    return jnp.where(_is_path(blocks, paths) & increases, error, jnp.nan)


def _by_rarity(panel: Panel) -> Float[np.ndarray, " sites"]:
    if not checks.concrete(panel.n_alleles):
        raise InputError("weighted errors need a panel that is not traced: close over it")
    major = panel.allele_counts.max(axis=1) / panel.n_haplotypes
    spread = major * (1 - major)
    return np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)


def _where_valid(
    errors: Float[Array, "*batch capacity"], panel: Panel, truth: Int8[Array, "..."], ploidy: int
) -> Float[Array, "*batch capacity"]:
    if checks.concrete(truth, panel.n_alleles):
        return errors
    is_valid = validity.alleles(jnp.asarray(truth), jnp.asarray(panel.n_alleles), ploidy)
    return jnp.where(is_valid[..., None], errors, jnp.nan)


def imputation_error(
    panel: Panel,
    typed: Int[ArrayLike, " typed"],
    paths: Int[ArrayLike, "*batch capacity typed"],
    truth: Int[ArrayLike, "*batch sites"],
    *,
    weighted: bool = False,
) -> Float[Array, "... capacity"]:
    """The untyped alleles that each vertex's path gets wrong; NaN for padding.

    An untyped site copies the template of the nearest typed one. A traced argument that is out of
    range gives NaN.

    Args:
        panel: The panel at all sites.
        typed: The increasing indices of the sites on which the paths were found.
        paths: (..., capacity, typed sites), from `paths`.
        truth: (..., sites) alleles.
        weighted: Weigh a site by 1 / (MAF (1 - MAF)) in the panel, and a monomorphic one by 0.
    """
    checks.instance("panel", panel, Panel)
    sites, alleles = checks.array("typed", typed), checks.alleles("truth", truth, panel.n_alleles)
    if sites.ndim != 1 or not sites.size or sites.dtype.kind not in "iu":
        raise InputError("typed must be a non-empty list of site indices")
    if checks.concrete(sites) and (np.diff(sites, prepend=-1, append=panel.n_sites) <= 0).any():
        raise InputError(f"typed must increase, from 0 to at most {panel.n_sites - 1}")
    templates = _checked_paths(paths, alleles.shape[:-1], sites.shape, panel.n_haplotypes)
    weights = _by_rarity(panel) if weighted else np.ones(panel.n_sites)
    errors = _wrong_alleles(layout(panel), panel.positions, weights, sites, templates, alleles)
    return _where_valid(errors, panel, alleles, 1)


@jax.jit
def _misphased(
    blocks: Layout,
    paths: Integer[Array, "*batch capacity sites 2"],
    truth: Int8[Array, "*batch sites 2"],
) -> Float[Array, "*batch capacity"]:
    first, second = (_copied(blocks, paths[..., i]) for i in (0, 1))
    one, other = (truth[..., None, :, i] for i in (0, 1))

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
    return jnp.where(_is_path(blocks, paths.swapaxes(-1, -2)).all(-1), fraction, jnp.nan)


def switch_error(
    panel: Panel,
    paths: Int[ArrayLike, "*batch capacity sites 2"],
    truth: Int[ArrayLike, "*batch sites 2"],
) -> Float[Array, "... capacity"]:
    """The fraction of consecutive heterozygotes that each pair of paths misphases.

    `paths` is (..., capacity, sites, 2) and `truth` is the phased (..., sites, 2) genotypes. Where
    the copied alleles favour neither order, the lower allele goes first. Padding gives NaN, and so
    does a traced argument that is out of range.
    """
    checks.instance("panel", panel, Panel)
    genotypes = checks.alleles("truth", truth, panel.n_alleles, 2)
    pairs = _checked_paths(paths, genotypes.shape[:-2], genotypes.shape[-2:], panel.n_haplotypes)
    return _where_valid(_misphased(layout(panel), pairs, genotypes), panel, genotypes, 2)
