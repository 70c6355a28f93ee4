"""A reference genome."""

import contextlib
import hashlib

import pysam

from hapjax.core.errors import InputError, as_input_error
from hapjax.io.streams import PathLike

_BASES_OF = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}
_BASES_OF |= {"B": "CGT", "D": "AGT", "H": "ACT", "V": "ACG", "N": "ACGT"}
_FIRST_BASE = str.maketrans({code: bases[0] for code, bases in _BASES_OF.items() if code != "N"})
_HASHED_BASES = 1 << 22


def plain_bases(sequence: str) -> str:
    """With each IUPAC code as the first of its bases, as REF has it (VCF specification, 1.6.1)."""
    return sequence.translate(_FIRST_BASE)


def agree(one: str, other: str) -> bool:
    """Whether two sequences, which may hold IUPAC codes, can be the same."""
    return len(one) == len(other) and all(
        set(_BASES_OF.get(a, a)) & set(_BASES_OF.get(b, b)) for a, b in zip(one, other, strict=True)
    )


class Fasta(contextlib.ExitStack):
    """A plain or bgzipped FASTA file. `lengths` has those of its contigs that are not empty."""

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        self.name = str(path)
        pysam.set_verbosity(0)
        try:
            self._file = self.enter_context(pysam.FastaFile(self.name))
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot read {path} as a plain or bgzipped FASTA file, or make its index: {error}"
            ) from None
        self._digests: dict[str, str] = {}
        lengths = zip(self._file.references, self._file.lengths, strict=True)
        self.lengths = {contig: length for contig, length in lengths if length}

    def bases(self, contig: str, start: int, end: int) -> str:
        """In upper case, from `start` up to `end`, counted from 0."""
        fault = f"{self.name} is damaged, or its index is out of date"
        with as_input_error((OSError, ValueError), lambda error: f"{fault}: {error}"):
            return self._file.fetch(contig, start, end).upper()

    def md5(self, contig: str) -> str:
        """As a SAM header's M5 states it."""
        if contig not in self._digests:
            digest = hashlib.md5(usedforsecurity=False)
            for start in range(0, self.lengths[contig], _HASHED_BASES):
                digest.update(self.bases(contig, start, start + _HASHED_BASES).encode())
            self._digests[contig] = digest.hexdigest()
        return self._digests[contig]
