"""`hapjax impute` on likelihoods and on reads."""

import itertools
import re
from pathlib import Path

import numpy as np
import pysam
import pytest

from hapjax.imputation.low_coverage.model import LikelihoodModel
from hapjax.study import sequenced_windows
from hapjax.study.sharing import Workshare
from tests.cli.test_processes import two_processes
from tests.files import Vcf, declare, genotypes, parse, refusal, run, table

PANEL = "impute", "--ref", "panel.vcf"
TUNED = *PANEL, "--params", "tuned.json"
TAKE_TURNS = """
from hapjax.study.sharing import Workshare
Workshare.takes = lambda work, number: number % 2 == work._team.index
"""
PHREDS = {(0, 0): "0,0,0", (1, 0): "0,3,35", (0, 1): "35,3,0"}


def as_likelihoods(truth, reads):
    rows = [
        [*row[:8], "GT:PL", *(f"./.:{PHREDS[tuple(x)]}" for x in counts)]
        for row, counts in zip(truth.rows, reads.tolist(), strict=True)
    ]
    return Vcf(truth.samples, rows, [*truth.header, declare("FORMAT", "PL", "G", "Integer")])


@pytest.fixture
def reads(study):
    """(sites, samples, 2) reads of REF and ALT. The last sample has none."""
    rng, alleles = np.random.default_rng(0), study[1].alleles()
    shown = np.take_along_axis(alleles, rng.integers(2, size=(120, 4, 1)), axis=2)
    counts = (shown == np.arange(2)) * (rng.random((120, 4, 1)) < [[[0.9], [0.8], [0.5], [0]]])
    as_likelihoods(study[1], counts.astype(int)).write("pl.vcf")
    return counts


@pytest.fixture
def plain(reads):
    arguments = "--target", "pl.vcf", "--fields", "DS,GP", "--save-params", "tuned.json"
    return run(*PANEL, *arguments)


def field(text, number):
    cells = [[x.split(":")[number].split(",") for x in row[9:]] for row in parse(text).rows]
    return np.array(cells, float)


def dosages(*arguments):
    return field(run(*TUNED, *arguments).stdout, 1)


def write_bam(path, truth, reads, samples, bases="AC"):
    """On chr20, with a read group for each of some samples."""
    groups = [{"ID": f"g{i}", "SM": f"T{i}"} for i in samples]
    header = pysam.AlignmentHeader.from_dict({"SQ": [{"SN": "chr20", "LN": 10**6}], "RG": groups})
    with pysam.AlignmentFile(path, "wb", header=header) as out:
        for site, sample, allele in np.argwhere(reads):
            if sample in samples:
                where, base = truth.rows[site][1], bases[allele]
                line = f"r\t0\tchr20\t{where}\t60\t1M\t*\t0\t0\t{base}\t?\tRG:Z:g{sample}"
                out.write(pysam.AlignedSegment.fromstring(line, header))


def test_likelihoods_are_noticed_and_give_phased_dosages(study, reads, plain):
    assert "no called genotype, so its likelihoods are used" in plain.stderr
    assert "sample T3 has no reads" in plain.stderr
    assert "Target sites: 120 matched" in plain.stderr
    stated = [float(x) for x in re.findall(r"T\d ([\d.]+)", plain.stderr)]
    np.testing.assert_allclose(stated, reads.sum(axis=2).mean(axis=0), atol=1e-3)
    truth, found = study[1].alleles()[:, :3], parse(plain.stdout)
    copies, chances = field(plain.stdout, 1)[..., 0], field(plain.stdout, 2)
    assert np.corrcoef(copies[:, :3].ravel(), truth.sum(axis=2).ravel())[0, 1] > 0.9
    np.testing.assert_allclose(chances @ np.arange(3), copies, atol=3e-3)
    called = np.take_along_axis(chances, found.alleles().sum(axis=2, keepdims=True), axis=2)
    assert (called[..., 0] == chances.max(axis=2)).all()
    assert all("|" in call for row in found.rows for call in genotypes(row))
    ours, is_mixed = found.alleles()[:, :3], truth[..., 0] != truth[..., 1]
    is_mixed &= ours[..., 0] != ours[..., 1]
    sides = (ours[..., 0] == truth[..., 0]).T[is_mixed.T]
    assert np.diff(sides).mean() < 0.25


