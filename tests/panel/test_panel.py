import json
import zipfile
from pathlib import Path

import msprime
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hapjax as hj
from hapjax.panel.sites import Extent
from tests.cases import related
from tests.files import Vcf, site, study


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
    for i, row in enumerate(alleles):
        assert major[i] == np.bincount(row).argmax()
        assert (
            carriers[offsets[i] : offsets[i + 1]].tolist()
            == np.flatnonzero(row != major[i]).tolist()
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


def test_an_index_keeps_the_extents_of_symbolic_alleles(tmp_path):
    rows = [
        site(10, "A", "C", "0|1", info="END=10"),
        site(20, "A", "<DEL>", "0|1", info="END=50"),
        site(20, "A", "<DEL>", "1|0", info="SVTYPE=DEL;END=90"),
        site(20, "A", "<DEL>", "1|1", info="END=90"),
        site(30, "A", "<INS>,<DEL>", "1|2", info="SVLEN=.,-7"),
    ]
    hj.write_index(Vcf(["s"], rows).write(tmp_path / "vcf"), tmp_path / "index")
    panel = hj.read_panel(tmp_path / "index", region="1:20-")
    assert panel.to_array().tolist() == [[0, 1], [1, 0], [1, 2]]
    expected = [Extent(50, (None,)), Extent(90, (None,)), Extent(None, (None, -7))]
    assert panel.sites.extents == dict(enumerate(expected))


def test_a_panel_may_be_several_files_and_regions(tmp_path):
    vcf = study()[0]
    left, right = (Vcf(vcf.samples, rows) for rows in (vcf.rows[:50], vcf.rows[50:]))
    males = Vcf(["m"], [site(5, "A", "C", "1", contig="Y")])
    hj.write_index(left.write(tmp_path / "left"), tmp_path / "left.hjx", pbwt=True)
    parts = [right.on("chr20").write(tmp_path / "right"), males.write(tmp_path / "y")]
    parts += [tmp_path / "left.hjx", tmp_path / "y"]
    hj.write_index(parts, tmp_path / "all")
    runs = (40, 60), (5, 9), (55, 70)
    regions = [f"20:{vcf.rows[first][1]}-{vcf.rows[last][1]}" for first, last in runs]
    alleles = vcf.alleles().reshape(120, -1)
    for paths in (parts, tmp_path / "all"):
        np.testing.assert_array_equal(hj.read_panel(paths, region="20").to_array(), alleles)
        found = hj.read_panel(paths, region=regions).to_array()
        np.testing.assert_array_equal(found, alleles[np.r_[5:10, 40:71]])
        assert hj.read_panel(paths, region="24").names == ("m_1",)
    assert hj.read_pbwt(parts, region="20").n_sites == 120
    fewer = Vcf(vcf.samples[:1], [row[:10] for row in right.rows])
    for other, fault in ((vcf, "overlap"), (fewer, "different samples")):
        with pytest.raises(hj.InputError, match=f"both have contig 20, .*{fault}"):
            hj.read_panel([tmp_path / "left", other.write(tmp_path / "other")])


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("panel", b"\x7a\x88\x74\xf4\0\x15bref3", "bref3 format; .*unbref3"),
        ("panel", b"\x28\xb5\x2f\xfd....s1r\0\1\0\0", "msav format.*VCF or BCF"),
        ("panel.m3vcf.gz", b"", "m3vcftools convert"),
    ],
)
def test_another_programs_panel_is_named(tmp_path, name, content, advice):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(hj.InputError, match=advice):
        hj.read_panel(tmp_path / name)
