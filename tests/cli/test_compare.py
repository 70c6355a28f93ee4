"""`compare` streams its files, and gives the table that whole arrays would."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from tests.files import Vcf, refusal, run, table
from tests.reference import compare as reference


def compared(truth, result, *options):
    arguments = "--truth", truth.write("truth"), result.write("result"), *options
    return {
        row["bin"] if row["metric"] == "r2" else row["metric"]: (
            float(row["value"]),
            int(row["count"]),
        )
        for row in table(run("compare", *arguments).stdout)
    }


def written(positions, calls, sets, dosages):
    def cell(call, phase_set, dosage):
        genotype = ("|" if phase_set else "/").join("." if x < 0 else str(x) for x in call)
        return f"{genotype}:{phase_set or '.'}:{'.' if np.isnan(dosage) else dosage}"

    rows = [
        ["20", str(position), ".", "A", "C", ".", ".", ".", "GT:PS:DS", *map(cell, *columns)]
        for position, *columns in zip(positions, calls, sets, dosages, strict=True)
    ]
    return Vcf("abcde", rows)


@pytest.mark.parametrize(("seed", "block_bytes"), [(0, 150), (1, 400), (2, 1500), (3, 1 << 20)])
def test_the_table_is_that_of_whole_arrays(monkeypatch, seed, block_bytes):
    monkeypatch.setattr("hapjax.io.bulk_variants._BLOCK_BYTES", block_bytes)
    monkeypatch.setattr("hapjax.workflows.compare.phase._LEAST_BACKLOG", 0)
    rng, shape = np.random.default_rng(seed), (200, 5)
    positions, true = np.cumsum(rng.integers(1, 9, 200)), rng.integers(2, size=(*shape, 2))
    found = np.where(rng.random((*shape, 1)) < 0.3, true[..., ::-1], true)
    found ^= rng.random(found.shape) < 0.02
    dosages = np.where(
        rng.random(shape) < 0.02, np.nan, (found.sum(2) * rng.random(shape)).round(2)
    )
    for calls in (true, found):
        calls[rng.random(calls.shape) < 0.01] = -1
    true_sets, sets = rng.choice(3, (2, *shape), p=[0.1, 0.8, 0.1])
    panel = rng.random((200, 60, 2)) < rng.random((200, 1, 1)) ** 3
    Vcf.of(panel.astype(int), positions, "P").write("panel")
    truth, result = (
        written(positions, true, true_sets, dosages),
        written(positions, found, sets, dosages),
    )
    result = Vcf(result.samples[::-1], [row[:9] + row[:8:-1] for row in result.rows])
    frequency = panel.mean(axis=(1, 2))
    expected = reference.table(positions, true, true_sets, found, sets, dosages, frequency)
    run("index", "panel", "-o", "index")
    for ref in ("panel", "index"):
        rows = compared(truth, result, "--ref", ref)
        assert rows == {name: pytest.approx(row, rel=1e-4) for name, row in expected.items()}


def vcf(*rows, keys="GT", contig="1"):
    """Rows of a position, ALT, and the calls of three samples."""
    records = [
        [contig, str(x), ".", "A", alt, ".", ".", ".", keys, *y.split()] for x, alt, y in rows
    ]
    return Vcf("abc", records)


@pytest.mark.parametrize("missing", [".", ".,.", "0.9,."])
def test_dosages_may_be_missing_from_a_list(missing):
    result = vcf((5, "C,G", f"1|2:1,1 0|0:0,0 1|0:{missing}"), keys="GT:DS")
    r2, count = compared(vcf((5, "C,G", "1|2 0|0 1|0")), result)[">5%"]
    x, y = [1, 1, 0, 0, 1], [1, 1, 0, 0, 0.9]
    assert (r2, count) == (
        pytest.approx(np.corrcoef(x, y)[0, 1] ** 2 if "9" in missing else 1, 1e-4),
        2,
    )
    result.rows[0][-1] = "1|0:1,0,0"
    assert "one number an ALT" in refusal("compare", "--truth", "truth", result.write("result"))


def test_records_match_however_they_are_split_or_ordered():
    truth = vcf((5, "C,G", "1|2 0|0 2|0"), (9, "T", "0|1 1|1 0|0"))
    result = vcf((5, "G", "0|1 0|0 1|0"), (5, "C", "1|0 0|0 0|0"), (7, "C", "0|1 0|0 0|0"))
    plain = vcf((5, "C", "0|1 0|0 1|1"), contig="23")
    truth.rows, result.rows = truth.rows + plain.rows, [["chrX", *plain.rows[0][1:]], *result.rows]
    rows = compared(Vcf("abc", truth.rows), Vcf("abc", result.rows), "--report", "report")
    assert (rows[">5%"], rows["concordance"], rows["switch_error"]) == ((1, 3), (1, 9), (0, 1))
    outcomes = [row["outcome"] for row in table(Path("report").read_text())]
    assert outcomes == ["matched", "recoded", "recoded", "dropped"]


def test_symbolic_alleles_are_told_apart_by_their_ends():
    truth = vcf((5, "<DEL>", "0|1 0|0 0|0"), (5, "<DEL>", "0|0 1|1 0|1"))
    truth.rows[0][7], truth.rows[1][7] = "END=50", "END=90"
    assert compared(truth, Vcf("abc", truth.rows[::-1]))["concordance"] == (1, 6)


def test_regions_lists_and_psl():
    truth = vcf(*[(x, "C", "0|1 0|1 0|1") for x in (10, 20, 30, 40)])
    calls = {10: "0|1:a,b", 20: "0|1:a,b", 30: "1|0:c,d", 40: "1|0:c,d"}
    result = vcf(*[(x, "C", f"{call} {call} ./.") for x, call in calls.items()], keys="GT:PSL")
    assert compared(truth, result)["switch_error"] == (0, 4)
    assert "sample c has no genotype" in run("compare", "--truth", "truth", "result").stderr
    options = "--region", "1:10", "--region", "1:30-", "--samples", "a", "--samples", "b"
    assert compared(truth, result, *options)["concordance"] == (1, 6)
    assert "1:2kb-3kb" in refusal("compare", "--truth", "truth", "result", "--region", "1:2kb-3kb")


def test_memory_does_not_grow_with_the_sites(monkeypatch):
    monkeypatch.setattr("hapjax.io.bulk_variants._BLOCK_BYTES", 1 << 14)
    monkeypatch.setattr("hapjax.workflows.compare.phase._LEAST_BACKLOG", 1000)

    def peak(n_sites):
        for seed, name in enumerate(("truth", "result")):
            calls = np.random.default_rng(seed).integers(2, size=(n_sites, 10, 2))
            Vcf.of(calls, range(1, n_sites + 1), "S").write(name)
        tracemalloc.start()
        try:
            run("compare", "--truth", "truth", "result", "--ref", "truth")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)
    assert peak(6000) < 1.3 * peak(1500)
