"""Kernel sums against a sum over all pairs and images, with autograd's derivatives of that."""

import itertools

import pytest
import torch

from torchfof import _C
from torchfof._ops.kernel_sums import kernel_sums


def by_brute_force(queries, sources, weights, radius, box_size):
    images = queries.new_tensor(list(itertools.product((-1, 0, 1), repeat=3))).T * box_size
    dx, dv = (sources[:, None] - queries[:, :, None]).split(3)
    dx = dx - box_size * (dx.detach() / box_size).round()
    d = (dx[..., None] + images[:, None, None]) / radius
    u, dv = (1 - d.square().sum(0, keepdim=True)).clamp(min=0), dv[..., None].expand_as(d)
    terms = torch.cat([u**0, d, dv, dv.square().sum(0, keepdim=True), u, u**6])
    return (weights[:, None] * u**2 * terms).sum((2, 3))


def as_rows(*arguments):
    return torch.vstack(list(vars(kernel_sums(*arguments)).values()))


def points(device, dtype, box_size):
    """Clumped around a corner of the box, and some lie outside it."""
    scales = torch.tensor([0.3 * box_size] * 3 + [1.0] * 3)[:, None]
    queries, sources = (scales * torch.randn(6, count) for count in (23, 150))
    return [x.to(device, dtype) for x in (queries, sources, torch.rand(150))]


@pytest.mark.parametrize(("radius", "box_size"), [(0.9, 5.0), (1.0, 1.0), (0.7, 2.0), (0.3, 40.0)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_and_both_derivatives(device, dtype, radius, box_size):
    given = points(device, dtype, min(box_size, 5))
    tangents = [torch.randn_like(x) for x in given]
    grad_sums = torch.randn(10, 23).to(device, dtype)

    def results(function):
        def call(*tensors):
            return function(*tensors, radius, box_size)

        values, tangent = torch.func.jvp(call, tuple(given), tuple(tangents))
        return values, tangent, *torch.func.vjp(call, *given)[1](grad_sums)

    tolerance = 3e-4 if dtype == torch.float32 else 1e-11
    for found, expected in zip(results(as_rows), results(by_brute_force), strict=True):
        assert expected.abs().max() > 0
        torch.testing.assert_close(found, expected, rtol=0, atol=tolerance * expected.abs().max())


def test_portable_vectors_and_any_number_of_threads_agree(set_threads):
    sources = torch.cat([4 * torch.rand(3, 20_000), torch.randn(3, 20_000)])
    arguments = sources[:, :3000], sources, torch.rand(20_000), 0.3, 4.0
    set_threads(1)
    expected, before = as_rows(*arguments), _C.instruction_set()
    set_threads(3)
    assert torch.equal(as_rows(*arguments), expected)
    _C.use_instruction_set("portable")
    try:
        torch.testing.assert_close(as_rows(*arguments), expected, rtol=1e-4, atol=1e-4)
    finally:
        _C.use_instruction_set(before)


def test_no_points_and_bad_input(device):
    queries, sources, weights = points(device, torch.float32, 5)
    assert as_rows(queries[:, :0], sources, weights, 1.0, 5.0).shape == (10, 0)
    assert not as_rows(queries, sources[:, :0], weights[:0], 1.0, 5.0).any()
    with pytest.raises(ValueError, match="kernel radii wide"):
        kernel_sums(queries, sources, weights, 6.0, 5.0)
