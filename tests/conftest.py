import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
