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


LATE_WITH_ANOTHER_SEED = """
import sys, time
from hapjax.study import sharing
sys.argv += ["--seed", "1"]
def late(team, *others, help=sharing._help):
    team.hear("left/0")  # Process 0 has done all the work by itself.
    time.sleep(1)
    help(team, *others)
sharing._help = late
"""


def test_processes_with_different_commands_are_refused():
    results = two_processes("phase", *FILES, "-o", "out.vcf", second=LATE_WITH_ANOTHER_SEED)
    for message, code in results:
        assert (code, "the same command" in message, message.count("Error:")) == (1, True, 1)
        assert "process 1 has other inputs" in message
    assert not Path("out.vcf").exists()
