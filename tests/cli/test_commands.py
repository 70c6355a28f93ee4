import json
import re
from pathlib import Path

import numpy as np
import pysam
import pytest

import hapjax as hj
from tests import files
from tests.files import Vcf, parse, refusal, run, table
from tests.reference.ls import Model

FILES = "--ref", "panel.vcf", "--target", "array.vcf"
RATES = "--switch", 0.01, "--mismatch", 0.001


def metrics(*arguments):
    rows = table(run("compare", *arguments).stdout)
    return {
        row["bin"] if row["metric"] == "r2" else row["metric"]: float(row["value"]) for row in rows
    }


def test_score_is_the_likelihood_with_untyped_sites_missing(study):
    panel, truth, _ = study
    query = np.where(np.arange(120) % 4, -1, truth.alleles()[:, 1, 0])
    expected = Model(panel.alleles().reshape(120, -1), query, 0.01, 0.001).log_likelihood()
    run("index", "panel.vcf", "-o", "panel.hjx")
    (row, _) = table(
        run("score", "--ref", "panel.hjx", *FILES[2:], *RATES, "--samples", "t1").stdout
    )
    assert float(row["log_likelihood"]) == pytest.approx(expected, abs=1e-3)


def test_paint_finds_a_planted_mosaic(study):
    alleles = np.random.default_rng(0).integers(2, size=(60, 3, 2))
    query = np.concatenate([alleles[:30, 0, 1], alleles[30:, 2, 0]])
    query[10] ^= 1
    Vcf.of(alleles, range(1, 61), "P").write("panel.vcf")
    Vcf.of(np.stack([query, query], 1)[:, None], range(1, 61), "$\\x").write("array.vcf")
    rows = table(run("paint", *FILES, *RATES, "--plot", "mosaic.png").stdout)[:2]
    assert [(r["template"], r["mismatches"]) for r in rows] == [("P0_2", "1"), ("P2_1", "0")]
    assert (rows[0]["start"], rows[0]["end"], rows[1]["end"]) == ("0", rows[1]["start"], "60")
    assert Path("mosaic.png").read_bytes().startswith(b"\x89PNG")


def test_leave_out_keeps_a_sample_from_copying_itself(study):
    arguments = "--ref", "panel.vcf", "--target", "panel.vcf"
    assert "also in the panel" in run("thread", *arguments).stderr
    for command in ("paint", "thread"):
        rows = table(run(command, *arguments, "--leave-out").stdout)
        assert all(row["template"].split("_")[0] != row["sample"] for row in rows)


def test_surface_and_thread_agree_with_the_library(study):
    panel, truth, _ = study
    arguments = "--ref", "panel.hjx", "--target", "truth.vcf"
    run("index", "panel.vcf", "-o", "panel.hjx", "--pbwt")
    reference, genotypes = (
        hj.Panel.from_array(panel.alleles().reshape(120, -1)),
        truth.alleles()[:, 0],
    )
    for options, found in (
        (["--diploid"], hj.surface.diploid(reference, genotypes)),
        ([], hj.surface.haploid(reference, genotypes[:, 0])),
    ):
        rows = table(run("surface", *arguments, *options, "--plot", "plane.svg").stdout)[
            : found.size
        ]
        assert [int(row["mismatches"]) for row in rows] == found.mismatches.tolist()
    rows = table(
        run("thread", *arguments, "--summary", "summary.tsv", "--plot", "cover.png").stdout
    )
    cover, summary = (
        hj.mpsc.cover(hj.PBWT.from_panel(reference), genotypes[:, 0]),
        table(Path("summary.tsv").read_text())[0],
    )
    assert [int(row["first_site"]) for row in rows[: cover.size]] == cover.start.tolist()
    assert (int(summary["size"]), int(summary["length"])) == (cover.size, cover.length)
    np.testing.assert_array_equal(
        hj.read_pbwt("panel.hjx").prefix, hj.PBWT.from_panel(reference).prefix
    )


@pytest.fixture
def large(tmp_path):
    for name, vcf in zip(
        ("panel", "truth", "array"), made := files.study(1, 150, 70, 900), strict=True
    ):
        vcf.write(f"{name}.vcf")
    return made


def test_impute_is_accurate_indexed_and_the_same_at_any_thread_count(large):
    for threads in (1, 3):
        run(
            "impute",
            *FILES,
            "-o",
            f"{threads}.vcf.gz",
            "--threads",
            threads,
            "--save-params",
            "p.json",
        )
    run("impute", *FILES, "-o", "again.vcf.gz", "--params", "p.json")
    assert len({Path(f"{name}.vcf.gz").read_bytes() for name in (1, 3, "again")}) == 1
    found = metrics("--truth", "truth.vcf", "1.vcf.gz", "--ref", "panel.vcf", "--plot", "r2.pdf")
    assert found[">5%"] > 0.95
    run("impute", *FILES, "-o", "out.bcf", "--fields", "DS,HDS,GP")
    with pysam.VariantFile("out.bcf") as file:
        record = next(file.fetch("20", int(large[0].rows[401][1]) - 1))
    haplotypes = np.array([call["HDS"] for call in record.samples.values()])
    mean = haplotypes.mean()
    assert record.info["R2"][0] == pytest.approx(
        haplotypes.var() / max(mean * (1 - mean), 1e-9), abs=0.01
    )
    for call in record.samples.values():
        assert call["DS"][0] == pytest.approx(sum(call["HDS"]), abs=2e-3)
        assert call["DS"][0] == pytest.approx(np.dot(call["GP"], [0, 1, 2]), abs=3e-3)


