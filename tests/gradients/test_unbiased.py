"""Both stochastic estimators against the exact expectation over every state of a small system."""

import functools
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from oracles import components

import torchfof

BOX, ALPHA = 20.0, 2.0


def inputs_on(device):
    positions = [[-0.4, 0.1], [0.5, 0.3], [0.1, -0.8], [1.3, -0.3]]  # around a corner of the box
    velocities = [[1.0, 0.0], [0.0, 2.0], [-1.0, 0.5], [0.3, 0.3]]
    values = positions, 1.0, [0.8, -0.3, 1.5, 0.2], [1.0, 2.0, 0.5, 1.5], velocities
    return [torch.tensor(v, dtype=torch.float64, device=device, requires_grad=True) for v in values]


def sum_over_halos(halos):
    phase = 2 * torch.pi * halos.position / BOX
    each = halos.mass**1.5 + 9 * phase.sin().sum(1) + halos.rms_radius**2 + halos.size
    return (halos.weight * (each + halos.velocity[:, 0] * halos.velocity_dispersion**2)).sum()


def not_a_sum(halos):
    return (0.3 * sum_over_halos(halos)).cos() + (len(halos.mass) == 2)


def halos_of(lists, positions, masses, velocities):
    def columns(values):
        shares = [masses[m] / masses[m].sum() for m in lists]
        means = [share @ values[m] for share, m in zip(shares, lists, strict=True)]
        squares = [
            s @ (values[m] - c).square().sum(1)
            for s, m, c in zip(shares, lists, means, strict=True)
        ]
        return torch.stack(means), (torch.stack(squares) + 1e-30).sqrt()

    (position, radius), (velocity, dispersion) = columns(positions), columns(velocities)
    mass, size = torch.stack([masses[m].sum() for m in lists]), torch.tensor(list(map(len, lists)))
    spread = {"rms_radius": radius, "velocity_dispersion": dispersion}
    return SimpleNamespace(
        position=position, velocity=velocity, mass=mass, size=size, weight=1, **spread
    )


@functools.cache
def groups_of(links):
    return components(4, *np.array(links, int).reshape(-1, 2).T)


def exact(loss, least, dropping):
    inputs = positions, length, logits, masses, velocities = inputs_on("cpu")
    pairs = np.array(list(itertools.combinations(range(4), 2)))
    squared = (positions[pairs[:, 0]] - positions[pairs[:, 1]]).square().sum(1)
    chances = torch.cat(
        [ALPHA * (1 - squared / length**2), logits + (0 if dropping else 999)]
    ).sigmoid()
    states = torch.tensor(list(itertools.product([True, False], repeat=10)))
    likelihood = torch.where(states, chances, 1 - chances).prod(1)
    outcomes = {}
    for number, state in enumerate(states.numpy()):
        groups = groups_of(tuple(pairs[state[:6] & state[6:][pairs].all(1)].flat))
        lists = [tuple(np.flatnonzero((groups == g) & state[6:])) for g in range(4)]
        outcomes.setdefault(tuple(m for m in lists if len(m) >= least), []).append(number)
    nothing = 1.0 if loss is not_a_sum else 0.0
    value = sum(
        likelihood[numbers].sum()
        * (
            loss(halos_of([list(m) for m in lists], positions, masses, velocities))
            if lists
            else nothing
        )
        for lists, numbers in outcomes.items()
    )
    return flat(value, inputs)


def flat(value, inputs):
    gradients = torch.autograd.grad(value, inputs, materialize_grads=True)
    return torch.cat([part.flatten() for part in (value.detach(), *gradients)]).cpu()


def assert_unbiased(estimator, expected, device, dropping, least, resolution):
    calls = []
    for _ in range(16):
        inputs = positions, length, logits, masses, velocities = inputs_on(device)
        given = {
            "masses": masses,
            "velocities": velocities,
            "keep_logits": logits if dropping else None,
        }
        value = estimator(
            positions % BOX, length, alpha=ALPHA, box_size=BOX, min_members=least, **given
        )
        calls.append(flat(value, inputs))
    spread, mean = torch.std_mean(torch.stack(calls), 0)
    assert ((mean - expected).abs() <= 4.5 * spread / 4 + 1e-9).all()
    # The test can tell a wrong gradient from the right one.
    assert (spread[1:] / 4).norm() < resolution * expected[1:].norm()


@pytest.mark.parametrize("dropping", [False, True])
@pytest.mark.parametrize("least", [1, 2, 3])
def test_pivotal(device, dropping, least):
    def estimator(*arguments, **options):
        return sum_over_halos(torchfof.sample_halos(*arguments, samples=5000, **options))

    assert_unbiased(
        estimator, exact(sum_over_halos, least, dropping), device, dropping, least, 0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(("dropping", "samples"), [(True, 200), (False, 200), (False, 2)])
def test_reinforce(device, dropping, samples):
    def estimator(*arguments, **options):
        calls = range(200 // samples)
        each = (
            torchfof.reinforce(not_a_sum, *arguments, samples=samples, **options) for _ in calls
        )
        return sum(each) / len(calls)

    assert_unbiased(estimator, exact(not_a_sum, 2, dropping), device, dropping, 2, 0.2)
