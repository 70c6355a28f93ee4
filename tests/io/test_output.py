"""Output keeps what it replaces private, adds to open files, and is safe in a spreadsheet."""

import csv
import os

import pytest

from hapjax.io import output
from hapjax.io.hidden_folders import scratch_folder


@pytest.mark.parametrize("mode", [0o600, 0o440, 0o664])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    (path := tmp_path / "out").touch()
    path.chmod(mode)
    with output.aside(path) as partial:
        assert not partial.stat().st_mode & 0o077
        partial.write_text("newer")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("newer", mode)


@pytest.mark.parametrize("linked", [False, True])
def test_a_file_behind_a_descriptor_is_added_to(tmp_path, linked):
    with (tmp_path / "log").open("wb", buffering=0) as log:
        log.write(b"earlier\n")
        (tmp_path / "link").symlink_to(name := f"/dev/fd/{log.fileno()}")
        with output.table(tmp_path / "link" if linked else name, ["a"]) as write:
            write(1)
        log.write(b"later\n")
    assert (tmp_path / "log").read_text() == "earlier\na\n1\nlater\n"
    assert output.is_stdout("/dev/fd/1")
    assert not output.is_stdout(os.devnull)


def test_no_csv_cell_is_a_formula(tmp_path):
    formulas, others = (
        ["=1+1", "+A1", "-1+A1", "@SUM(A1)", " =1"],
        ["-12.5", "-inf", "-1e-05", "a=b"],
    )
    for name in ("out.csv", "out.tsv"):
        with output.table(tmp_path / name, ["name"]) as write:
            write(*formulas, *others)
    _, row = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert row == [f"'{cell}" for cell in formulas] + others
    assert (tmp_path / "out.tsv").read_text().splitlines()[1].split("\t") == formulas + others


def test_a_killed_runs_scratch_folder_goes_and_a_live_ones_stays(tmp_path):
    abandoned = tmp_path / ".out.vcf.unfinished" / "hapjax-killed"
    abandoned.mkdir(parents=True)
    (abandoned / "lock").touch()
    with scratch_folder(tmp_path / "out.vcf") as first, scratch_folder(tmp_path / "out.vcf"):
        assert (abandoned.exists(), first.exists()) == (False, True)
    assert not list(tmp_path.iterdir())
