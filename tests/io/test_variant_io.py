"""Zarr stores, indexed regions, rewritten records and finished files."""

import shutil
from pathlib import Path

import numpy as np
import pysam
import pytest

import hapjax as hj
from hapjax.io import bgzf, writer
from hapjax.io.rewriting import Edit, Rewriter
from hapjax.io.streams import Source
from hapjax.io.variants import VariantFile
from hapjax.panel.sites import Extent
from hapjax.study.inputs import Inputs
from hapjax.study.resuming import identify
from tests import files
from tests.files import Vcf, declare, site

PANEL = files.study(n_panel=3, n_sites=40)[0]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def records_of(path, region=None):
    with Source(path) as source:
        return [record for chunk in VariantFile(source).chunks(region) for record in chunk.records]


def finish(path, vcf):
    header = Vcf(vcf.samples, [], vcf.header).text()
    with writer.VariantWriter(path) as out:
        with out.part() as stream:
            stream.write(bgzf.compress(vcf.text()[len(header) :].encode()))
        out.finish(header.encode(), int(vcf.rows[-1][1]))


class TestZarr:
    @pytest.fixture(autouse=True)
    def _needs_zarr(self):
        pytest.importorskip("zarr")

    @pytest.mark.parametrize(
        "chunk", ["call_genotype/1.0.0", "call_genotype_phased/2.0", "variant_position/0"]
    )
    def test_a_lost_chunk_is_refused(self, chunk):
        assert len(records_of(files.zarr_store("store", PANEL))) == 40
        Path("store", chunk).unlink()
        with pytest.raises(
            hj.InputError, match=f"lacks 1 of the 3 chunks of {chunk.split('/')[0]}"
        ):
            records_of("store")

    @pytest.mark.parametrize(
        ("array", "values", "fault"),
        [
            ("variant_position", np.arange(40) + 2**31 - 9, "is past 2,147,483,647"),
            ("variant_position", np.arange(40) - 9, "is negative"),
            ("variant_position", np.arange(39), "40 rows for 39 records"),
            ("variant_contig", np.full(40, -1), "no contig"),
            ("call_genotype", np.full((40, 3, 2), -5), "allele index -5"),
        ],
    )
    def test_limits_hold(self, array, values, fault):
        with pytest.raises(hj.InputError, match=fault):
            records_of(files.zarr_store("store", PANEL, **{array: values}))

    def test_phase_sets_filters_and_extents_are_read(self):
        more = {
            "call_PS": np.tile([7, -1, 9], (40, 1)),
            "variant_allele": np.array([["A", "<DEL>"]] * 40, "T"),
            "variant_SVLEN": np.tile([-5, -2], (40, 1)),
            "variant_quality": np.full(40, 3.5),
            "filter_id": np.array(["PASS", "low"], "T"),
            "variant_filter": np.tile([False, True], (40, 1)),
        }
        with Source(files.zarr_store("store", PANEL, **more)) as source:
            (chunk,) = (file := VariantFile(source)).chunks()
        assert file.phase_sets(chunk)[0].tolist() == [9, 1, 11]
        assert chunk.records[0].assessment == ("3.5", "low")
        assert chunk.sites.extents[0] == Extent(None, (-5,))

    def test_a_run_does_not_resume_on_a_store_that_has_changed(self):
        inputs = Inputs(None, files.zarr_store("store", PANEL))
        before = identify(inputs, ()).key
        assert identify(inputs, ()).key == before
        shutil.copyfile("store/call_genotype/0.0.0", "store/call_genotype/1.0.0")
        assert identify(inputs, ()).key != before


@pytest.mark.parametrize(("written", "suffix"), [("x.bcf", ".csi"), ("x.vcf.gz", ".tbi")])
def test_regions_of_an_indexed_file_of_any_name(written, suffix):
    rows = [site(position, "A" * 50, "A", "0|1") for position in range(10, 100, 10)]
    finish(written, Vcf(["s"], rows).on("1", "HLA:01"))
    for end in ("", suffix):
        Path(written + end).rename("panel.dat" + end)
    found = records_of("panel.dat", ["chr1:60-70", "1:20-30", "1:25-40"])
    assert [record.position for record in found] == [20, 30, 40, 60, 70]
    assert [record.contig for record in records_of("panel.dat", "HLA:01")] == ["HLA:01"] * 9
    with pytest.raises(hj.InputError, match="region 2:5-9; it has the contigs 1, HLA:01"):
        records_of("panel.dat", "2:5-9")


def test_a_contig_that_no_header_names_is_found():
    vcf = Vcf(["s"], [site(5, "A", "C", "0|1")]).on("chr1", "1", "HLA:01")
    vcf.header = files.HEADER
    for name in ("1", "HLA:01"):
        assert [record.contig for record in records_of(vcf.write("x"), name)] == [name]


@pytest.mark.parametrize("name", ["x.vcf.gz", "x.bcf"])
def test_an_end_past_the_reach_of_an_index_loses_nothing(name):
    header = [*files.HEADER, "##contig=<ID=1,length=1000>", declare("INFO", "END", 1, "Integer")]
    finish(name, Vcf(["s"], [site(5, "A", "<DEL>", "0|1", info=f"END={2**29 + 9}")], header))
    with pysam.VariantFile(name) as file:
        assert [record.pos for record in file.fetch("1", 2**29, 2**29 + 1)] == [5]


def test_a_result_outlives_a_failure_to_index_or_convert_it(caplog, monkeypatch):
    monkeypatch.setattr(writer.log, "propagate", True)
    unsorted = Vcf(["s"], [site(position, "A", "C", "0|1") for position in (9, 5)])
    Path("x.vcf.gz.tbi").touch()
    finish("x.vcf.gz", unsorted)
    assert files.parse("x.vcf.gz").rows == unsorted.rows and "has no index" in caplog.text
    assert [path.name for path in Path().iterdir()] == ["x.vcf.gz"]
    untyped = Vcf(["s"], [site(5, "A", "C", "0|1:many", keys="GT:DP")])
    untyped.header.append(declare("FORMAT", "DP", 1, "Integer"))
    with pytest.raises(hj.InputError, match="the result is in") as error:
        finish("y.bcf", untyped)
    assert files.parse(str(error.value).split()[-1]).rows == untyped.rows


def test_an_edit_displaces_what_told_of_the_older_phase():
    keys, cells = "GT:HP:PSL:HDS:XP:DP", ["0|1:1-1,1-2:a,b:0,1:3,4:8"] * 3
    vcf = Vcf(["a", "b", "c"], [site(5, "A", "C", *cells, keys=keys, info="AC=3;HWE=1")])
    rewriter = Rewriter([declare("FORMAT", "XP", "P", "Integer").encode()], [b"PS"])
    (record,) = records_of(vcf.write("x"))
    line = rewriter.line(record, [Edit(0, b"1|0", b"5"), Edit(1, b"0|1", b"5")])
    expected = ["AC=3;HWE=1", f"{keys}:PS", "1|0:.:.:.:.:8:5", "0|1:.:.:0,1:3,4:8:5", cells[2]]
    assert line.decode().split()[7:] == expected
