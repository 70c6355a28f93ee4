"""Imputed calls as VCF text, built with NumPy: htslib's writer takes twenty times as long."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io.records import encode
from hapjax.io.writer import definition

FIELDS = {
    "GT": ("1", "String", "Genotype"),
    "DS": ("A", "Float", "Expected copies of each ALT allele"),
    "HDS": (".", "Float", "Probability of each ALT allele on each haplotype in turn"),
    "GP": ("G", "Float", "Probability of each genotype"),
}
INFO = {
    "AF": ("A", "Float", "Estimated frequency of each ALT allele in the targets"),
    "R2": ("A", "Float", "Estimated squared correlation of the dosage with the truth"),
    "IMPUTED": ("0", "Flag", "Not among the target's sites"),
    "TYPED": ("0", "Flag", "Among the target's sites"),
    "TYPED_ONLY": ("0", "Flag", "Not in the panel, and passed through from the target"),
}


def parse_fields(fields: str | Sequence[str]) -> list[str]:
    """The FORMAT fields to write, in their usual order. GT is always among them."""
    names = fields.replace(":", ",").split(",") if isinstance(fields, str) else fields
    wanted = {name.strip().upper() for name in names} | {"GT"}
    if unknown := wanted - FIELDS.keys():
        raise InputError(f"unknown FORMAT field {min(unknown)!r}; choose from {', '.join(FIELDS)}")
    return [name for name in FIELDS if name in wanted]


def definitions(fields: Sequence[str]) -> list[bytes]:
    info = [definition("INFO", name, *rest) for name, rest in INFO.items()]
    return info + [definition("FORMAT", name, *FIELDS[name]) for name in fields]


def _table(texts: Iterable[str], width: int) -> np.ndarray:
    return np.array([text.encode() for text in texts], f"S{width}").view(f"V{width}")


@functools.cache
def _numbers(mark: str) -> np.ndarray:
    """Thousandths from 0 to 2, then a missing value, and then nothing at all."""
    return _table([*(f"{mark}{i / 1000:.3f}" for i in range(2001)), f"{mark}.", ""], 6)


_UNKNOWN, _NOTHING = 2001, 2002


@functools.cache
def _genotypes(n_alleles: int) -> np.ndarray:
    """Indexed by phase, first allele and second allele; -1 is missing and -2 absent."""
    names = [*map(str, range(n_alleles)), "", "."]
    texts = (f"\t{a}{mark}{b}" if b else f"\t{a}" for mark in "/|" for a in names for b in names)
    return _table(texts, 2 + 2 * len(str(n_alleles - 1))).reshape(2, len(names), len(names))


def best_alleles(probabilities: np.ndarray) -> np.ndarray:
    """(sites, samples, 2) from (sites, ALT alleles, samples, 2) probabilities."""
    if probabilities.shape[1] == 1:
        return (probabilities[:, 0] > 0.5).view(np.int8)
    reference = 1 - probabilities.sum(axis=1, keepdims=True)
    return np.concatenate([reference, probabilities], axis=1).argmax(axis=1).astype(np.int8)


def _values(
    field: str, probabilities: np.ndarray, haploid: np.ndarray | None
) -> list[tuple[np.ndarray, bool]]:
    """A field's (sites, samples) values, each with whether a haploid call has it too."""
    first: Any = probabilities[..., 0].swapaxes(0, 1)
    second: Any = probabilities[..., 1].swapaxes(0, 1)
    if field == "DS":
        return [(one + other, True) for one, other in zip(first, second, strict=True)]
    if field == "HDS":
        return [(value, True) for value in first] + [(value, False) for value in second]
    first, second = ([np.maximum(1 - x.sum(axis=0), 0), *x] for x in (first, second))
    pairs = [(j, k) for k in range(len(first)) for j in range(k + 1)]
    values = [first[j] * second[k] + (j != k) * first[k] * second[j] for j, k in pairs]
    if haploid is not None:
        values[: len(first)] = [
            np.where(haploid, x, y) for x, y in zip(first, values, strict=False)
        ]
    return [(value, i < len(first)) for i, value in enumerate(values)]


def _statistics(probabilities: np.ndarray, copies: np.ndarray) -> list[str]:
    """AF and R2, where R2 is Var(p) / (p̄(1 - p̄)) over haplotypes."""
    flat = probabilities.reshape(*probabilities.shape[:2], -1)
    count = np.maximum(copies, 1)[:, None]
    mean = flat.sum(axis=2, dtype=float) / count
    spread = mean * (1 - mean)
    variance = np.einsum("sah,sah->sa", flat, flat, dtype=float) / count - mean**2
    r2 = np.divide(variance, spread, out=np.zeros_like(mean), where=spread > 1e-9).clip(0, 1)
    return [
        f"AF={','.join(f'{x:.5g}' for x in means)};R2={','.join(f'{x:.4f}' for x in fits)}"
        for means, fits in zip(mean.tolist(), r2.tolist(), strict=True)
    ]


def lines(
    starts: Sequence[str],
    flags: Sequence[str],
    fields: Sequence[str],
    probabilities: np.ndarray,
    alleles: np.ndarray,
    phased: np.ndarray | None = None,
    unknown: np.ndarray | None = None,
) -> list[bytes]:
    """A line for each of some sites that have the same number of alleles.

    Args:
        starts: Each site's first five columns.
        flags: Each site's INFO flags.
        probabilities: (sites, ALT alleles, samples, 2), 0 for an absent or unknown haplotype.
        alleles: (sites, samples, 2), with `MISSING` or `ABSENT`.
        phased: (sites, samples); None if all are.
        unknown: (sites, samples, 2), haplotypes that have no probabilities; None if none.
    """
    n_sites, n_alts, n_samples, _ = probabilities.shape
    is_plain = alleles.min() >= 0
    haploid = None if is_plain else alleles[..., 1] == -2
    table = _genotypes(n_alts + 1)
    codes = (alleles if is_plain else alleles % np.int16(n_alts + 3)).astype(np.int16)
    codes = codes[..., 0] * np.int16(n_alts + 3) + codes[..., 1]
    parts = [table[1].take(codes) if phased is None else table.take(codes + phased * table[0].size)]
    for field in fields[1:] if n_alts else ():
        for i, (value, for_haploid) in enumerate(_values(field, probabilities, haploid)):
            codes = (value * np.float32(1000) + np.float32(0.5)).astype(np.int16).clip(0, 2000)
            if unknown is not None:
                codes[unknown.any(axis=2)] = _UNKNOWN
            if haploid is not None and not for_haploid:
                codes[haploid] = _NOTHING
            parts.append(_numbers("," if i else ":").take(codes))
    cells = np.empty((n_sites, n_samples), [("", part.dtype) for part in parts])
    for name, part in zip(cells.dtype.names or (), parts, strict=True):
        cells[name] = part
    calls = [row.tobytes() for row in cells]
    if not is_plain or n_alts >= 10:
        calls = [row.replace(b"\0", b"") for row in calls]
    copies = np.full(n_sites, 2 * n_samples)
    for lacking in (haploid, unknown):
        copies -= 0 if lacking is None else lacking.reshape(n_sites, -1).sum(axis=1)
    info = (f"{x};" for x in _statistics(probabilities, copies)) if n_alts else itertools.repeat("")
    keys = ":".join(fields) if n_alts else "GT"
    return [
        b"%b%b\n" % (encode(f"{start}\t.\tPASS\t{numbers}{flag}\t{keys}"), row)
        for start, numbers, flag, row in zip(starts, info, flags, calls, strict=False)
    ]
