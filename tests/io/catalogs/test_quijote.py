"""`load_catalog` on binary FoF catalogs, laid out as GADGET-3 writes them for Quijote."""

import struct

import h5py
import numpy as np
import pytest
import torch

import torchfof

A, BOX, PARTICLE_MASS, COUNT = 0.5, 1e5, 200.0, 4000  # in kpc/h and 10^10 Msun/h
SIZES = np.array([9, 7, 5, 4])
CENTERS = np.array([[10.0, 5e4, 9e4], [3e4, 2e4, 1e4], [6e4, 8e4, 4e4], [9e4, 1e4, 7e4]])
VELOCITIES = np.arange(-600.0, 600, 100).reshape(4, 3)  # peculiar
IDS = 1 + np.random.default_rng(0).permutation(COUNT)[: SIZES.sum()]
COSMOLOGY = torchfof.Cosmology(0.3175, 0.6825, h=0.6711)
GIVEN = {"box_size": BOX, "scale_factor": A, "cosmology": COSMOLOGY}


def write_groups(folder, *, order="<", id_type="u4", extra=0, gas=0, sizes=SIZES):
    """Three pieces. The second has IDs but no groups, as the two are shared out separately."""
    (folder := folder / "groups_002").mkdir()
    ids, count = IDS[: sizes.sum()] + (id_type == "u8") * 2**40, len(sizes)
    by_type = np.outer(sizes, [0, 1, 0, 0, 0, 0]) + np.array([gas, -gas, 0, 0, 0, 0])
    blocks = [(sizes, "i4"), (sizes.cumsum() - sizes, "i4"), (sizes * PARTICLE_MASS, "f4")]
    blocks += [(CENTERS[:count], "f4"), (VELOCITIES[:count] * A, "f4"), (by_type, "i4")]
    blocks += [(by_type * PARTICLE_MASS, "f4"), *[(np.ones(count), "f4")] * extra]
    before = 0
    for piece, listed in enumerate(np.array_split(ids, 3)):
        rows = [slice(0, 2), slice(0, 0), slice(2, 4)][piece]
        header = struct.pack(order + "iiiqi", len(sizes[rows]), count, len(listed), len(ids), 3)
        table = b"".join(values[rows].astype(order + kind).tobytes() for values, kind in blocks)
        (folder / f"group_tab_002.{piece}").write_bytes(header + table)
        rest = struct.pack(order + "i", before) + listed.astype(order + id_type).tobytes()
        (folder / f"group_ids_002.{piece}").write_bytes(header + rest)
        before += len(listed)
    return folder


def write_snapshot(path, *, shift=0.0, mass=PARTICLE_MASS, gas=()):
    """In the order of the IDs, but for those that are gas."""
    generator = np.random.default_rng(1)
    positions, ids = generator.uniform(0, BOX, (COUNT, 3)), 1 + np.arange(COUNT)
    for center, members in zip(CENTERS, np.split(IDS, SIZES.cumsum()[:-1]), strict=True):
        scatter = generator.normal(0, 300, (len(members), 3))
        positions[members - 1] = (center + scatter - scatter.mean(0) + shift) % BOX
    counts = [len(gas), COUNT - len(gas)]
    with h5py.File(path, "w") as file:
        header = {"Time": A, "Redshift": 1 / A - 1, "BoxSize": BOX, "MassTable": [mass, mass]}
        header |= {"Omega0": 0.3175, "OmegaLambda": 0.6825, "HubbleParam": 0.6711}
        header |= {"NumPart_ThisFile": counts, "NumPart_Total": counts}
        file.create_group("Header").attrs.update(header | {"UnitLength_in_cm": 3.085678e21})
        for kind, rows in enumerate([np.isin(ids, gas), ~np.isin(ids, gas)]):
            if rows.any():
                file[f"PartType{kind}/ParticleIDs"] = ids[rows]
                file[f"PartType{kind}/Coordinates"] = positions[rows]
    return path


def check_values(halos):
    assert (halos.box_size, halos.scale_factor, halos.cosmology) == (100, A, COSMOLOGY)
    assert (halos.units, halos.size.tolist()) == (torchfof.Units(), SIZES.tolist())
    np.testing.assert_allclose(halos.mass, SIZES * 2e12, 1e-6)
    np.testing.assert_allclose(halos.position, CENTERS / 1000, 1e-6)
    np.testing.assert_allclose(halos.velocity, VELOCITIES, 1e-6)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("id_type", "extra"), [("u4", 0), ("u8", 0), ("u4", 1), ("u8", 3)])
def test_every_layout(tmp_path, order, id_type, extra):
    folder = write_groups(tmp_path, order=order, id_type=id_type, extra=extra)
    for path in (folder, folder / "group_tab_002.1", folder / "group_ids_002.2"):
        check_values(halos := torchfof.load_catalog(path, **GIVEN))
        assert halos.member_ids.tolist() == (IDS + (id_type == "u8") * 2**40).tolist()


def test_with_its_snapshot(tmp_path):
    snapshot = write_snapshot(tmp_path / "snap_002.hdf5")
    check_values(halos := torchfof.load_catalog(write_groups(tmp_path), snapshot=snapshot))
    assert halos.members(1).tolist() == sorted(IDS[9:16] - 1)
    assert halos.member_primary is None


