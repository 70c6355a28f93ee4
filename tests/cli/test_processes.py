"""Whole processes: safe output, several devices, and several hosts."""

import json
import os
import resource
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hapjax.cli import cache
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
from hapjax.study import panel_rows
panel_rows.nest = lambda *_: (pathlib.Path("stalled").touch(), time.sleep(60))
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


@pytest.mark.thorough
def test_several_devices_give_the_same_results(study):
    process = start(*FILES, before=EACH, env={"JAX_NUM_CPU_DEVICES": "3"})
    expected = {
        name: run(name, *FILES).stdout for name in ("score", "paint", "surface", "thread", "impute")
    }
    assert process.communicate() and process.returncode == 0
    assert {name: Path(name).read_text() for name in expected} == expected


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def two_processes(*arguments, first="", second=""):
    job = *arguments, "--coordinator", f"127.0.0.1:{free_port()}", "--processes", 2, "--process-id"
    processes = [start(*job, 0, before=first), start(*job, 1, before=second)]
    try:
        return [(process.communicate(timeout=150)[1], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_share_a_kernel(study):
    results = two_processes("score", *FILES, "-o", "out.tsv")
    assert [code for _, code in results] == [0, 0], results
    assert Path("out.tsv").read_text() == run("score", *FILES).stdout


def test_a_lost_process_ends_the_job_without_output(study):
    die = "import os; from hapjax.core import devices; devices.spread = lambda *_: os._exit(9)"
    (message, code), _ = two_processes("score", *FILES, "-o", "out.tsv", second=die)
    assert code != 0, message
    assert not Path("out.tsv").exists()


def test_a_cluster_run_stops_on_sigterm(study):
    job = "--coordinator", f"127.0.0.1:{free_port()}", "--processes", 1, "--process-id", 0
    process = start("score", *FILES, "-o", "out.tsv", *job, before=STALL)
    while not Path("stalled").exists() and process.poll() is None:
        time.sleep(0.05)
    process.terminate()
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + signal.SIGTERM
    assert not list(Path().glob("*out.tsv*"))


def test_a_coordinator_that_cannot_serve_is_quoted(study):
    def refused(address, process=0):
        job = "--coordinator", address, "--processes", 1, "--process-id", process
        return refusal("score", *FILES, *job)

    for address in ("127.0.0.1", "127.0.0.1:", "127.0.0.1:99999", ":8476"):
        assert f"{address!r} must be a host and a port" in refused(address)
    assert "--process-id 1 must be below --processes 1" in refused("127.0.0.1:8476", 1)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in refused(f"127.0.0.1:{taken.getsockname()[1]}")


def test_the_last_of_a_repeated_option_wins_with_a_warning(study):
    result = run("check", *FILES, "--report", "first", "--report=last", "-q")
    assert result.stderr == "Warning: --report is given 2 times; only the last, last, is used\n"
    assert (Path("first").exists(), Path("last").exists()) == (False, True)
    rows = files.table(run("score", *FILES, "--samples", "T2", "--samples", "T0").stdout)
    assert [row["sample"] for row in rows] == ["T0", "T0", "T2", "T2"]


COMPILE = """
import os, sys
from hapjax.cli import runtime
del os.environ["JAX_COMPILATION_CACHE_DIR"]
runtime.start_jax(None, None)
import jax, pathlib
def compile_anew():
    jax.clear_caches()
    jax.jit(jax.numpy.sin)(1.0)
    (entry,) = pathlib.Path("cache/hapjax").iterdir()
    return entry
os.truncate(compile_anew(), 100)
print(compile_anew().stat().st_size)
sys.exit()
"""


def test_a_kernel_that_was_cut_short_is_replaced():
    env = {"JAX_COMPILATION_CACHE_DIR": "", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    size, message = start(before=COMPILE, env=env).communicate()
    assert not message
    assert int(size) > 100


@pytest.mark.parametrize(
    ("folder", "mode", "is_used"),
    [("hapjax", 0o700, 1), ("hapjax", 0o770, 0), ("hapjax", 0o1777, 0), (".", 0o777, 0)],
)
def test_kernels_are_kept_only_where_no_one_else_can_write(monkeypatch, folder, mode, is_used):
    Path("cache/hapjax").mkdir(0o700, parents=True)
    Path("cache", folder).chmod(mode)
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": "cache"})
    cache.keep_kernels()
    assert ("JAX_COMPILATION_CACHE_DIR" in os.environ) == is_used


def test_the_kernels_used_longest_ago_make_room(monkeypatch):
    Path("hapjax").mkdir(0o700)
    for name, used in (("a", 30), ("b", 10), ("c", 20)):
        Path(f"hapjax/{name}-cache").write_bytes(bytes(100))
        os.utime(f"hapjax/{name}-cache", (used, 0))
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": "."})
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    cache.keep_kernels()
    assert sorted(path.name for path in Path("hapjax").iterdir()) == ["a-cache", "c-cache"]


def test_a_few_matches_are_refused_unless_allowed(study):
    _, truth, _ = study
    for row in truth.rows[1:]:
        row[4] = "AT"
    arguments = "check", "--ref", "panel.vcf", "--target", truth.write("other_build.vcf")
    assert "--allow-few-matches" in refusal(*arguments)
    assert "1 matched" in run(*arguments, "--allow-few-matches").stderr


def test_fit_reads_every_panel_and_region(study):
    panel = study[0]
    files.Vcf(panel.samples, [["21", *row[1:]] for row in panel.rows]).write("second.vcf")
    Path("map").write_text("".join(f"{c} . {x} {x}000000\n" for c in (20, 21) for x in (8, 9)))
    arguments = "fit", "--ref", "panel.vcf", "--ref", "second.vcf", "--map", "map", "--steps", 0
    result = run(*arguments, "--region", "21", "--region", "chr20")
    assert list(json.loads(result.stdout)["history"]) == ["20", "21"]
    assert result.stderr.count("wholly beside") == 2
    assert "region 20:5Mb-" in refusal(*arguments, "--region", "20:5Mb-")
