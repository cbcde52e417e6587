"""Catalog files load back equal, in every format version."""

import dataclasses
from pathlib import Path

import h5py
import pytest
import torch

import torchfof
from torchfof._data.catalog import with_snapshot

STORED = Path(__file__).parents[2] / "data"


def assert_equal(found, expected):
    for field in dataclasses.fields(expected):
        a, b = getattr(found, field.name), getattr(expected, field.name)
        if isinstance(b, torch.Tensor):
            torch.testing.assert_close(a, b, rtol=0, atol=0, msg=field.name)
        else:
            assert a == b, field.name


@pytest.fixture(scope="module")
def catalog(sample):
    return torchfof.find_halos(
        sample.positions,
        0.2 * sample.spacing,
        box_size=sample.box_size,
        velocities=sample.velocities,
        masses=sample.masses,
    )


def test_round_trip_with_a_snapshot(catalog, sample, device, tmp_path):
    torchfof.save_catalog(catalog, tmp_path / "a.hdf5", snapshot=sample)
    loaded = torchfof.load_catalog(tmp_path / "a.hdf5", device=device)
    assert_equal(loaded, with_snapshot(catalog, sample))
    assert torchfof.load_catalog(tmp_path / "a.hdf5", members=False).labels is None
    with h5py.File(tmp_path / "a.hdf5") as file:
        units = {name: dataset.attrs["units"] for name, dataset in file["Group"].items()}
        assert file["IDs/ID"][: catalog.size[0]].tolist() == sample.ids[catalog.members(0)].tolist()
    expected = {"GroupLen": "1", "GroupMass": "Msun/h", "GroupPos": "Mpc/h", "GroupVel": "km/s"}
    assert units.items() >= expected.items()


@pytest.mark.parametrize("box_size", [None, (1.0, None), (1.0, 2.0)])
@pytest.mark.parametrize("min_members", [1, 1000])
def test_round_trip_of_bare_positions(tmp_path, box_size, min_members):
    positions = torch.rand(100, 2, dtype=torch.float64, generator=torch.manual_seed(0))
    found = torchfof.find_halos(positions, 0.05, box_size=box_size, min_members=min_members)
    torchfof.save_catalog(found, tmp_path / "a")
    assert_equal(torchfof.load_catalog(tmp_path / "a"), found)


def test_format_1_still_opens():
    catalog = torchfof.load_catalog(STORED / "catalog_v1.hdf5")
    assert catalog.labels.tolist() == [1, 0, 0, -1, 0, 1]
    assert catalog.member_ids.tolist() == [11, 12, 14, 10, 15]
    assert catalog.position.tolist() == [[4, 4, 4], [0, 1, 1]]
    assert (catalog.mass.tolist(), catalog.velocity[:, 0].tolist()) == ([6, 4], [3, 3])
    assert catalog.settings == {"method": "fof", "linking_length": 1.0, "min_members": 2}
    assert (catalog.box_size, catalog.scale_factor, catalog.cosmology.h) == (8, 0.5, 0.7)


def test_format_2_still_opens():
    catalog = torchfof.load_catalog(STORED / "catalog_v2.hdf5")
    assert (catalog.batch.tolist(), catalog.labels.tolist()) == ([7, 2], [1, 0, 0, 0, 1])
    assert catalog.cosmology == torchfof.Cosmology(0.3, w0=-0.9, wa=0.1, omega_neutrino=0.01)


def test_format_3_still_opens():
    catalog = torchfof.load_catalog(STORED / "catalog_v3.hdf5")
    assert catalog.member_primary.tolist() == [True, True, False, True, True]
    assert catalog.displacement.tolist() == [[0, 0, 1], [0, 0, 1]]
    assert catalog["age"].tolist() == [2.5, 7]
    assert catalog.to_table()["age"].unit == "Gyr"


@pytest.mark.parametrize(
    ("extra", "version"),
    [({}, 1), ({"w0": -0.9}, 2), ({"wa": 0.2}, 2), ({"omega_neutrino": 0.01}, 2)],
)
def test_the_version_rises_only_for_what_an_old_reader_would_miss(
    catalog, tmp_path, extra, version
):
    catalog = dataclasses.replace(catalog, cosmology=torchfof.Cosmology(0.3, h=0.7, **extra))
    for saved, expected in (
        (catalog, version),
        (dataclasses.replace(catalog, batch=catalog.size), 2),
    ):
        torchfof.save_catalog(saved, tmp_path / "a")
        assert_equal(torchfof.load_catalog(tmp_path / "a"), saved)
        with h5py.File(tmp_path / "a") as file:
            assert file["Header"].attrs["FormatVersion"] == expected


