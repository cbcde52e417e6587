"""The estimators on a real snapshot."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from oracles import array, squared_distance

import torchfof
from torchfof._ops.library import native


def members_in_halos(catalog):
    return (catalog.weight * catalog.size).sum()


def spread(catalog):
    return (catalog.weight * catalog.mass * catalog.rms_radius).sum()


def pivotal(loss, *arguments, **options):
    return loss(torchfof.sample_halos(*arguments, **options))


@pytest.fixture
def run(sample):
    """An estimator's value, and its gradients by the positions and by ln(linking length)."""

    def run(estimator, loss, seed, stretch=0.0, every=1, **options):
        positions = sample.positions[::every].clone().requires_grad_()
        log_length = torch.tensor(math.log(0.2 * sample.spacing) + stretch, requires_grad=True)
        options |= {"generator": torch.Generator().manual_seed(seed), "box_size": sample.box_size}
        value = estimator(loss, positions, log_length.exp(), **options)
        return value.detach(), *torch.autograd.grad(value, (positions, log_length))

    return run


@pytest.mark.slow
def test_pivotal_variance_and_the_derivative_by_the_linking_length(run):
    ours = [run(pivotal, members_in_halos, seed) for seed in range(4)]
    theirs = [run(torchfof.reinforce, members_in_halos, seed) for seed in range(4)]
    assert ours[0][0].item() == pytest.approx(theirs[0][0].item(), rel=1e-5)
    variances = [torch.stack([call[1] for call in calls]).var(0).sum() for calls in (ours, theirs)]
    assert variances[1] > 1e4 * variances[0]
    ends = [
        [run(pivotal, members_in_halos, s, step)[0] for s in range(4)] for step in (0.05, -0.05)
    ]
    difference = (sum(ends[0]) - sum(ends[1])).item() / 4 / 0.1
    assert sum(call[2] for call in ours).item() / 4 == pytest.approx(difference, rel=0.07)


