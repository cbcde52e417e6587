"""Every snapshot format gives the same particles in the same units."""

import functools
import itertools
import struct

import h5py
import numpy as np
import pytest
import snapshot_writers as writers
from oracles import squared_distance
from snapshot_writers import truth

import torchfof

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not state|reading the units|That makes it)")


def with_blosc(path):
    import hdf5plugin

    return writers.arepo(path, **hdf5plugin.Blosc())


WRITERS = {
    "arepo": writers.arepo,
    "blosc": with_blosc,
    "swift": writers.swift,
    "virtual": functools.partial(writers.swift, virtual=True),
    "fastpm": functools.partial(writers.bigfile_folder, code="fastpm"),
    "mp-gadget": functools.partial(writers.bigfile_folder, code="mp-gadget"),
    "tipsy": writers.tipsy,
    "split": functools.partial(writers.gadget_binary, pieces=11),
    "mixed": functools.partial(writers.gadget_binary, whole="u8"),
}
for labeled, order, size, types in itertools.product([False, True], "<>", "48", [None, 2, 6]):
    layout = {
        "labeled": labeled,
        "order": order,
        "real": f"f{size}",
        "whole": f"u{size}",
        "types": types,
    }
    WRITERS[f"format{1 + labeled}{order}{size}-{types}"] = functools.partial(
        writers.gadget_binary, **layout
    )


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("types", [None, (1, 0)])
def test_the_same_particles(tmp_path, name, types):
    snapshot = torchfof.read_snapshot(WRITERS[name](tmp_path / "run"), types=types)
    expected = map(np.concatenate, zip(*map(truth, sorted(types or [1])), strict=True))
    for field, values in zip(("positions", "velocities", "masses", "ids"), expected, strict=True):
        if (name, field) != ("tipsy", "ids"):
            np.testing.assert_allclose(
                getattr(snapshot, field), values, rtol=1e-3 if name == "tipsy" else 1e-6
            )
    assert (snapshot.box_size, snapshot.scale_factor) == pytest.approx((20, 0.25), rel=1e-3)
    assert snapshot.units == torchfof.Units()
    if not name.endswith(("-2", "-6")):  # GADGET-4's binary header has no cosmology
        assert (snapshot.cosmology.omega_matter, snapshot.cosmology.h) == pytest.approx(
            (0.3, 0.7), rel=1e-3
        )


def test_a_length_unit_is_worked_out_aloud_or_asked_for(tmp_path):
    path = writers.arepo(tmp_path / "run")
    with pytest.warns(UserWarning, match="reading it as kpc/h"):
        torchfof.read_snapshot(path)
    with h5py.File(path, "r+") as file:
        file["Header"].attrs["BoxSize"] = 1e6
    with pytest.raises(ValueError, match="--length-unit"):
        torchfof.read_snapshot(path)
    assert torchfof.read_snapshot(path, length_unit="kpc").box_size == pytest.approx(700)
    as_stored = torchfof.read_snapshot(path, length_unit="as-is")
    assert (as_stored.box_size, as_stored.units.length) == (1e6, "as in the file")


def test_the_spacing_of_a_zoom_follows_from_the_particle_mass(tmp_path):
    path = writers.swift(tmp_path / "run")
    with h5py.File(path, "r+") as file:
        file["Header"].attrs["BoxSize"] *= 10
    assert torchfof.read_snapshot(path).spacing == pytest.approx(20 / 4)


def test_other_types_join_their_nearest_dark_matter(tmp_path, device):
    snapshot = torchfof.read_snapshot(writers.swift(tmp_path / "run"), attach=0, device=device)
    assert snapshot.spacing == pytest.approx(5)
    search = {"linking_length": 3.0, "box_size": snapshot.box_size, "min_members": 1}
    catalog = torchfof.find_halos(
        snapshot.positions, primary=snapshot.primary, masses=snapshot.masses, **search
    )
    dark = torchfof.find_halos(truth(1)[0], **search).labels.numpy()
    nearest = squared_distance(truth(0)[0][:, None], truth(1)[0], 20.0).argmin(1)
    expected, found = np.concatenate([dark[nearest], dark]), catalog.labels.cpu().numpy()
    np.testing.assert_array_equal(found[:, None] == found, expected[:, None] == expected)
    assert catalog.mass.sum().item() == pytest.approx(snapshot.masses.sum().item())


def test_a_missing_piece_of_a_virtual_file(tmp_path):
    path = writers.swift(tmp_path / "run.hdf5", virtual=True)
    (tmp_path / "run.1.hdf5").unlink()
    with pytest.raises(FileNotFoundError, match=r"run\.1\.hdf5 is missing"):
        torchfof.read_snapshot(path)


