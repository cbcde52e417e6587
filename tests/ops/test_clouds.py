"""The operators between particles and a mesh, against dense sums of B-splines."""

import itertools
import math

import numpy as np
import pytest
import torch
from oracles import array
from scipy.interpolate import BSpline
from torch import func

import torchfof
from torchfof._ops.clouds import Clouds
from torchfof._ops.library import native
from torchfof._simulation.gravity import Gravity


def shares_along(x, size, width, times=0):
    """[size, N], summed over the periodic images."""
    spline = BSpline.basis_element(np.arange(width + 1) - width / 2, extrapolate=False)
    offsets = (x - np.arange(size)[:, None]) % size + size * np.arange(-3, 3)[:, None, None]
    return np.nan_to_num(spline(offsets, nu=times)).sum(0)


def matrix(cells, clouds):
    """[rows, *shape, N]: what each weight adds to each node."""
    rows = []
    for axes in itertools.product(range(len(cells)), repeat=clouds.order):
        shares = np.ones(cells.shape[1])
        for axis, (x, size) in enumerate(zip(cells, clouds.shape, strict=True)):
            shares = shares[..., None, :] * shares_along(x, size, clouds.width, axes.count(axis))
        if clouds.gradient:
            weights = {1: 2 / 3, -1: -2 / 3, 2: -1 / 12, -2: 1 / 12}
            rows += [sum(w * np.roll(shares, s, a) for s, w in weights.items()) for a in range(3)]
        else:
            rows.append(shares)
    return np.stack(rows)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "clouds",
    [
        *(Clouds((7, 2, 9), 2, order, slopes) for order in range(4) for slopes in (False, True)),
        Clouds((1, 6, 3), gradient=True),
        *(Clouds((5, 4), 3, order) for order in range(4)),
        *(Clouds((3, 1, 2, 4, 2, 3)[:dims], width) for dims in (1, 3, 4, 6) for width in (2, 3)),
        Clouds((3, 4, 2, 2), 2, 2),
    ],
    ids=str,
)
def test_painting_and_reading_are_sums_of_splines(device, clouds, dtype):
    cells = (40 * torch.rand(len(clouds.shape), 12, dtype=dtype) - 20).to(device)
    dense = matrix(array(cells.double()), clouds).reshape(-1, math.prod(clouds.shape), 12)
    weights = torch.randn(len(dense), 12, dtype=dtype).to(device)
    field = torch.randn(clouds.shape, dtype=dtype).to(device)
    painted = np.einsum("rmn,rn->m", dense, array(weights))
    read = np.einsum("rmn,m->rn", dense, array(field).ravel())
    tolerance = 100 * torch.finfo(dtype).eps
    np.testing.assert_allclose(array(clouds.paint(cells, weights)).ravel(), painted, atol=tolerance)
    np.testing.assert_allclose(array(clouds.read(cells, field)), read, atol=tolerance)


@pytest.mark.parametrize("size", [41, 47, 55, 82, 110])
def test_points_on_the_far_face_wrap_to_node_zero(device, size):
    """In float32, size * (1 / size) < 1 for these sizes."""
    points = torch.tensor([[1.0, size + 0.5], [2.0, -size], [3.0, 3.0 * size]], device=device)
    painted = torchfof.paint(points, (4, size), box_size=(4.0, float(size)))
    assert painted.nonzero().tolist() == [[1, 0], [1, 1], [2, 0], [3, 0]]


@pytest.mark.parametrize(
    "clouds", [Clouds((9, 3, 3), gradient=True), Clouds((7, 5), 3), Clouds((2,))]
)
def test_threads_leave_every_bit_alone(set_threads, clouds):
    cells = 30 * torch.randn(len(clouds.shape), 45_000)
    weights = torch.randn(3 if clouds.gradient else 1, 45_000)
    set_threads(1)
    expected = clouds.paint(cells, weights)
    for count in (2, 5):
        set_threads(count)
        assert torch.equal(clouds.paint(cells, weights), expected)


@pytest.mark.gpu
def test_a_gpu_paints_the_same_bits_in_any_order(device):
    points, weights = torch.rand(300, 3).to(device), torch.randn(300).to(device)
    first = torchfof.paint(points, 2, box_size=1.0, weights=weights)
    second = torchfof.paint(points.flip(0), 2, box_size=1.0, weights=weights.flip(0))
    assert torch.equal(first, second)


