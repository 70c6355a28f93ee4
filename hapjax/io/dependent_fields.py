"""The INFO and FORMAT fields that a new phase, a filled call or fewer samples make untrue."""

import collections
import re
from collections.abc import Sequence

from hapjax.io.records import decode, integer

OTHER_PHASINGS = frozenset({b"HP", b"PGT", b"PID", b"PSL", b"PSO", b"PSQ", b"PP", b"HS"})
"""FORMAT fields that state or score a phase, besides PS and PQ."""

BY_HAPLOTYPE = frozenset({b"HDS", b"HQ", b"AP", b"AP1", b"AP2", b"AN1", b"AN2", b"ANP1", b"ANP2"})
"""FORMAT fields whose values follow the order of GT."""

OF_THE_CALL = frozenset({b"GQ"})
"""FORMAT fields that score the alleles that were called."""

_RECOUNTED = b"AC", b"AN", b"AF", b"NS"
_OF_GENOTYPES = re.compile(
    rb"(AC|AN|AF|NS)_\w+|(MA[CF]|MLEA[CF]|HWE|ExcHet|F_MISSING|nhomalt)(_\w+)?"
    rb"|ExcessHet|InbreedingCoeff|CCC|NCC|HWP"
)
_OF_SAMPLES = re.compile(rb"AD[FR]?|DP4|[ADE]?R2|INFO|AVG_CS|GQ_MEAN|GQ_STDDEV")
_MARKS = re.compile(rb"[|/]")


def _column(keys: Sequence[bytes], cells: Sequence[bytes], key: bytes) -> list[bytes]:
    place = keys.index(key)
    values = (cell.split(b":") for cell in cells)
    return [value[place] if place < len(value) else b"." for value in values]


def _counts(genotypes: Sequence[bytes], n_alts: int) -> dict[bytes, bytes]:
    """AC, AN, AF and NS. Those that have no value are empty."""
    copies, n_called = [0] * (1 + n_alts), 0
    for genotype, count in collections.Counter(genotypes).items():
        alleles = [int(allele) for allele in _MARKS.split(genotype) if allele.isdigit()]
        n_called += count * bool(alleles)
        for allele in alleles:
            copies[allele] += count
    total = sum(copies)
    return {
        b"AC": b",".join(b"%d" % count for count in copies[1:]),
        b"AN": b"%d" % total,
        b"AF": b",".join(b"%.6g" % (count / total) for count in copies[1:] if total),
        b"NS": b"%d" % n_called,
    }


def updated_info(
    info: bytes, n_alts: int, keys: Sequence[bytes], cells: Sequence[bytes], *, is_subset: bool
) -> bytes:
    """INFO for a record whose calls were filled, or whose samples are a subset of the file's.

    Counts are made again from its `cells`, and statistics that cannot be are left out.
    """
    entries = [(entry.partition(b"=")[0], entry) for entry in info.split(b";")]
    names = {name for name, _ in entries}
    values: dict[bytes, bytes] = {}
    if not names.isdisjoint(_RECOUNTED):
        values = _counts(_column(keys, cells, b"GT") if b"GT" in keys else [], n_alts)
    if is_subset and b"DP" in names and b"DP" in keys:
        depths = (integer(decode(depth)) for depth in _column(keys, cells, b"DP"))
        values[b"DP"] = b"%d" % sum(filter(None, depths))
    kept = []
    for name, entry in entries:
        if name in values:
            kept += [b"%b=%b" % (name, values[name])] if values[name] else []
        elif not _OF_GENOTYPES.fullmatch(name) and not (is_subset and _OF_SAMPLES.fullmatch(name)):
            kept.append(entry)
    return b";".join(kept) or b"."
