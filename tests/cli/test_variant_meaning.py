"""A variant means the same however it is spelled, and output says nothing that is untrue."""

from pathlib import Path

import numpy as np
import pysam
import pytest

from tests import files
from tests.files import Vcf, declare, genotypes, parse, run, site

FILES = "--ref", "ref", "--target", "target"
OPPOSITE = ["0|1", "1|0"], ["1|0", "0|1"]


def write_study(study, panel_records, target_records, phased=False):
    """Put records in place of some after the 41st site, so that the study keeps its shape.

    Each is (REF, ALT, INFO, the first samples' calls). Returns their position.
    """
    panel, _, array = study
    position = panel.rows[40][1]
    for name, vcf, first, records in (
        ("ref", panel.copy(), 40, panel_records),
        ("target", array.copy() if phased else array.unphased(), 10, target_records),
    ):
        for number, (ref, alt, info, calls) in enumerate(records, first):
            calls = [*calls, *["0|0"] * len(vcf.samples)][: len(vcf.samples)]
            vcf.rows[number] = site(position, ref, alt, *calls, contig="20", info=info)
        vcf.write(name)
    return position


def calls_by_sample(output, position):
    return [list(calls) for calls in zip(*map(genotypes, parse(output).at(position)), strict=True)]


@pytest.mark.parametrize("call", ["0/1", "./1"])
def test_a_split_heterozygote_keeps_both_alleles(study, call):
    split = [("G", alt, ".", [call] * 4) for alt in "AT"]
    position = write_study(study, [("G", "A,T", ".", ["1|0", "0|2"])], split)
    imputed = calls_by_sample(run("impute", *FILES).stdout, position)
    assert all(calls in (["1|2"], ["2|1"]) for calls in imputed)
    phased = calls_by_sample(run("phase", *FILES).stdout, position)
    assert all(calls in OPPOSITE for calls in phased)


@pytest.mark.parametrize("options", [FILES, FILES[2:], (*FILES[2:], "--method", "vmm")])
def test_only_alleles_that_exclude_each_other_are_kept_apart(study, options):
    """In both files, the two alleles are otherwise always on one haplotype."""
    for one, other, exclude in (
        (("G", "A", "."), ("G", "T", "."), True),
        (("G", "GT", "."), ("GC", "G", "."), True),
        (("G", "<DEL>", "SVLEN=-50"), ("G", "<DEL>", "SVLEN=-90"), True),
        (("G", "A", "."), ("G", "GT", "."), False),
    ):
        panel = [(*variant, ["0|1"] * 20) for variant in (one, other)]
        target = [(*variant, ["0/1", "0|1", "1/1", "1/1"]) for variant in (one, other)]
        position = write_study(study, panel, target)
        unphased, given, *_ = calls_by_sample(run("phase", *options).stdout, position)
        assert (unphased in OPPOSITE) == exclude, (one, other)
        assert "vmm" in options or given not in OPPOSITE


def test_an_observed_allele_rules_out_the_others_at_its_position(study):
    panel = [("G", "A", ".", []), ("G", "T", ".", ["1|1"] * 30)]
    for target, expected in (
        (("G", "A", ".", ["1|0"]), ["1|0", "0|1"]),
        (("G", "T,C", ".", ["2|1"]), ["0|0", "0|1", "1|0"]),
    ):
        position = write_study(study, panel, [target], phased=True)
        assert calls_by_sample(run("impute", *FILES).stdout, position)[0] == expected


def test_symbolic_alleles_are_told_apart_and_keep_their_extents(study):
    panel = [("G", "<DEL>", f"SVLEN=-{size}", ["0|1"]) for size in (50, 90)]
    position = int(study[0].rows[40][1])
    target = [("G", "<DEL>", f"END={position + size}", ["1|1"]) for size in (90, 70)]
    write_study(study, panel, target, phased=True)
    run("index", "ref", "-o", "ref.hjx")
    run("impute", "--ref", "ref.hjx", *FILES[2:], "-o", "out.bcf")
    with pysam.VariantFile("out.bcf") as file:
        short, long, other = (record for record in file if record.pos == position)
    assert (short.info["SVLEN"], short.info["IMPUTED"]) == ((-50,), True)
    assert (long.info["SVLEN"], long.samples[0]["GT"]) == ((-90,), (1, 1))
    assert (other.stop, other.info["TYPED_ONLY"]) == (position + 70, True)


@pytest.mark.parametrize(
    ("panel", "target", "outcomes"),
    [
        (["END=60;SVLEN=-41"], ["END=60"], ["matched"]),
        (["SVLEN=-40"], ["SVLEN=40"], ["matched"]),
        (["END=60;SVLEN=0"], ["END=70;SVLEN=0"], ["kept"]),
        (["."], ["END=60"], ["matched"]),
        (["END=60", "END=70"], ["."], ["kept"]),
        (["."], ["END=60", "END=70"], ["kept", "kept"]),
        (["END=60"], ["END=70", "END=60", "END=70"], ["kept", "matched", "dropped"]),
    ],
)
def test_a_symbolic_allele_is_never_guessed(panel, target, outcomes):
    for name, infos in (("ref", panel), ("target", target)):
        rows = [site(20, "A", "<DEL>", "0|1", info=info) for info in infos]
        Vcf([name], [*rows, site(99, "A", "C", "0|1")]).write(name)
    run("check", *FILES, "--report", "sites.tsv")
    assert [row["outcome"] for row in files.table(Path("sites.tsv").read_text())][:-1] == outcomes


