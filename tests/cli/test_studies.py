"""Which contigs, regions and files a run uses, and what it does when there is little to go on."""

import functools
from pathlib import Path

import numpy as np
import pysam
import pytest

import hapjax as hj
from hapjax.io.selection import SampleLists
from hapjax.study.call_stores import Calls, SampleFacts
from hapjax.study.inputs import Inputs
from hapjax.study.opening import open_study
from tests import files
from tests.files import Vcf, genotypes, parse, refusal, run

FILES = "--ref", "ref", "--target", "target"


def partners(**options):
    with open_study(Inputs("ref", "target", **options)) as study:
        return {x.name: x.contig and x.contig.name for x in study.contigs}


@pytest.mark.parametrize(
    ("panel", "expected"),
    [
        (["chrX", "chrY", "chrM"], {"23": "chrX", "24": "chrY", "26": "chrM"}),
        (["23", "26"], {"X": "23", "MT": "26"}),
        (["X", "chr23"], {"23": "chr23"}),
        (["X"], {"23": None, "X": "X"}),
        (["chr1", "1"], {"1": "1"}),
        (["1"], {"chr1": None, "1": "1"}),
    ],
)
def test_an_exact_name_beats_an_alias(study, panel, expected):
    study[0].on(*panel).write("ref")
    study[2].on(*expected).write("target")
    assert partners() == expected
    name = list(expected)[-1]
    assert partners(region=name) == {name: expected[name]}
    said = run("check", *FILES, "-q").stderr
    assert [x for x in expected if f"contig {x}" in said] == [
        x for x in expected if not expected[x]
    ]


def test_several_panels_regions_and_sample_lists(study):
    panel, _, array = study
    array.on("20", "21", "22").write("target")
    hj.write_index(panel.on("21").write("21.vcf"), "21.hjx")
    positions = [row[1] for row in panel.rows]
    spans = ("21", 70, 90), ("20", 100, 119), ("20", 10, 30), ("chr20", 20, 40)
    regions = [f"{contig}:{positions[first]}-{positions[last]}" for contig, first, last in spans]
    samples = SampleLists(["T3", ["T0"]])
    inputs = ["21.hjx", "panel.vcf"], "target"
    hj.impute_files(*inputs, "all.vcf", samples=samples, save_params="p.json")
    hj.impute_files(*inputs, "some.vcf", samples=samples, params="p.json", region=regions)
    whole, some = parse("all.vcf"), parse("some.vcf")
    assert whole.samples == ["T0", "T3"]
    assert [row[0] for row in whole.rows] == ["20"] * 120 + ["21"] * 120 + ["22"] * 30
    expected = whole.rows[10:41] + whole.rows[100:120] + whole.rows[190:211]
    assert [row[:2] + genotypes(row) for row in some.rows] == [
        row[:2] + genotypes(row) for row in expected
    ]


def test_a_region_with_no_records_is_quoted(study):
    arguments = "impute", "--ref", "panel.vcf", "--target", "array.vcf", "--region", "20:9Mb-9.5Mb"
    assert "no records in the region 20:9Mb-9.5Mb;" in refusal(*arguments)
    said = run("check", *arguments[1:5], "--region", "20", "--region", "2O").stderr
    assert "no records in the region 2O" in said


def test_chance_matches_stop_a_run_unless_they_are_allowed(study):
    panel, _, array = study
    panel.write("ref")
    moved = [[row[0], str(int(row[1]) + 1), *row[2:]] for row in array.rows]
    Vcf(array.samples, [*moved[:9], array.rows[9], *moved[10:]]).write("target")
    for command in ("impute", "phase", "score", "check"):
        assert "only 1 of the target's 30 sites" in refusal(command, *FILES)
    assert partners(allow_few_matches=True) == {"20": "20"}
    hj.impute_files("ref", "target", "out.vcf", allow_few_matches=True)
    assert len(parse("out.vcf").rows) == 120 + 29


