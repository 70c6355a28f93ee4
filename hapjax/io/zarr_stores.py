"""VCF Zarr stores, as bio2zarr and sgkit write them. Sites and genotypes are read; INFO is not."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from hapjax.core import resources
from hapjax.core.alleles import ABSENT, MAX_ALLELES
from hapjax.core.errors import InputError, as_input_error
from hapjax.io.records import Record, encode
from hapjax.io.streams import Source
from hapjax.panel.sites import Region

_NAMES = np.array([*map(str, range(MAX_ALLELES + 1)), "", "."], "S3")


def _texts(values: Any) -> list[str]:
    return [x.decode() if isinstance(x, bytes) else str(x) for x in values]


def _calls(alleles: np.ndarray, phased: np.ndarray) -> bytes:
    """One record's (samples, ploidy) alleles as VCF text."""
    cells = np.zeros((*alleles.shape, 4), np.uint8)
    cells[..., 1:] = _NAMES[alleles.clip(ABSENT, MAX_ALLELES)][..., None].view(np.uint8)
    cells[..., 0] = np.where(phased, ord("|"), ord("/"))[:, None] * (alleles != ABSENT)
    cells[:, 0, 0] = ord("\t")
    return cells[cells != 0].tobytes()[1:]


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
            self._store = cast(Any, zarr.open_group(str(source.path), mode="r"))
            for name in ("sample_id", "contig_id", "variant_position"):
                resources.require(64 * self._store[name].shape[0], f"{name} of {self.name}")
            self.samples = _texts(self._store["sample_id"][:])
            self._contigs = _texts(self._store["contig_id"][:])
        self.header = [encode(f"##contig=<ID={name}>") for name in self._contigs]
        if not all(name.isprintable() for name in self._contigs):
            raise InputError(f"{self.name} has a contig whose name holds a control character")

    def _reading(self) -> contextlib.AbstractContextManager[None]:
        return as_input_error(
            (LookupError, ValueError, TypeError, RuntimeError, OSError),
            lambda error: f"{self.name} is damaged, or is no VCF Zarr store: {error!r}",
        )

    def records(self, region: Region | None) -> Iterator[Record]:
        """Every record, or at least those of the region."""
        store = self._store
        with self._reading():
            contigs, positions = store["variant_contig"][:], store["variant_position"][:]
            genotypes, wanted = store["call_genotype"], np.ones(len(positions), bool)
            if (
                region is not None
                and (named := np.array(list(map(region.on, self._contigs)))).any()
            ):
                wanted = named[contigs] & (region.start <= positions) & (positions <= region.end)
            step = genotypes.chunks[0]
            resources.require(
                4 * min(step, len(positions)) * math.prod(genotypes.shape[1:]),
                f"a chunk of {self.name}",
            )
            for start in np.unique(np.flatnonzero(wanted) // step) * step:
                rows = slice(int(start), int(start) + step)
                calls = genotypes[rows]
                phased = (
                    store["call_genotype_phased"][rows]
                    if "call_genotype_phased" in store
                    else np.zeros(calls.shape[:2], bool)
                )
                ids = (
                    _texts(store["variant_id"][rows])
                    if "variant_id" in store
                    else ["."] * len(calls)
                )
                for i, names in enumerate(store["variant_allele"][rows]):
                    ref, *alts = (allele for allele in _texts(names) if allele not in ("", "."))
                    contig, position = self._contigs[contigs[start + i]], int(positions[start + i])
                    fixed = [contig, str(position), ids[i] or ".", ref, ",".join(alts) or "."]
                    if not "".join(fixed).isprintable():
                        raise InputError(
                            f"{self.name} has a control character at {contig}:{position}"
                        )
                    columns = [
                        *map(encode, fixed),
                        b".",
                        b".",
                        b".",
                        b"GT",
                        _calls(calls[i], phased[i]),
                    ]
                    yield Record(contig, position, fixed[2], (ref, *alts), columns)
