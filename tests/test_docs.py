"""The documentation's snippets and the examples run."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hapjax as hj
from tests import files

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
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
            with jax.numpy_dtype_promotion("standard"):
                exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            said = files.run(*shlex.split(line, comments=True)[1:]).stdout
            if line.startswith("hapjax demo"):
                _the_demo_tells_of_each_model_in_a_screenful(said)
    assert ran


def _mixture_is_found(names):
    np.testing.assert_allclose(names["history"][-1], names["TRUTH"], atol=0.04)


def _rate_is_learned(names):
    true, learned = np.log(names["true"]), np.log(names["learned"])
    assert np.corrcoef(true, learned)[0, 1] > 0.9
    assert np.abs(true - learned).mean() < 0.3


def _hotspots_stand_out(names):
    middles = (names["panel"].positions[1:] + names["panel"].positions[:-1]) / 2
    is_hot = names["true_map"].get_rate(middles) > 1e-7
    assert names["learned"][is_hot].mean() > 2 * np.median(names["learned"][~is_hot])


def _arrows_point_uphill(names):
    values, gradients = names["values"].reshape(13, 13), names["gradients"].reshape(13, 13, 2)
    by_rho, by_theta = np.gradient(values, 0.25)
    for exact, coarse in zip(gradients.transpose(2, 0, 1), (by_theta, by_rho), strict=True):
        assert np.corrcoef(exact.ravel(), coarse.ravel())[0, 1] > 0.95


def _error_rates_are_learned(names):
    assert np.abs(np.log(names["learned"] / names["TRUE"])).max() < 0.4


def _a_huge_beta_is_worse(names):
    every = [curves for losses in names["results"].values() for curves in losses.values()]
    assert len(every) == 14 and all(np.isfinite(curves.errors).all() for curves in every)
    imputing = [losses["Hamming"] for losses in names["results"].values() if "Hamming" in losses]
    assert sum(x.errors[:, -1].sum() - x.at_scaled.sum() for x in imputing) > 0


def _both_methods_agree(names):
    dense, sparse = ([run.log_likelihood for run in runs] for runs in names["results"].values())
    np.testing.assert_allclose(sparse, dense, rtol=1e-4)
    assert sparse[-1] > sparse[0]


def _pruning_pays_and_scores_are_honest(names):
    whole, pruned, reliabilities = names["results"]
    strict = pruned["confidence and link"][-2]
    assert strict.percent_phased < whole.percent_phased
    assert strict.long_switches + strict.flips < (whole.long_switches + whole.flips) / 4
    np.testing.assert_allclose(*reliabilities["transition"], atol=0.2)


def _covers_shrink_and_votes_are_right(names):
    threadings, votes = names["results"]
    small, large = threadings.values()
    assert (large.sizes <= small.sizes).mean() > 0.9 and large.sizes.sum() < small.sizes.sum()
    assert votes[16].called < votes[1].called and votes[16].right >= votes[1].right > 90


def _em_and_longer_fragments_help(names):
    dense, sparse = names["results"].values()
    assert dense.variable[0] < min(dense.fixed[0], sparse.variable[0])
    assert dense.variable[0] + sparse.variable[0] < dense.before_em[0] + sparse.before_em[0]


CHECKS = {
    "error_rates.py": _error_rates_are_learned,
    "hotspots.py": _hotspots_stand_out,
    "jin_terhorst.py": _a_huge_beta_is_worse,
    "kuleshov.py": _pruning_pays_and_scores_are_honest,
    "likelihood_plane.py": _arrows_point_uphill,
    "mixture.py": _mixture_is_found,
    "rate_network.py": _rate_is_learned,
    "rosen_paten.py": _both_methods_agree,
    "sanaullah.py": _covers_shrink_and_votes_are_right,
    "wu_zhang_chan.py": _em_and_longer_fragments_help,
}


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/**/*.py")), ids=lambda script: script.name
)
def test_an_example_finds_what_it_says(script, tmp_path, monkeypatch):
    small = ["--size", "tiny"] if script.parent.name == "papers" else ["--tiny"]
    monkeypatch.setattr(sys, "argv", [str(script), *small, "-o", str(tmp_path / "out.png")])
    # They run as users run them. Optax does not keep to strict promotion.
    with jax.numpy_dtype_promotion("standard"):
        names = runpy.run_path(str(script), run_name="__main__")
    CHECKS[script.name](names)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/reference/python.md").read_text()
    assert [x for x in hj.__all__ if f"- {x}\n" not in page and f"hapjax.{x}\n" not in page] == []


def _the_demo_tells_of_each_model_in_a_screenful(said):
    assert len(said.splitlines()) <= 24 and max(map(len, said.splitlines())) <= 80
    said = " ".join(said.split())
    assert float(re.search(r"truth of (\S+) at common", said)[1]) > 0.9
    assert float(re.search(r"(\S+)% came out the wrong way", said)[1]) < 5
    assert all(word in said for word in ("ProbHap", "Li-Stephens", "surface", "cover", "tutorial"))