@pytest.mark.parametrize(("dtype", "reach"), [(torch.float32, 30), (torch.float64, 300)])
def test_light_nodes_keep_their_digits_beside_heavy_ones(device, dtype, reach):
    scales = torch.tensor([10.0**-reach, -1, 10.0**reach, 0, math.nan], dtype=dtype)
    weights = (1 + torch.rand(5, 40, dtype=dtype)) * scales[:, None]
    points = torch.arange(5, dtype=dtype).repeat_interleave(40)[:, None] * 2 + 0.5
    found = torchfof.paint(points.to(device), 10, box_size=10.0, weights=weights.ravel().to(device))
    expected = (weights.double().sum(1) / 2).repeat_interleave(2)
    np.testing.assert_allclose(array(found), expected, rtol=8 * torch.finfo(dtype).eps)


def test_paint_takes_no_points_and_mixed_precision(device):
    points = torch.rand(5, 3).to(device)
    empty = points[:0].requires_grad_()
    painted = torchfof.paint(empty, 2, box_size=1.0)
    assert painted.tolist() == torch.zeros(2, 2, 2).tolist()
    assert torch.autograd.grad(painted.sum(), empty)[0].shape == (0, 3)
    assert func.jvp(lambda x: torchfof.paint(x, 2, box_size=1.0), (empty,), (empty,))[1].sum() == 0
    found = torchfof.paint(points, 2, box_size=1.0, weights=points[:, 0].double())
    assert found.dtype == torch.float64


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (math.nan, {}, "NaN or infinity"),
        (1e30, {}, "far outside"),
        (0.0, {"scheme": "ngp"}, "'cic' or 'tsc'"),
        (0.0, {"mesh": 2**30}, "coarser"),
    ],
)
def test_paint_refuses(value, options, message):
    with pytest.raises(ValueError, match=message):
        torchfof.paint(torch.full((1, 3), value), **{"mesh": 4, "box_size": 1.0, **options})


def test_the_operators_stay_inside_the_mesh_for_any_position(device):
    cells = torch.tensor([math.nan, math.inf, -1e30, -1e18, -1e-30]).repeat(3, 1).to(device)
    found = native._read(cells, torch.ones(3, 3, 3, device=device), [3, 3, 3], 3, 0, False)
    np.testing.assert_allclose(array(found)[0], [math.nan] * 3 + [1, 1])


@pytest.mark.parametrize(("scheme", "dims"), [("cic", 3), ("tsc", 2)])
def test_paint_has_two_derivatives_in_both_modes(device, scheme, dims):
    def painted(points, weights):
        return torchfof.paint(points, 3, box_size=2.0, weights=weights, scheme=scheme)

    inputs = [torch.randn(s).double().to(device).requires_grad_() for s in ((4, dims), (4,))]
    assert torch.autograd.gradcheck(
        painted, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(painted, inputs, fast_mode=True, check_fwd_over_rev=True)

    def along(t):
        return painted(inputs[0].detach() * t, inputs[1].detach() * t).square().sum()

    t = torch.ones((), dtype=torch.float64, device=device)
    expected = (along(t + 1e-4) - 2 * along(t) + along(t - 1e-4)).item() / 1e-8
    for outer, inner in itertools.product((func.jacfwd, func.jacrev), repeat=2):
        assert outer(inner(along))(t).item() == pytest.approx(expected, rel=1e-5)


def test_paint_under_vmap(device):
    def painted(points, weights):
        return torchfof.paint(points, 4, box_size=1.0, weights=weights)

    points, weights = torch.rand(6, 2, 3).to(device), torch.rand(2, 6).to(device)
    expected = torch.stack([painted(points[:, i], weights[i]) for i in range(2)])
    assert torch.equal(func.vmap(painted, (1, 0))(points, weights), expected)


@pytest.mark.parametrize("size", [1, 2, 5, 6, 8])
def test_the_force_solves_the_difference_equation(device, size):
    cells = size * torch.rand(3, 20, dtype=torch.float64)
    shape, nodes = (size,) * 3, size**3
    density = matrix(array(cells), Clouds(shape))[0].sum(-1).ravel() * nodes / 20
    unit = np.eye(nodes).reshape(nodes, *shape)
    laplace = sum(np.roll(unit, s, axis) - unit for s in (-1, 1) for axis in (1, 2, 3))
    # The constant makes the matrix regular, and leaves a solution of mean zero alone.
    potential = np.linalg.solve(laplace.reshape(nodes, nodes) + 1, density - 1)
    slopes = matrix(array(cells), Clouds(shape, gradient=True)).reshape(3, nodes, 20)
    found = Gravity(size, None)(cells.to(device))
    np.testing.assert_allclose(array(found), -np.einsum("rmn,m->rn", slopes, potential), atol=1e-11)
