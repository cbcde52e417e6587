"""ROCKSTAR's formats, in and out, and the columns for halotools."""

import dataclasses
import math
import shutil

import numpy as np
import pytest
import torch

import torchfof
from torchfof._cli.main import main
from torchfof._io.sample import SAMPLE

pytestmark = pytest.mark.filterwarnings("ignore")
LIST = """\
#ID DescID M200b Vmax Vrms R200b Rs Np X Y Z VX VY VZ M200b_all Mvir
#a = 0.500000
#Om = 0.300000; Ol = 0.700000; h = 0.680000
#Box size: 50.000000 Mpc/h
0 -1 2e12 200 180 300 30 90 1 2 50 -4 5 6 3e12 1e12
1 -1 1e12 100 80 200 0 40 7 8 9 1 2 3 1e12 0
"""


@pytest.fixture(scope="module")
def halos():
    snapshot = dataclasses.replace(torchfof.sample_snapshot(), scale_factor=0.8)
    found = torchfof.measure_halos(torchfof.find_halos_bound(snapshot), snapshot)
    assert (found.host >= 0).any()
    return found


def close(found, expected, rtol=1e-6, atol=0):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol)


def test_ytree_opens_the_list(halos, tmp_path):
    import ytree

    torchfof.export_catalog(halos, tmp_path / "out_3.list")
    arbor = ytree.load(str(tmp_path / "out_3.list"))
    assert " ".join(arbor.field_list[:18]) == (
        "ID DescID Mvir Vmax Vrms Rvir Rs Np X Y Z VX VY VZ JX JY JZ Spin"
    )
    assert "nan" not in (tmp_path / "out_3.list").read_text()
    hosts = halos.mvir.isfinite().numpy()
    close(arbor["mass"].to("Msun/h").d, np.where(hosts, halos.mvir, halos.mass))
    close(arbor["virial_radius"].to("Mpc/h").d[hosts], halos.rvir[hosts], 1e-5)
    close(arbor["scale_radius"].to("Mpc/h").d, halos.scale_radius.nan_to_num(), 1e-5)
    close(arbor["position"].to("Mpc/h").d, halos.center, 1e-5)
    close(arbor["velocity"].to("km/s").d, halos.velocity)
    close(arbor["redshift"], 0.25)
    assert arbor["PID"].tolist() == halos.host.tolist()


def test_pynbody_opens_the_binary_file(tmp_path):
    import pynbody

    snapshot = torchfof.sample_snapshot()
    torchfof.save_snapshot(snapshot, path := tmp_path / "snapshot.hdf5")
    saved, exported = str(tmp_path / "found.hdf5"), str(tmp_path / "halos_1.0.bin")
    assert main(["find", str(path), "--method", "bound", "--properties", "-o", saved]) == 0
    assert main(["export", saved, exported]) == 0
    halos, particles = torchfof.load_catalog(saved), pynbody.load(path)
    theirs = particles.halos(priority=["RockstarCatalogue"])
    assert (type(theirs).__name__, len(theirs)) == ("RockstarCatalogue", len(halos))
    for row in (0, 9, len(halos) - 1):
        assert sorted(theirs[row]["iord"]) == sorted(snapshot.ids[halos.members(row)].tolist())
    fields = theirs.get_properties_all_halos()
    same = {"pos": "center", "vel": "velocity", "vmax": "vmax", "J": "angular_momentum"}
    same |= {"mgrav": "mass", "bullock_spin": "spin", "c_to_a": "c_to_a", "A": "major_axis"}
    for field, name in same.items():
        close(fields[field], halos[name].nan_to_num())
    close(fields["rs"], 1000 * halos.scale_radius.nan_to_num())
    close(fields["m"][0], halos.mvir[0])

    back = torchfof.load_catalog(exported, snapshot=path)
    assert torch.equal(back.labels, halos.labels)
    assert torch.equal(back.member_ids, halos.member_ids)


def test_columns_without_unmeasured_hosts(halos):
    unknown = torch.arange(len(halos)) == (gone := halos.host.max())
    halos = dataclasses.replace(halos, mvir=halos.mvir.masked_fill(unknown, math.nan))
    with pytest.warns(UserWarning, match="leaving out"):
        columns = torchfof.halotools_columns(halos)
    assert gone.item() not in columns["halo_hostid"]
    assert set(columns["halo_hostid"]) == set(columns["halo_id"][columns["halo_upid"] == -1])
    close(columns["halo_y"], halos.center[columns["halo_id"], 1])
    close(columns["particle_mass"], torchfof.sample_snapshot().masses[0], 1e-5)


def test_satellites_whose_central_was_dropped_stay_satellites(halos, tmp_path):
    rest = halos[1:]
    orphans = halos.host[1:] == 0
    assert orphans.any()
    assert torch.equal(rest.host >= 0, halos.host[1:] >= 0)
    snapshot = dataclasses.replace(torchfof.sample_snapshot(), scale_factor=0.8)
    torch.testing.assert_close(
        torchfof.measure_halos(rest, snapshot).mvir, rest.mvir, equal_nan=True
    )
    rest = dataclasses.replace(rest, mvir=rest.mass)
    with pytest.warns(UserWarning, match="without their host"):
        assert not orphans[torchfof.halotools_columns(rest)["halo_id"]].any()
    torchfof.export_catalog(rest, tmp_path / "out_0.list")
    assert (np.loadtxt(tmp_path / "out_0.list")[orphans, -1] == len(rest)).all()


