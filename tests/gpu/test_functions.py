"""Every public function gives on a GPU what it gives on the CPU, and so do its gradients."""

import dataclasses
import inspect
import operator
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torchfof.training
from halo_story import story, with_gas

import torchfof
from torchfof._classifier.tiles import _in_full_precision

pytestmark = pytest.mark.gpu

# These take no tensor and give none.
ON_THE_HOST = {"build_info", "linking_length_from_b"}
# test_commands.py runs these, as the commands do.
BY_COMMAND = {"training.train", "training.evaluate"}
CASES = {}


def case(*names):
    """Registers `function(public_function, snapshot)` for each of the public names."""
    return lambda function: CASES.update({(name, function.__name__): function for name in names})


def leaf(tensor):
    return tensor.detach().clone().requires_grad_()


def gradients(result, *inputs):
    """Of a loss in which no symmetry hides an error."""
    weights = torch.linspace(1, 2, result.numel(), dtype=result.dtype).to(result.device)
    return result, torch.autograd.grad(result.flatten() @ weights, inputs)


def moving(snapshot):
    changed = {name: leaf(getattr(snapshot, name)) for name in ("positions", "velocities")}
    return dataclasses.replace(snapshot, **changed)


def cloud(snapshot):
    """The arguments of a finder that takes positions."""
    return {"linking_length": 0.2 * snapshot.spacing, "box_size": snapshot.box_size}


def density(snapshot):
    return torchfof.paint(snapshot.positions, 8, box_size=snapshot.box_size)


def noise(snapshot, side=8):
    generator = torch.Generator().manual_seed(2)
    return torch.randn(side, side, side, generator=generator).to(snapshot.positions.device)


def scalar(snapshot, value):
    return torch.tensor(value, device=snapshot.positions.device, requires_grad=True)


def drawn(snapshot):
    return cloud(snapshot) | {"samples": 2, "generator": torch.Generator().manual_seed(3)}


@case("fof")
def labels(fof, s):
    names = "cells", "hash", "tree"
    return [fof(s.positions, **cloud(s), algorithm=name) for name in names]


@case("fof")
def batches(fof, s):
    return fof(s.positions.double(), **cloud(s), batch=s.ids % 2)


@case("find_halos", "find_halos_so", "find_halos_soft", "find_halos_bound", "find_halos_cnn")
def catalog(find, s):
    s = moving(s)
    halos = find(s, "m200b") if find is torchfof.find_halos_cnn else find(s)
    assert len(halos) > 3
    columns = torch.cat([halos.position, halos.velocity / 100, halos.rms_radius[:, None]], 1)
    return halos, gradients(columns, s.positions, s.velocities)


@case("find_halos")
def masked(find_halos, s):
    return find_halos(s.positions, **cloud(s), mask=s.ids % 7 > 0, primary=s.ids % 3 > 0)


@case("find_halos")
def nothing(find_halos, s):
    return find_halos(s, min_members=10**6), find_halos(s.positions[:0], 1.0, masses=1.0)


@case("find_halos")
def selected(find_halos, s):
    halos = find_halos(s)
    return halos[halos.size > 40], halos[1:3], halos.members(1), halos.to_table()["mass"].value


@case("find_halos")
def second_derivative(find_halos, s):
    s = moving(s)
    (first,) = torch.autograd.grad(find_halos(s).rms_radius.sum(), s.positions, create_graph=True)
    return gradients(first, s.positions)


@case("measure_halos")
def properties(measure_halos, s):
    s = moving(s)
    halos = measure_halos(torchfof.find_halos(s), s)
    columns = torch.stack([halos[name] for name in ("r200b", "vmax", "spin", "c_to_a")])
    return halos, gradients(columns.log().nan_to_num(), s.positions, s.velocities)


@case("track_halos")
def followed(track_halos, s):
    series = (with_gas(snapshot, 0).to(s.positions.device) for snapshot in story()[1:5])
    return list(track_halos(series, orphans=True))


@case("load_trees")
def trees(load_trees, s):
    trees = load_trees(Path(__file__).parents[1] / "data/tracks_v1", device=s.positions.device)
    return trees.main_branches(), trees.history("center"), trees.progenitors(0)


@case("match_halos")
def matched(match_halos, s):
    return match_halos(torchfof.find_halos(s), torchfof.find_halos(s, b=0.15))


@case("halotools_columns")
def for_halotools(halotools_columns, s):
    return halotools_columns(torchfof.measure_halos(torchfof.find_halos(s), s))


@case("find_subhalos")
def subhalos(find_subhalos, s):
    return find_subhalos(torchfof.find_halos(s), s.positions, s.velocities, masses=s.masses)


@case("distributed.fof", "distributed.find_halos")
def one_rank(find, s):
    backend = "nccl" if s.positions.is_cuda else "gloo"
    dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
    try:
        found = find(positions := leaf(s.positions), s.ids, **cloud(s))
        return found if torch.is_tensor(found) else (found, gradients(found.rms_radius, positions))
    finally:
        dist.destroy_process_group()


@case("decorate_masses")
def decorated(decorate_masses, s):
    s = moving(s)
    return gradients(decorate_masses(torchfof.find_halos(s)).mass, s.positions)


