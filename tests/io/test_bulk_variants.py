"""The readers of many calls and lines at once agree with those of one at a time."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from hapjax.core.errors import InputError
from hapjax.io import bulk_variants, cells, genotypes
from hapjax.io.bulk_variants import BulkVariantFile
from hapjax.io.streams import Source
from hapjax.io.variants import VariantFile
from tests.files import Vcf

CALLS = "0|0", "1|0", "0/1", "./.", "1", "0|2", "|1", "0:1"
NUMBERS = "0.125", "1.999", "12345", "2", ".", "", "0.07", "1e-05", "-0.25", "0.12345678901234567"


def tables(cell):
    """Rows of two cells, which often have one width."""
    return st.lists(st.tuples(cell, cell).map(lambda x: "\t".join(x).encode()), min_size=1)


@given(tables(st.sampled_from(CALLS[:3])) | tables(st.sampled_from(CALLS)), st.booleans())
def test_calls(rows, has_depth):
    rows = [row.replace(b"\t", b":7\t") + b":7" for row in rows] if has_depth else rows
    np.testing.assert_equal(cells.calls(rows, 2), genotypes.parse_calls(rows, 2))


def cells_of(numbers):
    fields = st.lists(st.sampled_from(numbers), max_size=2)
    return fields.map(lambda x: ":".join(["0|1", *x]))


@given(
    tables(st.sampled_from(NUMBERS[:2]).map("0|1:{}".format))
    | tables(st.sampled_from(["0|1:0.125", "0|1:12345", "1:0:0.125", "0|1:1.2:5", "0|1:1e-05"]))
    | tables(cells_of(NUMBERS)),
    st.integers(1, 2),
)
def test_numbers(rows, field):
    words = [genotypes.field(b"0:1:2", row, b"%d" % field) for row in rows]
    expected = [list(map(cells.number, row)) for row in words]
    np.testing.assert_array_equal(cells.numbers(rows, field, 2), expected)


@pytest.mark.parametrize("word", [b"..", b"1.2.3", b"0,1", b"x"])
def test_what_is_no_number(word):
    with pytest.raises(ValueError, match="float"):
        cells.numbers([b"0|1:%b\t0|1:%b" % (word, word)], 1, 2)


def records(kind, path, region):
    try:
        with Source(path) as source:
            file, found = kind(source, ["b"]), []
            for chunk in file.chunks(region):
                sites, calls = chunk.sites, chunk.alleles.tolist()
                labels = sites.positions, sites.ids, sites.alleles, chunk.records
                extents = map(sites.extents.get, range(len(sites)))
                found += zip(*labels, extents, calls, chunk.phased.tolist(), strict=True)
            return found, file.spans
    except InputError as error:
        return str(error)


TEXT = Vcf(
    "ab",
    [
        [contig, str(position), "id", "A", alt, ".", ".", "END=90", "GT:DP", "0|1:5", "1/0:6"]
        for contig in "12"
        for position, alt in ((10, "C"), (20, "C"), (20, "<DEL>"), (30, "C,G"), (40, "T"))
    ],
).text()


@settings(max_examples=250, phases=[Phase.generate])
@given(
    at=st.integers(TEXT.index("\n1\t"), len(TEXT)),
    length=st.integers(0, 2),
    new=st.sampled_from(["", "\t", "\n", "\r", " ", "#", ".", "3", "/1", ":", ","]),
    block=st.sampled_from([7, 100, 1000]),
    region=st.sampled_from([None, ("1:20-30", "2:40")]),
)
def test_any_text_gives_the_same_records_or_error(
    tmp_path, monkeypatch, at, length, new, block, region
):
    monkeypatch.setattr(bulk_variants, "_BLOCK_BYTES", block)
    (path := tmp_path / "vcf").write_bytes((TEXT[:at] + new + TEXT[at + length :]).encode())
    assert records(BulkVariantFile, path, region) == records(VariantFile, path, region)


def test_tidy_text_does_not_need_the_general_reader(tmp_path, monkeypatch):
    monkeypatch.delattr(VariantFile, "chunks")
    (tmp_path / "vcf").write_text(TEXT)
    assert len(records(BulkVariantFile, tmp_path / "vcf", None)[0]) == 10
