"""`measure_halos` with gas, derivatives, files, the command, and bad input."""

import dataclasses
import re
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from halo_models import OMEGA, catalog_of, nfw_points, particle_mass, snapshot_of
from oracles import array
from snapshot_writers import hdf5_snapshot

import torchfof
from torchfof._cli.main import main
from torchfof._data.catalog import COLUMNS, PROPERTIES
from torchfof._properties import measure

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def found(sample):
    return torchfof.find_halos(sample)


@pytest.fixture(scope="module")
def halos(found, sample):
    return torchfof.measure_halos(found, sample)


def assert_same(first, second, names=PROPERTIES):
    for name in names:
        np.testing.assert_array_equal(array(first[name]), array(second[name]), name)


def test_a_property_that_is_declared_and_not_computed_raises(found, sample, monkeypatch):
    monkeypatch.setitem(PROPERTIES, "age", PROPERTIES["spin"])
    with pytest.raises(RuntimeError, match=r"^age must be both computed"):
        torchfof.measure_halos(found[:1], sample)


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("age", RuntimeError, "^age must be both computed"),
        ("major_axis", ValueError, "major_axis has shape"),
    ],
)
def test_a_property_that_is_not_computed_as_declared_raises(
    found, sample, monkeypatch, name, error, message
):
    real = measure.member_columns
    monkeypatch.setattr(measure, "member_columns", lambda *x: real(*x) | {name: found.mass[:1]})
    with pytest.raises(error, match=message):
        torchfof.measure_halos(found[:1], sample)


@pytest.fixture
def with_gas(sample, tmp_path):
    """A fifth of each particle is gas, in the same place."""
    x, v, m = (array(values) for values in (sample.positions, sample.velocities, sample.masses))
    types = {
        kind: {"Coordinates": x, "Velocities": v, "Masses": share * m / 1e10}
        | {"ParticleIDs": array(sample.ids) + kind * 10**6}
        for kind, share in enumerate([0.2, 0.8])
    }
    header = {"BoxSize": sample.box_size, "Time": 1.0, "Redshift": 0.0, "MassTable": [0.0] * 6}
    header |= {"Omega0": sample.cosmology.omega_matter, "HubbleParam": sample.cosmology.h}
    header |= {"OmegaLambda": sample.cosmology.omega_lambda, "NumFilesPerSnapshot": 1}
    header |= {"UnitLength_in_cm": 3.085678e24, "UnitMass_in_g": 1.989e43}
    hdf5_snapshot(tmp_path / "gas.hdf5", types, Header=header | {"UnitVelocity_in_cm_per_s": 1e5})
    return tmp_path / "gas.hdf5"


