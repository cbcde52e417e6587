"""Training on a cheap run against the labels of a full one, and the shipped `pm-m200b`."""

import dataclasses
import warnings

import h5py
import numpy as np
import pytest
import torch
from torchfof.training._config import load_config
from torchfof.training._scores import _mutual_matches
from torchfof.training._training_set import prepare
from torchfof.training._twins import labels_for

import torchfof
from torchfof import training
from torchfof._cli.main import main

UNIVERSE = {"sigma8": 0.823, "omega_matter": 0.31865, "omega_baryon": 0.04999, "h": 0.67}


def noise(seed):
    return torch.randn(16, 16, 16, generator=torch.Generator().manual_seed(seed))


def shuffled(snapshot):
    order = torch.randperm(len(snapshot), generator=torch.Generator().manual_seed(0))
    names = "positions", "velocities", "masses", "ids"
    return dataclasses.replace(snapshot, **{name: getattr(snapshot, name)[order] for name in names})


@pytest.fixture(scope="module")
def pair():
    """The full run is stored in another order, and its IDs start elsewhere."""
    full = torchfof.simulate(noise(1), 16.0, sigma8=0.9, steps=8, mesh_factor=3)
    full = dataclasses.replace(full, particle_mesh=None)
    member = torchfof.find_halos_so(full).labels >= 0
    cheap = torchfof.simulate(noise(1), 16.0, sigma8=0.9, steps=4)
    return cheap, shuffled(dataclasses.replace(full, ids=full.ids + 7)), member.numpy()


@pytest.fixture
def folder(pair, tmp_path):
    torchfof.save_snapshot(pair[0], tmp_path / "cheap.hdf5")
    torchfof.save_snapshot(pair[1], tmp_path / "full.hdf5")
    np.save(tmp_path / "noise.npy", noise(1).numpy())
    return tmp_path


def sources(folder, train, validation="{snapshot: cheap.hdf5, twin: full.hdf5, labels: so}"):
    data = [f"data.root={folder}", f"data.train=[{train}]", f"data.validation=[{validation}]"]
    return [f"output={folder / 'run'}", *data]


FROM_NOISE = (
    "{simulate: {noise: noise.npy, box_size: 16, steps: 4, mesh_factor: 2, "
    "universe: {sigma8: 0.9}}, twin: full.hdf5, labels: so}"
)


def test_a_training_set_has_the_cheap_channels_and_the_full_labels(pair, folder):
    (simulated,), (stored,) = prepare(load_config("quick", sources(folder, FROM_NOISE)))
    with h5py.File(simulated) as first, h5py.File(stored) as second:
        for file in (first, second):
            np.testing.assert_array_equal(file["member"][()].ravel(), pair[2])
        np.testing.assert_allclose(first["channels"][()], second["channels"][()], atol=1e-3)
    assert 200 < pair[2].sum() != labels_for(pair[0], None, None, "m200b").member.sum()


def test_a_forgotten_twin(pair, tmp_path):
    with pytest.warns(UserWarning, match="--twin"), pytest.raises(FileNotFoundError):
        labels_for(pair[0], None, tmp_path / "labels.hdf5", "m200b")


def test_twins_match_by_their_shared_particles():
    found = np.array([0, 0, 0, 0, 0, 1, 1, 2, 2, -1, 3])
    true = np.array([1, 1, 1, 0, 0, 0, -1, 2, 2, 2, -1])
    assert np.array(_mutual_matches(found, true)).T.tolist() == [[0, 1], [2, 2]]


def test_runs_that_are_no_twins(pair):
    cheap, full, _ = pair
    others = {
        "are no twins": torchfof.simulate(noise(2), 16.0, sigma8=0.9, steps=4),
        "512 particles are not": torchfof.simulate(noise(1)[:8, :8, :8], 16.0, steps=0),
        "box is": dataclasses.replace(full, box_size=32.0),
        "scale factor is 0.5": dataclasses.replace(full, scale_factor=0.5),
        "omega_matter is 0.32": dataclasses.replace(full, cosmology=torchfof.Cosmology(0.32)),
        "matched by particle IDs": dataclasses.replace(full, ids=None),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            labels_for(cheap, other, None, "m200b")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("{simulate: {seeds: [1]}, twin: full.hdf5}", "give `simulate` its `noise`"),
        ("{simulate: {seeds: [1], noise: noise.npy}}", "either `seeds` or `noise`"),
        ("{simulate: {noise: noise.npy}, labels: labels.hdf5}", "name it as `twin`"),
        ("{simulate: {noise: full.hdf5}}", "no array of floats"),
        ("{simulate: {noise: noise.npy, particles: 8}}", "holds 16"),
        ("{snapshot: '*.hdf5', twin: full.hdf5, labels: so}", "matches several"),
    ],
)
def test_mistakes_in_a_source(folder, source, message):
    with pytest.raises(ValueError, match=message):
        prepare(load_config("quick", sources(folder, source)))


