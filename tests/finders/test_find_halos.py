"""A catalog's columns against plain NumPy."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from oracles import (
    array,
    brute_force_fof,
    clumps,
    mean_and_rms,
    rows_by_size,
    separation,
    unwrapped,
)

import torchfof


@pytest.mark.parametrize("box_size", [None, 1.0, (1.0, None, 1.0), (1.0, 1.0)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-6), (np.float64, 1e-12)])
@pytest.mark.parametrize("seed", range(3))
def test_every_column(device, box_size, dtype, tolerance, seed):
    rng = np.random.default_rng(seed)
    dims = len(box_size) if isinstance(box_size, tuple) else 3
    positions = (clumps(rng, 900, dims) % 1).astype(dtype)
    velocities = rng.normal(50, 1, positions.shape).astype(dtype)
    masses = rng.uniform(1, 3, len(positions)).astype(dtype)
    x, v, m = (torch.tensor(values, device=device) for values in (positions, velocities, masses))
    catalog = torchfof.find_halos(x, 0.03, box_size=box_size, velocities=v, masses=m, min_members=3)

    lists = rows_by_size(brute_force_fof(positions, 0.03, box_size), 3)
    assert catalog.size.tolist() == [len(members) for members in lists]
    assert catalog.weight.tolist() == [1] * len(lists)
    assert catalog.position.dtype == catalog.mass.dtype == x.dtype
    labels = np.full(len(positions), -1)
    for row, members in enumerate(lists):
        labels[members] = row
        weights = masses[members].astype(np.float64)
        center, radius = mean_and_rms(unwrapped(positions[members], box_size), weights)
        velocity, dispersion = mean_and_rms(velocities[members].astype(np.float64), weights)
        assert catalog.members(row).tolist() == members.tolist()
        assert np.abs(separation(array(catalog.position[row]), center, box_size)).max() < tolerance
        found = [catalog.mass[row], catalog.rms_radius[row], catalog.velocity_dispersion[row]]
        np.testing.assert_allclose(
            [*map(float, found), *catalog.velocity[row].tolist()],
            [weights.sum(), radius, dispersion, *velocity],
            rtol=10 * tolerance,
        )
    np.testing.assert_array_equal(array(catalog.labels), labels)


def test_a_halo_across_a_corner(device):
    offsets = torch.cartesian_prod(*[torch.tensor([-0.3, 0.1], device=device)] * 3)
    catalog = torchfof.find_halos(offsets % 10, 0.5, box_size=10.0, min_members=1)
    np.testing.assert_allclose(array(catalog.position), [[9.9] * 3], rtol=1e-6)
    assert catalog.rms_radius.item() == pytest.approx(0.2 * math.sqrt(3), rel=1e-5)
    assert (catalog.mass.item(), catalog.velocity, catalog.velocity_dispersion) == (8, None, None)


@pytest.mark.parametrize("start", [0.0, 3.0, 6.5, 9.9])
def test_a_halo_longer_than_half_the_box(device, start):
    along = start + 8 * torch.linspace(0, 1, 2000, dtype=torch.float64, device=device) ** 2
    positions = torch.stack([along % 10, torch.ones_like(along)], 1)
    catalog = torchfof.find_halos(positions, 0.1, box_size=10.0)
    np.testing.assert_allclose(array(catalog.position), [[along.mean().item() % 10, 1]])
    assert catalog.rms_radius.item() == pytest.approx(along.std(correction=0).item())


def test_a_center_never_lies_on_the_far_face(device):
    positions = torch.tensor([[-1e-9], [0.0]], device=device)
    assert 0 <= torchfof.find_halos(positions, 1, box_size=10.0, min_members=1).position < 10


def test_a_mask_leaves_particles_out_whatever_they_hold(device):
    positions = torch.arange(7.0, device=device)[:, None].repeat(1, 2)
    positions[6] = math.nan
    mask = torch.tensor([1, 1, 0, 1, 1, 1, 0], device=device).bool()
    catalog = torchfof.find_halos(positions, 1.5, mask=mask, masses=2.0, min_members=2)
    assert catalog.labels.tolist() == [1, 1, -1, 0, 0, 0, -1]
    assert catalog.members(0).tolist() == [3, 4, 5]
    assert catalog.mass.tolist() == [6, 4]


@pytest.mark.parametrize("count", [0, 5])
def test_a_catalog_without_haloes(device, count):
    positions = torch.rand(count, 3, device=device, requires_grad=True)
    catalog = torchfof.find_halos(positions, 0.1, box_size=1.0, velocities=positions)
    assert catalog.position.shape == catalog.velocity.shape == (0, 3)
    assert catalog.labels.tolist() == [-1] * count
    catalog.position.sum().backward()
    assert not positions.grad.any()
    with pytest.raises(IndexError, match="no halo 0"):
        catalog.members(0)


def test_columns_repeat_bit_for_bit_on_any_thread_count(sample, set_threads):
    shifts = torch.arange(4, device=sample.positions.device)[:, None, None] * sample.box_size
    positions = (sample.positions + shifts).flatten(0, 1).double()
    results = []
    for threads in (1, 2, 7):
        set_threads(threads)
        catalog = torchfof.find_halos(positions, 0.3, box_size=4 * sample.box_size, min_members=2)
        results.append(torch.cat([catalog.position, catalog.rms_radius[:, None]], 1))
    assert all(torch.equal(result, results[0]) for result in results)


@pytest.mark.parametrize(
    ("given", "b"), [({}, 0.2), ({"b": 0.3}, 0.3), ({"linking_length": 0.5}, 0.25)]
)
def test_a_snapshot_brings_all_that_it_knows(sample, given, b):
    primary = sample.ids % 5 > 0
    found = torchfof.find_halos(dataclasses.replace(sample, spacing=2.0, primary=primary), **given)
    columns = {name: getattr(sample, name) for name in ("box_size", "velocities", "masses")}
    expected = torchfof.find_halos(sample.positions, 2 * b, primary=primary, **columns)
    for name in (*expected.columns, "labels"):
        assert torch.equal(getattr(found, name), getattr(expected, name)), name
    assert torch.equal(found.member_ids, sample.ids[found.member_index])
    assert (found.units, found.cosmology) == (sample.units, sample.cosmology)
    linking = {"b": b, "linking_length": 2 * b, "spacing": 2.0, "spacing_from": "the value given"}
    assert found.settings.items() >= linking.items()


def test_where_the_spacing_came_from(sample):
    origin = dataclasses.replace(sample._origin, spacing_from="a zoom")
    zoom = dataclasses.replace(sample, _origin=origin).to(torch.float64)
    made = torchfof.Snapshot(sample.positions, box_size=sample.box_size)
    sources = [torchfof.find_halos(one).settings["spacing_from"] for one in (zoom, made)]
    assert sources == ["a zoom", "the particles filling the box"]


def test_arguments_that_do_not_go_together(sample):
    x = sample.positions
    for first, arguments, error, message in (
        (sample, {"b": 0.2, "linking_length": 1}, ValueError, "give one"),
        (sample, {"masses": 1.0}, TypeError, "its own masses"),
        (sample, {"batch": sample.ids}, TypeError, "one cloud"),
        (torchfof.Snapshot(x), {}, ValueError, "no spacing"),
        (x, {}, TypeError, "need a linking_length"),
        (x, {"b": 0.2, "linking_length": 1}, TypeError, "no spacing for b"),
    ):
        with pytest.raises(error, match=message):
            torchfof.find_halos(first, **arguments)


def test_numpy_input():
    rng = np.random.default_rng(0)
    given = {"velocities": rng.random((30, 2)), "masses": np.ones(30), "mask": np.arange(30) < 25}
    catalog = torchfof.find_halos(rng.random((30, 2)), np.float32(2), **given)
    np.testing.assert_allclose(catalog.velocity[0], given["velocities"][:25].mean(0))


def test_members_say_whether_they_were_attached(sample, device, tmp_path):
    primary = sample.ids % 5 != 0
    snapshot = dataclasses.replace(sample, primary=primary)
    halos = torchfof.find_halos(snapshot)
    torchfof.save_catalog(halos, tmp_path / "halos.hdf5")
    for catalog in (
        halos,
        halos[[4, 1, 4]],
        torchfof.load_catalog(tmp_path / "halos.hdf5", device=device),
        torchfof.find_halos(sample.positions, 0.2, primary=primary),
        torchfof.find_subhalos(halos, sample.positions, sample.velocities),
        torchfof.find_halos_so(snapshot),
    ):
        assert torch.equal(catalog.member_primary, primary[catalog.member_index])
    assert torchfof.find_halos(sample).member_primary is None
