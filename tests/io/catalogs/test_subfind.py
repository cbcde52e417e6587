"""`load_catalog` on GADGET-4's files, and on files laid out as AREPO writes them."""

import shutil

import h5py
import numpy as np
import pytest
import torch

import torchfof
from torchfof._cli.main import main

# Gas and dark matter in each subhalo. The first two are of one group, and group 1 has none.
SUBHALOS = np.array([[2, 5], [1, 3], [0, 4]])
GROUPS = np.array([[4, 10], [1, 2], [1, 4]])
COUNTS = (8, 20)
IDS = 100 + np.arange(8), 2**40 + np.arange(20)[::-1]
MEMBERS = [[0, 1, 8, 9, 10, 11, 12], [2, 13, 14, 15], [20, 21, 22, 23]]
UNITS = {
    "UnitLength_in_cm": 3.085678e21,
    "UnitVelocity_in_cm_per_s": 1e5,
    "UnitMass_in_g": 1.989e43,
}
HEADER = {"Time": 0.25, "Redshift": 3.0, "BoxSize": 1e4, "Omega0": 0.3, "HubbleParam": 0.7}

PLACES = np.array([[1e3, 2e3, 3e3], [4e3, 5e3, 6e3], [7e3, 8e3, 9e3]])
# The group of each gas and each dark matter particle. Those of no group lie with the second.
HOMES = np.repeat([0, 1, 2, 1], [4, 1, 1, 2]), np.repeat([0, 1, 2, 1], [10, 2, 4, 4])
FIELD = 2000  # more dark matter in no group, which makes the mean spacing small


def arepo(folder, *, stored_ids=False, units=UNITS, ids=IDS):
    """Two pieces, with all subhaloes in the second, and the snapshot."""
    with h5py.File(folder / "snap_007.hdf5", "w") as file:
        totals = np.add(COUNTS, [0, FIELD])
        counts = {"NumPart_ThisFile": totals, "NumPart_Total": totals, "MassTable": [1, 5]}
        file.create_group("Header").attrs.update(HEADER | counts | UNITS | {"OmegaBaryon": 0.04})
        for kind, step in enumerate([-1 if stored_ids else 1] * 2):
            more = 10**6 + np.arange(FIELD * kind)
            places = PLACES[np.append(HOMES[kind][::step], np.ones_like(more))]
            file[f"PartType{kind}/ParticleIDs"] = np.append(ids[kind][::step], more)
            file[f"PartType{kind}/Coordinates"] = places
    vectors, values = np.arange(1.0, 10).reshape(3, 3), np.array([3.0, 2, 1])
    group = {"Len": GROUPS.sum(1), "LenType": GROUPS, "Nsubs": np.array([2, 0, 1]), "Mass": values}
    group |= {"Pos": 1000 * vectors, "CM": 990 * vectors, "Vel": vectors}
    group |= {"_M_Crit200": np.array([7.0, 0, 6]), "_R_Crit200": np.array([70.0, 0, 60])}
    subhalo = {"Len": SUBHALOS.sum(1), "LenType": SUBHALOS}
    subhalo |= dict.fromkeys(["Vel", "Spin"], vectors)
    subhalo |= {"Pos": PLACES[[0, 0, 2]], "CM": PLACES[[0, 0, 2]], "GrNr": np.array([0, 0, 2])}
    subhalo |= dict.fromkeys(["Mass", "VelDisp", "Vmax", "VmaxRad", "HalfmassRad"], values)
    subhalo["IDMostbound"] = ids[1][[0, 5, 12]]
    listed = [0, 1, 8, 9, 10, 11, 12, 2, 13, 14, 15, 3, 16, 17, 4, 18, 19, 20, 21, 22, 23, 5]
    (folder / "groups_007").mkdir()
    for piece, rows in enumerate([slice(0, 1), slice(1, 3)]):
        with h5py.File(folder / f"groups_007/fof_subhalo_tab_007.{piece}.hdf5", "w") as file:
            header = {"Ngroups_ThisFile": 1 + piece, "Nsubgroups_ThisFile": 3 * piece}
            header |= {"Ngroups_Total": 3, "Nsubgroups_Total": 3, "NumFiles": 2}
            file.create_group("Header").attrs.update(HEADER | header)
            file.create_group("Parameters").attrs.update(units)
            file.update({f"Group/Group{name}": column[rows] for name, column in group.items()})
            if piece:
                file.update({f"Subhalo/Subhalo{name}": x for name, x in subhalo.items()})
            if stored_ids:
                file["IDs/ID"] = np.concatenate(ids)[listed][11 * piece :][:11]
    return folder / "groups_007"


