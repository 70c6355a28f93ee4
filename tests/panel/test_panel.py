import json
import zipfile
from pathlib import Path

import msprime
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from tests.cases import related
from tests.files import Vcf, study


@settings(max_examples=25)
@given(
    st.integers(0, 2**32 - 1),
    st.integers(1, 200),
    st.sampled_from([1, 20, 200, 1500]),
    st.sampled_from([2, 4, 40]),
)
def test_a_panel_holds_its_alleles(seed, n_sites, n_haplotypes, n_alleles):
    alleles, more = related(seed, n_sites, n_haplotypes, 3, n_alleles)
    panel, rng = hj.Panel.from_array(alleles), np.random.default_rng(seed)
    np.testing.assert_array_equal(panel.to_array(), alleles)
    major, offsets, carriers, minor = panel.phi
    for site, row in enumerate(alleles):
        assert major[site] == np.bincount(row).argmax()
        assert (
            carriers[offsets[site] : offsets[site + 1]].tolist()
            == np.flatnonzero(row != major[site]).tolist()
        )
    np.testing.assert_array_equal(minor, alleles[alleles != major[:, None]])
    sites, columns = rng.random(n_sites) < rng.random(), rng.integers(n_haplotypes, size=5)
    sites[n_sites // 2] = True
    np.testing.assert_array_equal(panel.subset(sites=sites).to_array(), alleles[sites])
    np.testing.assert_array_equal(
        panel.subset(sites=sites, haplotypes=columns).to_array(), alleles[sites][:, columns]
    )
    np.testing.assert_array_equal(panel.extend(more).to_array(), np.hstack([alleles, more.T]))


def test_from_a_tree_sequence():
    trees = msprime.sim_mutations(
        msprime.sim_ancestry(20, sequence_length=50, random_seed=1), 0.3, random_seed=1
    )
    panel = hj.Panel.from_tree_sequence(trees)
    np.testing.assert_array_equal(panel.to_array(), trees.genotype_matrix())
    assert panel.n_alleles.max() > 2


@pytest.mark.parametrize(
    "arguments",
    [
        {"alleles": [0, 1]},
        {"alleles": [[0, -1]]},
        {"alleles": [[0.5]]},
        {"alleles": [[200]]},
        {"positions": [2, 1]},
        {"n_alleles": 2},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(hj.InputError, match=next(iter(arguments))):
        hj.Panel.from_array(**{"alleles": [[0, 1], [2, 0]], **arguments})


def test_an_index_loads_by_region_and_sample(tmp_path, monkeypatch):
    monkeypatch.setattr("hapjax.study.panel_rows.PIECE_SITES", 25)
    monkeypatch.setattr("hapjax.io.variants._CHUNK_RECORDS", 10)
    vcf = study(n_panel=100)[0]
    hj.write_index(vcf.write(tmp_path / "vcf"), tmp_path / "index")
    region = f"chr20:{vcf.rows[17][1]}-{vcf.rows[80][1]}"
    np.testing.assert_array_equal(
        hj.read_panel(tmp_path / "index", region=region).to_array(),
        vcf.alleles()[17:81].reshape(64, -1),
    )
    for file in ("vcf", "index"):
        panel = hj.read_panel(tmp_path / file, region=region, samples=["P7", "P2"])
        np.testing.assert_array_equal(
            panel.to_array(), vcf.alleles()[17:81, [2, 7]].reshape(64, -1)
        )
        assert (panel.names, panel.sites.ids[0]) == (
            ("P2_1", "P2_2", "P7_1", "P7_2"),
            vcf.rows[17][2],
        )


def test_the_first_format_version_still_opens():
    path = Path(__file__).with_name("version1.hjx")
    panel = hj.read_panel(path, region="X")
    assert panel.to_array().tolist() == [[0, 1, 2], [1, 1, 0]]
    assert (panel.names, panel.sites.alleles[0]) == (("a_1", "a_2", "b_1"), ("A", "C", "G"))
    assert hj.read_pbwt(path, region="X").haplotypes(2).tolist() == [2, 0]


def test_a_damaged_or_newer_index_is_refused(tmp_path):
    path, rows = tmp_path / "index", study()[0]
    hj.write_index(Vcf(rows.samples, rows.rows).write(tmp_path / "vcf"), path)
    data = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for damaged in (data[: len(data) // 2], data[:200] + bytes([data[200] ^ 1]) + data[201:]):
        path.write_bytes(damaged)
        with pytest.raises(hj.InputError, match="damaged"):
            hj.read_panel(path)
    newer = json.dumps({**json.loads(members["manifest.json"]), "version": 3})
    huge = members["0/0/positions.npy"].replace(b"(120,), }" + b" " * 9, b"(120000000000,), }")
    for change, fault in (
        ({"manifest.json": newer}, "newer"),
        ({"0/0/positions.npy": huge}, "damaged"),
    ):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (members | change).items():
                archive.writestr(name, content)
        with pytest.raises(hj.InputError, match=fault):
            hj.read_panel(path)