def test_threads_formats_and_saved_parameters_change_nothing(plain):
    parse("pl.vcf").bcf("pl.bcf")
    arguments = "--target", "pl.bcf", "--likelihoods", "--fields", "DS,GP", "--threads", 1
    again = run(*TUNED, *arguments)
    assert parse(again.stdout).rows == parse(plain.stdout).rows
    assert "Tuned" not in again.stderr
    assert "no called genotype" not in again.stderr


def test_gvcf_alleles_swaps_and_absent_records_say_the_same(plain):
    file, rows = parse("pl.vcf"), []
    for number, row in enumerate(file.rows):
        cells = [cell[4:].split(",") for cell in row[9:]]
        if all(x == ["0"] * 3 for x in cells):
            continue
        if number % 3 == 0:
            row[3:5], cells = "CA", [x[::-1] for x in cells]
        elif all(x[0] == "0" for x in cells):
            row[4] = "<*>"
        elif number % 3 == 1:
            row[4], cells = "G,C", [[x[0], "99", "99", x[1], "99", x[2]] for x in cells]
        rows.append([*row[:8], "PL", *map(",".join, cells)])
    rows.insert(0, ["20", "0", ".", "T", "<*>", ".", ".", ".", "PL", *["0,3,30"] * 4])
    Vcf(file.samples, rows).write("odd.vcf")
    result = run(*TUNED, "--target", "odd.vcf", "--report", "sites.tsv")
    np.testing.assert_array_equal(field(result.stdout, 1), field(plain.stdout, 1))
    fates = {(x["outcome"], x["reason"][:3]) for x in table(Path("sites.tsv").read_text())}
    assert {("recoded", "<*>"), ("recoded", "REF"), ("dropped", "no ")} <= fates


def test_a_gvcf_block_covers_the_snps_in_it(study, plain):
    first, last = study[0].rows[0][1], study[0].rows[-1][1]
    block = ["20", first, ".", "A", "<NON_REF>", ".", ".", f"END={last}", "PL", *["0,90,255"] * 4]
    Vcf(study[1].samples, [block]).write("block.vcf")
    assert dosages("--target", "block.vcf").max() < 0.01


def test_haploid_samples_have_one_allele(study, plain):
    file, truth = parse("pl.vcf"), study[1].alleles()[:, 0, 0]
    for number, (row, allele) in enumerate(zip(file.rows, truth, strict=True)):
        row[9] = "." if number % 2 else (".:0,35", ".:35,0")[allele]
    file.write("pl.vcf")
    found = parse(run(*TUNED, "--target", "pl.vcf", "--haploid", "T1").stdout)
    calls = np.array([genotypes(row) for row in found.rows])
    assert (np.char.str_len(calls) == [[1, 1, 3, 3]]).all()
    assert (calls[:, 0].astype(int) == truth).mean() > 0.95


def test_a_joined_panel_site_takes_split_and_joined_records(study, plain):
    panel, file = study[0].copy(), parse("pl.vcf")
    site = 50
    panel.rows[site][4] = "C,G"
    panel.write("panel.vcf")
    file.rows[site][4], file.rows[site][9:] = "G,C", ["./.:250,250,250,250,0,250"] * 4
    file.write("pl.vcf")
    row = parse(run(*TUNED, "--target", "pl.vcf").stdout).rows[site]
    assert set(genotypes(row)) <= {"1|2", "2|1"}


