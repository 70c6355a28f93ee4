"""Adding haplotypes to a panel, and removing them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from hapjax.panel import blocks, editing, nesting
from tests.cases import related
from tests.files import Vcf, refusal, run, site, study


def forbid_unpacking(patch):
    patch.setattr(blocks.Blocks, "rows", lambda *_: pytest.fail("the panel was unpacked"))


@settings(max_examples=25)
@given(
    st.integers(0, 2**32 - 1),
    st.integers(1, 300),
    st.sampled_from([30, 200, 1500]),
    st.sampled_from([2, 4]),
    st.booleans(),
)
def test_edits_keep_the_alleles_and_the_bounds_of_blocks(seed, n_sites, n, n_alleles, thinned):
    alleles, relatives = related(seed, n_sites, n, 3, n_alleles)
    panel, rng = hj.Panel.from_array(alleles), np.random.default_rng(seed)
    if thinned:  # This leaves some blocks with no sites.
        sites = np.arange(n_sites) % 100 < 60
        panel, alleles, relatives = panel.subset(sites=sites), alleles[sites], relatives[:, sites]
    new = np.vstack([relatives, rng.integers(n_alleles, size=(min(n // 4, 250), len(alleles)))])
    kept = rng.permutation(n + len(new))[:n]
    with pytest.MonkeyPatch.context() as patch:
        forbid_unpacking(patch)
        patch.setattr(editing, "_CELLS_AT_A_TIME", 5000)
        larger = panel.extend(new)
        smaller = larger.subset(haplotypes=kept)
    np.testing.assert_array_equal(larger.to_array(), np.hstack([alleles, new.T]))
    np.testing.assert_array_equal(smaller.to_array(), np.hstack([alleles, new.T])[:, kept])
    for tree in (larger.blocks, smaller.blocks):
        for level, most in enumerate(nesting.capacities(tree.n_haplotypes, tree.depth)):
            assert tree.width(level) <= most
            assert np.diff(tree.bounds[level]).max() <= (16 if level else 32)


def test_nothing_is_left_of_a_removed_haplotype():
    alleles = np.zeros((100, 200), np.int8)
    alleles[::3, 7] = 1
    tree = hj.Panel.from_array(alleles).subset(haplotypes=np.arange(200) != 7).blocks
    assert not any(table.any() for table in (tree.alleles, *tree.classes))


def test_columns_whose_digests_collide_stay_apart(monkeypatch):
    digests, (alleles, new) = editing._digests, related(0, 50, 100, 3, 2)
    monkeypatch.setattr(editing, "_digests", lambda *x: digests(*x) * (x[-1] > 0))
    found = hj.Panel.from_array(alleles).extend(new).to_array()
    np.testing.assert_array_equal(found, np.hstack([alleles, new.T]))


@pytest.fixture
def indexed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hapjax.study.panel_rows.PIECE_SITES", 25)
    monkeypatch.setattr("hapjax.io.variants._CHUNK_RECORDS", 10)
    panel, new, _ = study()
    run("index", panel.on("20", "21").write("panel.vcf"), "-o", "panel.hjx")
    return panel, new


@pytest.mark.parametrize("as_index", [False, True])
def test_an_index_gains_and_loses_samples(indexed, as_index, monkeypatch):
    panel, new = indexed
    extra = [site(x, "G", "T", *["0|1"] * 4, contig="20") for x in (new.rows[40][1], 10**6)]
    added = new.with_rows(*extra).on("chr21", "9", "chr20").write("new.vcf")
    with monkeypatch.context() as patch:
        if as_index:
            run("index", added, "-o", added := "new.hjx")
        else:
            forbid_unpacking(patch)
        edit = run("index", "panel.hjx", "--add", added, "--remove", "P3,P0", "-o", "out.hjx")
    assert "126 dropped: not in the panel" in edit.stderr
    calls = np.hstack([np.delete(panel.alleles(), [0, 3], axis=1), new.alleles()])
    for contig in ("20", "21"):
        found = hj.read_panel("out.hjx", region=contig)
        np.testing.assert_array_equal(found.to_array(), calls.reshape(120, -1))
        assert (found.names[0], found.names[-1], found.sites.contig) == ("P1_1", "T3_2", contig)


def test_the_first_format_is_edited_with_its_ploidies(tmp_path):
    old = Path(__file__).with_name("version1.hjx")
    sites = hj.read_panel(old, region="X").sites
    pairs = zip(sites.positions, sites.alleles, strict=True)
    rows = [site(x, ref, ",".join(alts), "1", "0|1", contig="X") for x, (ref, *alts) in pairs]
    added = Vcf(["a", "c"], rows).write(tmp_path / "new")
    hj.write_index(old, tmp_path / "out", add=added, remove=["a"], pbwt=True)
    panel = hj.read_panel(tmp_path / "out", region="X")
    assert panel.names == ("b_1", "a_1", "c_1", "c_2")
    assert panel.to_array().tolist() == [[2, 1, 0, 1], [0, 1, 0, 1]]


def test_an_edit_that_cannot_be_made_is_refused(indexed):
    panel, new = indexed
    gap = Vcf(new.samples, new.rows[:70] + new.rows[71:]).write("gap")
    for options, fault in (
        (["--add", gap], f"lacks the panel's site 20:{new.rows[70][1]} (A,C)"),
        (["--add", new.unphased().write("unphased")], "an unphased heterozygote"),
        (["--add", new.on("5").write("other")], "none of the panel's contigs"),
        (["--add", "panel.vcf"], "already has the sample P0"),
        (["--remove", "nobody"], "has no sample 'nobody'"),
        (["--remove", ",".join(panel.samples)], "every sample"),
        (["--remove", "P1", "--region", "20"], "edit a whole panel"),
    ):
        assert fault in refusal("index", "panel.hjx", *options, "-o", "out.hjx")
    assert not list(Path().glob("*out.hjx*"))
    partly = run("index", "panel.hjx", "--add", new.write("new"), "-o", "out.hjx")
    assert "no records on contig 21" in partly.stderr


def test_a_large_addition_is_nested_anew(monkeypatch):
    alleles, _ = related(0, 40, 900, 1)
    monkeypatch.delattr(editing, "_edited_run")
    panel = hj.Panel.from_array(alleles[:, :600]).extend(alleles[:, 600:].T)
    np.testing.assert_array_equal(panel.to_array(), alleles)
