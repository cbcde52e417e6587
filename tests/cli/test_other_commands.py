"""`torchfof simulate`, `find --method cnn`, `evaluate`, and the flags for reading."""

import numpy as np
import pytest
import snapshot_writers as writers
import torch

import torchfof
from torchfof._io.snapshots.sample import SAMPLE


@pytest.mark.filterwarnings("default")
def test_simulate_writes_what_find_reads(command):
    flags = ["-n", 16, "--box-size", 16, "--scale-factor", 0.8, "--seed", 3, "--sigma8", 0.9]
    command("simulate", *flags)
    noise = torch.randn(16, 16, 16, generator=torch.Generator().manual_seed(3))
    expected = torchfof.simulate(noise, 16.0, sigma8=0.9, scale_factor=0.8)
    found = torchfof.read_snapshot("simulation.hdf5")
    for field in ("positions", "velocities", "masses", "ids"):
        torch.testing.assert_close(getattr(found, field), getattr(expected, field))
    assert found.cosmology == expected.cosmology
    assert found.particle_mesh == torchfof.ParticleMesh(10, 2, 0.1)
    assert command("find", "simulation.hdf5", "--method", "so").count("particle-mesh run") == 1
    assert "particle-mesh" not in command("find", "simulation.hdf5")
    assert len(torchfof.load_catalog("simulation_halos.hdf5")) > 0


def test_simulate_from_a_file_of_noise(command):
    np.save("noise.npy", noise := np.random.default_rng(0).normal(size=(8, 8, 8)))
    command("simulate", "--noise", "noise.npy", "--steps", 2)
    found = torchfof.read_snapshot("simulation.hdf5")
    expected = torchfof.simulate(torch.tensor(noise).float(), 128.0, steps=2)
    torch.testing.assert_close(found.positions, expected.positions)
    assert found.particle_mesh == expected.particle_mesh
    assert "drop -n" in command("simulate", "--noise", "noise.npy", "-n", 8, status=1)


def test_simulate_from_a_table(command):
    k = np.geomspace(1e-3, 30, 500)
    np.savetxt("power.txt", np.column_stack([k, torchfof.linear_power(k)]), header="k P")
    command("simulate", "-n", 8, "--steps", 0, "--power", "power.txt", "-o", "table")
    command("simulate", "-n", 8, "--steps", 0, "-o", "formula")
    velocities = (torchfof.read_snapshot(name).velocities for name in ("table", "formula"))
    torch.testing.assert_close(*velocities, rtol=0, atol=1)


def test_find_with_a_classifier(command):
    command("find", SAMPLE, "--method", "cnn", "--definition", "mvir", "-o", "a", "--plot", "a.svg")
    expected = torchfof.find_halos_cnn(torchfof.sample_snapshot(), "mvir")
    assert torch.equal(torchfof.load_catalog("a").labels, expected.labels)
    flags = ["--method", "cnn", "--weights", "mvir", "--definition", "m200b"]
    assert "trained for mvir" in command("find", SAMPLE, *flags, status=1)


def test_evaluate_names_the_labels_that_it_lacks(command):
    assert "--labels" in command("evaluate", SAMPLE, status=1)


@pytest.mark.filterwarnings("default")
def test_flags_supply_what_a_file_lacks(command, tmp_path):
    path = writers.gadget_binary(tmp_path / "run", types=2)
    assert "--omega-matter" in command("find", path, "--method", "so", status=1)
    assert "kpc/h" in command("find", path, "--method", "so", "--omega-matter", 0.3)
    assert "states its own" in command("find", path, "--scale-factor", 1, status=1)
    command("find", path, "--attach", 0, "--min-members", 1)
    assert torchfof.load_catalog("run_halos.hdf5").size.sum() == sum(writers.COUNTS.values())