def test_reads_give_what_their_likelihoods_do(study, reads, plain):
    write_bam("a.bam", study[1], reads, [0, 1])
    write_bam("b.bam", study[1], reads * (np.arange(120) < 60)[:, None, None], [2, 3])
    write_bam("c.bam", study[1], reads * (np.arange(120) >= 60)[:, None, None], [2])
    pysam.index("a.bam")
    Path("list.txt").write_bytes(b"b.bam\r\n\r\nc.bam\r\na.bam\r\n")
    result = run(*TUNED, "--bam", "a.bam", "--bam-list", "list.txt")
    assert parse(result.stdout).samples == study[1].samples
    assert parse(result.stdout).rows[0][0] == "chr20"
    np.testing.assert_array_equal(field(result.stdout, 1), field(plain.stdout, 1))
    assert "sample T3 has no reads" in result.stderr
    assert "Panel sites: 120 read" in result.stderr
    Path("genome.fa").write_text(">chr20\n" + "A" * 10**6 + "\n")
    pysam.view("-C", "-T", "genome.fa", "-o", "a.cram", "a.bam", catch_stdout=False)
    assert "--fasta" in refusal(*TUNED, "--bam", "a.cram")
    more = "--bam", "a.cram", "--bam", "b.bam", "--bam", "c.bam", "--fasta", "genome.fa"
    np.testing.assert_array_equal(dosages(*more), field(plain.stdout, 1))


def test_windows_see_their_flanks_and_are_resumed(plain, monkeypatch):
    monkeypatch.setattr(sequenced_windows, "_SITES_A_WINDOW", (40, 40))
    arguments, announce = (*TUNED, "--target", "pl.vcf", "-o", "out.vcf"), Workshare._announce

    def stop(work, name):
        announce(work, name)
        if name == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Workshare, "_announce", stop)
        run(*arguments, ok=False)
    resumed = run(*arguments).stderr
    assert "Resuming" in resumed
    assert re.findall(r"  T0 .*", resumed) == re.findall(r"  T0 .*", plain.stderr)
    np.testing.assert_array_equal(field("out.vcf", 1), field(plain.stdout, 1))


def test_two_processes_write_the_same_bytes(study, reads, plain):
    study[0].on("1", "2").write("panel.vcf")
    as_likelihoods(study[1], reads.astype(int)).on("1", "2").write("pl.vcf")
    arguments = *TUNED, "--target", "pl.vcf", "--likelihoods"
    results = two_processes(*arguments, "-o", "two.vcf", first=TAKE_TURNS, second=TAKE_TURNS)
    assert [code for _, code in results] == [0, 0], results
    assert Path("two.vcf").read_text() == run(*arguments).stdout


def test_phase_is_carried_across_windows(plain, monkeypatch):
    impute, turns = LikelihoodModel.impute, itertools.cycle([1, -1])
    monkeypatch.setattr(sequenced_windows, "_SITES_A_WINDOW", (40, 40))
    monkeypatch.setattr(LikelihoodModel, "impute", lambda *x: impute(*x)[:, :: next(turns)])
    found = parse(run(*TUNED, "--target", "pl.vcf").stdout).alleles()
    np.testing.assert_array_equal(found[:, :3], parse(plain.stdout).alleles()[:, :3])


def test_bad_inputs_are_refused(study, reads):
    write_bam("a.bam", study[1], reads, [0, 1], bases="GT")
    write_bam("none.bam", study[1], reads, [3])
    study[0].on("7").write("other.vcf")
    Path("list.txt").write_text("a.bam T0\n")
    file = parse("pl.vcf")
    file.rows[5][10] = "./.:0"
    file.write("bad.vcf")
    for arguments, cause in [
        ("", "Missing option '--target'"),
        ("--target pl.vcf --bam a.bam", "not both"),
        ("--target array.vcf --likelihoods", "no PL or GL"),
        ("--target array.vcf --haploid T0", "its own ploidy"),
        ("--target bad.vcf", f"20:{file.rows[5][1]}, sample T1, has 1 likelihoods"),
        ("--target pl.vcf --method mpsc", "need called genotypes"),
        ("--bam a.bam", "same genome build"),
        ("--bam none.bam", "no usable reads"),
        ("--bam a.bam --samples T2", "has no sample 'T2'"),
        ("--bam a.bam -o a.bam", "a.bam"),
        ("--bam-list list.txt", "each line must be one path"),
        ("--bam pl.vcf", "no SAM, BAM or CRAM"),
    ]:
        assert cause in refusal(*PANEL, *arguments.split()), arguments
    assert "share no site" in refusal("impute", "--ref", "other.vcf", "--bam", "a.bam")
