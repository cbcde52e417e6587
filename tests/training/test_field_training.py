"""Training and scoring a halo field, on twins that start from `torchfof simulate`."""

import dataclasses
import math
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from torchfof.training._config import load_config
from torchfof.training._training_set import header_of, prepare
from torchfof.training._twins import cheap_run

import torchfof
from torchfof import training
from torchfof._cli.main import main

STORED = Path(__file__).parents[1] / "data"
SIDE, BOX, SEED = 16, 16.0, 5
UNIVERSE = {"sigma8": 0.9, "omega_matter": 0.35}
TWIN = (
    "[{simulate: {initial_conditions: initial_conditions.hdf5, steps: 4, mesh_factor: 2}, "
    "twin: '*/full.hdf5', labels: so}]"
)


def simulated(**options):
    noise = torch.randn((SIDE,) * 3, generator=torch.Generator().manual_seed(SEED))
    return torchfof.simulate(noise, BOX, **UNIVERSE, **options)


@pytest.fixture(scope="module")
def full():
    run = simulated(steps=8, mesh_factor=3, scale_factor=0.8)
    return dataclasses.replace(run, particle_mesh=None, sigma8=None)


@pytest.fixture(scope="module")
def root(tmp_path_factory, full):
    root = tmp_path_factory.mktemp("suite")
    (root / "twin").mkdir()
    flags = f"-n {SIDE} --box-size {BOX} --seed {SEED} --sigma8 0.9 --omega-matter 0.35 --steps 0"
    start = ["--scale-factor", "0.04", "-o", str(root / "twin/initial_conditions.hdf5")]
    assert main(["simulate", *flags.split(), *start]) == 0
    torchfof.save_snapshot(full, root / "twin/full.hdf5")
    return root


def overrides(root):
    """A copy of the one box validates, for these tests ask only whether it can be learnt."""
    shutil.copytree(root / "twin", root / "copy", dirs_exist_ok=True)
    data = [f"data.train={TWIN.replace('*', 'twin')}", f"data.validation={TWIN.replace('*', 'c*')}"]
    small = ["model.width=4", "model.hidden=16", "data.crop=16"]
    return [f"output={root / 'run'}", f"data.root={root}", *data, *small]


def test_the_cheap_run_is_repeated_from_the_initial_conditions(root):
    found = cheap_run(root / "twin/initial_conditions.hdf5", root / "twin/full.hdf5", 4, 2)
    expected = simulated(steps=4, scale_factor=0.8)
    torch.testing.assert_close(found.positions, expected.positions)
    with pytest.raises(ValueError, match="is not from `torchfof simulate --seed`"):
        cheap_run(root / "twin/full.hdf5", root / "twin/full.hdf5", 4, 2)


def test_the_targets_lead_from_each_member_to_its_host(root, full):
    (path,), _ = prepare(load_config("pm-m200b", overrides(root)))
    with h5py.File(path) as file:
        targets = torch.from_numpy(file["host"][()]).flatten(0, 2)
    halos, cheap = torchfof.find_halos_so(full), simulated(steps=4, scale_factor=0.8)
    member = halos.labels >= 0
    host = halos.labels[member]
    assert member.sum() > 200
    assert torch.equal(targets[member, 0].long(), halos.size[host])
    assert not targets[~member].any()
    turns = ((cheap.positions + targets[:, 1:4])[member] - halos.position[host]) / BOX
    assert (turns - turns.round()).abs().max() < 1e-5
    unit = 1000 * math.sqrt(0.35 / 0.8)
    velocity = (cheap.velocities + unit * targets[:, 4:])[member]
    torch.testing.assert_close(velocity, halos.velocity[host], atol=0.01, rtol=0)


@pytest.mark.slow
def test_a_field_learns_its_hosts_and_evaluate_scores_it(root, full, device):
    plan = ["training.epochs=2", "training.crops_per_epoch=150", "training.learning_rate=0.02"]
    accelerator = f"training.accelerator={device.type}"
    weights = training.train("pm-m200b", [*overrides(root), *plan, accelerator])
    info = torchfof.load_classifier(weights).info
    assert [*info["sigma8"], *info["omega_matter"]] == pytest.approx([0.9, 0.9, 0.35, 0.35])

    cheap, halos = simulated(steps=4, scale_factor=0.8), torchfof.find_halos_so(full)
    count = torchfof.halo_field(cheap, weights).expect().sum().item()
    assert count == pytest.approx(len(halos), rel=0.2)
    torchfof.save_snapshot(cheap, root / "cheap.hdf5")
    twin = root / "twin/full.hdf5"
    scores = training.evaluate(root / "cheap.hdf5", weights, root, labels="so", twins=twin)["field"]
    assert scores["true_hosts"] == [int((halos.size >= size).sum()) for size in (25, 50, 100)]
    assert scores["expected_hosts"][0] == pytest.approx(count, rel=1e-4)
    assert scores["correlation"][0][-1] > 0.9
    # The box has no host of 100 members, and so no noise to measure there.
    noise = (scores[f"{kind}_noise_over_poisson"][:2] for kind in ("supplied", "measured"))
    np.testing.assert_allclose(*noise, atol=0.1)


def test_format_3_still_gives_its_field_and_goes_on(tmp_path, device):
    folder = shutil.copytree(STORED / "run_v3", tmp_path / "run")
    with h5py.File(STORED / "field_v3.hdf5") as file:
        expected = {name: values[()] for name, values in file.items()}
    with pytest.warns(UserWarning, match="trained on"):
        field = torchfof.halo_field(torchfof.sample_snapshot(), folder / "weights.safetensors")
    found = {"number": field.expect(), "position": field.position, "velocity": field.velocity}
    for name, values in found.items():
        np.testing.assert_allclose(values[::128], expected[name], rtol=2e-3, err_msg=name)

    stored = sorted((folder / "data").iterdir())
    assert header_of(stored[0])["FormatVersion"] == 2
    changes = [f"output={folder}", "training.epochs=2", f"training.accelerator={device.type}"]
    training.train(folder / "config.yaml", changes)
    assert len((folder / "log.csv").read_text().splitlines()) == 3
    assert sorted((folder / "data").iterdir()) == stored