def close(found, expected, rtol=1e-6):
    np.testing.assert_allclose(found, expected, rtol=rtol)


@pytest.mark.parametrize("units", [UNITS, {}], ids=["stated", "from the snapshot"])
def test_arepo(tmp_path, units):
    halos = torchfof.load_catalog(arepo(tmp_path, units=units))
    assert (halos.box_size, halos.scale_factor, halos.units) == (10, 0.25, torchfof.Units())
    assert halos.host.tolist() == [-1, 0, -1]
    assert halos.member_primary.tolist() == [row >= 8 for rows in MEMBERS for row in rows]
    assert halos.cosmology.omega_baryon == (None if units else 0.04)
    close(halos.mass, [3e10, 2e10, 1e10])
    close(halos.rmax, [3e-3, 2e-3, 1e-3])
    close(halos.velocity[0], [1, 2, 3])
    close(halos.angular_momentum[0], [3e7, 6e7, 9e7])
    close(halos.m200c, [7e10, np.nan, 6e10])
    assert [halos.members(row).tolist() for row in range(3)] == MEMBERS
    assert halos.member_ids.tolist() == np.concatenate(IDS)[np.concatenate(MEMBERS)].tolist()
    assert halos.member_rank[:11].tolist() == [5, 6, 0, 1, 2, 3, 4, 3, 0, 1, 2]

    groups = torchfof.load_catalog(tmp_path / "groups_007/fof_subhalo_tab_007.1.hdf5", groups=True)
    close(groups.velocity[0], [4, 8, 12])
    close(groups.position[0], 0.99 * groups.center[0])
    close(groups.r200c, [0.07, np.nan, 0.06])
    assert (groups.members(1).tolist(), groups.member_rank) == ([4, 18, 19], None)


def test_arepos_own_list_of_ids(tmp_path):
    halos = torchfof.load_catalog(folder := arepo(tmp_path, stored_ids=True))
    assert halos.members(1).tolist() == [5, 20, 21, 22]
    assert halos.member_rank[7:11].tolist() == [3, 2, 1, 0]
    (tmp_path / "snap_007.hdf5").unlink()
    bare = torchfof.load_catalog(folder)
    assert bare.labels is None
    assert bare.member_ids.tolist() == np.concatenate(IDS)[np.concatenate(MEMBERS)].tolist()


@pytest.mark.parametrize(
    ("name", "key", "value", "message"),
    [
        ("1.hdf5", "Time", 0.5, r"1\.hdf5 belongs to another catalog"),
        ("1.hdf5", "Ngroups_ThisFile", 1, "claims 3 rows of Group"),
        ("1.hdf5", "Subhalo/SubhaloPos", np.ones((3, 2)), "SubhaloPos has the wrong shape"),
        ("1.hdf5", "Subhalo/SubhaloMass", [1, np.nan, 1], "halo 1 has no valid"),
        ("1.hdf5", "Subhalo/SubhaloLen", [7, 4, 5], "counts by type"),
        ("1.hdf5", "Group/GroupNsubs", [5, 1], "GroupNsubs"),
        ("snap_007.hdf5", "BoxSize", 2e4, "another box or time"),
        ("1.hdf5", "Subhalo/SubhaloGrNr", [0, 2, 0], "hosts are not known"),
        ("1.hdf5", "Subhalo/SubhaloLenType", [[2, 5], [1, 3], [2, 2]], "exceed a group's"),
        ("snap_007.hdf5", "PartType1/ParticleIDs", np.arange(20 + FIELD), "most bound particles"),
        ("snap_007.hdf5", "PartType0/Coordinates", PLACES[HOMES[0][::-1]], "far from their halo"),
    ],
)
def test_bad_files(tmp_path, name, key, value, message):
    folder = arepo(tmp_path)
    with h5py.File(next(tmp_path.rglob(f"*{name}")), "r+") as file:
        if "/" in key:
            del file[key]
        (file if "/" in key else file["Header"].attrs)[key] = value
    with pytest.raises(ValueError, match=message):
        torchfof.load_catalog(folder)


