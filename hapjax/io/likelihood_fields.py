"""Read PL and GL. At low depth few calls differ, so each distinct one is parsed only once."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from hapjax.io import read_evidence
from hapjax.io.genotypes import Malformed
from hapjax.io.read_evidence import DEPTH, PHREDS, PLOIDY

KEYS = {b"PL": 1.0, b"GL": -10.0}
"""In order of preference, each with the factor that puts it on the Phred scale."""

_MOST_REMEMBERED = 1 << 18
_PHRED_OF_A_HALF, _USUAL_PHRED = 10 * math.log10(2), 30
_MOST_PHRED = 1e6


def has_likelihoods(keys: bytes) -> bool:
    return not KEYS.keys().isdisjoint(keys.split(b":"))


@functools.cache
def _genotypes_by_copies(n_alleles: int) -> list[list[list[int]]]:
    """For each ALT allele, the places in VCF order of the genotypes with 0, 1 and 2 copies."""
    pairs = [(j, k) for k in range(n_alleles) for j in range(k + 1)]
    return [
        [[i for i, pair in enumerate(pairs) if pair.count(alt) == n] for n in range(3)]
        for alt in range(1, n_alleles)
    ]


def _phreds(fields: dict[bytes, bytes]) -> list[float]:
    """Empty if no value is stated. A list with any missing value says nothing either."""
    for key, factor in KEYS.items():
        words = fields.get(key, b".").split(b",")
        if b"." in words or b"" in words:
            continue
        try:
            values = [min(factor * float(word), _MOST_PHRED) for word in words]
        except ValueError:
            values = [-math.inf]
        if -math.inf in values:
            shown = fields[key][:40].decode(errors="replace")
            raise ValueError(f"has the unreadable {key.decode()} {shown!r}")
        if not any(map(math.isnan, values)):
            return values
    return []


def _depth(fields: dict[bytes, bytes], phreds: Sequence[float], ploidy: int) -> int:
    """From DP or AD, or else about as many reads as would give these likelihoods."""
    for key in (b"DP", b"AD"):
        counts = fields.get(key, b".").split(b",")
        if all(count.isdigit() and len(count) < 10 for count in counts):
            return sum(map(int, counts))
    best, next_best, *_ = sorted(phreds)
    if ploidy == 1:
        return math.ceil((next_best - best) / _USUAL_PHRED)
    if phreds.index(best) in {k * (k + 3) // 2 for k in range(len(phreds))}:
        # Each read halves the likelihood of a heterozygote, beside that of the homozygote.
        return round((next_best - best) / _PHRED_OF_A_HALF)
    return math.ceil((phreds[0] + phreds[2] - 2 * best) / _USUAL_PHRED)


def _written_ploidy(fields: dict[bytes, bytes]) -> int:
    """That of a GT beside no likelihoods. A lone `.` is written for either."""
    call = fields.get(b"GT", b".")
    return 2 if b"/" in call or b"|" in call[1:] else int(call not in (b".", b""))


def _parsed(keys: list[bytes], n_alleles: int, call: bytes) -> bytes:
    """One call's evidence for each ALT allele. The others count as the likeliest of them."""
    fields = dict(zip(keys, call.split(b":"), strict=False))
    phreds, evidence = _phreds(fields), read_evidence.blank(n_alleles - 1)
    n_genotypes = n_alleles * (n_alleles + 1) // 2
    if not phreds:
        evidence[:, PLOIDY] = _written_ploidy(fields) == 1
        return evidence.tobytes()
    if len(phreds) == n_genotypes:
        groups = _genotypes_by_copies(n_alleles)
        least = [[min(phreds[i] for i in group) for group in alt] for alt in groups]
        evidence[:, PHREDS], ploidy = read_evidence.scaled(np.array(least)), 2
    elif len(phreds) == n_alleles:
        others = [min(phreds[:alt] + phreds[alt + 1 :]) for alt in range(1, n_alleles)]
        evidence[:, PHREDS] = read_evidence.haploid(np.array(others), np.array(phreds[1:]))
        ploidy = 1
    else:
        raise ValueError(
            f"has {len(phreds)} likelihoods, but its {n_alleles} alleles need {n_genotypes}, "
            f"or {n_alleles} if it is haploid"
        )
    evidence[:, PLOIDY], evidence[:, DEPTH] = ploidy, min(_depth(fields, phreds, ploidy), 255)
    return evidence.tobytes()


class _ParsedCalls(dict[bytes, bytes]):
    """The calls that have been met under one FORMAT and one number of alleles."""

    def __init__(self, keys: bytes, n_alleles: int) -> None:
        self._parse = functools.partial(_parsed, keys.split(b":"), n_alleles)

    def __missing__(self, call: bytes) -> bytes:
        if len(self) >= _MOST_REMEMBERED:
            self.clear()
        self[call] = parsed = self._parse(call)
        return parsed


class LikelihoodParser:
    """For the chosen `columns` of a file with `n_samples`."""

    def __init__(self, n_samples: int, columns: Sequence[int] | np.ndarray) -> None:
        self._n_samples, self._columns = n_samples, list(map(int, columns))
        self._tables = functools.lru_cache(32)(_ParsedCalls)

    def evidence(self, keys: bytes, text: bytes, n_alleles: int) -> np.ndarray:
        """(ALT alleles, samples, 5), from a record's FORMAT and calls. It may raise `Malformed`."""
        calls = text.split(b"\t")
        if len(calls) != self._n_samples:
            raise Malformed(0, None, f"has {len(calls)} calls for {self._n_samples} samples")
        if n_alleles == 1:
            return read_evidence.blank(0, len(self._columns))
        table = self._tables(keys, n_alleles)
        chosen = calls if len(self._columns) == len(calls) else [calls[i] for i in self._columns]
        parsed: list[bytes] = []
        try:
            parsed.extend(map(table.__getitem__, chosen))
        except ValueError as fault:
            raise Malformed(0, self._columns[len(parsed)], str(fault)) from None
        cells = np.frombuffer(b"".join(parsed), np.uint8)
        return cells.reshape(len(chosen), n_alleles - 1, read_evidence.N_BYTES).swapaxes(0, 1)
