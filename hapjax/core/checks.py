"""Checks of array arguments. Shapes are always checked; values, whenever they are concrete."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hapjax.core.alleles import MAX_ALLELES, MISSING
from hapjax.core.errors import InputError


def array(name: str, value: object) -> Any:
    """A tracer as it is, and anything else as a NumPy array."""
    if isinstance(value, jax.core.Tracer):
        return value
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; only alleles can be missing")
    try:
        result = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if result.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold numbers, not {result.dtype}")
    return result


def unmasked(value: object) -> object:
    """Integer alleles, with the entries that a masked array hides made `MISSING`."""
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(row) for row in value):
        return [unmasked(row) for row in value]
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biu":
        return np.ma.filled(value.astype(np.promote_types(value.dtype, np.int8)), MISSING)
    return value


def concrete(*values: object) -> bool:
    return not any(isinstance(value, jax.core.Tracer) for value in values)


def instance(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")


def choice(name: str, value: object, options: tuple[str, ...]) -> None:
    if value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}")


def count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def alleles(name: str, value: object, n_alleles: np.ndarray | jax.Array, ploidy: int = 1) -> Any:
    """Haplotypes (..., sites) or genotypes (..., sites, 2), as int8."""
    values = array(name, unmasked(value))
    n_sites = n_alleles.shape[0]
    tail = (n_sites,) if ploidy == 1 else (n_sites, 2)
    if values.shape[-ploidy:] != tail:
        wanted = ", ".join(map(str, tail))
        raise InputError(f"{name} must have shape (..., {wanted}), not {values.shape}")
    if values.dtype.kind not in "biu":
        raise InputError(f"{name} must hold integer alleles, not {values.dtype}")
    if not concrete(values):
        wide = values if values.dtype == np.int8 else values.astype(np.int32)
        return jnp.clip(wide, MISSING - 1, MAX_ALLELES).astype(np.int8)
    if values.size:
        highest = values.reshape(-1, n_sites * ploidy).max(axis=0).reshape(n_sites, -1).max(axis=1)
        limit = np.asarray(n_alleles) if concrete(n_alleles) else np.full(n_sites, MAX_ALLELES)
        if (bad := np.flatnonzero(highest >= limit)).size:
            site = bad[0]
            raise InputError(
                f"{name} has allele {highest[site]} at site {site}, which has {limit[site]} alleles"
            )
        if (lowest := int(values.min())) < MISSING:
            raise InputError(f"{name} has allele {lowest}; a missing allele is {MISSING}")
    return values.astype(np.int8, copy=False)


def exclusions(value: object, shape: tuple[int, ...], n_haplotypes: int) -> Any:
    """The templates that each query may not copy, as (*shape, k) int32; k is 0 for None."""
    if value is None:
        return np.zeros((*shape, 0), np.int32)
    values = array("exclude", value)
    if values.shape == shape:
        values = values[..., None]
    if values.shape[:-1] != shape or values.dtype.kind not in "iu":
        raise InputError(
            f"exclude must be integers of shape {shape}, or with one more axis; "
            f"it is {values.dtype} of shape {values.shape}"
        )
    if values.shape[-1] >= n_haplotypes:
        raise InputError("exclude leaves no template to copy")
    if concrete(values) and values.size:
        if values.min() < 0 or values.max() >= n_haplotypes:
            raise InputError(f"exclude must name haplotypes 0 to {n_haplotypes - 1}")
        if (np.diff(np.sort(values, axis=-1), axis=-1) == 0).any():
            raise InputError("exclude names the same haplotype twice for one query")
    return values.astype(np.int32)


def centimorgans(value: object, n_sites: int) -> np.ndarray:
    where = array("centimorgans", value).astype(float)
    if where.shape != (n_sites,) or not np.isfinite(where).all() or (np.diff(where) < 0).any():
        raise InputError(f"centimorgans must be {n_sites} finite values that do not decrease")
    return where


def site_mask(name: str, value: object, n_sites: int, default: slice) -> np.ndarray:
    """A mask of sites, from a mask or from indices."""
    mask = np.zeros(n_sites, bool)
    try:
        mask[default if value is None else array(name, value)] = True
    except IndexError as error:
        raise InputError(f"{name} does not index the {n_sites} sites: {error}") from None
    return mask
