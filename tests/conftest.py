import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import hapjax as hj
from hapjax.io.streams import Source
from hapjax.io.variants import VariantFile

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Compiling takes most of the suite's time, and optimising gains little on small inputs.
flags = "--xla_backend_optimization_level=1"
if jax.__version_info__ < (0, 11):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = (Path(__file__).parent / "thorough.txt").read_text().splitlines()
    starts = tuple(line for line in lines if line.startswith("test_"))
    for item in items:
        if item.name.startswith(starts):
            item.add_marker(pytest.mark.thorough)


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
def schedule(request):
    """Run a test under each schedule. The GPU's program runs on the CPU."""
    with hj.limits(schedule=request.param):
        yield request.param


@pytest.fixture
def compilations():
    """A list that grows whenever JAX lowers a program, whether or not a cache on disk has it."""
    events = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def _folder(variable):
    path = os.environ.get(variable)
    if not path or not Path(path).is_dir():
        pytest.skip(f"{variable} does not name a folder")
    return Path(path)


@pytest.fixture(scope="session")
def real_files():
    """The test folder of Debian's shapeit4-example: 1000 Genomes Europeans, chr20:1-4 Mb."""
    return _folder("HAPJAX_REAL_DATA")


@pytest.fixture(scope="session")
def peer_files():
    """Results of other programs on the real panel, and fosmid fragments."""
    return _folder("HAPJAX_PEER_DATA")


@pytest.fixture(scope="session")
def real(real_files):
    """The real panel, and the other samples' (haplotypes, sites) alleles in the file's order."""
    with Source(real_files / "unphased.vcf.gz") as source:
        calls = np.concatenate([chunk.alleles for chunk in VariantFile(source).chunks()])
    return hj.read_panel(real_files / "reference.vcf.gz"), calls.reshape(len(calls), -1).T


@pytest.fixture(scope="session")
def common(real):
    """`real` at the sites with at least 30 minor alleles, on which the peers' results were made."""
    panel, queries = real
    sites = np.flatnonzero(panel.allele_counts.min(axis=1) >= 30)
    return panel.subset(sites=sites), queries[:, sites]


@pytest.fixture(scope="session")
def expected(peer_files):
    return json.loads((peer_files / "expected.json").read_text())
