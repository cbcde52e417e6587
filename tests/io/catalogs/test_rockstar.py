"""ROCKSTAR's formats, in and out, and the columns for halotools."""

import dataclasses
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfof
from torchfof._cli.main import main
from torchfof._io.catalogs.rockstar_writer import write_list
from torchfof._io.snapshots.sample import SAMPLE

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
    assert (np.loadtxt(tmp_path / "out_0.list")[orphans, 44] == len(rest)).all()
    assert torch.equal(torchfof.load_catalog(tmp_path / "out_0.list").host, rest.host)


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
    for column in ("size", "host", "center", "vmax", "rmax", "scale_radius", "spin", "b_to_a"):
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
        assert torch.equal(text.host, binary.host)
        assert text.settings["definition"] == binary.settings["definition"] == "m200b"
        close(text.settings["particle_mass"], binary.settings["particle_mass"], 1e-5)
        assert set(binary.columns) - set(text.columns) <= {"rmax"}
        for column in set(binary.columns) & set(text.columns):
            rounding = 6e-3 if column.startswith("v") else 1e-5
            close(text[column].nan_to_num(), binary[column].nan_to_num(), 1e-3, rounding)
    assert (binary.host >= 0).sum() == 18  # as ROCKSTAR's find_parents counts them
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
    ("name", "subhalos"),
    [("HaloDataManager/out_163.list", 629), ("galaxy-dive/rockstar_dir/out_600.list", 1)],
)
def test_lists_of_other_versions(reference, name, subhalos):
    halos = torchfof.load_catalog(path := reference(f"samples/{name}"))
    close(halos.vmax.nan_to_num(), np.loadtxt(path, usecols=3))
    assert (halos.host >= 0).sum() == subhalos  # as ROCKSTAR's find_parents counts them


# The order in which ROCKSTAR's io/meta_io.c writes a list and util/find_parents.c reads it.
ROCKSTAR_PLACES = """ID DescID Mvir Vmax Vrms Rvir Rs Np X Y Z VX VY VZ JX JY JZ Spin rs_klypin
Mvir_all M200b M200c M500c M2500c Xoff Voff spin_bullock b_to_a c_to_a A[x] A[y] A[z] b_to_a(500c)
c_to_a(500c) A[x](500c) A[y](500c) A[z](500c) T/|U| M_pe_Behroozi M_pe_Diemer Halfmass_Radius"""


def names_in(path):
    return path.read_text().splitlines()[0][1:].split()


def test_a_list_has_rockstars_columns_in_their_places(halos, tmp_path):
    torchfof.export_catalog(halos, path := tmp_path / "out_0.list")
    assert names_in(path)[:41] == ROCKSTAR_PLACES.split()
    rows = np.loadtxt(path)
    places = {3: "vmax", 7: "size", 19: "mvir", 20: "m200b", 21: "m200c", 22: "m500c", 26: "spin"}
    for place, name in places.items():
        close(rows[:, place], halos[name].nan_to_num())
    close(rows[:, 40], 1000 * halos.half_mass_radius.nan_to_num())
    # consistent-trees' halo_io.c reads on: phantom, MMP, flags, PID, UPID, and seven more.
    assert not rows[:, 41:44].any()
    assert rows[:, 44].tolist() == rows[:, 45].tolist() == halos.host.tolist()
    assert (rows[:, 46:53] == [0, 0, 0, -1, 0, 0, -1]).all()
    back = torchfof.load_catalog(path)
    close(back.mvir, halos.mvir)
    close(back.radius, halos.rvir, 1e-5)


@pytest.mark.parametrize("rows", [slice(None), slice(0)])
def test_what_a_tree_lacks_keeps_its_place_and_does_not_load(halos, tmp_path, rows):
    lacking = [
        "velocity",
        "vmax",
        "scale_radius",
        "angular_momentum",
        "spin",
        "mvir",
        "rvir",
        "m200b",
    ]
    bare = dataclasses.replace(halos[rows], **dict.fromkeys(lacking))
    write_list(bare, path := tmp_path / "out_0.list", np.full(len(bare), -1))
    assert names_in(path)[:41] == ROCKSTAR_PLACES.split()
    close(np.loadtxt(path, usecols=(8, 9, 10), ndmin=2), bare.center)
    back = torchfof.load_catalog(path)
    assert not set(lacking) & set(back.columns)
    assert back.radius.isnan().all()
    close(back.m200c, bare.m200c)