@pytest.mark.parametrize("groups", [False, True])
def test_ids_that_repeat_between_types(tmp_path, groups):
    ids = np.arange(8), np.arange(20)
    folder = arepo(tmp_path, stored_ids=True, ids=ids)
    halos = torchfof.load_catalog(folder, groups=groups)
    # The snapshot has each type's particles in reverse.
    first = [4, 5, 6, 7, *range(18, 28)] if groups else [6, 7, *range(23, 28)]
    assert halos.members(0).tolist() == first
    assert torch.equal(halos.member_primary, halos.member_index >= 8)
    assert torchfof.match_halos(halos, halos).tolist() == [0, 1, 2]
    (tmp_path / "snap_007.hdf5").unlink()
    bare = torchfof.load_catalog(folder, groups=groups)
    for kind in (True, False):
        found, expected = (x.member_ids[x.member_primary == kind] for x in (bare, halos))
        assert sorted(found.tolist()) == sorted(expected.tolist())


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("PartType1/Coordinates", lambda x: x + 4000, "of another run"),
        ("PartType0/ParticleIDs", lambda x: np.where(x == 107, 100, x), "several .* ID 100"),
        ("PartType0/ParticleIDs", lambda x: x + 1, "no particle of type 0 with the ID 100"),
    ],
)
def test_listed_ids_in_a_wrong_snapshot(tmp_path, key, change, message):
    folder = arepo(tmp_path, stored_ids=True)
    with h5py.File(tmp_path / "snap_007.hdf5", "r+") as file:
        file[key][...] = change(file[key][...])
    with pytest.raises(ValueError, match=message):
        torchfof.load_catalog(folder)


def test_a_snapshot_without_a_type_of_the_members(tmp_path):
    folder = arepo(tmp_path)
    with h5py.File(tmp_path / "snap_007.hdf5", "r+") as file:
        del file["PartType0"]
        counts = [0, 20 + FIELD]
        file["Header"].attrs.update(NumPart_ThisFile=counts, NumPart_Total=counts)
    with pytest.raises(ValueError, match=r"no particles of type \[0\].*members=False"):
        torchfof.load_catalog(folder)


def test_units_as_an_argument(tmp_path):
    folder = arepo(tmp_path, units={})
    expected = torchfof.load_catalog(folder, members=False)
    (tmp_path / "snap_007.hdf5").unlink()
    with pytest.raises(ValueError, match=r"does not state its units.*length_unit"):
        torchfof.load_catalog(folder, members=False)
    halos = torchfof.load_catalog(folder, members=False, length_unit="kpc/h")
    assert halos.box_size == 10
    for name in expected.columns:
        close(halos[name], expected[name])
    close(torchfof.load_catalog(folder, members=False, length_unit="kpc").box_size, 7)
    stored = torchfof.load_catalog(folder, members=False, groups=True, length_unit="as-is")
    assert (stored.box_size, stored.mass[0], stored.velocity[0, 0]) == (1e4, 3, 1)
    with pytest.raises(ValueError, match="states its own box_size"):
        torchfof.load_catalog(folder, box_size=1e4)