def test_an_hdf5_header_that_claims_too_much(tmp_path):
    with h5py.File(writers.arepo(tmp_path / "run"), "r+") as file:
        file["Header"].attrs["NumPart_ThisFile"] = [27, 10**12, 0, 0, 0, 0]
    with pytest.raises(ValueError, match="claims 1000000000000 particles"):
        torchfof.read_snapshot(tmp_path / "run")
    with h5py.File(tmp_path / "run", "r+") as file:
        del file["PartType1"]
        file.create_dataset("PartType1/Coordinates", (10**12, 3), "f4", chunks=(10**5, 3))
    with pytest.raises(ValueError, match="never written in full"):
        torchfof.read_snapshot(tmp_path / "run")


@pytest.mark.parametrize(
    ("name", "file"), [("fastpm", "run/1/Position/000001"), ("tipsy", "run"), ("split", "run.10")]
)
def test_a_truncated_file_is_named(tmp_path, name, file):
    path = WRITERS[name](tmp_path / "run")
    (tmp_path / file).write_bytes((tmp_path / file).read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"{file} is truncated"):
        torchfof.read_snapshot(path)


SAMPLES = [
    ("samples/GadgetReader", {}, 4096, 3.0),
    ("samples/GadgetIO/snap_002", {"types": (0, 1)}, 800, 1.0),
    ("samples/genetIC/test_10a_gadget", {}, 512, 50.0),
    ("samples/genetIC/test_10i_gadget_zoom_ptype_autopad", {"types": (0, 2, 5)}, 6568, 50.0),
    ("samples/galaxy-dive/sdir/output/snapdir_600", {"length_unit": "kpc/h"}, 40, 60.0),
    ("samples/monofonIC", {}, 32768, 100.0),
    ("samples/SWIFT/g32_randB_withVP.hdf5", {"types": 0}, 32768, 2 * np.pi),
    ("samples/SWIFT/glassCube_16.hdf5", {"types": 0}, 4096, 1.0),
    ("samples/MP-Gadget/PIG_002", {}, 24667, 4.0),
    ("samples/changa/cube300.tbin", {"box_size": 1.0}, 110592, 1.0),
    ("samples/tangos/test_tipsy/tiny.000640", {}, 3078, 50 * 0.6727),
]


@pytest.mark.filterwarnings("ignore:.*comes with no")
@pytest.mark.parametrize(("name", "options", "count", "box_size"), SAMPLES)
def test_public_files(reference, name, options, count, box_size):
    snapshot = torchfof.read_snapshot(reference(name), **options)
    assert (len(snapshot), snapshot.box_size) == pytest.approx((count, box_size), rel=1e-4)
    assert 0 < snapshot.positions.abs().max() < 1.1 * box_size


@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_gadget4_binaries_equal_its_hdf5(reference, folder):
    found, expected = (
        torchfof.read_snapshot(reference(f"gadget4/small/{folder}")),
        torchfof.sample_snapshot(),
    )
    for field in ("positions", "velocities", "masses"):
        values = (
            getattr(snapshot, field)[snapshot.ids.argsort()] for snapshot in (found, expected)
        )
        np.testing.assert_allclose(*values, rtol=1e-6, atol=1e-7)


def test_the_groups_of_mp_gadget(reference):
    import bigfile

    folder = reference("samples/MP-Gadget/PIG_002")
    snapshot = torchfof.read_snapshot(folder)
    labels = torchfof.fof(snapshot.positions, 0.2 * snapshot.spacing, box_size=snapshot.box_size)
    theirs = bigfile.File(str(folder))["1/GroupID"][:]
    assert (
        len(set(zip(labels.tolist(), theirs, strict=True)))
        == len(labels.unique())
        == len(set(theirs))
    )


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    "start", [b"\xff\xfe", b"\xfe\xff", b"\xff\xfe\0\0", b"\x80\x04", b"<a", b"\0\x01\0\0"]
)
@pytest.mark.filterwarnings("ignore:.*comes with no")
def test_tipsy_whose_time_spells_another_signature(tmp_path, order, start):
    rows = np.arange(18).reshape(2, 9).astype(f"{order}f4")
    header = struct.pack(f"{order}d6i", 0.3, 2, 3, 0, 2, 0, 0)
    (tmp_path / "run").write_bytes(start + header[len(start) :] + rows.tobytes())
    assert torchfof.read_snapshot(tmp_path / "run").positions.tolist() == rows[:, 1:4].tolist()


@pytest.mark.parametrize(("name", "first"), [("virtual", "run.hdf5"), ("split", "run.hdf5.3")])
def test_pieces_lie_beside_a_link_or_beside_its_target(tmp_path, monkeypatch, name, first):
    data, links = tmp_path / "data", tmp_path / "links"
    for folder in (data, links):
        folder.mkdir()
    WRITERS[name](data / "run.hdf5")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.0.hdf5").write_bytes(b"HDF5 would look here before it follows the link")
    (links / "latest").symlink_to(data / first)
    np.testing.assert_allclose(
        torchfof.read_snapshot(links / "latest").positions, truth(1)[0], 1e-6
    )
    for number, file in enumerate(sorted(data.iterdir())):  # as git-annex keeps files
        (links / file.name).symlink_to(file.rename(data / f"object-{number}"))
    np.testing.assert_allclose(torchfof.read_snapshot(links / first).positions, truth(1)[0], 1e-6)
