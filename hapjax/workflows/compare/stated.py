"""The dosages that a result states: its DS, or else its genotypes."""

import collections
import itertools

import numpy as np

from hapjax.core.alleles import ABSENT, MISSING
from hapjax.io import cells, genotypes
from hapjax.io.variants import Chunk, VariantFile


def _copies(calls: np.ndarray, allele: int) -> np.ndarray:
    """Of (..., 2) calls; NaN if an allele is missing."""
    first, second = calls[..., 0], calls[..., 1]
    copies = (first == allele).astype(float) + (second == allele)
    return np.where((first == MISSING) | (second == MISSING), np.nan, copies)


class StatedDosages:
    """Those of one chunk.

    Attributes:
        is_imputed: Whether a record's dosages are judged: those at typed sites are not.
    """

    def __init__(self, file: VariantFile, chunk: Chunk, marks_imputed: bool) -> None:
        self._file, self._chunk = file, chunk
        self._columns = [record.columns for record in chunk.records]
        infos = [columns[7] for columns in self._columns]
        self.is_imputed = ~_has_flag(infos, b"TYPED")
        if marks_imputed:
            self.is_imputed &= _has_flag(infos, b"IMP")

    def of_alt(self, records: np.ndarray) -> np.ndarray:
        """(records, samples), for biallelic records."""
        by_format = collections.defaultdict(list)
        for i, record in enumerate(records.tolist()):
            by_format[self._columns[record][8]].append(i)
        if len(by_format) == 1:
            return self._of_alt(records, next(iter(by_format)).split(b":"))
        dosages = np.empty((len(records), len(self._file.samples)))
        for keys, rows in by_format.items():
            dosages[rows] = self._of_alt(records[rows], keys.split(b":"))
        return dosages

    def _of_alt(self, records: np.ndarray, keys: list[bytes]) -> np.ndarray:
        if b"DS" not in keys:
            return _copies(self._chunk.alleles[records], 1)
        file, texts = self._file, [self._columns[record][9] for record in records.tolist()]
        try:
            dosages = cells.numbers(texts, keys.index(b"DS"), len(file.all_samples))
        except ValueError:
            return np.array([self.of_record(record)[:, 1] for record in records])
        return dosages if len(file.columns) == len(file.all_samples) else dosages[:, file.columns]

    def of_record(self, record: int) -> np.ndarray:
        """(samples, alleles), for any record."""
        keys, texts = self._columns[record][8:]
        calls, n_alts = self._chunk.alleles[record], len(self._chunk.sites.alleles[record]) - 1
        if not n_alts or (values := genotypes.field(keys, texts, b"DS")) is None:
            return np.stack([_copies(calls, allele) for allele in range(n_alts + 1)], axis=1)
        lists = (values[i].split(b",") for i in self._file.columns)
        try:
            numbers = [[cells.number(word) for word in words] for words in lists]
            whole = [[np.nan] * n_alts if np.isnan(x[0]) and len(x) == 1 else x for x in numbers]
            alts = np.array(whole).reshape(len(calls), n_alts)
        except ValueError:
            reason = "has a DS that is not one number an ALT"
            raise self._file.error(self._chunk.records[record], reason) from None
        return np.column_stack([(calls != ABSENT).sum(axis=1) - alts.sum(axis=1), alts])


def _has_flag(infos: list[bytes], flag: bytes) -> np.ndarray:
    has_flag = np.fromiter(map(bytes.count, infos, itertools.repeat(flag)), bool, len(infos))
    has_flag[has_flag] = [flag in infos[i].split(b";") for i in np.flatnonzero(has_flag).tolist()]
    return has_flag
