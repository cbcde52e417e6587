"""Every route through the simulator gives the finite difference, or our own error."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from oracles import array
from torch import func
from torch.autograd import forward_ad, functional

import torchfof

NOISE = torch.randn(4, 4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
STEP = 1e-5


def summary(snapshot):
    return (snapshot.positions * math.pi / 10).sin().sum() + (snapshot.velocities / 300).cos().sum()


def in_one_go(t):
    """Moves every parameter at once, each at its own rate."""
    values = {"sigma8": 0.8, "omega_matter": 0.3, "omega_baryon": 0.05, "h": 0.7, "n_s": 0.96}
    moved = {name: value + t * value**2 for name, value in values.items()}
    noise = NOISE.to(t.device)
    return summary(torchfof.simulate(noise + t * noise.flip(0), 20.0, steps=1, **moved))


def from_a_table(t):
    k = torch.logspace(-2.5, 0.5, 7, dtype=torch.float64)
    table = k * (1 + t), 300 / k ** (0.2 + t)
    return summary(torchfof.simulate(NOISE, 20.0, power=table, sigma8=0.8 + t, steps=0))


def in_two_legs(t):
    start = torchfof.simulate(NOISE, 20.0, omega_matter=0.3 + t, scale_factor=0.3, steps=0)
    return summary(torchfof.evolve(start, steps=1))


def at_several_times(t):
    """Before the first step, between two steps, and at the end."""
    given = {"sigma8": 0.8 + t, "omega_matter": 0.3 - t, "steps": 2}
    outputs = torchfof.simulate(
        NOISE + t * NOISE.flip(0), 20.0, scale_factor=[0.05, 0.7, 1], **given
    )
    return sum(map(summary, outputs))


def linear_theory(t):
    k = torch.tensor([0.05, 0.3], dtype=torch.float64) * (1 + t)
    growth = torchfof.growth_factor(0.5 + t, omega_matter=0.3 + t)
    return (growth * torchfof.linear_power(k, omega_matter=0.3 + t, h=0.7 - t)).log().sum()


def dual(f):
    def derivative(t):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(t, torch.ones_like(t)))).tangent

    return derivative


def differences(f, t):
    behind, here, ahead = (f(t + step).item() for step in (-STEP, 0, STEP))
    return (ahead - behind) / (2 * STEP), (ahead - 2 * here + behind) / STEP**2


ZERO = torch.zeros((), dtype=torch.float64)


@pytest.mark.parametrize("f", [in_one_go, from_a_table, in_two_legs, linear_theory])
def test_first_derivatives(f):
    expected = differences(f, ZERO)[0]
    found = [
        functional.jacobian(f, ZERO, vectorize=True),
        functional.jvp(f, ZERO)[1],
        dual(f)(ZERO),
        func.jacfwd(f)(ZERO),
        func.jacrev(f)(ZERO),
    ]
    np.testing.assert_allclose(torch.stack(found), expected, rtol=1e-6)


def test_derivatives_pass_through_several_outputs():
    found = torch.stack([route(at_several_times)(ZERO) for route in (func.grad, dual)])
    np.testing.assert_allclose(found, differences(at_several_times, ZERO)[0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("f", [in_one_go, in_two_legs])
def test_second_derivatives(f):
    found = [functional.hessian(f, ZERO)]
    found += [g(h(f))(ZERO) for g in (func.jacfwd, func.grad) for h in (func.jacfwd, func.grad)]
    np.testing.assert_allclose(torch.stack(found), differences(f, ZERO)[1], rtol=1e-4)


def test_the_gradient_has_a_tangent_in_its_cotangent():
    value, pull_back = func.vjp(in_one_go, ZERO)
    gradient, tangent = func.jvp(pull_back, (torch.ones_like(value),), (torch.ones_like(value),))
    torch.testing.assert_close(tangent, gradient)


@pytest.mark.parametrize("f", [in_one_go, from_a_table, in_two_legs, linear_theory])
def test_vmap_is_a_loop(f):
    batch = torch.tensor([0.0, 0.02], dtype=torch.float64)
    gradients, values = func.vmap(func.grad_and_value(f))(batch)
    torch.testing.assert_close(values[1], f(batch[1]))
    torch.testing.assert_close(gradients[1], functional.jacobian(f, batch[1]))


def test_forward_mode_on_the_device(device):
    zero = ZERO.to(device)
    found = func.jacfwd(in_one_go)(zero).item()
    assert found == pytest.approx(differences(in_one_go, ZERO)[0], rel=1e-6)


def test_a_gradient_with_a_graph_keeps_no_more_for_more_steps():
    def kept(steps):
        noise, nodes = NOISE.clone().requires_grad_(), set()
        loss = summary(torchfof.simulate(noise, 20.0, steps=steps))
        pending = [torch.autograd.grad(loss, noise, create_graph=True)[0].grad_fn]
        while pending:
            if (node := pending.pop()) is not None and node not in nodes:
                nodes.add(node)
                pending += [after for after, _ in node.next_functions]
        return len(nodes)

    assert kept(3) == kept(1)


@pytest.fixture(scope="module")
def early():
    return torchfof.simulate(NOISE, 20.0, scale_factor=0.3, steps=0)


@pytest.mark.parametrize("route", [func.grad, func.jacfwd])
def test_what_has_no_derivative_says_so(early, route):
    def evolved(**changes):
        return torchfof.evolve(dataclasses.replace(early, **changes))

    calls = {
        "box_size": lambda t: torchfof.simulate(NOISE, 20 + t),
        "by scale_factor": lambda t: torchfof.simulate(NOISE, 20.0, scale_factor=1 + t),
        "scale_factor here": lambda t: torchfof.evolve(early, 1 + t),
        "snapshot's scale_factor": lambda t: evolved(scale_factor=0.3 + t),
        "omega_lambda": lambda t: evolved(cosmology=torchfof.Cosmology(0.3, 0.7 + t)),
        "w0": lambda t: evolved(cosmology=torchfof.Cosmology(0.3, w0=t - 1)),
        "list k": lambda t: torchfof.linear_power([0.1 + t]),
        "box_size here": lambda t: torchfof.paint(early.positions, 2, box_size=20 + t),
    }
    for name, call in calls.items():
        with pytest.raises(NotImplementedError, match=f"torchfof cannot .*{name}"):
            route(call)(ZERO)


@pytest.mark.parametrize("name", ["w0", "wa", "omega_neutrino"])
def test_evolve_refuses_other_universes_by_name(early, name):
    cosmology = torchfof.Cosmology(0.3, **{name: 0.01})
    with pytest.raises(ValueError, match=f"evolve cannot use {name} = 0.01"):
        torchfof.evolve(dataclasses.replace(early, cosmology=cosmology))


def test_linear_theory_answers_on_the_device_of_its_argument(device):
    values = torch.tensor([0.2, 0.5])
    for f in (
        torchfof.linear_power,
        lambda a: torchfof.growth_factor(a, omega_matter=0.3),
        lambda omega: torchfof.growth_factor(0.5, omega_matter=omega),
    ):
        found = f(values.to(device))
        assert found.device.type == device.type
        np.testing.assert_allclose(array(found), [f(value).item() for value in values], rtol=1e-12)
