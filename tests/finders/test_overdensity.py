"""`find_halos_so` on haloes of known mass, and against ROCKSTAR."""

import dataclasses
import math

import h5py
import numpy as np
import pytest
import torch
from oracles import array, squared_distance

import torchfof
from torchfof._finders import peeling
from torchfof._finders.spheres import threshold_of
from torchfof._ops.library import native

BOX, MASS, OMEGA = 100.0, 1e10, 0.3
SPACING = (MASS / (OMEGA * 2.77536627e11)) ** (1 / 3)


def isothermal(count, radius, center, seed=0):
    """M(r) = count * r / radius, with a dispersion that leaves every particle bound."""
    rng = np.random.default_rng(seed)
    direction = rng.normal(size=(count, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    distance = radius * (np.arange(count) + 0.5) / count
    return center + direction * distance[:, None], 20 * rng.normal(size=(count, 3))


def snapshot_of(parts, device, scale_factor=1.0):
    x, v = (torch.tensor(np.concatenate(part), device=device) for part in zip(*parts, strict=True))
    cosmology = torchfof.Cosmology(OMEGA, 1 - OMEGA)
    masses = torch.full_like(x[:, 0], MASS)
    return torchfof.Snapshot(
        x % BOX, v, masses, None, BOX, scale_factor, cosmology, spacing=SPACING
    )


def isothermal_radius(count, radius, overdensity):
    return math.sqrt(count / radius / (4 / 3 * math.pi * overdensity / SPACING**3))


@pytest.mark.parametrize(
    ("definition", "scale_factor", "contrast"),
    [  # relative to the mean density; Omega_m(z = 1) = 0.7742
        ("m200b", 1.0, 200),
        ("m200b", 0.5, 200),
        ("mvir", 1.0, 337.1),
        ("mvir", 0.5, 203.0),
        ("m200c", 1.0, 666.7),
        ("m200c", 0.5, 258.3),
        ("m500c", 0.25, 518.2),
    ],
)
def test_mass_and_radius_of_an_isothermal_sphere(device, definition, scale_factor, contrast):
    snapshot = snapshot_of([isothermal(20_000, 2.0, 0.1)], device, scale_factor)
    catalog = torchfof.find_halos_so(snapshot, definition=definition)
    radius = isothermal_radius(20_000, 2.0, contrast)
    assert catalog.radius[0].item() == pytest.approx(radius, rel=0.005)
    assert catalog.mass[0].item() == pytest.approx(10_000 * radius * MASS, rel=0.005)
    np.testing.assert_allclose(array(catalog.position[0]), 0.1, atol=0.005)


@pytest.mark.parametrize(
    ("extension", "rate_squared"),
    [
        ({"w0": -0.7}, 8 * OMEGA + (1 - OMEGA) * 2**0.9),
        ({"w0": -0.75, "wa": -0.86}, 8 * OMEGA + (1 - OMEGA) * 2**-1.83 * math.exp(1.29)),
        ({"omega_neutrino": 0.02}, 8 * (OMEGA + 0.02) + 0.98 - OMEGA),
    ],
)
def test_dark_energy_and_neutrinos_count_or_are_refused(device, extension, rate_squared):
    snapshot = snapshot_of([isothermal(2000, 1.0, 50)], device, 0.5)
    snapshot = dataclasses.replace(snapshot, cosmology=torchfof.Cosmology(OMEGA, **extension))
    catalog = torchfof.find_halos_so(snapshot, definition="M200c")
    assert catalog.settings["definition"] == "m200c"
    density = catalog.mass[0].item() / (4 / 3 * math.pi * (0.5 * catalog.radius[0].item()) ** 3)
    assert density == pytest.approx(200 * 2.77536627e11 * rate_squared)
    assert threshold_of(snapshot, "m200b").expansion == pytest.approx(50 * rate_squared**0.5)
    with pytest.raises(ValueError, match=f"mvir cannot use {next(iter(extension))}"):
        torchfof.find_halos_so(snapshot, definition="mvir")


def test_fast_particles_are_unbound_unless_that_is_switched_off(device):
    x, v = isothermal(3000, 0.5, 50)
    v[5::10] *= 3000 / np.linalg.norm(v[5::10], axis=1, keepdims=True)
    snapshot = snapshot_of([(x, v + 500)], device)
    labels = array(torchfof.find_halos_so(snapshot).labels)
    np.testing.assert_array_equal(labels, np.where(np.arange(3000) % 10 == 5, -1, 0))
    still = dataclasses.replace(snapshot, velocities=None)
    assert torchfof.find_halos_so(still, unbind=False).size.tolist() == [3000]
    with pytest.raises(ValueError, match="unbind=False"):
        torchfof.find_halos_so(still)


def test_a_bridge_is_split_and_a_subhalo_is_not(device):
    bridge = np.linspace([50, 50, 50], [54, 50, 50], 40), np.zeros((40, 3))
    big, other = isothermal(4000, 0.7, 50), isothermal(3000, 0.6, [54, 50, 50], 1)
    snapshot = snapshot_of([big, other, isothermal(300, 0.03, [50, 50.5, 50], 2), bridge], device)
    assert len(torchfof.find_halos(snapshot.positions, 0.28 * SPACING, box_size=BOX)) == 1
    catalog = torchfof.find_halos_so(snapshot)
    np.testing.assert_allclose(array(catalog.position), [[50, 50, 50], [54, 50, 50]], atol=0.01)
    np.testing.assert_allclose(array(catalog.size), [4300, 3000], atol=20)


def test_many_haloes_on_one_filament_take_few_rounds(device, monkeypatch):
    along = np.arange(1, 99, 0.1)[:, None] * [1, 0, 0]
    parts = [isothermal(60 + k, 0.1, [1.5 + 1.5 * k, 0, 0], k) for k in range(64)]
    rounds, seeds = [], peeling.leading_seeds
    monkeypatch.setattr(peeling, "leading_seeds", lambda *a: rounds.append(1) or seeds(*a))
    assert len(torchfof.find_halos_so(snapshot_of([*parts, (along, 0 * along)], device))) == 64
    assert len(rounds) <= 4


def test_gradients_reach_the_peak_and_the_masses(device):
    snapshot = snapshot_of([isothermal(200, 0.1, 5.0)], device)
    x, m = snapshot.positions.requires_grad_(), snapshot.masses.requires_grad_()
    catalog = torchfof.find_halos_so(snapshot)
    by_x, by_m = torch.autograd.grad(catalog.position.sum() + catalog.mass.sum(), (x, m))
    np.testing.assert_allclose(array(by_x.sum(0)), 1)
    assert by_m.tolist() == [1] * 200


def test_few_particles_or_all_in_one_place(device):
    for count, sizes in ((0, []), (5, []), (40, [40])):
        snapshot = snapshot_of([(np.ones((count, 3)), np.zeros((count, 3)))], device)
        assert torchfof.find_halos_so(snapshot).size.tolist() == sizes


def test_what_is_missing_is_named(sample):
    with pytest.raises(ValueError, match="cosmology"):
        torchfof.find_halos_so(dataclasses.replace(sample, cosmology=None))
    with pytest.raises(ValueError, match="m200b, mvir"):
        torchfof.find_halos_so(sample, definition="m300x")
    with pytest.raises(TypeError, match="Snapshot"):
        torchfof.find_halos_so(sample.positions)


@pytest.mark.parametrize("definition", ["m200b", "mvir"])
@pytest.mark.parametrize("output", ["000", "001"])
def test_members_of_rockstar(reference, device, definition, output):
    folder = reference("gadget4/train/fine_102")
    snapshot = torchfof.read_snapshot(folder / f"snapshot_{output}.hdf5", device=device)
    with h5py.File(folder / f"labels_{output}.hdf5") as file:
        expected = file[definition]["particle_halo"][()][array(snapshot.ids) - 1] >= 0
    found = array(torchfof.find_halos_so(snapshot, definition=definition).labels) >= 0
    assert 2 * (found & expected).sum() / (found.sum() + expected.sum()) > 0.965


@pytest.mark.parametrize("dims", [2, 3, 4])
def test_the_nearest_particle(device, dims):
    targets, queries = torch.rand(300, dims).repeat(2, 1), 3 * torch.rand(500, dims) - 1
    box = [1.0] * (dims - 1) + [0.0]
    expected = squared_distance(array(queries)[:, None], array(targets), box).argmin(1)
    assert (
        native._nearest(targets.to(device), queries.to(device), box).tolist() == expected.tolist()
    )
    close = squared_distance(array(queries), array(targets)[expected], box) < 0.05**2
    found = native._nearest(targets.to(device), queries.to(device), box, 0.05)
    assert found.tolist() == np.where(close, expected, -1).tolist()


def test_attached_gas_adds_to_the_mean_density(sample):
    """Each particle is split into dark matter and gas at one place, which changes no halo."""
    both = dataclasses.replace(
        sample,
        positions=sample.positions.repeat(2, 1),
        velocities=sample.velocities.repeat(2, 1),
        masses=torch.cat([0.84 * sample.masses, 0.16 * sample.masses]),
        ids=None,
        primary=torch.arange(2 * len(sample), device=sample.ids.device) < len(sample),
    )
    split, whole = (torchfof.find_halos_so(each, unbind=False) for each in (both, sample))
    assert split.mass[0].item() == pytest.approx(whole.mass[0].item(), rel=0.02)
    assert split.radius[0].item() == pytest.approx(whole.radius[0].item(), rel=0.01)
