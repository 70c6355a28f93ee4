"""Every GPU kernel lowers for CUDA, with no host callback, float64 or loose matrix product."""

import re

import jax
import numpy as np

import hapjax as hj
from hapjax.ancestry.contigs import GroupedContig
from hapjax.core import tiles
from hapjax.imputation.sampled import SampledModel
from tests.cases import as_genotypes, related


def everything():
    alleles, queries = related(0, 24, 40, 4, missing=0.05)
    panel = hj.Panel.from_array(alleles, positions=1000 * np.arange(24))
    genotypes, key = as_genotypes(queries), jax.random.key(0)
    for model, data in ((hj.ls, queries), (hj.ls.diploid, genotypes)):
        arguments = panel, data, hj.ls.Params(0.01, 0.01)
        for method in ("dense", "sparse"):
            yield lambda m=model, a=arguments, how=method: m.log_likelihood(*a, how)
        yield lambda m=model, a=arguments: m.log_likelihood(
            *a[:2], hj.ls.Params(0.0, 0.01), "sparse"
        )
        yield lambda m=model, a=arguments: m.viterbi(*a)
        yield lambda m=model, a=arguments: m.posterior(*a)
        yield lambda m=model, a=arguments: m.sample(key, *a)
        solve = hj.surface.haploid if model is hj.ls else hj.surface.diploid
        for method in ("hull", "probe"):
            yield lambda s=solve, d=data, how=method: s(panel, d, how, capacity=4)
        zeros = np.zeros((len(data), 1), np.int32)
        yield lambda d=data, z=zeros: hj.surface.paths(
            panel, d, hj.surface.Surface(z, z, z[:, 0] + 1, z[:, 0] > 0)
        )
    pbwt = hj.PBWT.from_panel(panel)
    yield lambda: hj.ls.viterbi(panel, queries, hj.ls.Params(0.01, 0.01), "sparse")
    yield lambda: hj.ls.allele_posterior(panel, queries, hj.ls.Params(0.01, 0.01))
    yield lambda: hj.ls.group_posterior(panel, queries, hj.ls.Params(0.01, 0.01), np.arange(40) % 2)
    groups, centimorgans = np.arange(40) % 2, np.arange(24.0)
    copying = hj.ancestry.Copying(1, 0, np.eye(2) + 0.1, 0.01)
    admixture = hj.ancestry.Admixture(np.ones(24), 10, np.ones(2), copying)
    yield lambda: hj.ancestry.posterior(panel, groups, queries, admixture)
    yield lambda: GroupedContig(panel, groups, centimorgans, 24).expectations(queries, admixture)
    for loss in ("likelihood", "dosage"):
        yield lambda loss=loss: hj.ls.fit(panel, loss=loss, steps=0)
    for kind in ("leftmost", "rightmost", "length_maximal"):
        yield lambda kind=kind: hj.mpsc.cover(pbwt, queries, kind, exclude=np.arange(4))
    yield lambda: hj.mpsc.best_templates(pbwt, queries, 3)
    yield lambda: pbwt.haplotypes([0])
    yield lambda: hj.impute(panel, queries)
    yield lambda: SampledModel(
        panel.blocks, panel.n_alleles, np.arange(24.0), np.arange(24)
    ).impute(queries, [1e4, 0.01])
    yield lambda: hj.ls.diploid.phase(panel, genotypes)
    yield lambda: hj.probhap.phase(hj.Fragments.from_matrix(queries, 0.1), max_coverage=6)
    yield lambda: hj.probhap.log_likelihood(hj.Fragments.from_matrix(queries, 0.1))
    yield lambda: hj.vmm.phase(hj.vmm.fit(genotypes, iterations=0).model, genotypes)


def test_every_kernel_lowers_for_cuda(monkeypatch):
    compile_kernel, modules = tiles.kernel, {}

    def exporting(function, *static):
        def lowered(*arguments):
            exported = jax.export.export(compile_kernel(function, *static), platforms=["cuda"])(
                *arguments
            )
            modules[function, static] = exported.mlir_module()
            # The shapes are right, and nothing is compiled; the values only have to be harmless.
            return exported.out_tree.unflatten(
                [np.zeros(x.shape, x.dtype) for x in exported.out_avals]
            )

        return lowered

    monkeypatch.setattr(tiles, "kernel", exporting)
    for job in everything():
        with hj.limits(threads=1, schedule="gpu"):
            job()
    assert len(modules) >= 29
    for name, text in modules.items():
        assert not re.search(r"callback|f64|custom_call @(?!mhlo\.|Sharding)", text), name
        products = [
            line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line
        ]
        assert all("HIGHEST" in line for line in products), name