def test_gas_among_the_members(tmp_path):
    folder, gas = write_groups(tmp_path, gas=1, extra=1), IDS[SIZES.cumsum() - 1]
    halos = torchfof.load_catalog(folder, snapshot=write_snapshot(tmp_path / "snap.hdf5", gas=gas))
    assert halos.member_ids[~halos.member_primary].tolist() == gas.tolist()
    with pytest.warns(UserWarning, match="which of its members are dark matter"):
        torchfof.load_catalog(folder, **GIVEN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shift": 4e4}, "far from their halo"),
        ({"shift": 300}, "center of mass"),
        ({"mass": 206}, "another mass"),
    ],
)
def test_the_snapshot_of_another_run(tmp_path, change, message):
    snapshot = write_snapshot(tmp_path / "snap_002.hdf5", **change)
    with pytest.raises(ValueError, match=message):
        torchfof.load_catalog(write_groups(tmp_path), snapshot=snapshot)


def test_the_snapshot_of_another_time(tmp_path):
    folder, snapshot = write_groups(tmp_path), write_snapshot(tmp_path / "snap_003.hdf5")
    with pytest.warns(UserWarning, match="different outputs"):
        torchfof.load_catalog(folder, snapshot=snapshot, members=False)
    with pytest.raises(ValueError, match="another box or time"):
        torchfof.load_catalog(folder, snapshot=snapshot, members=False, scale_factor=1)


def test_it_reaches_the_statistics(tmp_path):
    halos = torchfof.load_catalog(write_groups(tmp_path), **GIVEN)
    moved = torchfof.redshift_space(halos)
    hubble = 100 * (0.3175 / A**3 + 0.6825) ** 0.5
    expected = (CENTERS[:, 2] / 1000 + VELOCITIES[:, 2] / (A * hubble)) % 100
    np.testing.assert_allclose(moved.position[:, 2], expected, 1e-5)
    counted = torchfof.mass_function(halos, [1e12 * 10**0.5, 1e13 * 10**0.5], softness=0)
    np.testing.assert_allclose(counted.density, [4 / 100**3], 1e-6)
    bare = torchfof.power_multipoles(moved.position, 8, box_size=100)
    assert torch.equal(torchfof.power_multipoles(moved, 8).value, bare.value)
    assert torchfof.match_halos(halos, halos[[3, 2, 1, 0]]).tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "states no box, time or cosmology"),
        ({"box_size": BOX}, "states no box, time or cosmology"),
        (GIVEN | {"box_size": 100}, "in the file's length unit"),
        (GIVEN | {"scale_factor": 0}, "scale_factor must be positive"),
    ],
)
def test_nothing_is_guessed(tmp_path, given, message):
    with pytest.raises(ValueError, match=message):
        torchfof.load_catalog(write_groups(tmp_path), **given)


def test_a_file_in_another_length_unit(tmp_path, monkeypatch):
    monkeypatch.setitem(globals(), "CENTERS", CENTERS / 1000)
    folder, given = write_groups(tmp_path), GIVEN | {"box_size": 100}
    with pytest.raises(ValueError, match="length_unit"):
        torchfof.load_catalog(folder, **given)
    halos = torchfof.load_catalog(folder, length_unit="Mpc/h", **given)
    np.testing.assert_allclose(halos.position, CENTERS, 1e-6)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("tab_002.2", lambda x: x[:-4], "tab_002.2 is damaged"),
        ("tab_002.2", lambda x: x[:10], "ends within its header"),
        ("tab_002.2", lambda x: bytes(len(x)), "tab_002.2 is damaged"),
        ("tab_002.2", lambda x: x[:80].ljust(len(x), b"\0"), "counts by type"),
        ("tab_002.1", lambda x: x[:4] + b"\7" + x[5:], "tab_002.1 belongs to another catalog"),
        ("tab_002.2", lambda x: x[:32] + bytes(8) + x[40:], "offsets"),
        ("ids_002.1", lambda x: x[:-4], "ids_002.1 is damaged"),
        ("tab_002.0", None, "tab_002.0 is missing"),
        ("ids_002.0", None, "ids_002.0 is missing"),
    ],
)
def test_damaged_pieces(tmp_path, name, change, message):
    path = write_groups(tmp_path) / f"group_{name}"
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(ValueError if change else FileNotFoundError, match=message):
        torchfof.load_catalog(path.parent, **GIVEN)


def test_without_ids(tmp_path):
    for path in (folder := write_groups(tmp_path)).glob("group_ids*"):
        path.unlink()
    check_values(torchfof.load_catalog(folder, members=False, **GIVEN))
    with pytest.warns(UserWarning, match="no group_ids files"):
        assert torchfof.load_catalog(folder, **GIVEN).member_ids is None


def test_no_groups_yet(tmp_path):
    (tmp_path / "empty").mkdir()
    snapshot = write_snapshot(tmp_path / "snap_002.hdf5")
    empty = torchfof.load_catalog(
        write_groups(tmp_path / "empty", sizes=SIZES[:0]), snapshot=snapshot
    )
    assert empty.columns == torchfof.load_catalog(write_groups(tmp_path), **GIVEN).columns
    assert torch.equal(empty.labels, torch.full((COUNT,), -1))
