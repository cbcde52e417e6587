"""The halo field: nothing is clustered for it, nothing jumps, and its sums are those of haloes."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy import integrate
from torch.profiler import profile

import torchfof
from torchfof._data import mass_basis


def run(noise, **options):
    return torchfof.simulate(noise, 1.5 * len(noise), **options)


@pytest.fixture(scope="module")
def noise(device):
    return torch.randn(16, 16, 16, generator=torch.Generator().manual_seed(1)).to(device)


@pytest.fixture(scope="module")
def snapshot(noise):
    return run(noise)


@pytest.fixture(scope="module")
def weights():
    return torchfof.load_classifier("pm-m200b").requires_grad_(False)


@pytest.fixture(scope="module")
def field(snapshot, weights):
    return torchfof.halo_field(snapshot, weights)


def fof_calls(function, *arguments):
    """The number of particles in each."""
    with profile(record_shapes=True) as recorded:
        function(*arguments)
    return [e.input_shapes[0][0] for e in recorded.events() if e.name == "torchfof::fof"]


@pytest.mark.parametrize("name", ["vnet-m200b", "pm-m200b"])
def test_fof_runs_once_and_on_the_survivors_alone(sample, snapshot, name):
    particles = sample if name == "vnet-m200b" else snapshot
    survivors = int((torchfof.load_classifier(name).predict(particles) > 0.5).sum())
    assert 0 < survivors < len(particles) / 2
    assert fof_calls(torchfof.find_halos_cnn, particles, name) == [survivors]
    assert fof_calls(torchfof.halo_field, particles, name) == []


def test_the_field_of_an_n_body_run_has_the_halos_of_so(sample):
    field, halos = torchfof.halo_field(sample, "vnet-m200b"), torchfof.find_halos_so(sample)
    assert field.expect().sum().item() == pytest.approx(len(halos), rel=0.1)
    assert abs(field.expect(lambda mass: mass).sum() / halos.mass.sum() - 1) < 0.1
    members = (halos.labels >= 0) & (field.probability > 0.5)
    host = halos.labels[members]
    for ours, own, theirs, period in (
        (field.position, sample.positions, halos.position, sample.box_size),
        (field.velocity, sample.velocities, halos.velocity, 1e9),
    ):
        errors = [(x[members] - theirs[host]).double() / period for x in (ours, own)]
        found, before = ((error - error.round()).norm(dim=1).median() for error in errors)
        assert found < before / 3


def test_nothing_jumps_as_particles_pass_the_cuts(snapshot, weights):
    """The interval that changes most is halved again and again, which would corner a jump."""
    snapshot, direction = snapshot.to(torch.float64), torch.randn_like(snapshot.positions)

    def numbers(step):
        moved = dataclasses.replace(snapshot, positions=snapshot.positions + step * direction)
        field = torchfof.halo_field(moved, weights)
        return field.expect(), field.probability > 2e-8

    low, high = 0.0, 0.02
    (at_low, kept_before), (at_high, kept_after) = numbers(low), numbers(high)
    assert (kept_before != kept_after).sum() > 20
    first_change = (at_high - at_low).abs().max()
    for _ in range(12):
        at_middle = numbers(middle := (low + high) / 2)[0]
        if (at_middle - at_low).abs().max() > (at_high - at_middle).abs().max():
            high, at_high = middle, at_middle
        else:
            low, at_low = middle, at_middle
    assert (at_high - at_low).abs().max() < 8 * first_change / 2**12


@pytest.mark.parametrize("name", ["sigma8", "omega_matter"])
def test_a_count_differentiates_by_the_cosmology_in_both_modes(noise, weights, name):
    def count(value):
        field = torchfof.halo_field(run(noise.double(), **{name: value}), weights)
        return field.number([1.2e13, math.inf]).sum()

    value, step = torch.tensor(0.35 if name == "omega_matter" else 0.8).double(), 1e-7
    expected = (count(value + step) - count(value - step)) / (2 * step)
    assert expected > 1
    forward = torch.func.jvp(count, (value,), (torch.ones_like(value),))[1]
    for found in (forward, torch.func.grad(count)(value)):
        torch.testing.assert_close(found.cpu(), expected.cpu(), rtol=1e-3, atol=0)


def test_gradients_reach_the_weights_and_the_particles_through_tiles(snapshot, untrained):
    classifier = untrained(inputs=("meshes", "kernels"), radii=(0.7,), levels=1, convolutions=1)
    snapshot = dataclasses.replace(snapshot, positions=snapshot.positions.clone().requires_grad_())
    results, passes = [], []
    classifier.network.register_forward_hook(lambda *_: passes.append(1))
    for tile, tile_count in ((None, 1), (8, 8)):
        passes.clear()
        field = torchfof.halo_field(snapshot, classifier, tile=tile)
        assert len(passes) == tile_count
        loss = field.expect() @ (field.position.sin() + field.velocity / 100).sum(1)
        leaves = [snapshot.positions, *classifier.parameters()]
        results.append([loss, *torch.autograd.grad(loss, leaves)])
    for tiled, whole in zip(*results, strict=True):
        assert whole.abs().max() > 0
        torch.testing.assert_close(tiled, whole, rtol=0, atol=2e-3 * whole.abs().max().item())


def test_vmap_is_a_loop(noise, weights):
    def counts(phases, omega_matter):
        field = torchfof.halo_field(run(phases, omega_matter=omega_matter), weights)
        return torchfof.mass_function(field, [8e12, 2e13, 1e15]).count

    batch = torch.stack([noise, -noise]), torch.tensor([0.25, 0.4])
    expected = torch.stack([counts(*each) for each in zip(*batch, strict=True)])
    torch.testing.assert_close(torch.vmap(counts)(*batch), expected, rtol=1e-3, atol=0)


def test_the_order_of_the_particles_does_not_matter(snapshot, weights, field):
    order = torch.randperm(len(snapshot)).to(snapshot.ids.device)
    columns = {name: getattr(snapshot, name)[order] for name in ("positions", "velocities", "ids")}
    shuffled = torchfof.halo_field(dataclasses.replace(snapshot, **columns), weights)
    assert torch.equal(shuffled.position, field.position[order])
    torch.testing.assert_close(shuffled.expect(), field.expect()[order])


def test_sums_over_mass_are_integrals(snapshot, field):
    particle, particle_mass = int(field.expect().argmax()), snapshot.masses[0].item()
    mixture = field._mixture[particle].double().cpu()

    def halos_per_member(members):
        density = mass_basis.densities(torch.tensor(members, dtype=torch.float64)) @ mixture
        return density.item() / (members + 0.5) / members

    def integral(function, low, high):
        return integrate.quad(function, low, high, epsrel=1e-4, limit=200)[0]

    found = field.number([0, 31.3 * particle_mass, 70 * particle_mass])[:, particle].tolist()
    expected = [integral(halos_per_member, 24.5, 31.3), integral(halos_per_member, 31.3, 70)]
    assert found == pytest.approx(expected, rel=1e-3)
    members = field.expect(lambda mass: mass / particle_mass)
    torch.testing.assert_close(members, field.probability, rtol=1e-4, atol=0)


def test_the_statistics_take_it(snapshot, field):
    edges, number = [1e13, 3e13, 1e16], field.expect()
    hard = torchfof.mass_function(field, edges, softness=0).count
    torch.testing.assert_close(hard, field.number(edges).sum(1))
    nearly_hard = torchfof.mass_function(field, edges, softness=0.005).count
    torch.testing.assert_close(nearly_hard, hard, rtol=3e-3, atol=0)

    bare = {"box_size": snapshot.box_size, "weights": number}
    assert torch.equal(torchfof.paint(field, 8), torchfof.paint(field.position, 8, **bare))
    seen = torchfof.redshift_space(field, axis=0)
    turns = (seen.position - field.position - field.velocity / 100)[:, 0] / snapshot.box_size
    assert (turns - turns.round()).abs().max() < 1e-5

    # A catalog's spectrum, with or without its shot noise, follows from the field's.
    whole, less_noise = (
        torchfof.power_multipoles(field, 16, orders=[0], subtract_shot_noise=subtract).value[0, 0]
        for subtract in (False, True)
    )
    poisson = snapshot.box_size**3 / number.sum().double()
    assert 0.03 < field.shot_noise() / poisson < 0.4
    torch.testing.assert_close(whole + field.shot_noise(), less_noise + poisson, rtol=1e-3, atol=0)


def test_the_derivative_of_an_occupation_counts_the_halos_that_cross_its_step(field):
    """The oracle adds up narrow bins, whose edges are exact."""
    particle_mass = field.particle_mass.clone().requires_grad_()
    field = dataclasses.replace(field, particle_mass=particle_mass)
    edges = 1.2e13 * torch.logspace(0, 3, 600, dtype=torch.float64, device=particle_mass.device)
    expected = field.number(edges).sum(1).double() @ (1 + (edges[1:] + edges[:-1]) / 2 / 5e14)
    found = field.expect(lambda mass: (mass > 1.2e13) * (1 + mass / 5e14)).sum()
    slopes = [torch.autograd.grad(total, particle_mass)[0].item() for total in (found, expected)]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.02)
    assert slopes[1] * particle_mass > expected / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma8": 1.3}, "sigma8 of 1.3 is outside the 0.6"),
        ({"omega_matter": 0.7}, "omega_matter of 0.7 is outside the 0.1"),
        ({"scale_factor": 0.25}, r"scale_factor of 0.25 \(redshift 3\)"),
    ],
)
def test_it_warns_outside_its_training(noise, weights, change, message, tmp_path):
    torchfof.save_snapshot(run(noise[:8, :8, :8], **change), tmp_path / "run.hdf5")
    with pytest.warns(UserWarning, match=message) as caught:
        torchfof.halo_field(torchfof.read_snapshot(tmp_path / "run.hdf5"), weights)
    assert [warning.filename for warning in caught] == [__file__]


def test_mistakes_are_named(snapshot, weights, field):
    with pytest.raises(ValueError, match="only memberships"):
        torchfof.halo_field(snapshot, "m200b")
    damaged = snapshot.positions.index_fill(0, snapshot.ids[:1], math.nan)
    for changes, message in (
        ({"positions": damaged}, "NaN|no numbering"),
        ({"masses": snapshot.masses * snapshot.ids}, "one positive mass"),
        ({"masses": -snapshot.masses}, "one positive mass"),
        ({"velocities": None}, "velocities"),
    ):
        with pytest.raises(ValueError, match=message):
            torchfof.halo_field(dataclasses.replace(snapshot, **changes), weights)
    for edges, message in (([13, math.inf], "logarithms"), ([1e14, 1e13], "ascend"), (1e13, "two")):
        with pytest.raises(ValueError, match=message):
            field.number(edges)
    with pytest.raises(ValueError, match="a value for each mass"):
        field.expect(lambda mass: np.ones(3))
    with pytest.raises(ValueError, match="no halo any weight"):
        field.shot_noise(torch.zeros_like)
    with pytest.warns(UserWarning, match="no fitted shot noise"):
        dataclasses.replace(field, _self_pairs=None).shot_noise()


def test_a_box_without_candidates_has_no_halos(weights):
    smooth = torchfof.simulate(torch.zeros(8, 8, 8), 16.0)
    lattice = dataclasses.replace(smooth, positions=smooth.positions + 0.5)
    assert torchfof.halo_field(lattice, weights).expect().sum() < 1e-6
    assert len(torchfof.find_halos_cnn(lattice, weights)) == 0
