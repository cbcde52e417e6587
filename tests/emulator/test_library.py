"""What only an emulated GPU can show of the library."""

import pytest
import torch

import emulator
import torchfof
from emulator.runtime import native
from torchfof._ops.library import operator_names

pytestmark = pytest.mark.emulated


def test_every_operator_has_run(operators_run):
    assert operators_run == set(operator_names())


def test_every_instruction_of_every_kernel_is_known():
    # But for those in kernels.cu that are meant to fail.
    assert native().emulator_decode_all(b"use_unknown_") > len(operator_names())
    assert emulator.take_fault() == ""


@pytest.mark.parametrize("name", ["cells", "hash", "tree"])
def test_memory_may_run_out_anywhere(name):
    """The error is PyTorch's own, nothing leaks, and the next call works."""
    positions = torch.rand(500, 3, device="cuda:1")

    def find():
        return torchfof.fof(positions, 0.1, box_size=1.0, algorithm=name).cpu()

    torch.cuda.reset_peak_memory_stats(1)
    before, expected = torch.cuda.memory_allocated(1), find()
    needed = torch.cuda.max_memory_allocated(1) - before
    for free in range(0, needed, needed // 20):
        with emulator.memory_limit(free, 1), pytest.raises(torch.OutOfMemoryError):
            find()
        assert torch.cuda.memory_allocated(1) == before
    with emulator.memory_limit(needed, 1):
        assert torch.equal(find(), expected)


def test_the_current_device_is_left_alone():
    positions = torch.rand(500, 3, device="cuda:1", requires_grad=True)
    with emulator.memory_limit(0, 0):
        torchfof.find_halos(positions, 0.1).rms_radius.sum().backward()
    assert torch.cuda.current_device() == 0
    with pytest.raises(ValueError, match="on cuda:0 but positions on cuda:1"):
        torchfof.find_halos(positions, 0.1, velocities=positions.to("cuda:0"))


@pytest.mark.parametrize("name", ["cells", "hash", "tree"])
def test_fof_is_shaped_for_a_gpu(sample, name):
    """A wait idles the GPU, one long thread holds up a launch, and float64 is slow on most."""
    with emulator.counting() as counts:
        torchfof.fof(
            sample.positions, 0.2 * sample.spacing, box_size=sample.box_size, algorithm=name
        )
    assert counts.synchronizations <= 6
    assert counts.longest_thread <= 40_000
    assert counts.float64_share < 0.05
