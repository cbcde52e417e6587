"""`save_snapshot` gives `read_snapshot` back what it was given."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import torchfof
from torchfof import Cosmology, ParticleMesh, Snapshot, Units
from torchfof._data.snapshot import Origin

STORED = Path(__file__).parents[2] / "data"
COUNT = 27


@pytest.fixture
def plain():
    x, v = torch.rand(2, COUNT, 3)
    masses, ids = torch.full((COUNT,), 3e10), torch.randperm(COUNT)
    return Snapshot(8 * x, 100 * v, masses, ids, 8.0, 0.3, Cosmology(0.3, 0.7, 0.05, 0.7))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"box_size": None, "spacing": None},
        {"box_size": None, "spacing": 0.1},
        {"box_size": (8.0, None, 9.0), "spacing": None},
        {"box_size": (8.0, 10.0, 9.0), "spacing": 0.7},
        {"velocities": None, "masses": None, "ids": None},
        {"scale_factor": None},
        {"cosmology": None},
        {"particle_mesh": ParticleMesh(7, 3, 0.02)},
        {"particle_mesh": ParticleMesh(0, 2, 0.3), "scale_factor": None},
        {"cosmology": Cosmology(0.3, w0=-0.8, wa=0.2, omega_neutrino=0.01)},
        {"masses": 1e9 * torch.arange(1.0 * COUNT)},
        {"masses": torch.zeros(COUNT)},
        {"masses": torch.full((COUNT,), 1e9 / 3, dtype=torch.float64)},
        {"ids": 2**62 - 2**58 * torch.arange(COUNT)},
        {"primary": torch.arange(COUNT) % 3 == 1},
        {"units": Units("kpc/h", "km/s", "10^10 M☉")},
        {"units": Units("m", "m/s", "kg"), "scale_factor": None, "cosmology": None},
        {"positions": torch.arange(2.0 * COUNT).view(-1, 2), "velocities": None},
        {"positions": torch.arange(1.0 * COUNT).view(-1, 1), "velocities": None},
        {"positions": torch.arange(6.0 * COUNT).view(-1, 6).requires_grad_(), "velocities": None},
    ],
    ids=lambda changes: "-".join(changes),
)
@pytest.mark.filterwarnings("error")
def test_round_trip(plain, device, tmp_path, changes):
    given = dataclasses.replace(plain, **changes).to(device)
    torchfof.save_snapshot(given, tmp_path / "a.hdf5")
    found = torchfof.read_snapshot(tmp_path / "a.hdf5", device=device)
    for name, expected in vars(given).items():
        if torch.is_tensor(expected):
            scaled = name in ("velocities", "masses") and given.units == Units()
            rtol = 2 * torch.finfo(expected.dtype).eps if scaled else 0
            torch.testing.assert_close(getattr(found, name), expected, rtol=rtol, atol=0)
        elif name != "_origin":
            assert getattr(found, name) == expected, name


def test_a_zoom_keeps_the_mass_of_its_finest_particles(plain, tmp_path):
    zoom = dataclasses.replace(
        plain, _origin=Origin("zoom", (1,), (0, COUNT), fine_mass_ratio=0.25)
    )
    torchfof.save_snapshot(zoom, tmp_path / "a.hdf5")
    assert torchfof.read_snapshot(tmp_path / "a.hdf5")._origin.fine_mass_ratio == 0.25


@pytest.mark.filterwarnings("ignore")
def test_pynbody_reads_it_as_gadget(plain, tmp_path):
    import pynbody

    torchfof.save_snapshot(plain, tmp_path / "a.hdf5")
    found = pynbody.load(str(tmp_path / "a.hdf5"))
    np.testing.assert_allclose(found["vel"].in_units("km s^-1"), plain.velocities, rtol=1e-5)
    np.testing.assert_allclose(found["pos"].in_units("Mpc a h^-1"), plain.positions, rtol=1e-3)
    np.testing.assert_allclose(found["mass"].in_units("Msol h^-1"), plain.masses, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_yt_finds_the_units(plain, tmp_path):
    import yt

    torchfof.save_snapshot(plain, tmp_path / "a.hdf5")
    found = yt.load(tmp_path / "a.hdf5")
    np.testing.assert_allclose(found.domain_width.to("Mpccm/h"), [8, 8, 8], rtol=1e-5)
    for name, unit, expected in (
        ("position", "Mpccm/h", plain.positions),
        ("velocity", "km/s", plain.velocities),
        ("mass", "Msun/h", plain.masses),
    ):
        values = found.all_data()["PartType1", f"particle_{name}"].to(unit)
        np.testing.assert_allclose(values, expected, rtol=1e-4)
    age = found.cosmology.t_from_z(plain.redshift).to_value("Gyr")
    assert found.current_time.to_value("Gyr") == pytest.approx(age, rel=1e-4)


def test_every_format_still_opens():
    first = torchfof.read_snapshot(STORED / "snapshot_v1.hdf5")
    with h5py.File(STORED / "snapshot_v1.hdf5") as file:
        np.testing.assert_array_equal(first.positions, file["PartType1/Coordinates"])
    assert first.particle_mesh == ParticleMesh(10, 2, 0.1)
    second = torchfof.read_snapshot(STORED / "snapshot_v2.hdf5")
    assert second.particle_mesh is None
    assert second.velocities.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert (second.masses.tolist(), second.ids.tolist()) == ([1e10, 2e10, 3e10], [-1, 5, 2])
    assert (second.box_size, second.spacing, second.redshift) == ((8, None), 0.5, 3)
    assert (second.primary.tolist(), second.cosmology.w0) == ([True, False, True], -0.9)


def test_what_is_refused(plain, tmp_path):
    path = tmp_path / "a.hdf5"
    for given, error, message in (
        (plain.positions, TypeError, "takes a Snapshot"),
        (Snapshot(plain.positions[:0]), ValueError, "no particles"),
        (dataclasses.replace(plain, ids=plain.masses), TypeError, "ids must be integers"),
        (dataclasses.replace(plain, primary=plain.ids), TypeError, "primary must be boolean"),
        (dataclasses.replace(plain, masses=plain.ids), TypeError, "masses must be float"),
        (dataclasses.replace(plain, scale_factor=0.0), ValueError, "scale_factor must be positive"),
    ):
        with pytest.raises(error, match=message):
            torchfof.save_snapshot(given, path)
    assert not list(tmp_path.iterdir())
    torchfof.save_snapshot(plain, path)
    with pytest.raises(ValueError, match="part of the input"):
        torchfof.save_snapshot(torchfof.read_snapshot(path), path)
    for name, value, message in (
        ("NumPart_ThisFile", [0, 10**12], "claims"),
        ("FormatVersion", 99, "upgrade torchfof"),
    ):
        with h5py.File(path, "r+") as file:
            file["Header"].attrs[name] = value
        with pytest.raises(ValueError, match=message):
            torchfof.read_snapshot(path)
