"""The shipped classifiers, their files, and CNN+FoF."""

import dataclasses
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from oracles import array
from torchfof.training._config import load_config

import torchfof
from torchfof._classifier.grouping import Grouping
from torchfof._classifier.pipeline import halos_among
from torchfof._io.snapshots.sample import DATA

STORED = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(
    ("name", "output", "least"),
    [
        ("vnet-m200b", "000", 0.94),
        ("vnet-m200b", "001", 0.96),
        ("m200b", "000", 0.95),
        ("m200b", "001", 0.96),
        ("mvir", "000", 0.95),
        # Short of the aim of 0.96: ROCKSTAR centers the largest halo on the other of its two cores.
        ("mvir", "001", 0.958),
    ],
)
def test_members_of_rockstar_in_a_box_left_out_of_training(reference, device, name, output, least):
    folder = reference("gadget4/small")
    snapshot = torchfof.read_snapshot(folder / f"snapdir_{output}", device=device)
    with h5py.File(folder / f"labels_{output}.hdf5") as file:
        expected = file[name.split("-")[-1]]["particle_halo"][()][array(snapshot.ids) - 1] >= 0
    found = array(torchfof.load_classifier(name).predict(snapshot)) > 0.5
    assert 2 * (found & expected).sum() / (found.sum() + expected.sum()) > least
    assert (DATA / f"{name}.safetensors").stat().st_size < 4e6


def test_groups_parts_and_leftovers(device):
    def row(count, start, step=0.01):
        return np.array(start) + step * np.arange(count)[:, None] * [1, 0, 0]

    parts = [
        row(900, [9.6, 5, 5], 0.001),  # a halo across a face, of radius 1.02
        row(30, [0, 5.8, 5]),  # centered inside it
        row(22, [3, 3, 3]),  # short of 25
        row(4, [3, 3.25, 3], 0.001),  # but for these
        row(22, [8, 4, 4]),  # short for good, and nearest to the first
        row(1, [3, 0.5, 3]),
        row(50, [5, 8, 8]),  # no candidates
    ]
    snapshot = torchfof.Snapshot(
        torch.tensor(np.concatenate(parts) % 10, device=device), box_size=10.0, spacing=1.0
    )
    candidate = torch.arange(len(snapshot), device=device) < len(snapshot) - 50
    catalog = halos_among(snapshot, candidate, 0.17, 25, "m200b")
    assert (
        catalog.labels.tolist() == np.repeat([0, 0, 1, 1, 0, 1, -1], list(map(len, parts))).tolist()
    )
    assert catalog.mass.tolist() == [952, 27]
    np.testing.assert_allclose(array(catalog.position), [[0.0495, 5, 5], [3.105, 3, 3]], atol=1e-9)

    # The paper keeps the group inside the first and drops the short ones, whose particles go to
    # the nearest center.
    paper = halos_among(snapshot, candidate, 0.17, 25, "m200b", "paper")
    assert (
        paper.labels.tolist() == np.repeat([0, 1, 0, 0, 0, 0, -1], list(map(len, parts))).tolist()
    )


def test_a_halo_takes_as_many_particles_as_their_probabilities_add_up_to(device):
    def row(count, start, probability):
        return np.c_[
            np.array(start) + 0.002 * np.arange(count)[:, None] * [1, 0, 0], [probability] * count
        ]

    parts = [
        row(40, [9.95, 5, 5], 1.0),  # linked across a face
        row(10, [0, 5.3, 5], 0.375),  # these two add up to 5, the floor adds 1, and the first gives
        row(10, [0, 5, 5.3], 0.125),
        row(5, [0, 7, 5], 0.9),  # too far to count
        row(26, [3, 3, 3], 0.6),  # a halo of 26, if it is one
        row(20, [6, 3, 3], 1.0),  # too few
    ]
    rows = torch.tensor(np.concatenate(parts), device=device)
    snapshot = torchfof.Snapshot(rows[:, :3] % 10, box_size=10.0, spacing=1.0)
    catalog = halos_among(snapshot, rows[:, 3], 0.17, 25, "m200b", "probabilities")
    assert catalog.labels.tolist() == np.repeat([0, -1, 1, -1], [46, 19, 26, 20]).tolist()
    assert catalog.mass.tolist() == [46, 26]
    np.testing.assert_allclose(array(catalog.position), [[9.989, 5, 5], [3.025, 3, 3]], atol=1e-9)


def test_every_candidate_gets_a_halo(sample):
    catalog = torchfof.find_halos_cnn(sample, "m200b")
    assert torch.equal(catalog.labels >= 0, torchfof.load_classifier("m200b").predict(sample) > 0.5)
    assert catalog.size.min() >= 25
    assert catalog.settings.items() >= {"method": "cnn", "b": 0.17, "weights": "m200b"}.items()
    assert len(torchfof.find_halos_cnn(sample, "m200b", min_members=10**6)) == 0


