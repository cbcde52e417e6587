"""`measure_halos` against a halo-by-halo oracle, haloes with known answers, and SUBFIND."""

import dataclasses
import math

import h5py
import numpy as np
import pytest
import torch
from halo_models import (
    GRAVITY,
    TURN,
    catalog_of,
    densities,
    measured,
    nfw_mass,
    nfw_points,
    particle_mass,
    snapshot_of,
)
from oracles import array, separation
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.spatial.distance import pdist, squareform

import torchfof
from torchfof._properties.nfw import concentration_of

SHAPE = ("b_to_a", "c_to_a", "major_axis")


def sphere(r, m, density):
    """The mass and radius at which the density has fallen, from the seventh particle on."""
    order = r.argsort()
    r, enclosed = np.append(r[order], np.inf), m[order].cumsum()
    radii = (enclosed / (4 / 3 * math.pi * density)) ** (1 / 3)
    last = next(k for k in range(6, len(m)) if radii[k] < r[k + 1])
    return (enclosed[last], radii[last]) if radii[last] > r[last] else (np.nan, np.nan)


def mean_radius(c):
    return quad(lambda x: x * x / (1 + x) ** 2, 0, c)[0] / (c * nfw_mass(c))


def turning(x, v, m):
    return m @ np.cross(x - np.average(x, 0, m), v - np.average(v, 0, m))


def by_hand(snapshot, members, center, is_host):
    x, v, m = (array(getattr(snapshot, n).double()) for n in ("positions", "velocities", "masses"))
    x, a = separation(x, center, snapshot.box_size), snapshot.scale_factor
    r, limits, known = np.linalg.norm(x, axis=1), densities(a, snapshot.cosmology.omega_matter), {}
    for name, density in limits.items():
        found = sphere(r[r < 6], m[r < 6], density) if is_host else (np.nan, np.nan)
        known[f"m{name}"], known[f"r{name}"] = found
    x, v, m, r = (values[members[r[members].argsort()]] for values in (x, v, m, r))
    peak = 6 + (m.cumsum()[6:] / r[6:]).argmax()
    half = np.searchsorted(m.cumsum(), m.sum() / 2)
    mass, radius = sphere(r, m, limits["vir"])
    inner, radius = r <= radius, min(radius, r[-1])
    mean = m[inner] @ r[inner] / (mass * radius)
    fits = mean_radius(1000) < mean < mean_radius(0.1)
    c = brentq(lambda c: mean_radius(c) - mean, 0.1, 1000) if fits else np.nan
    speed = math.sqrt(GRAVITY * mass / (a * radius))
    inner_turning = a * np.linalg.norm(turning(x[inner], v[inner], m[inner])) if mass > 0 else 0
    return known | {
        "vmax": math.sqrt(GRAVITY * m[: peak + 1].sum() / (a * r[peak])),
        "rmax": r[peak],
        "half_mass_radius": r[half - 1 : half + 1].mean(),
        "angular_momentum": a * turning(x, v, m),
        "spin": inner_turning / (math.sqrt(2) * mass * speed * a * radius),
        "concentration": c,
        "scale_radius": radius / c,
    }


@pytest.fixture(scope="module")
def uneven(sample):
    """Early, with unequal masses, and with the largest halo on a corner of the box."""
    shift = torchfof.find_halos(sample).position[0]
    factors = torch.tensor(np.random.default_rng(0).uniform(0.5, 1.5, len(sample)))
    masses = sample.masses * factors.to(sample.masses)
    positions = (sample.positions - shift) % sample.box_size
    return dataclasses.replace(sample, positions=positions, masses=masses, scale_factor=0.6)


def subhalos(snapshot):
    particles = snapshot.positions, snapshot.velocities
    return torchfof.find_subhalos(torchfof.find_halos(snapshot), *particles)


@pytest.mark.parametrize(
    "finder", [torchfof.find_halos, torchfof.find_halos_so, torchfof.find_halos_bound, subhalos]
)
def test_against_one_halo_at_a_time(uneven, finder):
    found = finder(uneven)
    halos = torchfof.measure_halos(found, uneven)
    assert all(torch.equal(halos[name], found[name]) for name in found.columns)
    hosts = np.ones(len(halos), bool) if found.host is None else array(found.host < 0)
    if found.parent is not None:
        hosts = np.isin(range(len(halos)), np.unique(array(found.parent), return_index=True)[1])
    assert hosts.all() == (finder in (torchfof.find_halos, torchfof.find_halos_so))
    for row in [0, *range(1, len(halos), 6), np.argmin(hosts)]:
        known = by_hand(uneven, array(halos.members(row)), array(halos.center[row]), hosts[row])
        for name, value in known.items():
            np.testing.assert_allclose(
                array(halos[name][row]), value, 1e-5, err_msg=f"{name} {row}"
            )