def test_every_type_that_was_read_counts(with_gas, halos, device, tmp_path):
    both = torchfof.read_snapshot(with_gas, attach=0).to(device)
    dark = torchfof.find_halos(
        both.positions, 0.2 * both.spacing, box_size=both.box_size, mask=both.primary
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        total = torchfof.measure_halos(dark[:8], both)
    np.testing.assert_allclose(array(total.m200c), array(halos.m200c[:8]), 1e-5)
    np.testing.assert_allclose(array(total.vmax), 0.8**0.5 * array(halos.vmax[:8]), 1e-5)

    alone = torchfof.read_snapshot(with_gas)
    with pytest.warns(UserWarning, match="type 0 were not read, so the overdensity masses"):
        part = torchfof.measure_halos(torchfof.find_halos(alone)[:8], alone)
    assert (part.m200c < 0.8 * halos.m200c[:8].cpu()).all()
    torchfof.save_snapshot(alone, tmp_path / "dark.hdf5")
    copy = torchfof.read_snapshot(tmp_path / "dark.hdf5")
    with pytest.warns(UserWarning, match="hold 80 % of the box's matter"):
        torchfof.measure_halos(torchfof.find_halos(copy)[:1], copy)


def test_the_command(with_gas, halos, tmp_path, capsys):
    command = ["find", str(with_gas), "--properties", "-o", str(output := tmp_path / "halos.hdf5")]
    assert main([*command, "--attach", "0"]) == 0
    assert "leave matter out" not in capsys.readouterr().err
    loaded = torchfof.load_catalog(output)
    assert loaded.m200c[0].item() == pytest.approx(halos.m200c[0].item(), rel=0.01)
    assert main([*command, "--method", "soft"]) == 0
    assert "leave matter out" in capsys.readouterr().err
    assert torchfof.load_catalog(output).vmax[0] > 0


def test_other_dark_energy_has_no_virial_mass(found, halos, sample):
    cosmology = dataclasses.replace(sample.cosmology, w0=-0.9)
    with pytest.warns(UserWarning, match="mvir and rvir are NaN"):
        other = torchfof.measure_halos(found, dataclasses.replace(sample, cosmology=cosmology))
    assert torch.cat([other.mvir, other.rvir]).isnan().all()
    assert_same(other, halos, ["m200c", "vmax"])
    assert (other.concentration * other.scale_radius)[0].item() == pytest.approx(
        other.r200c[0].item(), rel=0.01
    )


def test_a_selection_is_measured_like_the_whole(found, halos, sample):
    for rows in ([5, 0, 5], []):
        assert_same(torchfof.measure_halos(found[rows], sample), halos[rows])


def test_a_given_center_is_kept(found, halos, sample):
    moved = torchfof.measure_halos(dataclasses.replace(found, center=found.position), sample)
    assert torch.equal(moved.center, found.position)
    assert moved.vmax[0] != halos.vmax[0]
    snapshot = snapshot_of(nfw_points(50, 5), particle_mass(50), device=sample.positions.device)
    lone = catalog_of(snapshot)
    away = torchfof.measure_halos(dataclasses.replace(lone, center=lone.position + 99), snapshot)
    assert away.m200b.isnan().all()


def test_files_and_tables(halos, sample, tmp_path):
    torchfof.save_catalog(halos, tmp_path / "a")
    assert_same(torchfof.load_catalog(tmp_path / "a"), halos)
    with h5py.File(tmp_path / "a") as file:
        assert file["Header"].attrs["FormatVersion"] == 2
    assert min(COLUMNS[name].since for name in ("host", *PROPERTIES)) == 2
    counted = torchfof.find_halos(sample.positions, 0.2, box_size=sample.box_size)[:2]
    table = torchfof.measure_halos(counted, sample).to_table()
    units = [str(table[name].unit) for name in ("mass", "m200c", "center_x", "spin")]
    assert units == ["ct", "solMass / littleh", "Mpc / littleh", "None"]
    assert table["jx"].unit == table["m200c"].unit * table["rmax"].unit * table["vmax"].unit


def test_the_manual_defines_each_column_once():
    rows = re.findall(
        r"^\| (`.*?) \| (`Group.*?) \|", (ROOT / "docs/properties.md").read_text(), re.M
    )
    names, datasets = (re.findall(r"`(\w+)`", " ".join(cells)) for cells in zip(*rows, strict=True))
    assert sorted(zip(names, datasets, strict=True)) == sorted(
        (name, COLUMNS[name].dataset) for name in PROPERTIES
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_each_column_has_the_derivative_between_jumps(device):
    """Beside a halo that is too small, whose NaNs must not spread."""
    rng = np.random.default_rng(0)
    x = np.concatenate([nfw_points(150, 6, 1.5, (0.8, 0.6)), rng.normal(9, 0.1, (4, 3))])
    labels = np.repeat([0, -1, 1], [len(x) - 34, 30, 4])
    m = particle_mass(150) * rng.uniform(0.5, 1.5, len(x))
    plain = snapshot_of(x, m, rng.normal(0, 100, x.shape), 0.7, device)
    catalog, names = catalog_of(plain, labels), ("positions", "velocities", "masses")
    steps = [
        torch.tensor(rng.normal(size=shape), device=device) for shape in (x.shape, x.shape, len(x))
    ]

    def columns(t):
        moved = {n: getattr(plain, n) * (1 + t[k] * steps[k]) for k, n in enumerate(names)}
        moved |= {"cosmology": torchfof.Cosmology(OMEGA + t[3]), "scale_factor": 0.7 + t[4]}
        snapshot = dataclasses.replace(plain, **moved)
        halos = torchfof.measure_halos(catalog, snapshot)
        return torch.cat([halos[name][0].flatten() for name in PROPERTIES])

    zero, each = plain.masses.new_zeros(5), 1e-7 * torch.eye(5).to(plain.masses)
    size = columns(zero)[:, None]
    expected = torch.stack([columns(t) - columns(-t) for t in each], 1) / 2e-7 / size
    assert (expected.abs().amax(1) > 1e-3).all()
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        torch.testing.assert_close(jacobian(columns)(zero) / size, expected, rtol=1e-4, atol=1e-5)


def spoiled(values, bad):
    return values.index_fill(0, torch.tensor([0], device=values.device), bad)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"masses": None}, "needs the snapshot's masses"),
        (lambda s: {"cosmology": None}, "needs the snapshot's cosmology"),
        (lambda s: {"units": torchfof.Units("kpc")}, "Mpc/h"),
        (lambda s: {"scale_factor": 0.5}, "differ in their time"),
        (lambda s: {"box_size": 40.0, "ids": s.ids.flip(0)}, "differ in their box and IDs"),
        (lambda s: {"positions": spoiled(s.positions, torch.nan)}, "positions contain NaN"),
        (lambda s: {"velocities": s.velocities / 0}, "velocities contain NaN"),
        (lambda s: {"masses": spoiled(s.masses, torch.inf)}, "masses contain NaN"),
        (lambda s: {"masses": spoiled(s.masses, -1)}, "negative"),
    ],
)
def test_a_bad_snapshot(found, sample, change, message):
    with pytest.raises(ValueError, match=message):
        torchfof.measure_halos(found[-2:], dataclasses.replace(sample, **change(sample)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: {"member_index": None}, "no member lists"),
        (lambda h: {"labels": h.labels[1:]}, "found among"),
        (lambda h: {"size": h.size.flip(0)}, "do not fit its rows"),
        (lambda h: {"batch": h.size}, "one cloud"),
        (lambda h: {"center": h.position / 0}, "`center` contains NaN"),
    ],
)
def test_a_bad_catalog(found, sample, change, message):
    with pytest.raises(ValueError, match=message):
        torchfof.measure_halos(dataclasses.replace(found, **change(found)), sample)


def test_swapped_arguments(found, sample):
    with pytest.raises(TypeError, match="catalog first"):
        torchfof.measure_halos(sample, found)