def test_a_warning_outside_the_training_range(sample):
    classifier = torchfof.load_classifier("m200b")
    with pytest.warns(UserWarning, match="redshift 4"):
        classifier.predict(dataclasses.replace(sample, scale_factor=0.2))
    with pytest.warns(UserWarning, match="spacing of 10.5"):
        classifier.predict(
            dataclasses.replace(sample, positions=10 * sample.positions, box_size=335.0)
        )


@pytest.mark.parametrize(("name", "value"), [("w0", -0.9), ("wa", 0.1), ("omega_neutrino", 0.002)])
def test_a_warning_for_a_cosmology_that_the_weights_do_not_know(untrained, simulated, name, value):
    classifier, snapshot = untrained(levels=1), simulated(8)
    cosmology = dataclasses.replace(snapshot.cosmology, **{name: value})
    other = dataclasses.replace(snapshot, cosmology=cosmology)
    with pytest.warns(UserWarning, match=f"{name} of {value}"):
        classifier.predict(other)
    classifier.info[name] = [value, value]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        classifier.predict(other)


@pytest.mark.parametrize("method", ["logits", "predict"])
def test_a_derivative_by_the_particles_raises(untrained, simulated, method):
    classifier, snapshot = untrained(levels=1), simulated(8)

    def total(x):
        return getattr(classifier, method)(dataclasses.replace(snapshot, positions=x)).sum()

    x = snapshot.positions
    for route in (
        lambda: torch.autograd.functional.jvp(total, x, x),
        lambda: torch.func.jvp(total, (x,), (x,)),
        lambda: torch.func.grad(total)(x),
    ):
        with pytest.raises(NotImplementedError, match="classifier by the snapshot's positions"):
            route()
    if method == "logits":
        bias = classifier.network.output.bias
        assert torch.autograd.grad(total(x.requires_grad_()), bias)[0].item() == 8**3


def test_haloes_differentiate_inside_torch_func(sample):
    def radius(x):
        catalog = torchfof.find_halos_cnn(dataclasses.replace(sample, positions=x), "m200b")
        return catalog.rms_radius.sum()

    expected = torch.autograd.functional.jacobian(radius, sample.positions)
    assert expected.any()
    torch.testing.assert_close(torch.func.grad(radius)(sample.positions), expected)


def test_a_loss_on_the_catalog_reaches_every_weight(sample):
    classifier = torchfof.load_classifier("m200b")
    search = {"box_size": sample.box_size, "keep_logits": classifier.logits(sample), "samples": 2}
    catalog = torchfof.sample_halos(sample.positions, 0.17 * sample.spacing, **search)
    torchfof.mass_function(catalog, [25, 50, 100]).count.square().sum().backward()
    assert all(parameter.grad.any() for parameter in classifier.parameters())


def test_weights_load_back_equal(untrained, sample, tmp_path):
    classifier = untrained()
    classifier.save(tmp_path / "w")
    assert torch.equal(
        torchfof.load_classifier(tmp_path / "w").predict(sample), classifier.predict(sample)
    )
    (tmp_path / "cut").write_bytes((tmp_path / "w").read_bytes()[:-9])
    torch.save(classifier.state_dict(), tmp_path / "pickle")
    for name in ("cut", "pickle"):
        with pytest.raises(ValueError, match=f"{name} is truncated, or not the safetensors"):
            torchfof.load_classifier(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="m200b, mvir"):
        torchfof.load_classifier("m200c")


def test_format_1_still_gives_its_logits():
    with h5py.File(STORED / "logits_v1.hdf5") as file:
        expected = file["logits"][()]
    snapshot = torchfof.read_snapshot(STORED / "snapshot_v1.hdf5")
    found = torchfof.load_classifier(STORED / "run_v1" / "weights.safetensors").logits(snapshot)
    np.testing.assert_allclose(array(found), expected, atol=1e-4)


def test_format_2_still_gives_its_logits_and_its_grouping():
    with h5py.File(STORED / "logits_v2.hdf5") as file:
        expected = file["logits"][()]
    classifier = torchfof.load_classifier(STORED / "run_v2" / "weights.safetensors")
    with pytest.warns(UserWarning, match="trained on"):
        found = classifier.logits(torchfof.sample_snapshot())
    np.testing.assert_allclose(array(found[::64]), expected, atol=1e-3)
    assert classifier._grouping() == Grouping(0.22, "probabilities")
    config = load_config(STORED / "run_v2" / "config.yaml")
    assert config.model == classifier.network.architecture
    assert config.data.train[0].simulate.universe == {"sigma8": 0.9}