def test_the_center_is_the_deepest_member(uneven):
    halos = torchfof.measure_halos(torchfof.find_halos(uneven), uneven)
    reach = 2.8 * uneven.spacing / 30
    for row in range(2, len(halos), 4):
        members = halos.members(row)
        x = separation(array(uneven.positions[members]), array(halos.center[row]), uneven.box_size)
        u = pdist(x) / reach
        # GADGET's cubic spline.
        near = np.polyval([-6.4, 9.6, 0, -16 / 3, 0, 2.8], u)
        middle = np.polyval([32 / 15, -9.6, 16, -32 / 3, 0, 3.2], u) - 1 / (15 * u)
        kernel = np.select([u < 0.5, u < 1], [near, middle], 1 / u)
        depth = squareform(kernel) @ array(uneven.masses[members].double())
        assert depth[~x.any(1)].item() > 0.995 * depth.max()


def test_the_inversion_of_the_mean_radius(device):
    c = np.geomspace(0.101, 999, 30)
    means = torch.tensor([0.7, 0.1, *map(mean_radius, c)], dtype=torch.float64, device=device)
    found, fits = concentration_of(means)
    assert fits.tolist() == [False, False] + [True] * 30
    np.testing.assert_allclose(array(found[2:]), c, 1e-7)


@pytest.mark.parametrize(("c", "a", "reach"), [(3, 1.0, 1.5), (10, 0.5, 1.5), (30, 1.0, 0.5)])
def test_an_nfw_halo(device, c, a, reach):
    mass = particle_mass(5000, a)
    snapshot = snapshot_of(nfw_points(5000, c, reach), mass, a=a, device=device)
    centered = dataclasses.replace(catalog_of(snapshot), center=snapshot.positions[:1])
    halo = torchfof.measure_halos(centered, snapshot)
    rmax = 2.1626 / c
    known = {
        "scale_radius": 1 / c,
        "concentration": c * min(reach, 1),
        "vmax": math.sqrt(GRAVITY * 5000 * mass * nfw_mass(c * rmax) / nfw_mass(c) / (a * rmax)),
    } | ({"rvir": 1, "mvir": 5000 * mass} if reach > 1 else {})
    for name, value in known.items():
        assert halo[name].item() == pytest.approx(value, rel=0.003), name
    assert (halo.spin, halo.angular_momentum) == (None, None)


@pytest.mark.parametrize("ratios", [(0.8, 0.5), (0.4, 0.35)])
def test_a_flattened_halo(device, ratios):
    points = nfw_points(10000, 8, 1.5, ratios)
    halo = measured(snapshot_of(points, particle_mass(10000), device=device))
    assert [halo.b_to_a.item(), halo.c_to_a.item()] == pytest.approx(ratios, rel=0.03)
    np.testing.assert_allclose(array(halo.major_axis[0]), TURN[:, 0], atol=0.04)


def test_the_ellipsoid_has_the_shape_of_its_own_particles(device):
    """With a round core in a flat halo, it matters which particles count, and how much."""
    x = np.concatenate([nfw_points(1000, 8), nfw_points(3000, 2, 2, (0.6, 0.3), seed=1)[1:]])
    m = particle_mass(5000) * (1 + np.abs(x[:, 0]))
    halo = measured(snapshot_of(x, m, device=device))
    x = x - array(halo.center)
    ratios, axes = np.ones(3), np.eye(3)
    for _ in range(60):
        depth = ((x @ axes / (ratios * halo.rvir.item())) ** 2).sum(1)
        inside = (depth > 0) & (depth < 1)
        values, axes = np.linalg.eigh((m[inside] / depth[inside] * x[inside].T) @ x[inside])
        ratios = np.sqrt(values / values[2])
    assert [halo.c_to_a.item(), halo.b_to_a.item()] == pytest.approx(ratios[:2], rel=5e-3)
    assert abs(array(halo.major_axis[0]) @ axes[:, 2]) > 0.9999


