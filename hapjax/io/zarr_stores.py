"""Records from VCF Zarr stores, as bio2zarr and sgkit write them.

Sites, QUAL, FILTER, END, SVLEN, genotypes and phase sets are read.
"""

import contextlib
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from hapjax.core import resources
from hapjax.core.alleles import ABSENT, MAX_ALLELES
from hapjax.core.errors import InputError, as_input_error
from hapjax.io import headers
from hapjax.io.records import Record, check_position, check_sample_count, encode
from hapjax.io.streams import Source
from hapjax.panel.sites import Region

log = logging.getLogger("hapjax")

_ALLELE_TEXTS = np.array([*map(str, range(MAX_ALLELES + 1)), "", "."], "S3")
_MISSING, _PADDING = -1, -2
_READ_WHOLE = "sample_id", "contig_id", "filter_id", "variant_contig", "variant_position"
_READ_BY_CHUNK = (
    *("variant_id", "variant_allele", "variant_quality", "variant_filter"),
    *("variant_END", "variant_SVLEN"),
    *("call_genotype", "call_genotype_phased", "call_PS", "call_PSL"),
)
_NEVER_BLANK = "sample_id", "contig_id", "variant_position", "variant_allele"

Row = dict[str, np.ndarray]
"""One record's part of each array that the store has."""


def _texts(values: Iterable[object]) -> list[str]:
    return [x.decode() if isinstance(x, bytes) else str(x) for x in values]


def _list_text(values: np.ndarray) -> str:
    """A field's integers or strings as VCF writes them."""
    items = np.ravel(values).tolist()
    kept = ("." if item == _MISSING else item for item in items if item not in (_PADDING, ""))
    return ",".join(_texts(kept)) or "."


def _genotypes_text(alleles: np.ndarray, phased: np.ndarray) -> bytes:
    """One record's (samples, ploidy) alleles as VCF text."""
    if alleles.min() < ABSENT:
        raise ValueError(f"it has the allele index {alleles.min()}")
    cells = np.zeros((*alleles.shape, 4), np.uint8)
    cells[..., 1:] = _ALLELE_TEXTS[alleles.clip(ABSENT, MAX_ALLELES)][..., None].view(np.uint8)
    cells[..., 0] = np.where(phased, ord("|"), ord("/"))[:, None] * (alleles != ABSENT)
    cells[:, 0, 0] = ord("\t")
    return cells[cells != 0].tobytes()[1:]


def _format_and_calls(row: Row) -> tuple[bytes, bytes]:
    alleles = row["call_genotype"]
    calls = _genotypes_text(alleles, row.get("call_genotype_phased", np.zeros(len(alleles), bool)))
    keys = [key for key in ("PS", "PSL") if f"call_{key}" in row]
    if not keys:
        return b"GT", calls
    fields = [[encode(_list_text(value)) for value in row[f"call_{key}"]] for key in keys]
    cells = map(b":".join, zip(calls.split(b"\t"), *fields, strict=True))
    return encode(":".join(["GT", *keys])), b"\t".join(cells)


def _info(row: Row) -> str:
    values = {key: row.get(f"variant_{key}") for key in headers.EXTENT_FIELDS}
    texts = {key: _list_text(value) for key, value in values.items() if value is not None}
    return ";".join(f"{key}={text}" for key, text in texts.items() if text.strip(".,")) or "."