def test_windows_join_and_a_cut_off_run_resumes(large, monkeypatch):
    from hapjax.workflows.impute.records import WindowRecords

    run("impute", *FILES, "-o", "whole.vcf", "--save-params", "p.json")
    monkeypatch.setattr("hapjax.study.windows.MAX_SITES", 300)
    arguments = "impute", *FILES, "--params", "p.json", "-o"
    run(*arguments, "windows.vcf")
    whole, parts = (
        [[float(x[4:]) for x in row[9:]] for row in parse(f"{name}.vcf").rows]
        for name in ("whole", "windows")
    )
    np.testing.assert_allclose(parts, whole, atol=0.05)
    write, written = WindowRecords.write, []

    def interrupted(window, *values):
        written.append(window._positions[0])
        if len(written) == 2:
            raise KeyboardInterrupt
        write(window, *values)

    monkeypatch.setattr(WindowRecords, "write", interrupted)
    run(*arguments, "resumed.vcf", ok=False)
    assert not Path("resumed.vcf").exists()
    assert "Resuming" in run(*arguments, "resumed.vcf").stderr
    assert len(written) == 4 and written[0] < written[1] == written[2] < written[3]
    assert Path("resumed.vcf").read_bytes() == Path("windows.vcf").read_bytes()
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("options", [[], ["--solutions", "all", "--smooth"], ["--min-support", 3]])
def test_voting_calls_only_unanimous_alleles(large, options):
    run("impute", *FILES, "--method", "mpsc", *options, "-o", "votes.vcf")
    assert metrics("--truth", "truth.vcf", "votes.vcf")["concordance"] > 0.99
    cells = [cell for row in parse("votes.vcf").rows for cell in row[9:]]
    assert 0 < sum("." in cell[:3] for cell in cells) < len(cells) / 2


@pytest.mark.parametrize("options", [["--ref", "panel.vcf"], [], ["--method", "vmm"]])
def test_phase_keeps_everything_but_the_order(large, options, monkeypatch):
    truth = Vcf(
        large[1].samples,
        [row for row, x in zip(large[1].rows, large[1].alleles(), strict=True) if x.mean() > 0.03],
    )
    target = truth.unphased()
    for row in target.rows:
        row[7:] = ["NOTE=x", "GT:DP", *(f"{cell}:9" for cell in row[9:])]
    monkeypatch.setattr("hapjax.study.phasing.MAX_SITES", len(target.rows) * 2 // 3)
    run("phase", *options, "--target", target.write("target"), "-o", "out.vcf.gz")
    found = metrics("--truth", truth.write("truth"), "out.vcf.gz")
    assert (found["concordance"], found["fraction_phased"]) == (1, 1)
    assert found["switch_error"] < 0.03
    for old, new in zip(target.rows, parse("out.vcf.gz").rows, strict=True):
        assert new[:8] == old[:8]
        pattern = r"[01]\|[01]:9" if "vmm" in options else r"(0\|0|1\|1):9|(0\|1|1\|0):9:\d+"
        assert all(re.fullmatch(pattern, cell) for cell in new[9:])


def test_unphased_targets_are_phased_before_imputing(large):
    result = run(
        "impute",
        "--ref",
        "panel.vcf",
        "--target",
        large[2].unphased().write("target"),
        "-o",
        "out.vcf",
    )
    assert "Phasing 70 of 70" in result.stderr
    assert metrics("--truth", "truth.vcf", "out.vcf")[">5%"] > 0.95


def test_fitted_parameters_are_reused(study):
    def total(*options):
        return sum(
            float(row["log_likelihood"]) for row in table(run("score", *FILES, *options).stdout)
        )

    run("fit", *FILES, "-o", "p.json", "--plot", "fit.png")
    assert total("--params", "p.json") == pytest.approx(
        json.loads(Path("p.json").read_text())["history"]["20"][-1], abs=0.01
    )
    run("fit", *FILES, "-o", "map.json", "--per-interval")
    assert total("--params", "map.json") > total("--params", "p.json") > total()
    Path("new.json").write_text('{"format": "hapjax-params", "version": 2}')
    assert "newer" in refusal("score", *FILES, "--params", "new.json")
    assert "not a file of fitted" in refusal("impute", *FILES, "--params", "panel.vcf")
    Path("old.json").write_text(
        '{"format": "hapjax-params", "version": 1, "ne": 500.0, "mismatch": 0.01}'
    )
    assert total("--params", "old.json") == total("--ne", 500, "--mismatch", 0.01)


def test_compare_counts_each_kind_of_phase_error():
    truth = np.tile([0, 1], (10, 2, 1))
    result = truth.copy()
    result[[2, 6, 7, 8, 9], 0] = [1, 0]
    found = metrics(
        "--truth",
        Vcf.of(truth, range(1, 11), "S").write("truth"),
        Vcf.of(result, range(1, 11), "S").write("result"),
    )
    expected = {
        "switch_error": 3 / 18,
        "long_switches": 1,
        "flips": 1,
        "ihp": 0.5,
        "igp": 0.25,
        "n50": 9,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-4)
