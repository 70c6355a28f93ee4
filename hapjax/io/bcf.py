"""Records from BCF, through htslib."""

import itertools
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hapjax.core.errors import InputError
from hapjax.io import headers
from hapjax.io.records import MAX_LINE_BYTES, Record, decode, encode, fresh_index
from hapjax.io.streams import Source
from hapjax.panel.sites import Region

if TYPE_CHECKING:
    from cyvcf2 import VCF, Variant


class BinaryRecords:
    def __init__(self, source: Source) -> None:
        self.source = source
        if int.from_bytes(source.head[5:9], "little") > MAX_LINE_BYTES:
            raise InputError(f"{source.name} is damaged: its header claims an impossible size")
        self._path, self._index = source.path.absolute(), fresh_index(source.path)
        if self._index is not None and self._path.suffix != ".bcf":
            # To fetch a region, cyvcf2 tells BCF from text by the name.
            folder = source.enter_context(tempfile.TemporaryDirectory(prefix="hapjax-"))
            self._path = Path(folder, "link.bcf")
            self._path.symlink_to(source.path.absolute())
        file = self._open()
        try:
            *self.header, names = encode(file.raw_header).rstrip(b"\n").split(b"\n")
        except UnicodeError as error:
            raise InputError(f"{source.name} has a header that is not UTF-8: {error}") from None
        finally:
            file.close()
        self.samples = [decode(name) for name in names.split(b"\t")[9:]]

    def _open(self) -> "VCF":
        import cyvcf2

        cyvcf2.cyvcf2.set_htslib_log_level(0)
        try:
            return cyvcf2.VCF(str(self._path))
        except Exception as error:  # cyvcf2 raises bare Exceptions.
            raise InputError(f"{self.source.name} is not a readable BCF file: {error}") from None

    def contigs(self) -> list[str]:
        return headers.declared_contigs(self.header)

    def records(self, regions: Sequence[Region] | None) -> Iterator[Record]:
        # Never closed by hand: the variants point into its header, and keep it alive.
        file = self._open()
        can_fetch = all(region.start and ":" not in region.contig for region in regions or ())
        try:
            variants: Iterable[Variant] = file
            if regions is not None and can_fetch and self._index is not None:
                file.set_index(self._index)
                variants = itertools.chain.from_iterable(self._fetch(file, x) for x in regions)
            for variant in variants:
                alleles = variant.REF, *variant.ALT
                yield Record(variant.CHROM, variant.POS, variant.ID or ".", alleles, variant)
        except Exception as error:
            raise InputError(f"{self.source.name} is damaged or cut short: {error}") from None

    def _fetch(self, file: "VCF", region: Region) -> Iterator["Variant"]:
        reached = region.start - 1
        for variant in file(f"{region.contig}:{region.start}-{region.end}"):
            # The index also gives long records that start before the region.
            if (position := variant.POS) >= region.start:
                reached = max(reached, position)
                yield variant
        if not self._ends_at(region, reached):
            raise OSError(f"the records after {region.contig}:{reached} cannot be read")

    def _ends_at(self, region: Region, position: int) -> bool:
        """cyvcf2 takes a damaged block for the region's end. pysam raises an error there."""
        import pysam

        pysam.set_verbosity(0)
        path = str(self._path)
        try:
            with pysam.VariantFile(path, index_filename=self._index, drop_samples=True) as file:
                rest = file.fetch(region.contig, max(position - 1, 0), region.end)
                return all(record.pos <= position for record in rest)
        except OSError:
            return False
