"""Processes that share out windows, on this machine's loopback."""

import signal
from pathlib import Path

import pytest

from tests.cli.test_processes import FILES, two_processes
from tests.files import run

CONTIGS = "1", "2", "3", "4"
SPY = """
import os, pathlib, time
from hapjax.cli import watch
from hapjax.study.sharing import Workshare
watch.BEAT_SECONDS, announce = 0.25, Workshare._announce
def made(process, kind):
    return list(pathlib.Path().glob(f"made.{process}.{kind}"))
def spy(work, name):
    announce(work, name)
    process, kind = work._team.index, "phase*" if "phase" in str(name) else "[0-9]"
    pathlib.Path(f"made.{process}.{name}").touch()
    while name != "tuning" and not made(1 - process, kind):
        time.sleep(0.02)  # So that neither takes all of so small a job.
    if is_last(process, name):
        os.kill(os.getpid(), 9)
    while is_held(process, name):
        time.sleep(0.02)
Workshare._announce = spy
is_last = is_held = lambda process, name: False
"""
KILL = """
is_last = lambda process, name: process == {} and isinstance(name, int)
is_held = lambda process, name: isinstance(name, int)
"""


@pytest.fixture(autouse=True)
def _contigs(study):
    study[0].on(*CONTIGS).write("panel.vcf")
    study[2].on(*CONTIGS).unphased().write("array.vcf")


def made(process):
    return {path.suffix[1:] for path in Path().glob(f"made.{process}.*")}


@pytest.mark.parametrize("command", ["impute", "phase"])
def test_each_window_is_made_once_and_the_bytes_are_the_same(command):
    results = two_processes(command, *FILES, "-o", "two.vcf.gz", first=SPY, second=SPY)
    assert [code for _, code in results] == [0, 0], results
    assert not made(0) & made(1)
    assert len((made(0) | made(1)) - {"tuning"}) == 2 * len(CONTIGS)
    run(command, *FILES, "-o", "one.vcf.gz")
    for suffix in ("gz", "gz.tbi"):
        assert Path(f"two.vcf.{suffix}").read_bytes() == Path(f"one.vcf.{suffix}").read_bytes()
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(("command", "victim"), [("impute", 1), ("phase", 0)])
def test_a_killed_job_stops_and_one_process_resumes_it(command, victim):
    spy = SPY + KILL.format(victim)
    results = two_processes(command, *FILES, "-o", "out.vcf", first=spy, second=spy)
    (message, code), (_, signalled) = results[1 - victim], results[victim]
    assert (bool(code), signalled) == (True, -signal.SIGKILL)
    # JAX itself may be the first to speak of a lost coordinator.
    assert f"process {victim} was lost" in message or (victim == 0 and "task died" in message)
    assert not Path("out.vcf").exists()
    n_finished = len(made(0) | made(1))
    assert f"Resuming: {n_finished} results" in run(command, *FILES, "-o", "out.vcf").stderr
    assert Path("out.vcf").read_text() == run(command, *FILES).stdout


def test_processes_with_different_commands_are_refused():
    other_seed = "import sys; sys.argv += ['--seed', '1']"
    for message, code in two_processes("phase", *FILES, "-o", "out.vcf", second=other_seed):
        assert (code, "the same command" in message, message.count("Error:")) == (1, True, 1)
        assert "process 1 has other inputs" in message
    assert not list(Path().glob("*out.vcf*"))


FAILS_LATE = """
import time
from hapjax.study import sharing
def late(team, *_):
    team.hear("left/0")  # Process 0 has done all the work by itself.
    time.sleep(1)
    raise OSError("no room")
sharing._help = late
"""


def test_no_output_appears_while_a_process_can_still_fail():
    (message, code), _ = two_processes("phase", *FILES, "-o", "out.vcf", second=FAILS_LATE)
    assert (code, "process 1 failed: no room" in message) == (1, True)
    assert not Path("out.vcf").exists()


SMALL = {
    "io.variants._CHUNK_RECORDS": 4,
    "study.phasing.MAX_SITES": 32,
    "study.windows.MAX_SITES": 30,
    "study.windows.FLANK_TYPED": (2, 2),
}
ONLY_THE_END = f"""
import pathlib, pytest
from hapjax.io.spool import Patchwork
from hapjax.study.call_stores import CallStore
from hapjax.study.sharing import Workshare
for name, value in {SMALL}.items():
    pytest.MonkeyPatch().setattr("hapjax." + name, value)
def spy(owner, name, seen):
    def logged(*arguments, original=getattr(owner, name)):
        with open(f"{{name}}.{{process}}", "a") as log:
            print(*seen(*arguments), file=log)
        return original(*arguments)
    setattr(owner, name, logged)
def takes(work, name):
    if name == "phase-0-0":  # The checks of the inputs have read the first rows.
        pathlib.Path(f"read.{{process}}").unlink()
    return (name in ("phase-0-4", 3)) == process
Workshare.takes = takes
spy(CallStore, "append", lambda _, calls: [len(calls.sets)])
spy(Patchwork, "read", lambda _, rows, *columns: rows)
spy(Workshare, "kept", lambda _, name, keys=(): [name] * ("haplotypes" in keys))
"""


@pytest.mark.parametrize("command", ["impute", "phase"])
def test_a_process_parses_its_share_and_reads_only_its_own_windows(study, command, monkeypatch):
    study[0].write("panel.vcf")
    array = study[1].copy()
    # Only process 1 parses the records that show T0 to be unphased, and T1 to be diploid.
    for number, row in enumerate(array.rows):
        row[9:11] = ["0/1", row[10]] if number // 4 == 1 else [row[9], row[10][0]]
    array.write("array.vcf")
    first, second = (f"process = {x}{ONLY_THE_END}" for x in (0, 1))
    results = two_processes(command, *FILES, "-o", "two.vcf", first=first, second=second)
    assert [code for _, code in results] == [0, 0], results
    assert sum(map(int, Path("append.1").read_text().split())) == 60
    assert min(map(int, Path("read.1").read_text().split())) >= 40
    assert set(Path("kept.1").read_text().split()) <= {"phase-0-3", "phase-0-4"}
    for name, value in SMALL.items():
        monkeypatch.setattr(f"hapjax.{name}", value)
    assert Path("two.vcf").read_text() == run(command, *FILES).stdout


def test_a_bad_call_stops_the_job_and_spares_an_earlier_runs_windows(study):
    array = study[2].on(*CONTIGS)
    array.rows[40][9] = "0|x"
    array.write("array.vcf")
    Path(".out.vcf.unfinished").mkdir()
    Path(".out.vcf.unfinished/0.part").touch()
    for message, code in two_processes("impute", *FILES, "-o", "out.vcf"):
        assert (code, "unreadable genotype '0|x'" in message) == (1, True)
    assert [path.name for path in Path(".out.vcf.unfinished").iterdir()] == ["0.part"]
