"""Recognise the panel formats of other programs, to say how to convert them."""

import os
from pathlib import Path

from hapjax.core.errors import InputError
from hapjax.io.streams import PathLike

_BREF3_MAGIC = b"\x7a\x88\x74\xf4"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_SAVVY_INDEX_MAGIC = b"s1r"


def refuse(path: PathLike) -> None:
    """Raise an error if the file is a panel of Beagle's or Minimac's."""
    file = Path(path)
    if not os.access(file, os.R_OK) or not file.is_file():
        return
    with file.open("rb") as stream:
        head = stream.read(4)
        stream.seek(max(file.stat().st_size - 8, 0))
        tail = stream.read()
    if head == _BREF3_MAGIC:
        raise InputError(
            f"{path} is a panel in Beagle's bref3 format; convert it to VCF with "
            f"'java -jar unbref3.jar {path} | bgzip > panel.vcf.gz'"
        )
    if head == _ZSTD_MAGIC and (_SAVVY_INDEX_MAGIC in tail or file.suffix == ".msav"):
        raise InputError(
            f"{path} is a panel in Minimac4's msav format, which Minimac4 cannot convert back; "
            "give the VCF or BCF file that it was made from with --compress-reference"
        )
    if file.name.removesuffix(".gz").endswith(".m3vcf"):
        raise InputError(
            f"{path} is a panel in Minimac3's m3vcf format; convert it to VCF with "
            f"'m3vcftools convert {path}'"
        )
