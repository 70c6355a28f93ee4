"""Imputed calls as VCF text, built with NumPy: htslib's writer takes twenty times as long."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hapjax.core.alleles import ABSENT
from hapjax.core.errors import InputError
from hapjax.io.headers import definition
from hapjax.io.records import encode
from hapjax.panel.sites import Extent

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
_INFO_OF_READS = {
    "AF": INFO["AF"],
    "R2": INFO["R2"],
    "IMPUTED": ("0", "Flag", "Imputed from the reads at this site and around it"),
}


def parse_fields(fields: str | Sequence[str]) -> list[str]:
    """The FORMAT fields to write, in their usual order. GT is always among them."""
    names = fields.replace(":", ",").split(",") if isinstance(fields, str) else fields
    wanted = {name.strip().upper() for name in names} | {"GT"}
    if unknown := wanted - FIELDS.keys():
        raise InputError(f"unknown FORMAT field {min(unknown)!r}; choose from {', '.join(FIELDS)}")
    return [name for name in FIELDS if name in wanted]


def definitions(fields: Sequence[str], *, of_reads: bool = False) -> list[bytes]:
    keys = _INFO_OF_READS if of_reads else INFO
    info = [definition("INFO", name, *rest) for name, rest in keys.items()]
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
    first, second = (probabilities[..., copy].swapaxes(0, 1) for copy in (0, 1))
    if field == "DS":
        return [(one + other, True) for one, other in zip(first, second, strict=True)]
    if field == "HDS":
        return [(value, True) for value in first] + [(value, False) for value in second]
    return _genotype_probabilities(first, second, haploid)


def _genotype_probabilities(
    first_alts: np.ndarray, second_alts: np.ndarray, haploid: np.ndarray | None
) -> list[tuple[np.ndarray, bool]]:
    """In the order that VCF gives them, from each haplotype's (ALT alleles, sites, samples)."""
    first, second = ([np.maximum(1 - x.sum(axis=0), 0), *x] for x in (first_alts, second_alts))
    pairs = [(j, k) for k in range(len(first)) for j in range(k + 1)]
    values = [first[j] * second[k] + (j != k) * first[k] * second[j] for j, k in pairs]
    if haploid is not None:
        for allele, probability in enumerate(first):
            values[allele] = np.where(haploid, probability, values[allele])
    return [(value, i < len(first)) for i, value in enumerate(values)]


def _statistics(sums: np.ndarray, squares: np.ndarray, copies: np.ndarray) -> list[str]:
    """AF and R2, from the (sites, ALT alleles) sums of the probabilities and of their squares.

    R2 is Var(p) / (p̄(1 - p̄)) over haplotypes. A site with no `copies` has neither.
    """
    count = np.maximum(copies, 1)[:, None]
    mean = sums / count
    spread, variance = mean * (1 - mean), squares / count - mean**2
    r2 = np.divide(variance, spread, out=np.zeros_like(mean), where=spread > 1e-9).clip(0, 1)
    n_alts = sums.shape[1]
    form = f"AF={','.join(['%.5g'] * n_alts)};R2={','.join(['%.4f'] * n_alts)};"
    rows = zip(*np.hstack([mean, r2]).T.tolist(), strict=True)
    return [form % row if some else "" for row, some in zip(rows, copies.tolist(), strict=True)]


def line_start(
    contig: str,
    position: int,
    name: str,
    alleles: Sequence[str],
    extent: Extent | None = None,
    assessment: tuple[str, str] = (".", "PASS"),
) -> str:
    """A record's first seven columns, and the INFO that comes before AF."""
    site = f"{contig}\t{position}\t{name or '.'}\t{alleles[0]}\t{','.join(alleles[1:]) or '.'}"
    return f"{site}\t{assessment[0]}\t{assessment[1]}\t{extent.info() if extent else ''}"


def _genotype_texts(alleles: np.ndarray, n_alleles: int, phased: np.ndarray | None) -> np.ndarray:
    table, n_codes = _genotypes(n_alleles), np.int16(n_alleles + 2)
    codes = (alleles if alleles.min(initial=0) >= 0 else alleles % n_codes).astype(np.int16)
    pairs = codes[..., 0] * n_codes + codes[..., 1]
    return table[1].take(pairs) if phased is None else table.take(pairs + phased * table[0].size)


def _field_texts(
    field: str, probabilities: np.ndarray, haploid: np.ndarray | None, unknown: np.ndarray | None
) -> Iterator[np.ndarray]:
    """The (sites, samples) texts of each of a field's values in turn."""
    for i, (value, for_haploid) in enumerate(_values(field, probabilities, haploid)):
        codes = (value * np.float32(1000) + np.float32(0.5)).astype(np.int16).clip(0, 2000)
        if unknown is not None:
            codes[unknown.any(axis=2)] = _UNKNOWN
        if haploid is not None and not for_haploid:
            codes[haploid] = _NOTHING
        yield _numbers("," if i else ":").take(codes)