def test_what_the_header_states_is_carried(tmp_path):
    stated = {
        "OmegaBaryon": 0.05,
        "DesLinkNgb": 3,
        "MassTable": [0, 5],
        "SofteningTypeOfPartType1": 2,
    }
    stated |= {"SofteningComovingType2": 6.0, "SofteningMaxPhysType2": 1.0}
    folder = arepo(tmp_path, units=UNITS | stated)
    for piece in folder.iterdir():
        with h5py.File(piece, "r+") as file:
            file.create_group("Config").attrs.update(FOF_LINKLENGTH="0.16", FOF_GROUP_MIN_LEN=2.0)
    halos, groups = (torchfof.load_catalog(folder, groups=flag) for flag in (False, True))
    assert halos.cosmology.omega_baryon == 0.05
    expected = {"b": 0.16, "min_members": 3, "particle_mass": 5e10, "softening": 0.004}
    assert {name: halos.settings[name] for name in expected} == pytest.approx(expected)
    assert groups.settings["min_members"] == 2


@pytest.mark.parametrize("groups_too", [False, True])
def test_trees_of_a_series_that_starts_empty(tmp_path, groups_too):
    full = arepo(tmp_path)
    with h5py.File(empty := tmp_path / "groups_000.hdf5", "w") as file:
        count = 0 if groups_too else 1
        header = {"Time": 0.1, "Redshift": 9, "NumFiles": 1, "Nsubgroups_Total": 0}
        header |= {"Ngroups_Total": count, "Ngroups_ThisFile": count}
        file.create_group("Header").attrs.update(HEADER | UNITS | header)
        if count:
            file.update({"Group/GroupLen": [9], "Group/GroupNsubs": [0]})
            file["Group/GroupLenType"] = [[0, 9, 0, 0, 0, 0]]
    assert torchfof.load_catalog(empty).columns == torchfof.load_catalog(full).columns
    assert not main(["trees", str(empty), str(full), "-o", str(tmp_path / "trees")])
    lists = [torchfof.load_catalog(tmp_path / f"trees/out_{n}.list") for n in (0, 1)]
    assert list(map(len, lists)) == [0, 3]


def test_missing_files(tmp_path):
    folder = arepo(tmp_path)
    with pytest.raises(ValueError, match="for load_catalog"):
        torchfof.read_snapshot(folder)
    moved = (tmp_path / "snap_007.hdf5").rename(tmp_path / "moved.hdf5")
    with pytest.warns(UserWarning, match="no snapshot beside"):
        assert torchfof.load_catalog(folder).member_ids is None
    assert torchfof.load_catalog(folder, snapshot=moved).members(2).tolist() == MEMBERS[2]
    (folder / "fof_subhalo_tab_007.1.hdf5").unlink()
    with pytest.raises(FileNotFoundError, match=r"1\.hdf5 is missing"):
        torchfof.load_catalog(folder)


def test_an_export_for_yt_is_not_taken_for_arepos(tmp_path):
    torchfof.export_catalog(torchfof.find_halos(torchfof.sample_snapshot()), tmp_path / "a.0.hdf5")
    with pytest.raises(ValueError, match="export for yt"):
        torchfof.load_catalog(tmp_path / "a.0.hdf5")


@pytest.mark.parametrize("groups", [False, True])
def test_gadget4s_values_are_those_of_its_members(reference, tmp_path, groups):
    """Near z = 1, where a wrong power of the scale factor shows."""
    halos = torchfof.load_catalog(reference("gadget4/small/groups_000"), groups=groups)
    snapshot = torchfof.read_snapshot(reference("gadget4/small/snapdir_000"))
    assert halos.cosmology == snapshot.cosmology
    for row in range(len(halos)):
        members = halos.members(row)
        close(halos.mass[row], snapshot.masses[members].sum(), 1e-5)
        assert (halos.velocity[row] - snapshot.velocities[members].mean(0)).norm() < 0.01
    ours = torchfof.measure_halos(halos, snapshot)
    names = ["m200b", "r200c"] + ["vmax", "rmax", "half_mass_radius", "angular_momentum"] * (
        not groups
    )
    for name in names:
        assert abs((ours[name] / halos[name]).nanmedian() - 1) < 0.03, name
    if not groups:
        with h5py.File(reference("gadget4/small/groups_000/fof_subhalo_tab_000.0.hdf5")) as file:
            firsts = file["Subhalo/SubhaloOffsetType"][:, 1].tolist()
        assert halos.member_index[halos.member_rank == 0][: len(firsts)].tolist() == firsts
    torchfof.save_catalog(halos, tmp_path / "copy.hdf5")
    assert torch.equal(torchfof.load_catalog(tmp_path / "copy.hdf5").labels, halos.labels)


