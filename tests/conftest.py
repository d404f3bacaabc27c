import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from rfp_torch.cli import main
from samplers.core.tensors import make_generator
from tests.problems import DATA

SHIFT = int(os.environ.get("RFP_SEED_SHIFT", 0))

torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage walks all that torch and SciPy hold


@pytest.fixture(autouse=True)
def seeded_modules():
    """Layers draw their first weights from torch's global generator."""
    torch.default_generator.manual_seed(SHIFT)


@pytest.fixture(autouse=True, scope="session")
def shifted_seeds():
    """With RFP_SEED_SHIFT set, every seeded run draws other numbers, which shows up a test that passes by luck."""
    with pytest.MonkeyPatch.context() as patch:
        for module in ("rfp_torch.running.pipeline", "samplers.api.sampling"):
            patch.setattr(f"{module}.make_generator", shifted_generator)
        yield


def shifted_generator(seed, device):
    return make_generator(seed + SHIFT if type(seed) is int and seed >= 0 else seed, device)


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the public data is absent; set RFP_DATA")
    return DATA


@pytest.fixture
def cli(capsys):
    """Runs the command in this process: its exit code, stdout and stderr."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return (code, *capsys.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    def put(content, name="input.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return put
