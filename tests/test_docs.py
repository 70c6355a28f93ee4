"""The documentation's snippets and the examples run."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests import files

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if re.search("```(python|sh)\n", page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch):
    """`python` and `sh` blocks run; those marked `console` need a cluster or outside programs."""
    monkeypatch.chdir(tmp_path)
    for name, vcf in zip(("panel", "truth", "array"), files.study(), strict=True):
        vcf.write(f"{name}.vcf.gz")
    Path("chr20.map").write_text("20 . 0 1\n20 . 1 1000000\n")
    Path("reads.fragments").write_text("1 r 1 0000000000\n")
    names, ran = {}, 0
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.S):
        ran += 1
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            files.run(*shlex.split(line, comments=True)[1:])
    assert ran


def _mixture_is_found(names):
    np.testing.assert_allclose(names["history"][-1], names["TRUTH"], atol=0.04)


def _rate_is_learned(names):
    true, learned = np.log(names["true"]), np.log(names["learned"])
    assert np.corrcoef(true, learned)[0, 1] > 0.9
    assert np.abs(true - learned).mean() < 0.3


RECOVERIES = {"mixture.py": _mixture_is_found, "rate_network.py": _rate_is_learned}


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name
)
def test_examples(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), "--tiny", "-o", str(tmp_path / "out.png")])
    # They run as users run them. Optax does not keep to strict promotion.
    with jax.numpy_dtype_promotion("standard"):
        names = runpy.run_path(str(script), run_name="__main__")
    assert (tmp_path / "out.png").stat().st_size > 10_000
    if script.name in RECOVERIES:
        RECOVERIES[script.name](names)
