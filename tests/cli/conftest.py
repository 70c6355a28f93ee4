import pytest

from tests import files


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def study(_in_a_scratch_folder):
    panel, truth, array = files.study()
    for name, file in (("panel", panel), ("truth", truth), ("array", array)):
        file.write(f"{name}.vcf")
    return panel, truth, array