@case("sample_halos")
def pivotal(sample_halos, s):
    inputs = leaf(s.positions), scalar(s, 0.2 * s.spacing), leaf(3 + s.ids % 2.0)
    options = drawn(s) | {"linking_length": inputs[1], "keep_logits": inputs[2]}
    halos = sample_halos(inputs[0], **options)
    return gradients(halos.weight * halos.size, *inputs)


@case("reinforce")
def score_function(reinforce, s):
    positions = leaf(s.positions)
    return gradients(reinforce(lambda halos: halos.mass.sum(), positions, **drawn(s)), positions)


@case("mass_function")
def binned(mass_function, s):
    return mass_function(torchfof.find_halos(s), torch.logspace(11, 15, 9))


@case("paint")
def painted(paint, s):
    positions, weights = leaf(s.positions), leaf(1 + s.ids % 3.0)
    field = paint(positions, 9, box_size=s.box_size, weights=weights)
    return gradients(field.square(), positions, weights)


@case("paint")
def where_division_rounds_down(paint, s):
    """41 times the float32 nearest to 1 / 41 is less than 1."""
    corners = torch.tensor([[1.0, 41.5, 1.0], [41.0, 82.0, -41.0]], device=s.positions.device)
    return paint(corners, 41, box_size=41.0)


@case("smooth")
def smoothed(smooth, s):
    return gradients(smooth(field := leaf(density(s)), 2.0, box_size=s.box_size), field)


@case("power_spectrum", "cross_correlation")
def spectrum(measure, s):
    field = leaf(density(s))
    others = [field.detach().square()] if measure is torchfof.cross_correlation else []
    result = measure(field, *others, box_size=s.box_size)
    return result, gradients(result.value, field)


@case("redshift_space")
def distorted(redshift_space, s):
    s = moving(s)
    return gradients(redshift_space(s).positions, s.positions, s.velocities)


@case("power_multipoles")
def multipoles(power_multipoles, s):
    s = moving(s)
    result = power_multipoles(s, 8)
    return result, gradients(result.value, s.positions)


@case("simulate")
def simulated(simulate, s):
    phases, sigma8, omega_matter = leaf(noise(s)), scalar(s, 0.8), scalar(s, 0.3)
    run = simulate(phases, 30.0, steps=2, sigma8=sigma8, omega_matter=omega_matter)
    return run.positions, gradients(run.velocities.square(), phases, sigma8, omega_matter)


@case("simulate")
def forward_mode(simulate, s):
    def velocities(sigma8):
        return simulate(noise(s), 30.0, steps=1, sigma8=sigma8).velocities

    return torch.func.jvp(velocities, (torch.tensor(0.8),), (torch.tensor(1.0),))


@case("evolve")
def evolved(evolve, s):
    return evolve(torchfof.simulate(noise(s), 30.0, steps=0, scale_factor=0.1), steps=2).velocities


@case("linear_power")
def power(linear_power, s):
    k = leaf(torch.logspace(-2, 1, 9).to(s.positions.device))
    return gradients(linear_power(k), k)


@case("growth_factor")
def growth(growth_factor, s):
    return gradients(growth_factor(time := scalar(s, 0.5), omega_matter=0.3), time)


@case("load_classifier")
def logits(load_classifier, s):
    classifier = load_classifier("mvir", device=s.positions.device)
    classifier.save("weights.safetensors")
    first = next(classifier.network.parameters())
    found = classifier.logits(s, tile=8)
    with _in_full_precision():  # a backward pass follows PyTorch's own settings
        slopes = gradients(found, first)
    return slopes, classifier.predict(s)


@case("halo_field")
def field(halo_field, s):
    s = moving(s)
    found = halo_field(s, "vnet-m200b")
    number = found.number([1e12, 3e12, 1e15])
    return found, gradients(number @ found.velocity, s.positions, s.velocities)


@case("sample_snapshot")
def sample(sample_snapshot, s):
    return sample_snapshot(device=s.positions.device)


@case("save_snapshot", "read_snapshot")
def snapshot_file(_, s):
    torchfof.save_snapshot(s, "snapshot.hdf5")
    return torchfof.read_snapshot("snapshot.hdf5", device=s.positions.device)


@case("save_catalog", "load_catalog")
def catalog_file(_, s):
    torchfof.save_catalog(torchfof.find_halos(moving(s)), "halos.hdf5")
    return torchfof.load_catalog("halos.hdf5", device=s.positions.device)


@case("export_catalog")
def exported(export_catalog, s):
    export_catalog(torchfof.find_halos(moving(s)), "run.grp")
    return Path("run.grp").read_text()


@pytest.mark.parametrize(("name", "title"), CASES)
def test_as_on_the_cpu(small, gpu, assert_same, tmp_path, monkeypatch, name, title):
    monkeypatch.chdir(tmp_path)
    function, run = operator.attrgetter(name)(torchfof), CASES[name, title]
    assert_same(run(function, small.to(gpu)), run(function, small), gpu)


def test_no_public_function_is_left_out():
    modules = {"": torchfof, "distributed.": torchfof.distributed, "training.": torchfof.training}
    public = {
        prefix + name
        for prefix, module in modules.items()
        for name in module.__all__
        if callable(value := getattr(module, name)) and not inspect.isclass(value)
    }
    assert public == {name for name, _ in CASES} | ON_THE_HOST | BY_COMMAND
