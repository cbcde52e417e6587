"""The emulator refuses broken kernels, and gives the known answers of sound ones (kernels.cu)."""

import ctypes
from pathlib import Path

import pytest
import torch

import emulator
from emulator.build import compile_cuda
from emulator.runtime import native

pytestmark = pytest.mark.emulated


@pytest.fixture(scope="module")
def call():
    """Calls a function of kernels.cu, with tensors as pointers."""
    library = emulator.load_kernels(*compile_cuda(Path(__file__).with_name("kernels.cu")))
    functions = ctypes.CDLL(library)

    def call(name, *arguments):
        return getattr(functions, name)(
            *(ctypes.c_void_p(a.data_ptr()) if torch.is_tensor(a) else a for a in arguments)
        )

    return call


def stream(device=0):
    return ctypes.c_void_p(native().emulator_stream(device))


def zeros(count, device="cuda"):
    return torch.zeros(count, dtype=torch.int32, device=device)


def test_a_sound_kernel_runs(call):
    values = zeros(100)
    assert call("launch_fill", values, 100, 2, stream()) == 0
    assert values.tolist() == list(range(100))


@pytest.mark.parametrize(
    ("kernel", "count", "blocks", "fault"),
    [
        ("fill", 101, 2, "out of bounds: 4 bytes at offset 400 of an allocation of 400"),
        ("fill", 100, 0, "invalid configuration"),
        ("overrun_shared", 64, 1, "out of bounds: offset 256 of a shared variable"),
        ("overrun_local", 64, 1, "out of bounds: offset 256 of a local variable"),
        ("misalign", 0, 1, "misaligned address"),
        ("use_unknown_instruction", 0, 1, "unknown instruction `pmevent 1`"),
        ("use_unknown_modifier", 0, 1, "unknown instruction `add.sat.s32"),
        ("wait_apart", 0, 1, "deadlock: the threads of a block wait at different places"),
        ("wait_for_ever", 0, 1, "deadlock: the threads go round"),
    ],
)
def test_a_broken_kernel_is_a_fault(call, kernel, count, blocks, fault):
    assert call(f"launch_{kernel}", zeros(100), count, blocks, stream()) != 0
    message = emulator.take_fault()
    assert fault in message
    assert kernel in message


def test_only_the_current_devices_stream_will_do(call):
    for wrong in (None, stream(1)):
        assert call("launch_fill", zeros(64), 64, 1, wrong) != 0
        assert "wrong stream" in emulator.take_fault()


def test_a_kernel_touches_only_live_memory_of_its_device(call):
    freed = ctypes.c_void_p(zeros(64).data_ptr())
    places = {"freed": freed, "wrong device": zeros(64, "cuda:1"), "no device": zeros(64, "cpu")}
    for fault, values in places.items():
        assert call("launch_fill", values, 64, 1, stream()) != 0
        assert fault in emulator.take_fault()


def test_the_host_cannot_read_device_memory(call):
    values = zeros(1)
    for _ in range(2):
        call("read_on_host", values)
        assert emulator.take_fault() == "the host touched device memory"


def test_a_fault_stays_until_it_is_taken(call):
    call("launch_misalign", zeros(64), 0, 1, stream())
    assert call("launch_fill", zeros(64), 64, 1, stream()) != 0
    assert "misaligned" in emulator.take_fault()
    assert call("launch_fill", zeros(64), 64, 1, stream()) == 0


def test_threads_race(call):
    locked, unlocked, first, second = zeros(2), zeros(2), zeros(65), zeros(65)
    call("launch_count_under_lock", locked, 0, 2, stream())
    call("launch_count_without_lock", unlocked, 0, 2, stream())
    assert unlocked[0] < locked[0] == 8
    for tickets in (first, second):
        call("launch_take_tickets", tickets, 0, 1, stream())
        assert sorted(tickets[1:].tolist()) == list(range(64))
    assert not torch.equal(first, second)


def test_the_threads_of_a_block_exchange_values(call):
    values = torch.randint(1000, (9, 64), dtype=torch.int32).cuda()
    call("launch_exchange", values, 0, 1, stream())
    own, *results = values.cpu().long() % 2**32
    t = torch.arange(64)

    def lanes(holds):
        return (holds.long() << t % 32).mul(t[:, None] // 32 == t // 32).sum(1)

    expected = [
        own.flip(0),
        (own % 2).sum().expand(64),
        own[torch.where(t % 32 >= 3, t - 3, t)],
        own[torch.where(t % 8 < 5, t + 3, t)],
        own[t ^ 5],
        own[t // 16 * 16 + 2],
        lanes(own % 2),
        lanes(own[:, None] % 4 == own % 4),
    ]
    assert torch.stack(results).tolist() == torch.stack(expected).tolist()


def test_arithmetic_is_that_of_the_host(call):
    count = 4096
    x, k = 3 * torch.randn(count, dtype=torch.float64), torch.randint(-(2**62), 2**62, (count,))
    x[:8] = torch.arange(-3.5, 4) / 4
    expected = x.new_empty(count, 24)
    found = torch.empty_like(expected, device="cuda")
    call("calculate_on_host", x, k, expected, count)
    call("calculate_on_device", x.cuda(), k.cuda(), found, count, stream())
    for columns, tolerance in ((slice(21), 0), (slice(21, 23), 1e-15), (23, 3e-7)):
        torch.testing.assert_close(
            found[:, columns].cpu(), expected[:, columns], rtol=tolerance, atol=0
        )


def test_directed_rounding(call):
    x, bounds = torch.randn(64, dtype=torch.float64), torch.empty(64, 2, device="cuda")
    call("round_on_device", x.cuda(), bounds, 64, stream())
    below, above = bounds.cpu().T
    assert ((below < x) & (x < above) & (below.nextafter(above) == above)).all()


def test_counts(call):
    values = zeros(64)
    with emulator.counting() as counts:
        call("launch_work_by_index", values, 0, 1, stream())
        values.tolist()
    (launch,) = counts.launches
    assert (launch.threads, counts.synchronizations) == (64, 1)
    assert launch.float64 == 64 + 2 * sum(range(64))  # one conversion, and two a round
    # A round also counts, compares and branches.
    assert 5 * 63 < launch.longest_thread < 5 * 63 + 20
    assert 5 * sum(range(64)) < launch.instructions < 5 * sum(range(64)) + 20 * 64
    assert 0.65 < counts.busy_lanes < 0.72  # (15.5 + 47.5) / (31 + 63), but for the overhead