def test_few_matches_are_enough_if_they_are_most_of_one_file(study):
    panel, truth, _ = study
    for panel_rows, target_rows in (
        (panel.rows[50:52], truth.rows),
        (panel.rows, truth.rows[::60]),
    ):
        Vcf(panel.samples, panel_rows).write("ref")
        Vcf(truth.samples, target_rows).write("target")
        assert partners() == {"20": "20"}


def test_samples_with_no_calls_are_named(study):
    array = study[2].copy()
    for row in array.rows:
        row[10] = "./."
    stray = files.site(1, "G", "T", *["0|1"] * 4, contig="20")
    study[0].write("ref")
    array.with_rows(stray).write("target")
    assert "sample T1 has no called genotype" in run("check", *FILES, "-q").stderr
    assert "every GT there is missing" in refusal("impute", *FILES, "--samples", "T1")
    array.write("target")
    assert "every GT there is missing" in refusal("phase", *FILES[2:], "--samples", "T1")


def test_a_map_beside_the_data_and_targets_in_the_panel_are_warned_of(study):
    arguments = "check", "-q", "--ref", "panel.vcf", "--target"
    for start, is_beside in ((1, False), (90_000_000, True)):
        Path("map").write_text(f"20 . 0 {start}\n20 . 2 99000000\n")
        said = run(*arguments, "array.vcf", "--map", "map").stderr
        assert "wholly beside" in said if is_beside else not said
    own = Vcf(["P3", "P4", "T2", "T3"], study[2].rows).write("own")
    for command in ("check", "impute", "phase"):
        said = run(command, *arguments[1:], own).stderr
        assert "2 target samples are also in the panel (P3, P4)" in said


def test_a_contig_that_needs_nothing_does_not_stop_the_run(study):
    panel, _, array = study
    Path("map").write_text("20 . 0 1\n20 . 2 1000000\n")
    haploid = [["MT", *row[1:9], *(cell[0] for cell in row[9:])] for row in array.rows]
    unknown = array.unphased().on("7").rows
    Vcf(array.samples, array.unphased().rows + haploid + unknown).write("target")
    panel.on("20", "MT").write("ref")
    result = run("phase", *FILES, "--map", "map", "--samples", "T0")
    assert (
        "haploid contig MT" in result.stderr and "contig 7 is written as it came" in result.stderr
    )
    rows = parse(result.stdout).rows
    assert all("|" in row[9] for row in rows[:30])
    assert rows[30:] == [row[:10] for row in haploid + unknown]
    assert len(parse(run("impute", *FILES, "--map", "map").stdout).rows) == 2 * 120 + 30
    Vcf(array.samples, array.rows + haploid).write("target")
    assert len(parse(run("phase", *FILES[2:], "--map", "map").stdout).rows) == 60


@pytest.mark.parametrize(("command", "name"), [("impute", "o.bcf"), ("phase", "o.vcf.gz")])
def test_a_contig_is_not_declared_shorter_than_its_records(study, command, name):
    array = study[2].copy()
    array.header[-1] = "##contig=<ID=20,length=9,assembly=b37>"
    Path(name).touch(0o600)
    run(command, "--ref", "panel.vcf", "--target", array.write("target"), "-o", name)
    with pysam.VariantFile(name) as file:
        assert "##contig=<ID=20,assembly=b37>" in str(file.header)
        assert len(list(file.fetch("20"))) >= 30
    assert Path(name).stat().st_mode & 0o777 == 0o600


def test_whose_phase_is_broken_is_found_from_calls_in_any_order():
    rng = np.random.default_rng(0)
    alleles = rng.choice(np.array([0, 0, 0, 1], np.int8), (6, 400, 2))
    sets = rng.choice(np.array([0, 1, 1, 1, 2**31 - 1, 2**31 - 1], np.int32), (6, 400))
    is_heterozygous = alleles[..., 0] != alleles[..., 1]
    seen = [set(own[where].tolist()) for own, where in zip(sets.T, is_heterozygous.T, strict=True)]
    parts = (SampleFacts.of(Calls(alleles[x], sets[x])) for x in ([4, 0], [5], [2, 1, 3]))
    found = functools.reduce(SampleFacts.merged, parts, SampleFacts.blank(400))
    assert found.unphased.tolist() == [0 in own or len(own) > 1 for own in seen]
