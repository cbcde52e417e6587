"""What only concerns CUDA: whether the kernels are there, their memory, and their device."""

import pytest
import torch

import torchfof
from torchfof._ops.library import cuda_operators, operator_names

BUILD = torchfof.build_info()
ALGORITHMS = ["cells", "hash", "tree"]


@pytest.mark.skipif(BUILD.cuda_problem is not None, reason=f"no CUDA kernels: {BUILD.cuda_problem}")
@pytest.mark.parametrize("name", operator_names())
@pytest.mark.usefixtures("device")
def test_every_operator_has_a_cuda_kernel(name):
    cuda_operators()
    assert torch._C._dispatch_has_kernel_for_dispatch_key(f"torchfof_cuda::{name}", "CUDA")


@pytest.mark.skipif(BUILD.cuda_problem is None, reason="the CUDA kernels are loaded")
def test_without_kernels_a_cuda_tensor_is_told_how_to_rebuild():
    keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CUDA)
    with pytest.raises(ValueError, match="TORCHFOF_CUDA=1 pip install") as raised:
        torch.ops.torchfof.fof.default.redispatch(keys, torch.zeros(1, 3), 1.0, [0.0] * 3, "auto")
    assert BUILD.cuda_problem in str(raised.value)


def check_labels_and_memory(positions, length, box_size, algorithm):
    on_device = positions.cuda()
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    labels = torchfof.fof(on_device, length, box_size=box_size, algorithm=algorithm)
    assert 8 < (torch.cuda.max_memory_allocated() - before) / len(positions) <= 64
    assert torch.equal(labels.cpu(), torchfof.fof(positions, length, box_size=box_size))


@pytest.mark.gpu
@pytest.mark.parametrize("name", ALGORITHMS)
def test_the_labels_of_the_cpu_in_64_bytes_a_particle(name):
    sample = torchfof.sample_snapshot()
    check_labels_and_memory(sample.positions, 0.2 * sample.spacing, sample.box_size, name)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.parametrize("length", [1e-6, 2e-2, 1.0])
def test_64_bytes_a_particle_however_sparse_or_dense(name, length):
    check_labels_and_memory(torch.rand(20_000, 3), length, 1.0, name)


@pytest.mark.gpu
@pytest.mark.slow
@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.parametrize("box", ["fine_101", "medium_201", "coarse_301"])
def test_64_bytes_a_particle_on_the_reference_boxes(reference, box, name):
    snapshot = torchfof.read_snapshot(reference(f"gadget4/train/{box}/snapshot_001.hdf5"))
    check_labels_and_memory(snapshot.positions, 0.2 * snapshot.spacing, snapshot.box_size, name)
