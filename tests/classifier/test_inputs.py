"""The `spheres` and `strain` inputs, and the pruned network."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from oracles import array, separation

import torchfof
from torchfof._classifier import spheres
from torchfof._classifier.architecture import INPUTS, Architecture
from torchfof._classifier.channels import Channels
from torchfof._classifier.interface import InputContext
from torchfof._classifier.lattice import find_lattice
from torchfof._classifier.network import Network
from torchfof._classifier.strain import DETAIL_NAMES, VECTORS, strain_of


def channels(snapshot):
    lattice, architecture = find_lattice(snapshot), Architecture(inputs=("spheres",), pruned=True)
    found = spheres.sphere_channels(InputContext(snapshot, lattice, architecture, "m200b"))
    details = torch.stack([found[name] for name in spheres.DETAIL_NAMES], 1)
    return lattice.order[found["region"] == 1], lattice.order[found["selected"]], details


@pytest.mark.parametrize("name", INPUTS)
def test_an_input_returns_the_channels_that_it_names(simulated, name):
    snapshot, entry = simulated(8), INPUTS[name]
    alike = tuple(key for key, other in INPUTS.items() if other.continuous == entry.continuous)
    lattice, architecture = find_lattice(snapshot), Architecture(inputs=alike)
    context = InputContext(snapshot, lattice, architecture, "m200b", lattice.site[:5])
    found = entry.compute(context)
    selected = context.candidates.sites if entry.continuous else context.selected
    selected = found.pop("selected") if entry.selection_priority else selected
    expected = dict.fromkeys(entry.vectors, (512, 3)) | dict.fromkeys(entry.scalars, (512,))
    expected |= dict.fromkeys(entry.details(architecture), selected.shape)
    vectors = entry.offsets(architecture) + entry.flows(architecture)
    expected |= dict.fromkeys(vectors, (3, len(selected)))
    assert {key: values.shape for key, values in found.items()} == expected
    names = architecture.site_names + architecture.detail_names
    assert len(set(names)) == len(names) == (52 + 3 * 13 if entry.continuous else 14 + 15 + 21 + 12)


def test_only_the_members_of_groups_get_any_work(sample):
    cores, selected, details = channels(sample)
    grouped = torchfof.find_halos(sample, b=0.28, min_members=20).labels >= 0
    assert sorted(cores.tolist() + selected.tolist()) == grouped.nonzero()[:, 0].tolist()
    assert details.shape == (len(selected), len(spheres.DETAIL_NAMES))
    assert details.isfinite().all()
    assert (torchfof.find_halos_so(sample).labels[cores] >= 0).all()


def test_a_particle_sees_its_place_in_the_sphere(sample):
    _, selected, details = channels(sample)
    halos = torchfof.find_halos_so(sample)
    own = (halos.labels[selected] == 0).nonzero()[:, 0]
    offset = separation(array(sample.positions[selected[own]]), array(halos.position[0]), 33.5)
    expected = np.log(np.linalg.norm(offset, axis=1) / halos.radius[0].item() + 0.02)
    assert len(own) > 100
    assert np.quantile(abs(array(details[own, 10]) - expected), 0.9) < 0.005


def test_batches_change_nothing(sample, monkeypatch):
    def in_order():
        cores, selected, details = channels(sample)
        return cores.sort().values, selected.sort().values, details[selected.argsort()]

    whole = in_order()
    monkeypatch.setitem(spheres.BATCH, sample.positions.device.type, 5000)
    torch.testing.assert_close(in_order(), whole, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("name", ["m200b", "pm-m200b"])
def test_a_box_without_groups(device, name):
    early = torchfof.simulate(torch.randn(8, 8, 8).to(device), 8.0, steps=0, scale_factor=0.01)
    with pytest.warns(UserWarning, match="scale_factor|particle-mesh|simulate"):
        assert len(torchfof.find_halos_cnn(early, name)) == 0


def test_a_snapshot_without_a_cosmology_is_told_what_is_assumed(sample):
    bare = torchfof.Snapshot(sample.positions, sample.velocities, ids=sample.ids, box_size=33.5)
    classifier = torchfof.load_classifier("m200b")
    with pytest.warns(UserWarning, match="no cosmology and no scale_factor"):
        found = classifier.predict(bare)
    torch.testing.assert_close(found, classifier.predict(sample), atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="with velocities"):
        classifier.predict(dataclasses.replace(sample, velocities=None))


def test_strain_against_loops_over_the_neighbors(device):
    motion, site = np.random.default_rng(0).normal(size=(10, 10, 10, 6)), np.array([0, 9, 3])
    selected = torch.tensor([93], device=device)
    found = strain_of(torch.tensor(motion, device=device), selected)
    relative = torch.cat([found[name] for name in VECTORS], 1)
    details = torch.stack([found[name] for name in DETAIL_NAMES], 1)

    binomial = np.array([1, 8, 28, 56, 70, 56, 28, 8, 1]) / 256
    flow = sum(
        binomial[list(at)].prod() * motion[tuple((site + at - 4) % 10)]
        for at in itertools.product(range(9), repeat=3)
    )
    np.testing.assert_allclose(array(relative[93]), motion[tuple(site)] - flow)
    steps = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    apart = np.array([motion[tuple((site + step) % 10)] - motion[tuple(site)] for step in steps])
    distance = np.log(np.linalg.norm(apart[:, :3] + steps, axis=1) + 0.05)
    speed = np.log(np.linalg.norm(apart[:, 3:], axis=1) + 0.1)
    expected = [distance.mean(), distance.min(), distance.max(), speed.mean(), speed.min()]
    np.testing.assert_allclose(array(details[0, :5]), expected)


def test_a_pruned_network_consults_its_vnet_for_particles_in_doubt_alone():
    shape = Architecture(4, 2, 1, 2, False, ("spheres",), pruned=True)
    network, doubt = Network(shape).double(), torch.rand(1, 32, 4, 8) < 0.5
    index = torch.where(doubt, torch.arange(doubt.numel()).view_as(doubt), -1)
    sites = torch.randn(*doubt.shape, 1, dtype=torch.float64, requires_grad=True)
    details = torch.randn(doubt.numel(), len(spheres.DETAIL_NAMES), dtype=torch.float64)
    logits = network(Channels(sites, index, details))
    torch.testing.assert_close(logits[~doubt], network.output(sites)[~doubt][:, 0])

    moved = Channels(*(part.roll((4, 4), (1, 3)) for part in (sites, index)), details)
    torch.testing.assert_close(network(moved), logits.roll((4, 4), (1, 3)))
    for middle in range(14, 18):
        (slope,) = torch.autograd.grad(logits[:, middle].sum(), sites, retain_graph=True)
        away = slope.abs().sum((0, 2, 3, 4)).nonzero() - middle
        assert 0 < -away.min() <= network.reach >= away.max() > 0
