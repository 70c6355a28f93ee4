"""Whole processes: safe output, several devices, and several hosts."""

import os
import resource
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests import files
from tests.files import refusal, run

FILES = "--ref", "panel.vcf", "--target", "array.vcf"


def start(*arguments, before="", env=None, **settings):
    program = f"{before}\nfrom hapjax.cli.main import main; main()"
    environment = {**os.environ, "XDG_CACHE_HOME": str(Path.cwd() / "cache"), **(env or {})}
    words = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.Popen(
        words,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
        **settings,
    )


def test_help_does_not_import_jax():
    process = start("impute", "--help", before="import sys; sys.modules['jax'] = None")
    assert "--ref" in process.communicate()[0]


def test_outputs_that_would_destroy_something_are_refused(study):
    Path("link").symlink_to("panel.vcf")
    for options in (["-o", "array.vcf"], ["-o", "link"], ["-o", "x", "--report", "x"]):
        assert "is also" in refusal("impute", *FILES, *options)
    assert "does not exist" in refusal("score", *FILES, "-o", "no/such.tsv")
    assert "memory" in refusal("impute", *FILES, "--memory", "10M")


def test_a_full_disk_leaves_the_older_output(study):
    Path("out.hjx").write_text("older")
    process = start(
        "index",
        "panel.vcf",
        "-o",
        "out.hjx",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (900, 900)),
    )
    message = process.communicate()[1]
    assert (process.returncode, "Traceback" in message, "too large" in message) == (1, False, True)
    assert Path("out.hjx").read_text() == "older"
    assert not list(Path().glob(".*"))


STALL = """
import pathlib, time
from hapjax.study import panels
panels.nest = lambda *_: (pathlib.Path("stalled").touch(), time.sleep(60))
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_run_leaves_nothing_that_looks_finished(study, number):
    Path("out.hjx").write_text("older")
    process = start("index", "panel.vcf", "-o", "out.hjx", before=STALL)
    while not Path("stalled").exists() and process.poll() is None:
        time.sleep(0.05)
    process.send_signal(number)
    assert "Traceback" not in process.communicate()[1]
    assert Path("out.hjx").read_text() == "older"
    assert len(list(Path().glob(".*.partial"))) == (number == signal.SIGKILL)


def test_a_closed_pipe_and_an_absent_device(study):
    closed, absent = start("score", *FILES, "-q"), start("score", *FILES, "--device", "tpu")
    closed.stdout.close()
    assert closed.stderr.read() == ""
    assert "no such device" in absent.communicate()[1]
    assert (closed.wait(), absent.returncode) == (141, 1)


EACH = """
import sys
from hapjax.cli.main import cli
for name in ("score", "paint", "surface", "thread", "impute"):
    cli([name, *sys.argv[1:], "-o", name], standalone_mode=False)
sys.exit()
"""


def test_several_devices_give_the_same_results(study):
    process = start(*FILES, before=EACH, env={"JAX_NUM_CPU_DEVICES": "3"})
    expected = {
        name: run(name, *FILES).stdout for name in ("score", "paint", "surface", "thread", "impute")
    }
    assert process.communicate() and process.returncode == 0
    assert {name: Path(name).read_text() for name in expected} == expected


def two_processes(*arguments, second=""):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = *arguments, "--coordinator", f"127.0.0.1:{port}", "--processes", 2, "--process-id"
    processes = [start(*shared, 0), start(*shared, 1, before=second)]
    try:
        return [(process.communicate(timeout=150)[1], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_give_the_same_result(study):
    results = two_processes("impute", *FILES, "-o", "out.vcf")
    assert [code for _, code in results] == [0, 0], results
    assert files.parse("out.vcf").rows == files.parse(run("impute", *FILES).stdout).rows


def test_a_lost_process_ends_the_job_without_output(study):
    die = "import os; from hapjax import devices; devices.spread = lambda *_: os._exit(9)"
    (message, code), _ = two_processes("score", *FILES, "-o", "out.tsv", second=die)
    assert code != 0, message
    assert not Path("out.tsv").exists()