def test_a_selection_loads_back(sample, device, tmp_path):
    halos = torchfof.find_halos(sample)
    for rows in (halos.rms_radius.argsort(), halos.size > 50, [3, 1, 3], []):
        torchfof.save_catalog(halos[rows], tmp_path / "a")
        assert_equal(torchfof.load_catalog(tmp_path / "a", device=device), halos[rows])


def test_parts_that_disagree_are_refused(sample, tmp_path):
    halos = torchfof.find_halos(sample)

    def by_hand(rows):
        return {name: halos[name][rows] for name in halos.columns}

    for changes in (
        by_hand(halos.rms_radius.argsort()),
        by_hand(halos.size > 50),
        {"mass": halos.mass[1:]},
        {"velocity": halos.velocity[:, :2]},
        {"labels": halos.labels.roll(1)},
        {"labels": None},
        {"member_index": halos.member_index + len(sample)},
        {"member_index": None},
        {"member_ids": halos.member_ids[1:]},
        {"member_index": None, "member_ids": None, "labels": halos.labels + 1},
    ):
        broken = dataclasses.replace(halos, **changes)
        for write, name in ((torchfof.save_catalog, "a"), (torchfof.export_catalog, "a.grp")):
            with pytest.raises(ValueError, match=r"disagree.*halos\[rows\]"):
                write(broken, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_newer_format_asks_for_an_upgrade(catalog, tmp_path):
    torchfof.save_catalog(catalog, tmp_path / "a")
    with h5py.File(tmp_path / "a", "r+") as file:
        file["Header"].attrs["FormatVersion"] = 99
    with pytest.raises(ValueError, match="upgrade torchfof"):
        torchfof.load_catalog(tmp_path / "a")


def test_a_truncated_file_is_named(catalog, tmp_path):
    torchfof.save_catalog(catalog, tmp_path / "a")
    (tmp_path / "cut").write_bytes((tmp_path / "a").read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut is truncated"):
        torchfof.load_catalog(tmp_path / "cut")


def test_a_failed_write_leaves_the_old_file(catalog, tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(TypeError):
        torchfof.save_catalog(
            dataclasses.replace(catalog, settings={"x": object()}), tmp_path / "a"
        )
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_counts_are_not_called_solar_masses(sample, tmp_path):
    counted = torchfof.find_halos(sample.positions, 0.2, box_size=sample.box_size)
    torchfof.export_catalog(counted, tmp_path / "a.csv", snapshot=sample)
    assert "mass [particles],x [Mpc/h]" in (tmp_path / "a.csv").read_text()
    with pytest.raises(ValueError, match="with masses"):
        torchfof.export_catalog(counted, tmp_path / "a.0.hdf5", snapshot=sample)


def test_the_mass_unit_is_what_the_finder_was_given(sample, tmp_path):
    def saved_unit(catalog, **snapshot):
        torchfof.save_catalog(catalog, tmp_path / "a", **snapshot)
        with h5py.File(tmp_path / "a") as file:
            return file["Group/GroupMass"].attrs["units"]

    def bare(masses, **options):
        return torchfof.find_halos(sample.positions, 0.2, masses=masses, **options)

    suns = dataclasses.replace(sample, masses=torch.ones_like(sample.masses))
    assert saved_unit(torchfof.find_halos(suns)) == "Msun/h"
    assert saved_unit(bare(sample.masses), snapshot=sample) == "Msun/h"
    assert saved_unit(bare(sample.masses / 1e10), snapshot=sample) == "as given"
    assert saved_unit(bare(None, min_members=10**6), snapshot=sample) == "particles"
    assert saved_unit(bare(None)) == "particles"
    assert saved_unit(torchfof.load_catalog(tmp_path / "a"), snapshot=sample) == "particles"


def test_a_newcomers_mistakes_are_named(catalog, sample, tmp_path):
    with pytest.raises(ValueError, match="torchfof export"):
        torchfof.save_catalog(catalog, tmp_path / "a.csv")
    with pytest.raises(TypeError, match="load_catalog"):
        torchfof.export_catalog("a.hdf5", tmp_path / "a.csv")
    with pytest.raises(TypeError, match=r"pass its `\.positions`"):
        torchfof.fof(sample, 0.2)
    with pytest.raises(ValueError, match=r"weights\.safetensors"):
        torchfof.load_classifier(STORED / "run_v1")
    assert not list(tmp_path.iterdir())