def _rows(texts: Sequence[np.ndarray]) -> list[bytes]:
    """Join (sites, samples) tables of texts, cell by cell. Short texts keep their padding."""
    cells = np.empty(texts[0].shape, [("", part.dtype) for part in texts])
    for name, part in zip(cells.dtype.names or (), texts, strict=True):
        cells[name] = part
    return [row.tobytes() for row in cells]


def _heads(
    starts: Sequence[str], statistics: Sequence[str], flags: Sequence[str], fields: Sequence[str]
) -> list[bytes]:
    """Each line, up to its calls."""
    keys, parts = ":".join(fields), zip(starts, statistics, flags, strict=True)
    return [encode(f"{start}{numbers}{flag}\t{keys}") for start, numbers, flag in parts]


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
        starts: Each site's `line_start`.
        flags: Each site's INFO flags.
        probabilities: (sites, ALT alleles, samples, 2), 0 for an absent or unknown haplotype.
        alleles: (sites, samples, 2), with `MISSING` or `ABSENT`.
        phased: (sites, samples); None if all are.
        unknown: (sites, samples, 2), haplotypes that have no probabilities; None if none.
    """
    n_sites, n_alts, n_samples, _ = probabilities.shape
    haploid = None if alleles.min() >= 0 else alleles[..., 1] == ABSENT
    fields = fields if n_alts else ["GT"]
    texts = [_genotype_texts(alleles, n_alts + 1, phased)]
    for field in fields[1:]:
        texts += _field_texts(field, probabilities, haploid, unknown)
    rows = _rows(texts)
    if haploid is not None or n_alts >= 10:
        rows = [row.replace(b"\0", b"") for row in rows]
    copies = np.full(n_sites, 2 * n_samples)
    for lacking in (haploid, unknown):
        copies -= 0 if lacking is None else lacking.reshape(n_sites, -1).sum(axis=1)
    flat = probabilities.reshape(n_sites, n_alts, 2 * n_samples)
    sums = flat.sum(axis=2, dtype=float), np.einsum("sah,sah->sa", flat, flat, dtype=float)
    statistics = _statistics(*sums, copies) if n_alts else [""] * n_sites
    heads = _heads(starts, statistics, flags, fields)
    return [b"%b%b\n" % line for line in zip(heads, rows, strict=True)]


class Carriers(NamedTuple):
    """The calls that may have an ALT allele. `cells` counts through (sites, samples), in order."""

    cells: np.ndarray
    probabilities: np.ndarray
    alleles: np.ndarray


def _carrier_texts(
    fields: Sequence[str], probabilities: np.ndarray, alleles: np.ndarray
) -> Iterator[np.ndarray]:
    """Each value's texts for (calls, 2) probabilities and alleles."""
    yield _genotype_texts(alleles, 2, None)
    for field in fields[1:]:
        yield from (x[0] for x in _field_texts(field, probabilities[None, None], None, None))


def _sparse_statistics(probabilities: np.ndarray, edges: np.ndarray, n_samples: int) -> list[str]:
    """From (calls, 2) probabilities, and the first call of each site."""
    flat, has_calls = np.append(probabilities, 0.0), np.diff(edges) > 0
    sums, squares = (np.add.reduceat(x, 2 * edges[:-1]) * has_calls for x in (flat, flat * flat))
    return _statistics(sums[:, None], squares[:, None], np.full(len(sums), 2 * n_samples))


def sparse_lines(
    starts: Sequence[str],
    flags: Sequence[str],
    fields: Sequence[str],
    carriers: Carriers,
    n_samples: int,
) -> bytearray:
    """The text of `lines` for biallelic sites with phased, diploid calls.

    Every line starts out as one of certain REF alleles, so only the carriers cost any work.
    """
    n_sites, (cells, probabilities, alleles) = len(starts), carriers
    nothing = np.zeros((1, 2), np.float32), np.zeros((1, 2), np.int8)
    blank = b"".join(text.tobytes() for text in _carrier_texts(fields, *nothing))
    edges = np.searchsorted(cells, np.arange(n_sites + 1) * n_samples)
    statistics = _sparse_statistics(probabilities, edges, n_samples)
    heads, row = _heads(starts, statistics, flags, fields), blank * n_samples + b"\n"
    text = bytearray().join([part for head in heads for part in (head, row)])
    before = np.cumsum(np.fromiter(map(len, heads), int, n_sites) + 1) - 1
    places = cells * len(blank) + np.repeat(before, np.diff(edges))
    for values in _carrier_texts(fields, probabilities, alleles):
        at_every_byte = np.ndarray(len(text) - values.itemsize, values.dtype, text, strides=(1,))
        at_every_byte[places] = values
        places += values.itemsize
    return text