@pytest.mark.parametrize("table", ["subhaloes", "groups", "groups without SUBFIND"])
@pytest.mark.parametrize("change", ["sorted by ID", "one particle lost", "another run"])
def test_gadget4s_snapshot_after_a_change(reference, tmp_path, table, change):
    names = "fof_subhalo_tab_005.hdf5", "snapshot_005.hdf5"
    path, snapshot = (
        shutil.copyfile(reference(f"gadget4/history/{n}"), tmp_path / n) for n in names
    )
    if table == "groups without SUBFIND":
        with h5py.File(path, "r+") as file:
            del file["Subhalo"], file["Group/GroupNsubs"]
            file["Header"].attrs.update(Nsubhalos_Total=0, Nsubhalos_ThisFile=0)
    with h5py.File(snapshot, "r+") as file:
        ids, positions = file["PartType1/ParticleIDs"][:], file["PartType1/Coordinates"][:]
        order = {"sorted by ID": ids.argsort(), "one particle lost": np.roll(range(len(ids)), -1)}
        rows = order.get(change, slice(None))
        file["PartType1/ParticleIDs"][:] = ids[rows]
        file["PartType1/Coordinates"][:] = (
            positions[rows] if change in order else positions[:, ::-1]
        )
    with pytest.raises(ValueError, match=r"not ordered by the groups.*members=False"):
        torchfof.load_catalog(path, groups=table != "subhaloes")


def test_gadget4s_hosts_and_header(reference):
    path = reference("gadget4/history/fof_subhalo_tab_019.hdf5")
    halos = torchfof.load_catalog(path, members=False)
    with h5py.File(path) as file:
        central = file["Group/GroupFirstSub"][:][file["Subhalo/SubhaloGroupNr"][:]]
        hosts = np.where(file["Subhalo/SubhaloRankInGr"][:] > 0, central, -1)
    assert (hosts >= 0).any()
    assert halos.host.tolist() == hosts.tolist()
    assert halos.cosmology == torchfof.Cosmology(0.31865, 0.68135, 0.04999, 0.67)
    assert (halos.settings["min_members"], halos.settings["softening"]) == (20, 0.016357421875)


def test_groups_without_subfind_and_no_groups_at_all(reference, tmp_path):
    source = reference("gadget4/history/fof_subhalo_tab_005.hdf5")
    path, snapshot = tmp_path / "fof_tab_005.hdf5", source.with_name("snapshot_005.hdf5")
    whole = torchfof.load_catalog(source, groups=True)
    with h5py.File(shutil.copyfile(source, path), "r+") as file:
        del file["Subhalo"], file["Group/GroupNsubs"]
        file["Header"].attrs.update(Nsubhalos_Total=0, Nsubhalos_ThisFile=0)
    assert torch.equal(torchfof.load_catalog(path, snapshot=snapshot).labels, whole.labels)
    with h5py.File(path, "r+") as file:
        del file["Group"]
        file["Header"].attrs.update(Ngroups_Total=0, Ngroups_ThisFile=0)
    for given in (None, snapshot):
        empty = torchfof.load_catalog(path, snapshot=given)
        assert (len(empty), len(empty.member_ids)) == (0, 0)
        assert empty.columns == torchfof.load_catalog(source, members=False).columns
