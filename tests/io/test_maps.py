"""Contigs of genetic maps, and text files that would not fit in memory."""

import gzip
import tracemalloc

import pytest

import hapjax as hj
from hapjax.io.maps import MapFile
from hapjax.io.selection import choose_samples
from hapjax.study import parameters


def map_of(path, *contigs):
    """Each contig's length in cM is its place among them, from 1."""
    path.write_text("".join(f"{c} . 0 100\n{c} . {i} 900\n" for i, c in enumerate(contigs, 1)))
    return MapFile(path)


@pytest.mark.parametrize(
    ("held", "wanted"),
    [
        (["1", "23"], "chrX"),
        (["23", "24"], "Y"),
        (["24", "26"], "chrM"),
        (["chr1", "chrX"], "23"),
        (["X", "MT"], "26"),
        (["23", "X"], "chrX"),
        (["X", "23"], "23"),
        (["chr1", "1"], "1"),
        (["1", "chr1"], "chr1"),
    ],
)
def test_the_nearest_name_is_taken(tmp_path, held, wanted):
    assert map_of(tmp_path / "map", *held).contig(wanted).centimorgans.tolist() == [0, 2]


def test_an_autosome_of_cattle_is_not_x(tmp_path):
    with pytest.raises(hj.InputError, match="no contig X"):
        map_of(tmp_path / "map", *range(1, 31)).contig("X")


def test_rates_are_not_taken_for_centimorgans(tmp_path):
    (tmp_path / "map").write_text("chr position Rate(cM/Mb)\n1 100 0.5\n1 900 1.5\n")
    with pytest.raises(hj.InputError, match="no column of cM"):
        MapFile(tmp_path / "map")


def test_lines_are_counted_across_blocks(tmp_path, monkeypatch):
    rows = [f"1 . {i} {1000 * i}" for i in range(1, 40)] + ["1 . 3 50000"]
    (tmp_path / "map").write_bytes("\r\n".join(rows).encode())
    for size in range(5, 20):
        monkeypatch.setattr("hapjax.io.streams._BLOCK_BYTES", size)
        with pytest.raises(hj.InputError, match="line 40: cM decrease"):
            MapFile(tmp_path / "map").contig("1")


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (MapFile, b"chr pos cM\n" + b"1 100 0.5\n" * 200_000),
        (MapFile, b"1 " * 5_000_000),
        (lambda path: choose_samples(path, ["a"], "file"), b"ab\n" * 5_000_000),
        (parameters.load, b"[" + b"[]," * 5_000_000),
    ],
    ids=["rows", "one line", "samples", "parameters"],
)
def test_text_that_cannot_fit_is_refused_before_it_is_held(tmp_path, read, text):
    (tmp_path / "big.gz").write_bytes(gzip.compress(text, 1))
    tracemalloc.start()
    try:
        with hj.limits(memory=1 << 20), pytest.raises(hj.InputError, match=r"big\.gz"):
            read(tmp_path / "big.gz")
        assert tracemalloc.get_traced_memory()[1] < 30 << 20
    finally:
        tracemalloc.stop()
