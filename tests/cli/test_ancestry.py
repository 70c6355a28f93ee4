"""`hapjax ancestry`, and `hapjax paint --groups`."""

from pathlib import Path

import numpy as np
import pysam
import pytest

from tests.ancestry.cases import admixed
from tests.files import Vcf, genotypes, parse, refusal, run, table
from tests.reference.ancestry import coancestry

CASE = admixed()
PANEL, TARGETS = (
    Vcf.of(x.reshape(len(x), -1, 2), CASE.positions, prefix)
    for x, prefix in ((CASE.panel, "P"), (CASE.targets, "T"))
)
REF = "--ref", "panel.vcf", "--groups", "groups.tsv"
FILES = *REF, "--target", "targets.vcf"


def write_groups(samples=range(30)):
    rows = (f"P{i}\t{'North' if i < 15 else 'Far South'}\n" for i in samples)
    Path("groups.tsv").write_text("".join(rows))


@pytest.fixture(autouse=True)
def _files(_in_a_scratch_folder):
    PANEL.write("panel.vcf")
    TARGETS.write("targets.vcf")
    write_groups()


def fields(vcf):
    """(sites, samples, fields) texts."""
    return np.array([[cell.split(":") for cell in row[9:]] for row in vcf.rows])


def test_every_output_tells_the_same_true_ancestry():
    outputs = "-o", "out.bcf", "--tracts", "out.bed", "--summary", "out.tsv", "--plot", "out.png"
    run("ancestry", *FILES, *outputs, "--probabilities")
    with pysam.VariantFile("out.bcf") as file:
        assert "##ANCESTRY=<North=0,Far_South=1>" in str(file.header)
        samples = [sample for record in file for sample in record.samples.values()]
        alleles, calls, stated = (
            np.reshape([[x[key] for key in keys] for x in samples], (600, 24, -1))
            for keys in (["GT"], ["AN1", "AN2"], ["ANP1", "ANP2"])
        )
    np.testing.assert_array_equal(alleles[..., 0], CASE.targets)
    assert (calls[..., 0] == CASE.ancestry).mean() > 0.97
    assert (np.take_along_axis(stated, calls, 2) >= 0.5).all()
    np.testing.assert_allclose(stated.sum(2), 1, atol=0.011)

    painted = np.full((600, 24), -1)
    for row in table(Path("out.bed").read_text()):
        sites = (CASE.positions > int(row["start"])) & (CASE.positions <= int(row["end"]))
        column = 2 * int(row["sample"][1:]) + int(row["haplotype"]) - 1
        painted[sites, column] += 1 + (row["ancestry"] == "Far South")
    np.testing.assert_array_equal(painted, calls[..., 0])
    shares = [float(row["Far South"]) for row in table(Path("out.tsv").read_text())]
    np.testing.assert_allclose(shares, stated[..., 1].reshape(600, 12, 2).mean((0, 2)), atol=0.005)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_haploid_calls_and_several_contigs():
    PANEL.on("20", "X").write("panel.vcf")
    targets = TARGETS.on("20", "X")
    for row in targets.rows[600:]:
        row[9] = row[9][0]  # A male.
        row[10] = row[10][: 3 if int(row[1]) <= 10**7 else 1]  # One with a diploid PAR.
    targets.rows[3][11] = ".|."
    targets.write("targets.vcf")
    result = parse(run("ancestry", *FILES, "--probabilities", "--tracts", "out.bed").stdout)
    assert list(map(genotypes, result.rows)) == list(map(genotypes, targets.rows))
    autosome, x = np.split(fields(result), 2)
    assert (x[:, 0, [2, 4]] == ".").all() and (x[100:, 1, [2, 4]] == ".").all()
    assert (x[:100, 1] != ".").all() and (autosome != ".").all()
    assert (x[:, :2, 1].astype(int) == CASE.ancestry[:, [0, 2]]).mean() > 0.95
    tracts = [row for row in table(Path("out.bed").read_text()) if row["#contig"] == "X"]
    ends = {(row["sample"], row["haplotype"]): int(row["end"]) for row in tracts}
    assert ("T0", "2") not in ends and ends["T1", "2"] < 1.1e7 < ends["T1", "1"]


def test_unphased_targets_are_phased_first():
    Path("map").write_text("20 . 0 0\n20 . 0.06 60000000\n")
    TARGETS.unphased().write("targets.vcf")
    result = run("ancestry", *FILES, "--map", "map")
    assert "Phasing 12 of 12 samples" in result.stderr
    calls = fields(parse(result.stdout))[..., 1:].astype(int)
    assert (calls.sum(2) == CASE.ancestry.reshape(600, 12, 2).sum(2)).mean() > 0.9
    assert (np.diff(calls, axis=0) != 0).sum() < 3 * (np.diff(CASE.ancestry, axis=0) != 0).sum()


def test_samples_with_no_group_are_not_copied():
    """They are the targets' own haplotypes, which would explain everything."""
    expected = run("ancestry", *FILES).stdout
    rows = (x[:9] + y[9:] + x[9:] for x, y in zip(PANEL.rows, TARGETS.rows, strict=True))
    Vcf(TARGETS.samples + PANEL.samples, rows).write("panel.vcf")
    result = run("ancestry", *FILES)
    assert "12 panel samples have no group" in result.stderr
    assert (fields(parse(result.stdout)) == fields(parse(expected))).mean() > 0.999


def test_bad_requests_are_refused():
    assert "is also an input" in refusal("ancestry", *FILES, "--summary", "groups.tsv")
    assert "--target" in refusal("paint", "--ref", "panel.vcf")
    write_groups(range(15))
    assert "two groups or more" in refusal("ancestry", *FILES, "-o", "out.vcf.gz")
    assert not list(Path().glob("*out*"))


def test_paint_writes_coancestry_of_the_panel_or_of_targets():
    def painted(*arguments):
        rows = table(run("paint", *REF, *arguments, "--switch", 0.02, "--mismatch", 0.01).stdout)
        values = [[float(row["centimorgans"]), float(row["chunks"])] for row in rows]
        return rows, np.reshape(values, (-1, 2, 2))

    write_groups(range(1, 30))
    rows, found = painted("--plot", "heat.svg")
    assert len(found) == 58 and "Far South" in Path("heat.svg").read_text()
    assert [rows[7][key] for key in ("sample", "haplotype", "group")] == ["P2", "2", "Far South"]
    groups = np.where(np.isin(np.arange(60), [0, 1, 4, 5]), -1, CASE.groups)
    sites, chunks = coancestry(CASE.panel, groups, CASE.panel[:, 5], np.full(600, 0.02), 0.01)
    lengths = np.r_[0.05, np.full(598, 0.1), 0.05] @ sites
    np.testing.assert_allclose(found[3].T, [lengths, chunks], rtol=1e-3)
    as_targets = painted("--target", "panel.vcf", "--leave-out")[1]
    np.testing.assert_allclose(as_targets[2:], found, rtol=1e-4)
