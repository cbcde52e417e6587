"""Frozen-assignment gradients, under every way that PyTorch has of taking them."""

import numpy as np
import pytest
import torch
from oracles import clumps

import torchfof


@pytest.fixture
def inputs(device):
    rng = np.random.default_rng(0)
    positions = np.concatenate([clumps(rng, 24, 3), 0.02 * rng.normal(size=(6, 3))]) % 1
    arrays = positions, rng.normal(size=(30, 3)), rng.uniform(1, 2, 30)
    return tuple(torch.tensor(values, device=device, requires_grad=True) for values in arrays)


def columns(positions, velocities, masses, mask=None):
    catalog = torchfof.find_halos(
        positions,
        0.15,
        box_size=1.0,
        velocities=velocities,
        masses=masses,
        mask=mask,
        min_members=2,
    )
    names = ("position", "velocity", "mass", "rms_radius", "velocity_dispersion")
    return tuple(getattr(catalog, name) for name in names)


def loss(*inputs):
    return sum(column.sin().sum() for column in columns(*inputs))


@pytest.mark.parametrize("masked", [False, True])
def test_gradcheck(inputs, device, masked):
    mask = torch.arange(30, device=device) % 7 > 0 if masked else None
    assert len(columns(*inputs, mask)[0]) >= 3
    assert torch.autograd.gradcheck(lambda *given: columns(*given, mask), inputs)


def test_gradgradcheck(inputs):
    assert torch.autograd.gradgradcheck(columns, inputs, fast_mode=True, check_fwd_over_rev=True)


def test_a_halo_of_no_extent_has_finite_gradients(device):
    positions = torch.ones(4, 3, device=device, requires_grad=True)
    catalog = torchfof.find_halos(positions, 1.0, min_members=1)
    (catalog.rms_radius.sum() + catalog.position.sum()).backward()
    assert positions.grad.tolist() == [[0.25] * 3] * 4


def test_torch_func(inputs):
    expected = torch.autograd.grad(loss(*inputs), inputs)
    torch.testing.assert_close(torch.func.grad(loss, (0, 1, 2))(*inputs), expected)
    value, pull_back = torch.func.vjp(loss, *inputs)
    torch.testing.assert_close(pull_back(torch.ones_like(value)), expected)
    jacobian = torch.autograd.functional.jacobian(columns, inputs)
    torch.testing.assert_close(torch.func.jacrev(columns, (0, 1, 2))(*inputs), jacobian)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_fof_compiles_to_one_graph(inputs):
    def sizes(positions):
        labels = torchfof.fof(2 * positions, 0.3, box_size=(2.0, 2.0, None))
        return torch.zeros_like(labels).index_add(0, labels, torch.ones_like(labels))

    compiled = torch.compile(sizes, fullgraph=True, backend="aot_eager")
    for count in (30, 17, 9):
        assert torch.equal(compiled(inputs[0][:count]), sizes(inputs[0][:count]))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("backend", "fullgraph"),
    [pytest.param("inductor", False, marks=pytest.mark.slow), ("aot_eager", True)],
)
def test_a_loss_on_the_catalog_compiles(inputs, backend, fullgraph):
    torch.compiler.reset()
    found = torch.compile(loss, backend=backend, fullgraph=fullgraph)(*inputs)
    torch.testing.assert_close(found, loss(*inputs))
    torch.testing.assert_close(
        torch.autograd.grad(found, inputs), torch.autograd.grad(loss(*inputs), inputs)
    )