@pytest.mark.parametrize("rows", [slice(None), slice(0)])
def test_gen_merger_cfg_reads_the_header(halos, tmp_path, rows):
    """By the tests that ROCKSTAR's script puts to every line, of which the last match counts."""
    cosmology = torchfof.Cosmology(0.3, 0.6, 0.05, 0.7, w0=-0.9, wa=0.25, omega_neutrino=0.01)
    catalog = dataclasses.replace(halos[rows], scale_factor=1.0, cosmology=cosmology, box_size=50.0)
    write_list(catalog, path := tmp_path / "out_0.list", np.full(len(catalog), -1))
    text = path.read_text()
    assert re.findall(r"a = (\d+\.\d+)", text) == ["1.000000"]
    assert re.findall(".*Om.*", text) == ["#Om = 0.300000; Ol = 0.600000; h = 0.700000"]
    assert re.findall(".*Box size.*", text) == ["#Box size: 50.000000 Mpc/h"]
    (mass,) = re.findall(r"Particle\D*(\d[\d.e+-]+)", text)
    close(float(mass), torchfof.sample_snapshot().masses[0], 1e-5 if len(catalog) else 0.07)
    assert torchfof.load_catalog(path).cosmology == cosmology


def test_what_find_parents_makes_of_a_list_loads(halos, tmp_path):
    """It keeps the whole first line, but only 41 numbers of each row, and adds PID to both."""
    torchfof.export_catalog(halos[:3], path := tmp_path / "out_0.list")
    first, *lines = path.read_text().splitlines()
    rows = [
        " ".join([*line.split()[:41], pid])
        for line, pid in zip(lines[-3:], ["2", "-1", "1"], strict=True)
    ]
    path.write_text("\n".join([f"{first} PID", *lines[:-3], *rows, ""]))
    back = torchfof.load_catalog(path)
    assert back.host.tolist() == [1, -1, 1]
    close(back.m500c, halos.m500c[:3])


def test_a_list_of_format_1():
    halos = torchfof.load_catalog(Path(__file__).parents[2] / "data" / "list_v1.list")
    assert (halos.size.tolist(), halos.host.tolist()) == ([187, 80], [-1, 0])
    close(halos.mass, [1.86655273e13, 8.11544661e12])
    close(halos.mvir, [1.86655273e13, np.nan])
    close(halos.m200b, [2.91141656e13, np.nan])
    close(halos.rmax, [0.27617691, 0.292157043])


def test_the_largest_of_a_parents_subhalos_is_their_host(halos, tmp_path):
    parts = dataclasses.replace(halos[[3, 1, 2, 0]], host=None, parent=torch.tensor([7, 4, 4, 7]))
    torchfof.export_catalog(parts, tmp_path / "out_0.list")
    assert torchfof.load_catalog(tmp_path / "out_0.list").host.tolist() == [3, -1, 1, -1]


# NFW haloes with Rs = 50 kpc/h, at a = 1. The second lies inside the first.
FULL_LIST = """\
#ID DescID M{0} Vmax Vrms R{0} Rs Np X Y Z VX VY VZ JX JY JZ spin_bullock M{0}_all M{1}
#a = 1.000000
#Om = 0.300000; Ol = 0.690000; h = 0.680000
#FOF linking length: 0.280000
#Unbound Threshold: 0.500000; FOF Refinement Threshold: 0.700000
#Particle mass: 1.23456e+09 Msun/h
#Box size: 50.000000 Mpc/h
#Force resolution assumed: 0.004 Mpc/h
#Using Strict Spherical Overdensity Masses
#Rockstar Version: 0.99.9-RC3+
"""
STATED = {
    "b": 0.28,
    "unbound_threshold": 0.5,
    "refinement_threshold": 0.7,
    "particle_mass": 1.23456e9,
    "force_resolution": 0.004,
    "strict_so_masses": True,
    "rockstar_version": "0.99.9-RC3+",
}


def nfw_sphere(definition):
    """The masses and radii [Mpc/h] of the two haloes, with Bryan & Norman's virial density."""
    virial = 18 * math.pi**2 - 82 * 0.7 - 39 * 0.7**2
    density = {"vir": virial, "200b": 200 * 0.3, "200c": 200}[definition] * 2.77536627e11
    radius = np.geomspace(0.05, 2, 10**5)
    mass = np.outer([1e13, 1e12], np.log(1 + radius / 0.05) - radius / (radius + 0.05))
    edge = (mass < density * 4 / 3 * math.pi * radius**3).argmax(1)
    return mass[[0, 1], edge], radius[edge]


