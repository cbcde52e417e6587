"""Fixtures: the device under test, the thread count, and the reference data."""

import gc
import os
from pathlib import Path

import pytest
import torch

import torchfof
from torchfof import _C

DATA = Path(os.environ.get("TORCHFOF_TEST_DATA", Path(__file__).parents[2] / "shared"))


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        default="cuda" if torch.cuda.is_available() else "cpu",
        help="cpu, cuda, or emulated (see tests/emulator); by default a GPU if there is one",
    )


def pytest_configure(config):
    gc.set_threshold(50_000, 20, 20)  # the default sweeps PyTorch's many objects again and again
    config.addinivalue_line("markers", "gpu: runs only on a GPU, real or emulated")
    config.addinivalue_line("markers", "emulated: runs only on the emulated GPU")
    if config.getoption("device") == "emulated":
        config.pluginmanager.import_plugin("emulator.plugin")


def pytest_report_header(config):
    return f"{torchfof.build_info()}, torch {torch.__version__}, on {config.getoption('device')}"


def pytest_collection_modifyitems(config, items):
    lacking = {"cpu": {"gpu", "emulated"}, "emulated": set()}.get(
        config.getoption("device"), {"emulated"}
    )
    unfit = [item for item in items if any(map(item.get_closest_marker, lacking))]
    config.hook.pytest_deselected(items=unfit)
    items[:] = [item for item in items if item not in unfit]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def device(request):
    name = request.config.getoption("device")
    return torch.device("cuda" if name == "emulated" else name)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(params=["cells-avx512", "cells-avx2", "cells-portable", "hash", "tree", "auto"])
def algorithm(request):
    """Every algorithm, with `cells` once for each instruction set."""
    name, _, instructions = request.param.partition("-")
    before = _C.instruction_set()
    if instructions and request.config.getoption("device") != "cpu":
        if instructions != "portable":
            pytest.skip("instruction sets concern the CPU's own kernels only")
    elif instructions and instructions not in _C.instruction_sets():
        pytest.skip(f"this CPU cannot run the {instructions} kernels")
    elif instructions:
        _C.use_instruction_set(instructions)
    yield name
    _C.use_instruction_set(before)


@pytest.fixture(scope="session")
def reference():
    """The path of a file in the reference data, which is not part of the project."""

    def path_of(name):
        if not (DATA / name).parent.exists():
            pytest.skip("needs the reference data; point TORCHFOF_TEST_DATA to it")
        return DATA / name

    return path_of


@pytest.fixture(scope="session")
def sample(device):
    return torchfof.sample_snapshot(device=device)
