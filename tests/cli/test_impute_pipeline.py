"""What makes `impute` fast: windows that overlap, and work that is kept or done in passing."""

import threading
from pathlib import Path

import numpy as np
import pysam
import pytest

from hapjax.core import keeping
from hapjax.imputation.window import CopyingModel
from hapjax.io import writer
from hapjax.panel import ordering
from hapjax.phasing.doubts import other_phasings
from hapjax.study.phase_windows import PhasedCalls
from hapjax.study.phased_contigs import SharedPhasing
from hapjax.study.seams import Join
from hapjax.workflows.impute import kept
from hapjax.workflows.impute.probabilities import Probabilities
from tests import files
from tests.files import Vcf, refusal, run

FILES = "--ref", "panel.vcf", "--target", "array.vcf"


@pytest.fixture
def sampled(monkeypatch):
    """Two contigs of one size and different alleles, for the method of large panels."""
    monkeypatch.setattr("hapjax.imputation.arrays.SAMPLED_FROM", 0)
    studies = [files.study(seed, n_panel=32, n_targets=35) for seed in (0, 1)]
    for name, kind in (("panel", 0), ("array", 2)):
        first, second = (x[kind].on(contig) for x, contig in zip(studies, "12", strict=True))
        Vcf(first.samples, first.rows + second.rows).write(f"{name}.vcf")


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail(f"{name} was called"))


def test_the_next_window_is_prepared_meanwhile_and_compiles_nothing(
    sampled, monkeypatch, compilations
):
    run("impute", *FILES, "--save-params", "p.json", "--threads", 1, "-o", "alone.vcf")
    prepare, kernel, windows = CopyingModel.prepare, CopyingModel.run, []
    second_is_ready = threading.Event()

    def preparing(window):
        tables = prepare(window)
        windows.extend([window] * (window not in windows))
        if len(windows) == 2:
            second_is_ready.set()
        return tables

    def running(window, *inputs):
        assert second_is_ready.wait(60), "the second window waited for the first one's kernel"
        return kernel(window, *inputs)

    monkeypatch.setattr(CopyingModel, "prepare", preparing)
    monkeypatch.setattr(CopyingModel, "run", running)
    run("impute", *FILES, "--params", "p.json", "--threads", 2, "-o", "together.vcf")
    assert Path("together.vcf").read_bytes() == Path("alone.vcf").read_bytes()
    # One program serves the tuning, both windows, and their short last tiles.
    assert sum("calibrated" in event["fun_name"] for event in compilations) <= 1


def test_windows_with_flanks_give_the_whole_contig(sampled, monkeypatch):
    """The flanks reach both ends, so every window draws the same paths."""
    run("impute", *FILES, "--save-params", "p.json", "-o", "whole.vcf")
    monkeypatch.setattr("hapjax.study.windows.MAX_SITES", 35)
    assert run("impute", *FILES, "--params", "p.json").stdout == Path("whole.vcf").read_text()


def test_kept_work_serves_the_next_batch(sampled, monkeypatch):
    later = "impute", *FILES, "--samples", ",".join(f"T{i}" for i in range(1, 35))
    expected = run(*later).stdout
    run("impute", *FILES, "--keep", "shelf")
    shelf = sorted(Path("shelf").iterdir())
    assert [path.name.split("-")[0] for path in shelf] == ["pbwt", "pbwt", "tuning"]
    with monkeypatch.context() as patch:
        forbid(patch, kept, "tune")
        forbid(patch, ordering, "sweep_sites")
        again = run(*later, "--keep", "shelf")
    assert again.stdout == expected and "in an earlier run" in again.stderr

    shelf[2].write_bytes(shelf[2].read_bytes()[:-9])
    with np.load(shelf[0]) as arrays:
        outside = {**arrays, "prefix": arrays["prefix"] + 64}
    with shelf[0].open("wb") as stream:
        np.savez(stream, **outside)
    assert run(*later, "--keep", "shelf").stdout == expected
    assert "--keep needs a folder" in refusal(*later, "--keep", "panel.vcf")


def test_the_cache_keeps_a_tuning_only_for_the_same_inputs(sampled, monkeypatch):
    Path("cache").mkdir()
    monkeypatch.setattr(keeping, "cache", Path("cache"))
    Path("map").write_text("1 . 0 1\n1 . 3 1000000\n2 . 0 1\n2 . 3 1000000\n")

    def is_kept(*options):
        return "in an earlier run" in run("impute", *FILES, *options).stderr

    assert [is_kept(), is_kept(), is_kept("--seed", 1), is_kept("--map", "map")] == [0, 1, 0, 0]
    panel = files.parse("panel.vcf")
    panel.rows[5][9:11] = "1|1", "0|0"
    panel.write("panel.vcf")
    assert not is_kept()
    assert not list(Path("cache").glob("pbwt*"))


def test_the_output_is_indexed_without_being_read(sampled, monkeypatch):
    forbid(monkeypatch, writer, "_bcftools")
    run("impute", *FILES, "-o", "out.vcf.gz")
    with pysam.TabixFile("out.vcf.gz") as file:
        found = [line.split("\t") for contig in file.contigs for line in file.fetch(contig)]
    assert found == files.parse("out.vcf.gz").rows


def test_other_phasings_switch_as_often_as_the_phase_is_in_doubt():
    confidence = np.random.default_rng(0).choice([1, 1, 0.95, 0.75, 0.5], (60, 3))
    turns = other_phasings(confidence)
    switches = turns ^ np.pad(turns, [(1, 0), (0, 0)])[:-1]
    np.testing.assert_array_equal(np.bitwise_count(switches), np.rint(4 - 4 * confidence))
    assert all((switches == 1 << other).any() for other in range(3))


def test_dosages_are_the_mean_over_phasings_in_the_phase_of_the_best(sampled, monkeypatch):
    array = files.parse("array.vcf")
    array.unphased().write("unphased.vcf")
    common = "impute", "--ref", "panel.vcf", "--fields", "HDS", "--region", "1", "--target"

    def haplotype_dosages(target):
        rows = files.parse(run(*common, target).stdout).rows
        return np.array([[cell[4:].split(",") for cell in row[9:]] for row in rows], float)

    # The true phase, with an even chance of a switch at typed site 12, which is site 48.
    calls, confidence = array.alleles()[:30], np.ones((30, 35))
    confidence[12] = 0.5
    monkeypatch.setattr(SharedPhasing, "do_own_share", lambda _: None)
    joined = PhasedCalls(calls, confidence), Join(np.zeros(35, bool), np.zeros(35, np.uint8))
    monkeypatch.setattr(SharedPhasing, "results", lambda *_: lambda number: joined)
    for row in array.rows[12:30]:
        row[9:] = [cell[::-1] for cell in row[9:]]
    best, switched = map(haplotype_dosages, ("array.vcf", array.write("switched.vcf")))
    switched[47:] = switched[47:, :, ::-1]
    assert np.abs(best - switched).max() > 0.2
    np.testing.assert_allclose(haplotype_dosages("unphased.vcf"), (best + switched) / 2, atol=2e-3)


def test_probabilities_are_stored_sparsely_and_read_in_any_run():
    rng = np.random.default_rng(0)
    values = rng.integers(2**16, size=(150, 333), dtype=np.uint16) * (rng.random((150, 333)) < 0.02)
    stored = Probabilities(333)
    stored.append(values[:128])
    stored.append(values[128:])
    for start, stop in ((0, 333), (63, 65), (128, 192), (332, 333)):
        np.testing.assert_array_equal(stored.read(start, stop), values.T[start:stop])
    assert stored._spool.n_rows <= np.count_nonzero(values)
    stored.close()
