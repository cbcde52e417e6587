"""GADGET-4's HDF5 snapshots, in one file or many."""

import shutil

import h5py
import numpy as np
import pytest

import torchfof
from torchfof._io.snapshots.sample import SAMPLE


def stored(name):
    pieces = []
    for path in sorted(SAMPLE.iterdir()):
        with h5py.File(path) as file:
            pieces.append(file["PartType1"][name][()])
    return np.concatenate(pieces)


@pytest.mark.parametrize("name", ["", "snapshot_001", "snapshot_001.hdf5", "snapshot_001.1.hdf5"])
def test_any_name_of_a_split_snapshot(name):
    snapshot = torchfof.read_snapshot(SAMPLE / name)
    np.testing.assert_array_equal(snapshot.positions, stored("Coordinates"))
    np.testing.assert_array_equal(snapshot.ids, stored("ParticleIDs"))
    np.testing.assert_allclose(snapshot.velocities, stored("Velocities"), rtol=1e-6)
    assert (snapshot.box_size, snapshot.spacing, snapshot.cosmology.h) == (33.5, 33.5 / 32, 0.67)
    assert snapshot.masses.sum() == pytest.approx(0.31865 * 2.7754e11 * 33.5**3, rel=1e-3)


def test_velocities_are_peculiar_before_today(reference):
    folder = reference("gadget4/train/fine_101")
    snapshot = torchfof.read_snapshot(folder / "snapshot_000.hdf5")
    with h5py.File(folder / "fof_subhalo_tab_000.hdf5") as file:
        size, velocity = file["Group/GroupLen"][0], file["Group/GroupVel"][0]
    assert snapshot.scale_factor == pytest.approx(0.5, abs=0.02)
    found = snapshot.velocities[:size].mean(0)
    np.testing.assert_allclose(found, velocity / snapshot.scale_factor, rtol=1e-4)


def test_a_missing_or_truncated_piece_is_named(tmp_path):
    piece = shutil.copytree(SAMPLE, tmp_path / "run") / "snapshot_001.1.hdf5"
    piece.write_bytes(piece.read_bytes()[:100_000])
    with pytest.raises(ValueError, match=r"snapshot_001\.1\.hdf5 is truncated"):
        torchfof.read_snapshot(tmp_path / "run")
    piece.unlink()
    with pytest.raises(FileNotFoundError, match=r"snapshot_001\.1\.hdf5 is missing"):
        torchfof.read_snapshot(tmp_path / "run")


@pytest.mark.parametrize(
    ("given", "note", "box_size"),
    [({"length_unit": "kpc/h"}, "unit of 1 Mpc/h", 0.0335), ({"box_size": 40}, "box of 33.5", 40)],
)
def test_overriding_the_file_is_noted(given, note, box_size):
    with pytest.warns(UserWarning, match=note):
        assert torchfof.read_snapshot(SAMPLE, **given).box_size == pytest.approx(box_size)
