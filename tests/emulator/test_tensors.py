"""Tensors on the emulated GPU follow CUDA's rules, and have its arithmetic."""

import copy
from functools import partial

import pytest
import torch

import emulator

pytestmark = pytest.mark.emulated


def test_devices_do_not_mix():
    x = torch.ones(3, device="cuda")
    for other in ("cpu", "cuda:1"):
        for operation in (torch.add, torch.div, torch.dot, lambda *pair: torch.cat(pair)):
            with pytest.raises(RuntimeError, match="same device"):
                operation(x, x.to(other))
    with pytest.raises(RuntimeError, match="same device"):
        x.index_add(0, torch.arange(3), x)
    with pytest.raises(RuntimeError, match="'cuda' device type for generator"):
        torch.rand(3, device="cuda", generator=torch.Generator())
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    assert (x * torch.tensor(2.0))[torch.tensor([0])].tolist() == [2.0]


def test_results_and_gradients_stay_on_their_device():
    x = torch.arange(4.0, device="cuda:1", requires_grad=True)
    y = copy.deepcopy(x.detach()) * x[x > 0].sum()
    y.sum().backward()
    assert y.device == x.grad.device == torch.device("cuda:1")
    assert x.grad.tolist() == [0, 6, 6, 6]
    assert torch.cuda.current_device() == 0


def test_memory_runs_out_on_request():
    with emulator.memory_limit(4000):
        held = torch.empty(1000, device="cuda")
        with pytest.raises(torch.OutOfMemoryError):
            held + 1
        assert held.to("cuda:1").shape == (1000,)
    assert (held + 1).shape == (1000,)


def test_division_by_a_scalar_is_by_its_reciprocal():
    x = torch.tensor([41.0], device="cuda")
    assert x.cpu() / 41 == 1
    assert x / x == 1
    assert x / 41 == x / torch.tensor(41) == x.clone().div_(41) == 1 - 2**-24


def test_atomic_sums_come_in_any_order():
    terms = torch.randn(10_000, device="cuda")
    bins = torch.arange(10_000, device="cuda") % 10
    for add in (
        lambda: terms.new_zeros(10).index_add_(0, bins, terms),
        lambda: terms.new_zeros(10).scatter_add(0, bins, terms),
        lambda: bins.bincount(terms),
    ):
        assert not torch.equal(add(), add())
        torch.testing.assert_close(add(), terms.view(-1, 10).sum(0), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("precision", "expected"), [("tf32", 1.0), ("ieee", 1 + 2**-12)])
def test_convolutions_round_as_the_flags_ask(request, precision, expected):
    flags = torch.backends.cudnn.conv
    request.addfinalizer(partial(setattr, flags, "fp32_precision", flags.fp32_precision))
    flags.fp32_precision = precision
    x = torch.full((1, 1, 1, 1, 1), 1 + 2**-12, device="cuda")
    weight = torch.ones_like(x, requires_grad=True)
    y = torch.conv3d(x, weight)
    y.backward()
    assert y.item() == weight.grad.item() == expected


def test_waits_are_counted():
    x = torch.arange(4, device="cuda")
    with emulator.counting() as counts:
        y = (x[x.flip(0)] / 2).cumsum(0)
        y[y > 2].sum().cpu()
    assert counts.synchronizations == 2
