"""Several regions and several sample lists."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hapjax.core.errors import InputError
from hapjax.io.selection import SampleLists, choose_samples, parse_regions, sample_files
from hapjax.panel.sites import Region


@given(st.lists(st.tuples(st.sampled_from("12"), st.integers(1, 30), st.integers(0, 8))))
def test_merged_regions_cover_the_same_positions_once_in_order(spans):
    regions = parse_regions([f"{c}:{start}-{start + n}" for c, start, n in spans], ["chr1", "chr2"])
    covered = [(r.contig, at) for r in regions for at in range(r.start, r.end + 1)]
    assert covered == sorted({(c, start + i) for c, start, n in spans for i in range(n + 1)})


def test_a_contig_name_may_hold_colons():
    name = "HLA-A*01:01"
    assert parse_regions(name, [name]) == parse_regions(f"{{{name}}}") == (Region(name),)
    assert parse_regions(f"{name}:5-9", [name]) == (Region(name, 5, 9),)
    assert parse_regions(name, ["HLA-A*01"]) == (Region("HLA-A*01", 1, 1),)
    with pytest.raises(InputError, match="both a contig and a part"):
        parse_regions(name, [name, "HLA-A*01"])


def test_sample_lists_are_united(tmp_path):
    (tmp_path / "list").write_text("D4\nA1\n")
    lists = SampleLists([str(tmp_path / "list"), "A1,B2"])
    assert choose_samples(lists, ["A1", "B2", "C3", "D4"], "file").tolist() == [0, 1, 3]
    assert sample_files(lists) == [lists[0]]