@pytest.mark.slow
def test_weights_carry_their_grouping_and_their_kind_of_run(pair, folder, capsys):
    short = ["training.epochs=1", "training.crops_per_epoch=60", "training.accelerator=cpu"]
    halos = "halos={b: 0.25, masses: probabilities}"
    weights = training.train("quick", [*sources(folder, FROM_NOISE), *short, halos])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        settings = torchfof.find_halos_cnn(pair[0], weights).settings
    assert (settings["b"], settings["masses"]) == (0.25, "probabilities")
    assert torchfof.find_halos_cnn(pair[0], weights, b=0.2).settings["b"] == 0.2

    cheap, full = folder / "cheap.hdf5", folder / "full.hdf5"
    results = training.evaluate(cheap, weights, folder / "scores", labels="so", twins=full)
    confusion = results["all"]["cnn"]["particles"]["confusion"]
    assert confusion["true_positive"] + confusion["false_negative"] == pair[2].sum()
    assert results["snapshots"][0]["twin"] == str(full)
    flags = ["--weights", str(weights), "--labels", "so", "-o", str(folder / "scores")]
    assert main(["evaluate", str(cheap), "--twin", str(full), *flags]) == 0
    assert f"{results['all']['cnn']['catalog_f1']:.4f}" in capsys.readouterr().out


def test_weights_warn_of_another_kind_of_run(pair):
    cheap, full, _ = pair
    cases = [
        ("m200b", cheap, "weights trained on N-body runs will find too few .*pm-m200b"),
        ("pm-m200b", full, 'from another code.*for an N-body run, use "vnet-m200b"'),
        ("pm-m200b", cheap, r"from simulate\(steps=4, mesh_factor=2\).*steps=10"),
    ]
    for name, snapshot, message in cases:
        with pytest.warns(torchfof.ParticleMeshWarning, match=message):
            torchfof.load_classifier(name).predict(snapshot)


@pytest.fixture(scope="module")
def results(reference, tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("twins")
    run = reference("gadget4/validation/medium_203")
    cheap = torchfof.simulate(torch.tensor(np.load(run / "noise.npy")), 67.0, **UNIVERSE)
    torchfof.save_snapshot(cheap, tmp_path / "cheap.hdf5")
    twin = run / "snapshot_001.hdf5"
    return training.evaluate(tmp_path / "cheap.hdf5", "pm-m200b", tmp_path, twins=twin)


@pytest.fixture
def scores(results):
    return results["all"]


@pytest.mark.slow
def test_members_on_a_particle_mesh_run(scores):
    assert scores["cnn"]["catalog_f1"] >= 0.85


@pytest.mark.slow
def test_the_field_of_a_particle_mesh_run_follows_the_n_body_hosts(results):
    assert results["field"]["count_ratio"] == pytest.approx([1, 1, 1], abs=0.1)
    assert results["field"]["correlation"][0][2] > 0.92


@pytest.mark.slow
def test_n_body_haloes_from_a_particle_mesh_run(scores):
    particles, masses = scores["cnn"]["particles"], scores["cnn"]["matched_hosts"]
    assert particles["f1"] > scores["fof"]["particles"]["f1"] + 0.045
    assert masses["median_mass_ratio_above_50_members"] == pytest.approx(1, abs=0.03)
    assert masses["scatter_in_ln_mass_above_50_members"] <= 0.13
    for size in (25, 50, 100):
        ratio = scores["cnn"]["mass_function"][f"count_ratio_from_{size}_members"]
        assert ratio == pytest.approx(1, abs=0.1)