def test_a_rotating_halo(device):
    x, mass, rate, a = nfw_points(10000, 5), particle_mass(10000, 0.5), 90.0, 0.5
    v = rate * np.cross(TURN[:, 2], x) + [1e4, 0, -3e3]
    halo = measured(snapshot_of(x, mass, v, a, device))
    squared = quad(lambda r: r**3 / (1 + 5 * r) ** 2, 0, 1)[0] * 25 / nfw_mass(5)
    specific = 2 / 3 * squared * rate * a
    found = array(halo.angular_momentum[0]) / (10000 * mass * specific)
    np.testing.assert_allclose(found, TURN[:, 2], atol=0.02)
    spin = specific / math.sqrt(2 * GRAVITY * 10000 * mass * a)
    assert halo.spin.item() == pytest.approx(spin, rel=0.02)


def test_a_sphere_may_hold_thirty_times_the_members(device):
    x = nfw_points(3000, 8, 1.3)
    snapshot = snapshot_of(x, particle_mass(3000), device=device)
    within_reach, beyond = (
        measured(snapshot, np.where(np.arange(len(x)) < n, 0, -1)) for n in (105, 95)
    )
    assert within_reach.rvir.item() == pytest.approx(1, rel=0.005)
    assert [beyond.mvir.isnan().item(), beyond.m500c.isnan().item()] == [True, False]


def test_what_is_too_small_is_nan(device):
    """Tight clumps of 11, 10, 7, 6 and 1; then 30 in one place, 20 in a plane, and 15 far apart."""
    rng = np.random.default_rng(1)
    corners = np.concatenate([np.eye(3), np.ones((1, 3)), [[1, -1, 0]]])
    even = np.concatenate([np.zeros((1, 3)), corners, -corners]) * 0.01
    parts = [np.zeros((30, 3)), rng.normal(0, 0.01, (20, 3)) * [1, 1, 0], rng.normal(0, 2, (15, 3))]
    parts += [even[:size] for size in (11, 10, 7, 6, 1)]
    labels = np.repeat(range(len(parts)), list(map(len, parts)))
    x = np.concatenate(parts) + 50 * labels[:, None]
    halos = measured(snapshot_of(x, 1e11, rng.normal(size=x.shape), device=device), labels)
    known = {name: (~halos[name].isnan()).reshape(8, -1).all(1).tolist() for name in halos.columns}
    assert known["center"] == known["angular_momentum"] == [1] * 8
    assert known["m200b"] == known["r500c"] == [1, 1, 0, 1, 1, 1, 0, 0]
    assert known["vmax"] == known["half_mass_radius"] == [0, 1, 1, 1, 1, 1, 0, 0]
    assert known["spin"] == [0, 1, 0, 1, 1, 1, 0, 0]
    assert all(known[name][:3] + known[name][4:] == [0] * 7 for name in SHAPE)


def test_results_repeat_on_any_number_of_threads(uneven, set_threads):
    found, results = torchfof.find_halos(uneven), []
    for threads in (1, 3):
        set_threads(threads)
        results.append(torchfof.measure_halos(found, uneven))
    for name in results[0].columns:
        np.testing.assert_array_equal(*(array(result[name]) for result in results))


def test_against_subfind(reference, device):
    folder = reference("gadget4/train/fine_102")
    snapshot = torchfof.read_snapshot(folder / "snapshot_000.hdf5").to(device)
    with h5py.File(folder / "fof_subhalo_tab_000.hdf5") as file:
        chosen = (file["Subhalo/SubhaloLen"][()] > 200) & (file["Subhalo/SubhaloRankInGr"][()] == 0)
        subs = {name[7:]: values[()][chosen] for name, values in file["Subhalo"].items()}
        groups = {name: values[()][subs["GroupNr"]] for name, values in file["Group"].items()}
    labels = np.full(len(snapshot), -1)
    for row, (start, size) in enumerate(zip(subs["OffsetType"][:, 1], subs["Len"], strict=True)):
        labels[start : start + size] = row
    found = catalog_of(snapshot, labels)
    rows = labels[array(found._member_lists().first_members())]
    halos, a = torchfof.measure_halos(found[rows.argsort()], snapshot), snapshot.scale_factor
    names = {"m200b": "Mean200", "mvir": "TopHat200", "m200c": "Crit200", "m500c": "Crit500"}
    known = {ours: 1e10 * groups[f"Group_M_{theirs}"] for ours, theirs in names.items()}
    known |= {"vmax": subs["Vmax"], "rmax": subs["VmaxRad"] / a}
    known["half_mass_radius"] = subs["HalfmassRad"] / a
    known["angular_momentum"] = 1e10 * subs["Spin"] * subs["Mass"][:, None]
    for name, values in known.items():
        assert np.median(np.abs(array(halos[name]) / values - 1)) < 1e-3, name