class ZarrRecords:
    def __init__(self, source: Source) -> None:
        self.name = source.name
        try:
            import zarr
        except ImportError:
            raise InputError(
                f"{self.name} is a Zarr store: install hapjax with its 'zarr' extra"
            ) from None
        with self._reading():
            store = cast(Any, zarr.open_group(str(source.path), mode="r"))
            names = (name for name in (*_READ_WHOLE, *_READ_BY_CHUNK) if name in store)
            self._arrays = {name: store[name] for name in names}
            self._check_arrays()
            self.samples = _texts(self._arrays["sample_id"][:])
            self._contigs = _texts(self._arrays["contig_id"][:])
            self._filters = _texts(store["filter_id"][:]) if "filter_id" in store else []
        if not all(name.isprintable() for name in self._contigs):
            raise InputError(f"{self.name} has a contig whose name holds a control character")
        self.header = [headers.contig_line(encode(name)) for name in self._contigs]
        for key, shape in headers.EXTENT_FIELDS.items():
            if f"variant_{key}" in self._arrays:
                self.header.append(headers.definition("INFO", key, *shape))

    def _reading(self) -> contextlib.AbstractContextManager[None]:
        return as_input_error(
            (LookupError, ValueError, TypeError, RuntimeError, OSError),
            lambda error: f"{self.name} is damaged, or is no VCF Zarr store: {error!r}",
        )

    def _check_arrays(self) -> None:
        check_sample_count(self.name, self._arrays["sample_id"].shape[0])
        n_records = self._arrays["variant_position"].shape[0]
        for name, array in self._arrays.items():
            if name in _READ_WHOLE:
                resources.require(64 * array.shape[0], f"{name} of {self.name}")
            if name.startswith(("variant_", "call_")) and array.shape[0] != n_records:
                raise ValueError(f"{name} has {array.shape[0]} rows for {n_records} records")
            if (n_lost := array.nchunks - array.nchunks_initialized) > 0:
                self._judge_lost_chunks(name, n_lost)

    def _judge_lost_chunks(self, name: str, n_lost: int) -> None:
        """Zarr reads a chunk that is not there as the array's fill value, or else as zeros.

        bio2zarr sets no fill value and writes every chunk. Other writers leave out the chunks that
        are blank, as those of the first contig's number are, or all of an unphased store's marks.
        """
        array = self._arrays[name]
        lack = f"{self.name} lacks {n_lost:,} of the {array.nchunks:,} chunks of {name}"
        is_blank = n_lost == array.nchunks and name != "call_genotype"
        may_be_blank = array.fill_value is not None or is_blank or name == "variant_contig"
        if name in _NEVER_BLANK or not may_be_blank:
            raise InputError(
                f"{lack}; copy it again, or if they were left out for being blank, write it with "
                "write_empty_chunks"
            )
        if name == "call_genotype" and array.fill_value >= 0:
            log.warning("%s; their alleles are read as the fill value, %d", lack, array.fill_value)

    def contigs(self) -> list[str]:
        return self._contigs

    def records(self, regions: Sequence[Region] | None) -> Iterator[Record]:
        with self._reading():
            contigs, positions = (self._arrays[f"variant_{x}"][:] for x in ("contig", "position"))
            if contigs.min(initial=0) < 0:
                raise ValueError("a record has no contig")
            wanted = np.full(len(positions), regions is None)
            for name, start, end in regions or ():
                on_contig = contigs == self._contigs.index(name)
                wanted |= on_contig & (start <= positions) & (positions <= end)
            for number, row in self._rows(np.flatnonzero(wanted)):
                yield self._record(self._contigs[contigs[number]], int(positions[number]), row)

    def _rows(self, numbers: np.ndarray) -> Iterator[tuple[int, Row]]:
        """Some records' rows, which are read a chunk at a time."""
        arrays = {name: array for name, array in self._arrays.items() if name in _READ_BY_CHUNK}
        step, n_records = arrays["call_genotype"].chunks[0], arrays["call_genotype"].shape[0]
        row_bytes = sum(math.prod(x.shape[1:]) * max(x.dtype.itemsize, 4) for x in arrays.values())
        resources.require(min(step, n_records) * row_bytes, f"a chunk of {self.name}")
        for start in (np.unique(numbers // step) * step).tolist():
            chunk = {name: array[start : start + step] for name, array in arrays.items()}
            first, stop = np.searchsorted(numbers, [start, start + step])
            for number in numbers[first:stop].tolist():
                yield number, {name: values[number - start] for name, values in chunk.items()}

    def _record(self, contig: str, position: int, row: Row) -> Record:
        check_position(self.name, contig, position)
        ref, *alts = (allele for allele in _texts(row["variant_allele"]) if allele not in ("", "."))
        name = _texts([row.get("variant_id", ".")])[0] or "."
        quality = float(row.get("variant_quality", math.nan))
        filters = (self._filters[i] for i in np.flatnonzero(row.get("variant_filter", ())))
        fixed = [
            *(contig, str(position), name, ref, ",".join(alts) or "."),
            *("." if math.isnan(quality) else f"{quality:g}", ";".join(filters) or ".", _info(row)),
        ]
        if not "".join(fixed).isprintable():
            raise InputError(f"{self.name} has a control character at {contig}:{position}")
        columns = [*map(encode, fixed), *_format_and_calls(row)]
        return Record(contig, position, name, (ref, *alts), columns)