@pytest.mark.parametrize("alt", [".", "<NON_REF>"])
def test_homozygotes_with_no_alt_guide_phasing(alt):
    """The outer sites are in cis where the inner ones are REF, and in trans where they are not."""
    people = [("00000", "10001")] * 8 + [("01111", "11110")] * 22
    rows = [site(10 * i + 1, "A", "C", *(f"{a[i]}|{b[i]}" for a, b in people)) for i in range(5)]
    Vcf([f"P{i}" for i in range(30)], rows).write("ref")
    inner = [site(position, "A", alt, "0/0") for position in (11, 21, 31)]
    Vcf(["S"], [site(1, "A", "C", "0/1"), *inner, site(41, "A", "C", "0/1")]).write("target")
    first, *_, last = parse(run("phase", *FILES).stdout).rows
    assert genotypes(first) == genotypes(last)


def test_a_missing_call_is_not_filled_with_an_allele_that_its_record_lacks(study):
    position = write_study(study, [("G", "A", ".", ["1|1"] * 30)], [("G", ".", ".", ["./."] * 4)])
    assert calls_by_sample(run("phase", *FILES).stdout, position) == [[".|."]] * 4


def test_phase_recounts_and_drops_what_it_makes_untrue(study):
    target = study[2].unphased()
    target.rows[3][9] = "./."
    for row in target.rows:
        row[7] = "AC=9;AN=9;AF=0.9;NS=9;HWE=0.5;DP=99;NOTE=x"
        row[8:] = ["GT:DP:GQ:HDS:PGT", *(f"{cell}:5:7:0.1,0.9:0|1" for cell in row[9:])]
    arguments = "phase", "--ref", "panel.vcf", "--target", target.write("target")
    whole = parse(run(*arguments).stdout)
    some = parse(run(*arguments, "--samples", "T0,T2").stdout)
    assert {row[7] for row in whole.rows[:3]} == {target.rows[0][7]}
    for vcf, number, depth in ((whole, 3, 99), (some, 3, 10), (some, 7, 10)):
        alleles = vcf.alleles()[number]
        counts = f"AC={alleles.sum()};AN={alleles.size};AF={alleles.mean():g};NS={len(alleles)}"
        assert vcf.rows[number][7] == f"{counts};DP={depth};NOTE=x"
    assert {row[8].removesuffix(":PQ") for row in whole.rows} == {"GT:DP:GQ"}
    assert [cell.split(":")[2] for cell in whole.rows[3][9:]] == [".", "7", "7", "7"]


def test_a_record_that_passes_through_impute_keeps_its_meaning(study):
    array = study[2]
    names = "10", "10", "left", "."
    rows = [
        site(i + 1, "A", "C", *[f"0|1:{name}"] * 3, "0/1:.", contig="2", keys="GT:PS")
        for i, name in enumerate(names)
    ]
    rows[0][5:7] = "12.5", "q10;odd"
    target = Vcf(array.samples, array.rows + rows)
    target.header.append('##FILTER=<ID=q10,Description="Poor">')
    run("impute", "--ref", "panel.vcf", "--target", target.write("target"), "-o", "out.bcf")
    with pysam.VariantFile("out.bcf") as file:
        records = list(file.fetch("2"))
        assert file.header.filters["q10"].description == "Poor"
    assert [(x.qual, list(x.filter)) for x in records[:2]] == [(12.5, ["q10", "odd"]), (None, [])]
    first, second, third, fourth = (record.samples[0].get("PS") for record in records)
    assert (first, second, fourth) == (10, 10, None) and third not in (10, None)
    assert not records[0].samples[3].phased


@pytest.mark.parametrize(
    ("keys", "sets", "n_unphased"),
    [
        ("GT:PSL", ["a,b", "a,b", "c,d"], 1),
        ("GT:PSL", ["a,b", "a,b", "b,a"], 1),
        ("GT:PSL", ["a,b"] * 3, 0),
        ("GT:PSL", [".,.", ".", ".,."], 0),
        ("GT:PS:PSL", ["1:.,.", "1:.", "2:.,."], 1),
    ],
)
@pytest.mark.parametrize("form", [Vcf.write, Vcf.bcf])
def test_phase_sets_in_every_spelling(keys, sets, n_unphased, form):
    vcf = Vcf(["s"], [site(i, "A", "C", f"0|1:{x}", keys=keys) for i, x in enumerate(sets, 1)])
    vcf.header += [declare("FORMAT", "PS", 1, "Integer"), declare("FORMAT", "PSL", ".", "String")]
    form(vcf, "target")
    assert ("only in pieces" in run("index", "target", "-o", "ref").stderr) == n_unphased
    said = run("check", *FILES).stderr
    assert f"{n_unphased} of 1 samples need phasing" in said
    assert ("only in pieces" in said) == n_unphased


@pytest.mark.parametrize("command", ["impute", "phase"])
def test_no_site_that_is_reported_as_dropped_is_written(study, command):
    array = study[2].copy()
    array.rows[0][3:5] = "T", "G"
    stray = site(int(array.rows[5][1]) + 1, "G", "T", *["0|0"] * 4, contig="20")
    arguments = "--ref", "panel.vcf", "--target", array.with_rows(stray, stray).write("target")
    output = parse(run(command, *arguments, "--report", "sites.tsv").stdout)
    report = files.table(Path("sites.tsv").read_text())
    outcomes = [row["outcome"] for row in report if row["outcome"] != "matched"]
    assert outcomes == ["kept", "kept", "dropped" if command == "impute" else "kept"]
    assert np.sum([row[3] != "A" for row in output.rows]) == outcomes.count("kept")
