"""The means that keep a derivative from being lost in silence."""

import copy
import pickle

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional

import torchfof
from torchfof._data.cosmology import with_floats
from torchfof._data.inputs import as_positive
from torchfof._ops.derivatives import (
    active_transforms,
    all_true,
    as_tracked_float,
    first_order_only,
    refuse_nested_forward,
    tracked_tensor,
)

ONE = torch.tensor(1.0)


def dual(f):
    with forward_ad.dual_level():
        f(forward_ad.make_dual(ONE, ONE))


def behind(f):
    """Calls f on x inside a transform that follows something else."""
    return lambda x: func.jvp(lambda y: y * f(x * y.detach()), (ONE,), (ONE,))[1]


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda f: f(ONE), set()),
        (lambda f: f(ONE.clone().requires_grad_()), {"reverse"}),
        (lambda f: torch.no_grad()(f)(ONE.clone().requires_grad_()), set()),
        (lambda f: dual(torch.no_grad()(f)), {"forward"}),
        (lambda f: func.grad(f)(ONE), {"reverse"}),
        (lambda f: func.grad(lambda x: f(x.detach()))(ONE), set()),
        (lambda f: func.jacfwd(f)(ONE), {"forward"}),
        (lambda f: func.grad(behind(f))(ONE), {"reverse"}),
        (lambda f: func.jacfwd(behind(f))(ONE), {"forward"}),
        (lambda f: func.hessian(f)(ONE), {"forward", "reverse"}),
        (lambda f: func.vmap(f)(torch.ones(2)), {"batch"}),
        (lambda f: func.grad(lambda x: func.vmap(f)(x).sum())(torch.ones(2)), {"batch", "reverse"}),
    ],
)
def test_every_route_is_seen(call, expected):
    seen = []
    call(lambda x: seen.append(active_transforms(x)) or x * x)
    assert seen == [expected]
    if expected:
        with pytest.raises(NotImplementedError, match=r"torchfof cannot .* length"):
            call(lambda x: as_positive(x, "length") * x)


def test_nested_forward_mode_is_refused():
    def product(x, y):
        refuse_nested_forward("product", x, y)
        return x * y

    assert func.jacfwd(product, (0, 1))(ONE, 2 * ONE) == (2, 1)
    with pytest.raises(NotImplementedError, match="nest forward mode through product"):
        func.jacfwd(func.jacfwd(product, 0), 1)(ONE, ONE)


def test_a_check_sees_all_of_a_batch():
    seen = []
    for batch in ([1.0, 2.0], [1.0, -2.0]):
        func.vmap(lambda x: seen.append(all_true(x > 0)) or x)(torch.tensor(batch))
    assert seen == [True, False]


class Square(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: x * x)
    setup_context = staticmethod(lambda ctx, inputs, _: ctx.save_for_backward(*inputs))

    @staticmethod
    def backward(ctx, incoming):
        return first_order_only("Square", lambda x, g: 2 * x * g, *ctx.saved_tensors, incoming)


@pytest.mark.parametrize(
    "twice",
    [functional.jvp, functional.hessian, lambda f, x: func.jacrev(func.grad(f))(x)],
)
def test_a_first_order_gradient_raises_when_differentiated(twice):
    assert func.jacrev(Square.apply)(torch.tensor([1.0, 3.0])).tolist() == [[2, 0], [0, 6]]
    with pytest.raises(NotImplementedError, match="the derivative of Square"):
        twice(lambda x: Square.apply(x) + x**3, ONE)


def test_a_cosmology_of_floats_carries_derivatives():
    omega = torch.tensor(0.25, dtype=torch.float64, requires_grad=True)
    cosmology = torchfof.Cosmology(as_tracked_float(2 * omega))
    assert repr(cosmology) == repr(torchfof.Cosmology(0.5))
    rate = cosmology.expansion_rate(0.5)
    assert isinstance(rate, float)
    assert torch.autograd.grad(tracked_tensor(rate), omega)[0].item() == pytest.approx(7 / 4.5**0.5)
    for plain in (with_floats, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))):
        assert type(plain(cosmology).omega_matter) is float
    assert torchfof.Cosmology(omega).expansion_rate(0.5).requires_grad