@pytest.mark.parametrize("estimator", [pivotal, torchfof.reinforce])
def test_a_seed_fixes_the_result_in_both_modes_on_any_threads(run, set_threads, estimator, device):
    logits = torch.randn(32**3 // 2, device=device).add_(2).requires_grad_()
    options = {"every": 2, "samples": 3, "keep_logits": logits}
    results = []
    for threads, pairs in ((1, "store"), (3, "stream"), (2, "auto")):
        set_threads(threads)
        results.append(run(estimator, spread, 5, pairs=pairs, **options))
    for result in results[1:]:
        torch.testing.assert_close(result[1:], results[0][1:], rtol=0, atol=0)
    assert run(estimator, spread, 6, **options)[0] != results[0][0]


def test_the_rows_of_a_sharp_sigmoid_are_the_exact_catalog(sample):
    search = {"box_size": sample.box_size, "velocities": sample.velocities, "masses": sample.masses}
    search |= {"mask": sample.ids % 9 > 0, "linking_length": 0.2 * sample.spacing}
    exact = torchfof.find_halos(sample.positions, **search)
    sampled = torchfof.sample_halos(sample.positions, alpha=1e12, samples=2, **search)
    assert sampled.labels is None
    assert sampled.sample.tolist() == [0, 1] * len(exact)
    assert sampled.weight.tolist() == [0.5] * 2 * len(exact)
    for name in ("position", "velocity", "mass", "size", "rms_radius", "velocity_dispersion"):
        torch.testing.assert_close(getattr(sampled, name)[::2], getattr(exact, name))


def test_straight_through(run, sample):
    exact = torchfof.find_halos(sample.positions, 0.2 * sample.spacing, box_size=sample.box_size)
    value, *gradients = run(pivotal, members_in_halos, 1, samples=2, straight_through=True)
    assert value == exact.size.sum()
    torch.testing.assert_close(gradients, list(run(pivotal, members_in_halos, 1, samples=2)[1:]))
    found = run(pivotal, spread, 1, samples=2, straight_through=True)[0]
    assert found.item() == pytest.approx(spread(exact).item(), rel=1e-5)


def test_the_tail_sets_the_furthest_pair(device):
    pair = torch.tensor([[0.0], [1.5]], device=device)  # its chance is 0.22 at alpha = 1
    options = {"alpha": 1.0, "samples": 4000, "min_members": 2}
    assert torchfof.sample_halos(
        pair, 1.0, tail=0.2, **options
    ).weight.sum().item() == pytest.approx(0.223, abs=0.03)
    assert len(torchfof.sample_halos(pair, 1.0, tail=0.25, **options)) == 0


def test_the_pair_list(device):
    positions, box = torch.rand(700, 3, device=device) * 3 - 1, [1.0, 1.0, 0.0]
    offsets, partners = native._pairs(positions, box, 0.3, 10**9)
    found = np.zeros((700, 700), int)
    np.add.at(found, (np.repeat(np.arange(700), array(offsets.diff())), array(partners)), 1)
    near = squared_distance(array(positions)[:, None], array(positions), box) <= 0.3 * 0.3
    np.testing.assert_array_equal(found, near - np.eye(700))
    assert len(native._pairs(positions, box, 0.3, len(partners) - 1)[0]) == 0


def test_pivots_outgrow_their_first_table(device):
    positions = torch.rand(400, 2, device=device, requires_grad=True)
    rows = torchfof.sample_halos(positions, 1e-3, alpha=1e-4, tail=0.01, samples=1, min_members=1)
    sparse = torchfof.sample_halos(
        positions, 0.01, alpha=3.0, tail=1e-300, samples=1, min_members=1
    )
    assert len(sparse) > 8 * 400 > len(rows)
    (by_positions,) = torch.autograd.grad(members_in_halos(sparse), positions)
    assert by_positions.abs().max() < 1e-3  # links conserve the number of particles


@pytest.mark.parametrize("count", [0, 3])
def test_too_few_particles_for_a_halo(device, count):
    positions = torch.rand(count, 3, device=device, requires_grad=True)
    for estimator in (pivotal, torchfof.reinforce):
        value = estimator(spread, positions, 0.1, keep_logits=positions[:, 0])
        assert value == 0
        assert not torch.autograd.grad(value, positions)[0].any()


def test_clipping_bounds_the_score(run):
    clipped = run(torchfof.reinforce, members_in_halos, 0, every=2, samples=3, clip=1e-3)[1]
    assert (
        0
        < clipped.norm()
        < 1e-3 * run(torchfof.reinforce, members_in_halos, 0, every=2, samples=3)[1].norm()
    )


def test_torch_func_grad(sample):
    def loss(positions):
        return pivotal(
            spread, positions, 0.2, samples=2, generator=torch.Generator().manual_seed(0)
        )

    positions = sample.positions[:3000].clone().requires_grad_()
    expected = torch.autograd.grad(loss(positions), positions)[0]
    torch.testing.assert_close(torch.func.grad(loss)(positions), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, "alpha must be positive"),
        ({"tail": 0.7}, "below 0.5"),
        ({"pairs": "list"}, "'store' or 'stream'"),
        ({"samples": 1}, "2 or more"),
        ({"samples": 2**30}, "fewer samples"),
        ({"keep_logits": torch.zeros(4)}, "keep_logits must have shape"),
        ({"keep_logits": torch.full((5,), math.nan)}, "NaN"),
        ({"loss": lambda catalog: torch.ones(2)}, "one number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        torchfof.reinforce(
            **{"loss": spread, "positions": torch.rand(5, 3), "linking_length": 1, **options}
        )


def test_decorated_masses(sample):
    positions = sample.positions.double().requires_grad_()
    catalog = torchfof.find_halos(positions, 0.2 * sample.spacing, box_size=sample.box_size)
    decorated = torchfof.decorate_masses(catalog)
    assert torch.equal(decorated.mass, catalog.mass)
    mass, radius = array(catalog.mass), array(catalog.rms_radius)
    slope = np.polyfit(np.log(radius / mass), np.log(mass), 1)[0]
    assert decorated.settings["slope"] == pytest.approx(slope)

    def gradient(value):
        return torch.autograd.grad(value.log().sum(), positions, retain_graph=True)[0]

    torch.testing.assert_close(gradient(decorated.mass), slope * gradient(catalog.rms_radius))
    own = torchfof.decorate_masses(catalog, decoration=lambda c: c.position[:, 0], slope=2)
    torch.testing.assert_close(gradient(own.mass), 2 * gradient(catalog.position[:, 0]))
    with pytest.raises(ValueError, match="give `slope`"):
        torchfof.decorate_masses(catalog, decoration=catalog.weight)


def test_random_links_take_a_snapshot(device):
    positions, velocities = torch.rand(2, 216, 3, dtype=torch.float64, device=device)
    masses, ids = torch.full_like(positions[:, 0], 3.0), torch.arange(216, device=device) + 5
    snapshot = torchfof.Snapshot(positions, velocities, masses, ids, 1.0, 0.5)
    bare = {"box_size": 1.0, "velocities": velocities, "masses": masses}
    b = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)

    def sampled(*arguments, **options):
        halos = torchfof.sample_halos(*arguments, **options)
        return (halos.weight * halos.mass * halos.velocity_dispersion).sum()

    def reinforced(*arguments, **options):
        return torchfof.reinforce(lambda halos: halos.mass.sum(), *arguments, **options)

    for estimate in (sampled, reinforced):
        shared = {"min_members": 3, "samples": 3}
        found = estimate(snapshot, b=b, generator=torch.manual_seed(1), **shared)
        expected = estimate(positions, b / 6, generator=torch.manual_seed(1), **shared, **bare)
        torch.testing.assert_close(found, expected)
        slopes = [torch.autograd.grad(value, b)[0] for value in (found, expected)]
        assert slopes[0] != 0
        torch.testing.assert_close(*slopes)
        with pytest.raises(ValueError, match="cannot attach"):
            estimate(dataclasses.replace(snapshot, primary=ids > 9))
    halos = torchfof.sample_halos(snapshot, min_members=2)
    assert (halos.scale_factor, halos.settings["b"], halos.units) == (0.5, 0.2, snapshot.units)
