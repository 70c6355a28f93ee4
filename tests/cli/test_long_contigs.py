"""A contig that is taken a window at a time gives what it gives whole."""

from pathlib import Path

import numpy as np
import pytest

import hapjax as hj
from hapjax.panel import shelved
from hapjax.panel.shelved import ShelvedPanel
from tests.cases import mosaics, related
from tests.files import Vcf, run, table

FILES = "--ref", "panel.hjx", "--target", "targets.vcf", "--leave-out"
N_SITES, WINDOW = 265, 73


@pytest.fixture(autouse=True)
def _files(monkeypatch):
    """Targets bear the names of panel samples, and some share stretches of several windows."""
    alleles, queries = related(1, N_SITES, 140, 8, missing=0.01)
    rng = np.random.default_rng(1)
    alleles[:, 20:40] = mosaics(rng, alleles[:, :3], 20, 0.005, 0.002).T
    queries[:4] = mosaics(rng, alleles[:, 20:40], 4, 0.005, 0)
    queries[4] = alleles[:, 100]
    positions = 1000 * np.arange(1, N_SITES + 1)
    Vcf.of(alleles.reshape(N_SITES, -1, 2), positions, "P").write("panel.vcf")
    text = Vcf.of(queries.T.reshape(N_SITES, -1, 2), positions, "P").text()
    Path("targets.vcf").write_text(text.replace("-1", "."))
    monkeypatch.setattr("hapjax.study.panel_rows.PIECE_SITES", 50)
    monkeypatch.setattr("hapjax.io.variants._CHUNK_RECORDS", 10)
    run("index", "panel.vcf", "-o", "panel.hjx")


def in_windows(*arguments):
    """The output of a command that may hold only a window's sites, with their flanks."""
    blocks = ShelvedPanel.blocks

    def short_blocks(panel, sites):
        assert sites.stop - sites.start < 2 * WINDOW
        return blocks(panel, sites)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shelved, "WINDOW_SITES", WINDOW)
        patch.setattr(ShelvedPanel, "blocks", short_blocks)
        patch.setattr("hapjax.mpsc.seams._PAIRS_AT_A_TIME", 100)
        return run(*arguments).stdout


def scores(text):
    return [(int(row["sites"]), float(row["log_likelihood"])) for row in table(text)]


def test_scores(schedule):
    with hj.limits(schedule="cpu"):
        whole = scores(run("score", *FILES).stdout)
    np.testing.assert_allclose(scores(in_windows("score", *FILES)), whole, rtol=1e-5)


@pytest.mark.parametrize("rates", [[], ["--mismatch", 0, "--switch", 0]])
def test_paintings(rates):
    whole = run("paint", *FILES, *rates).stdout
    assert in_windows("paint", *FILES, *rates) == whole
    assert 0 < len(table(whole)) < 8 if rates else len(table(whole)) > 30


def test_surfaces():
    assert in_windows("surface", *FILES) == run("surface", *FILES).stdout


@pytest.mark.parametrize("kind", ["length_maximal", "set_maximal", "leftmost", "rightmost"])
@pytest.mark.parametrize("options", [[], ["--min-support", 3, "--smooth"]])
def test_covers_with_their_templates(kind, options):
    arguments = "thread", *FILES, "--kind", kind, *options, "--summary"
    whole = run(*arguments, "whole.tsv").stdout
    assert max(int(row["sites"]) for row in table(whole)) > 2 * WINDOW
    assert in_windows(*arguments, "windows.tsv") == whole
    assert Path("windows.tsv").read_text() == Path("whole.tsv").read_text()