def full_list(folder, main, other):
    (mass, radius), others = nfw_sphere(main), nfw_sphere(other)[0]
    rows = [
        f"{i} -1 {mass[i]} {300 - 100 * i} 9 {1000 * radius[i]} 50 99 {1 + i / 10} 2 3 4 5 6 "
        f"{1 - i} 0 0 0.03 {1.2 * mass[i]} {others[i]}\n"
        for i in (0, 1)
    ]
    (path := folder / "out_0.list").write_text(FULL_LIST.format(main, other) + "".join(rows))
    return torchfof.load_catalog(path)


@pytest.mark.parametrize(("main", "other"), [("vir", "200b"), ("200b", "vir"), ("200c", "200b")])
def test_rockstars_list_reaches_halotools(tmp_path, recwarn, main, other):
    catalog = full_list(tmp_path, main, other)
    columns, (mass, radius) = torchfof.halotools_columns(catalog), nfw_sphere("vir")
    assert any("NFW profile" in str(note.message) for note in recwarn) == (main == "200c")
    assert (columns["halo_upid"].tolist(), columns["particle_mass"]) == ([-1, 0], 1.23456e9)
    close(columns["halo_mvir"], mass, 2e-4)
    close(columns["halo_rvir"], radius, 2e-4)
    close(columns["halo_nfw_conc"], radius / 0.05, 2e-4)
    suffix = main.replace("b", "m")
    close([columns[f"halo_m{suffix}"], columns[f"halo_r{suffix}"]], nfw_sphere(main))
    assert torchfof.halotools_columns(catalog[:0]).keys() == columns.keys()
    torchfof.save_catalog(dataclasses.replace(catalog, host=None), tmp_path / "old.hdf5")
    assert torchfof.load_catalog(tmp_path / "old.hdf5").host.tolist() == [-1, 0]


@pytest.mark.parametrize(("main", "other"), [("vir", "200b"), ("200b", "vir"), ("200c", "200b")])
def test_a_header_survives_saving_and_exporting(tmp_path, main, other):
    import h5py
    from astropy.io import fits

    catalog = full_list(tmp_path, main, other)
    assert catalog.angular_momentum.isnan().all(1).tolist() == [False, True]
    torchfof.save_catalog(catalog, tmp_path / "saved.hdf5")
    for name in ("out_1.list", "a.fits", "a.0.hdf5"):
        torchfof.export_catalog(torchfof.load_catalog(tmp_path / "saved.hdf5"), tmp_path / name)
    back, stated = (
        torchfof.load_catalog(tmp_path / "out_1.list"),
        STATED | {"definition": f"m{main}"},
    )
    with h5py.File(tmp_path / "a.0.hdf5") as file:
        for found in (
            back.settings,
            fits.getheader(tmp_path / "a.fits", 1),
            file["Parameters"].attrs,
        ):
            assert {name: found[name] for name in stated} == stated
    assert back.cosmology == torchfof.Cosmology(0.3, 0.69, h=0.68)
    assert back.columns == catalog.columns
    for name in catalog.columns:
        close(back[name], catalog[name])

    ids = {"member_ids": torch.arange(198), "member_offset": torch.tensor([0, 99, 198])}
    torchfof.export_catalog(dataclasses.replace(catalog, **ids), tmp_path / "halos_0.0.bin")
    settings = torchfof.load_catalog(tmp_path / "halos_0.0.bin").settings
    assert (settings["definition"], settings["particle_mass"]) == (f"m{main}", 1.23456e9)


def test_empty_exports_have_every_column(halos, tmp_path):
    import h5py
    from astropy.table import Table

    def columns_of(path):
        if path.suffix in (".list", ".bin"):
            return torchfof.load_catalog(path).columns
        if path.suffix == ".hdf5":
            with h5py.File(path) as file:
                return {name: (data.dtype, data.shape[1:]) for name, data in file["Group"].items()}
        return Table.read(path).colnames

    for name in ("out_0.list", "halos_0.0.bin", "a.0.hdf5", "a.csv", "a.fits"):
        torchfof.export_catalog(halos, path := tmp_path / name)
        full = columns_of(path)
        torchfof.export_catalog(halos[:0], path)
        assert columns_of(path) == full
    assert torchfof.halotools_columns(halos[:0]).keys() == torchfof.halotools_columns(halos).keys()
