"""Exports, opened by the libraries that they are for."""

import dataclasses
import shutil

import numpy as np
import pytest
import snapshot_writers as writers
from astropy.table import Table

import torchfof
from torchfof._cli.main import main
from torchfof._io.snapshots.sample import SAMPLE

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def catalog():
    return torchfof.find_halos_so(dataclasses.replace(torchfof.sample_snapshot(), scale_factor=0.8))


def test_yt(catalog, tmp_path):
    import yt

    catalog = catalog[catalog.rms_radius.argsort()]
    torchfof.export_catalog(catalog, tmp_path / "halos.0.hdf5")
    dataset = yt.load(tmp_path / "halos.0.hdf5")
    columns = {"position": "Mpccm/h", "mass": "Msun/h", "velocity": "km/s"}
    order = np.argsort(dataset.all_data()["Group", "particle_identifier"].d)
    for name, unit in columns.items():
        found = dataset.all_data()["Group", f"particle_{name}"].to(unit).d[order]
        np.testing.assert_allclose(found, getattr(catalog, name), rtol=1e-5)
    ids = torchfof.sample_snapshot().ids
    for row in (0, 7, len(catalog) - 1):
        found = dataset.halo("Group", row)["Group", "member_ids"].d
        assert found.tolist() == ids[catalog.members(row)].tolist()


def test_pynbody(tmp_path):
    import pynbody

    path, halos = str(writers.tipsy(tmp_path / "run")), str(tmp_path / "halos.hdf5")
    assert main(["find", path, "-b", "0.7", "--min-members", "3", "-o", halos]) == 0
    assert main(["export", halos, f"{path}.grp"]) == 0
    catalog, snapshot = torchfof.load_catalog(halos), pynbody.load(path)
    groups = pynbody.halo.number_array.HaloNumberCatalogue(snapshot, ignore=0)
    assert len(groups) == len(catalog) > 2
    for row in range(len(catalog)):
        found = groups[row + 1].get_index_list(snapshot)
        assert found.tolist() == (writers.COUNTS[0] + catalog.members(row)).tolist()


def test_tables(catalog, tmp_path):
    from astropy.io import fits

    torchfof.export_catalog(catalog, tmp_path / "halos.csv")
    torchfof.export_catalog(catalog, tmp_path / "halos.fits")
    text = Table.read(tmp_path / "halos.csv")
    np.testing.assert_array_equal(text["y [Mpc/h]"].astype("f4"), catalog.position[:, 1])
    with fits.open(tmp_path / "halos.fits") as file:
        table = file["HALOS"]
        np.testing.assert_array_equal(table.data["mass"], catalog.mass)
        assert (table.columns["vx"].unit, table.header["definition"]) == ("km/s", "m200b")
        assert table.data["size"].tolist() == list(text["size"]) == catalog.size.tolist()


def test_astropy_reads_the_units_as_what_they_are(catalog, tmp_path):
    from astropy import units
    from astropy.cosmology.units import littleh

    torchfof.export_catalog(catalog, tmp_path / "a.fits")
    table = Table.read(tmp_path / "a.fits")
    assert table["x"].unit.physical_type != "speed"
    with units.add_enabled_units([littleh]):
        found = [units.Unit(str(table[name].unit)) for name in ("x", "mass", "vx")]
    assert found == [units.Mpc / littleh, units.Msun / littleh, units.km / units.s]


@pytest.mark.parametrize("length", [40, 54, 55, 57, 58, 300])
def test_long_settings_in_fits(catalog, tmp_path, length):
    from astropy.io import fits

    settings = {"snapshot": "/it's/" + "x" * (length - 6), "spacing_from": "y" * length}
    torchfof.export_catalog(dataclasses.replace(catalog, settings=settings), tmp_path / "a.fits")
    header = fits.getheader(tmp_path / "a.fits", "HALOS")
    assert header["snapshot"] == settings["snapshot"]
    text = header["spacing_from"]
    assert (header[text[4:]] if text.startswith("see ") else text) == settings["spacing_from"]


@pytest.mark.parametrize(
    ("name", "message"), [("a.hdf5", r"NAME\.0\.hdf5"), ("a.txt", "no export")]
)
def test_names_that_would_not_open(catalog, tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        torchfof.export_catalog(catalog, tmp_path / name)


def test_no_output_replaces_the_snapshot(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    catalog = torchfof.find_halos_so(torchfof.read_snapshot(folder))
    for write, piece in ((torchfof.export_catalog, 0), (torchfof.save_catalog, 1)):
        with pytest.raises(ValueError, match="part of the input"):
            write(catalog, folder / f"snapshot_001.{piece}.hdf5")
