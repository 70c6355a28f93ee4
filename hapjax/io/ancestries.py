"""Local ancestry as VCF text, in the fields that FLARE writes."""

import re
from collections.abc import Sequence

import numpy as np

from hapjax.core.errors import InputError
from hapjax.io import headers
from hapjax.io.records import encode

NO_ANCESTRY = -1
_BYTE_VALUES = [*map(str, range(254)), "", "."]
"""The text of an int8, by its value. `ABSENT` and `MISSING` count from the end."""


def definitions(names: Sequence[str], with_probabilities: bool) -> list[bytes]:
    """The header's lines. What would break the list of ancestries becomes an underscore."""
    words = [re.sub(r"[\s,=<>\"\x00-\x1f]", "_", name) for name in names]
    if len(set(words)) < len(words):
        raise InputError(f"groups must differ in more than punctuation: {', '.join(names)}")
    fields = [("GT", "1", "String", "Genotype")]
    fields += [(f"AN{i}", "1", "Integer", f"Ancestry of haplotype {i}") for i in (1, 2)]
    if with_probabilities:
        meaning = "Probability of each ancestry on haplotype"
        fields += [(f"ANP{i}", str(len(names)), "Float", f"{meaning} {i}") for i in (1, 2)]
    codes = ",".join(f"{word}={number}" for number, word in enumerate(words))
    return [*(headers.definition("FORMAT", *x) for x in fields), encode(f"##ANCESTRY=<{codes}>")]


def _texts(options: Sequence[str], codes: np.ndarray) -> np.ndarray:
    """(sites, samples, bytes): the option that each code chooses, filled up with zeros."""
    return np.array(options, "S").take(codes)[..., None].view(np.uint8)


def _probability_texts(percents: np.ndarray, is_absent: np.ndarray) -> list[np.ndarray]:
    texts = []
    for i, values in enumerate(np.moveaxis(percents, -1, 0)):
        options = [f"{',' if i else ':'}{x / 100:g}" for x in range(101)] + ["" if i else ":."]
        texts.append(_texts(options, np.where(is_absent, -1, values)))
    return texts


def lines(
    starts: Sequence[str], alleles: np.ndarray, ancestry: np.ndarray, percents: np.ndarray | None
) -> bytes:
    """The records of some sites.

    Args:
        starts: Each site's first eight columns.
        alleles: (sites, samples, 2), with `MISSING` or `ABSENT`.
        ancestry: (sites, samples, 2), with `NO_ANCESTRY` for a haplotype that is not there.
        percents: (sites, samples, 2, ancestries), if probabilities are wanted.
    """
    texts = [
        _texts([x and mark + x for x in _BYTE_VALUES], codes)
        for mark, codes in zip(
            "\t|::", np.dstack([alleles, ancestry]).transpose(2, 0, 1), strict=True
        )
    ]
    keys = "GT:AN1:AN2"
    if percents is not None:
        keys += ":ANP1:ANP2"
        for copy in (0, 1):
            texts += _probability_texts(percents[:, :, copy], ancestry[..., copy] == NO_ANCESTRY)
    rows = (row.tobytes().translate(None, b"\0") for row in np.dstack(texts))
    return b"".join(
        b"%b%b\n" % (encode(f"{x}\t{keys}"), y) for x, y in zip(starts, rows, strict=True)
    )