def test_halotools_populates_a_mock(halos):
    pytest.importorskip("halotools", "0.9.4", "needs halotools, which pip has to compile")
    from halotools.empirical_models import PrebuiltHodModelFactory
    from halotools.sim_manager import UserSuppliedHaloCatalog

    columns = torchfof.halotools_columns(halos)
    model = PrebuiltHodModelFactory("zheng07", threshold=-19, redshift=columns["redshift"])
    model.populate_mock(UserSuppliedHaloCatalog(**columns), Num_ptcl_requirement=20, seed=1)
    galaxies = model.mock.galaxy_table
    rows, central = np.asarray(galaxies["halo_id"]), np.asarray(galaxies["gal_type"] == "centrals")
    offset = np.column_stack([galaxies[axis] for axis in "xyz"]) - halos.center.numpy()[rows]
    distance = np.linalg.norm(offset - halos.box_size * (offset / halos.box_size).round(), axis=1)
    reach = distance / halos.rvir.numpy()[rows]
    assert min(central.sum(), (~central).sum()) > 30
    assert (halos.host[rows] == -1).all()
    assert reach[central].max() < 1e-4 < 0.7 < reach.max() < 1.001


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mvir": None}, "mvir; add them with measure_halos"),
        ({"velocity": None}, "velocity; find the haloes in a snapshot with velocities"),
        ({"cosmology": torchfof.Cosmology(0.3)}, "cosmology with h"),
        ({"cosmology": torchfof.Cosmology(0.3, h=0.7, w0=-0.9)}, "rvir; its fit"),
        ({"box_size": None, "units": None}, "periodic cube, masses"),
    ],
)
def test_what_is_lacking_is_named(halos, tmp_path, changes, message):
    lacking = dataclasses.replace(halos, **changes)
    for name in ("out_0.list", "halos_0.0.bin"):
        with pytest.raises(ValueError, match=message):
            torchfof.export_catalog(lacking, tmp_path / name)
    with pytest.raises(ValueError, match=message):
        torchfof.halotools_columns(lacking)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["out_0.list", "halos_0.0.bin"])
@pytest.mark.parametrize("rows", [slice(None), slice(0)])
def test_exports_load_again(halos, tmp_path, name, rows):
    torchfof.export_catalog(halos[rows], tmp_path / name)
    back = torchfof.load_catalog(tmp_path / name)
    for column in ("size", "center", "vmax", "rmax", "scale_radius", "spin", "b_to_a"):
        close(back[column], halos[column][rows], 1e-5)
    with pytest.raises(ValueError, match="load_catalog" if len(back) else name):
        torchfof.read_snapshot(tmp_path / name)
    torchfof.save_catalog(back, tmp_path / "copy.hdf5")
    if name.endswith(".bin"):
        ids = torchfof.load_catalog(tmp_path / "copy.hdf5").member_ids
        assert torch.equal(ids, halos[rows].member_ids)
        with pytest.raises(ValueError, match="another box or time"):
            torchfof.load_catalog(tmp_path / name, snapshot=SAMPLE)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_list(tmp_path, encoding):
    (path := tmp_path / "out_0.list").write_text(LIST, encoding, newline="\r\n")
    halos = torchfof.load_catalog(path)
    assert (halos.scale_factor, halos.cosmology) == (0.5, torchfof.Cosmology(0.3, 0.7, h=0.68))
    assert (halos.size.tolist(), halos.position[0].tolist()) == ([90, 40], [1, 2, 0])
    close(halos.mass, [2e12, 1e12])
    close(halos.m200b, [3e12, 1e12])
    close(halos.mvir, [1e12, np.nan])
    close(halos.scale_radius, [0.03, np.nan])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 1e12 0\n", "", "line 6 is not 16 numbers"),
        ("2e12", "2,5e12", "line 5 is not 16 numbers"),
        (" Mvir\n", "\n", "line 5 is not 15 numbers"),
        (" Np ", " N ", "no column np"),
        ("#a = 0.500000\n", "", "does not state its a"),
        (" 7 8 ", " nan 8 ", "halo 1 has no valid"),
        ("#ID", "ID", "no catalog that torchfof reads"),
    ],
)
def test_bad_lists(tmp_path, old, new, message):
    (path := tmp_path / "out_0.list").write_text(LIST.replace(old, new))
    with pytest.raises(ValueError, match=f"out_0.list.*{message}"):
        torchfof.load_catalog(path)


def test_rockstars_three_forms_agree(reference, tmp_path):
    folder = reference("gadget4/small/rockstar")
    binary = torchfof.load_catalog(folder, snapshot=SAMPLE)
    for name in ("out_0.list", "halos_0.3.ascii"):
        text = torchfof.load_catalog(folder / name)
        assert (text.cosmology, text.box_size) == (binary.cosmology, binary.box_size)
        assert set(binary.columns) - set(text.columns) <= {"rmax"}
        for column in set(binary.columns) & set(text.columns):
            rounding = 6e-3 if column.startswith("v") else 1e-5
            close(text[column].nan_to_num(), binary[column].nan_to_num(), 1e-3, rounding)
    snapshot, rows = torchfof.sample_snapshot(), binary.size.argsort()[-20:].tolist()
    for row in rows:
        distance = (snapshot.positions[binary.members(row)] - binary.center[row]).norm(dim=1)
        assert distance.quantile(0.1) < binary.radius[row]
    for ending in ("bin", "ascii"):
        for chunk in range(7):
            shutil.copy(folder / f"halos_0.{chunk}.{ending}", tmp_path)
        with pytest.raises(FileNotFoundError, match="from number 7 on are missing"):
            torchfof.load_catalog(tmp_path / f"halos_0.0.{ending}")


@pytest.mark.parametrize(
    "name", ["HaloDataManager/out_163.list", "galaxy-dive/rockstar_dir/out_600.list"]
)
def test_lists_of_other_versions(reference, name):
    halos = torchfof.load_catalog(path := reference(f"samples/{name}"))
    close(halos.vmax.nan_to_num(), np.loadtxt(path, usecols=3))
