"""What can be shown of the CUDA kernels without a GPU. `--device omp` runs the rest."""

import subprocess
import sys

import openmp_pipeline
import pytest
import torch

import torchfof
from torchfof._ops.shapes import SHAPES

BUILD = torchfof.build_info()
CUDA = torch._C.DispatchKey.CUDA


@pytest.mark.skipif(BUILD.cuda_problem is not None, reason=f"no CUDA kernels: {BUILD.cuda_problem}")
@pytest.mark.parametrize("name", SHAPES)
def test_every_operator_has_a_cuda_kernel(name):
    table = torch._C._dispatch_dump(f"torchfof::{name}").splitlines()
    assert "register.cu" in next(line for line in table if line.startswith("CUDA"))


@pytest.mark.skipif(BUILD.cuda_problem is None, reason="the CUDA kernels are loaded")
def test_without_kernels_a_cuda_tensor_is_told_how_to_rebuild():
    keys = torch._C.DispatchKeySet(CUDA)
    with pytest.raises(ValueError, match="TORCHFOF_CUDA=1 pip install") as raised:
        torch.ops.torchfof.fof.default.redispatch(keys, torch.zeros(1, 3), 1.0, [0.0] * 3, "auto")
    assert BUILD.cuda_problem in str(raised.value)


@pytest.fixture
def on_openmp(request):
    if request.config.getoption("device") != "omp":
        pytest.skip("needs --device omp")


@pytest.mark.usefixtures("on_openmp")
@pytest.mark.parametrize("box", ["fine_101", "medium_201", "coarse_301"])
def test_the_labels_of_the_cpu_operator_in_64_bytes_a_particle(reference, tmp_path, box):
    path = reference(f"gadget4/train/{box}/snapshot_001.hdf5")
    # In this process, the CPU's own kernels have been replaced.
    find = [sys.executable, "-m", "torchfof", "find", path, "--min-members=1", "-o", tmp_path / "a"]
    subprocess.run(find, check=True, capture_output=True)
    catalog, snapshot = torchfof.load_catalog(tmp_path / "a"), torchfof.read_snapshot(path)
    expected = catalog.member_index[catalog.member_offset[catalog.labels]]
    for algorithm in ("cells", "hash", "tree"):
        labels = torchfof.fof(
            snapshot.positions,
            0.2 * snapshot.spacing,
            box_size=snapshot.box_size,
            algorithm=algorithm,
        )
        assert torch.equal(labels, expected)
        print(box, algorithm, openmp_pipeline.peak_bytes() / len(labels), "bytes a particle")
        assert 8 < openmp_pipeline.peak_bytes() / len(labels) <= 64


@pytest.mark.usefixtures("on_openmp")
@pytest.mark.parametrize("length", [1e-6, 1e-2, 1.0])
def test_64_bytes_a_particle_however_sparse_or_dense(algorithm, length):
    torchfof.fof(torch.rand(100_000, 3), length, box_size=1.0, algorithm=algorithm)
    assert 8 < openmp_pipeline.peak_bytes() / 100_000 <= 64
