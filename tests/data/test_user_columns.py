"""Columns that a user adds follow the rows wherever those go."""

import dataclasses

import h5py
import numpy as np
import pytest
import torch
from astropy.table import Table

import torchfof


@pytest.fixture(scope="module")
def halos(sample):
    found = torchfof.find_halos(sample)
    colors = torch.arange(4 * len(found), dtype=torch.float64).view(-1, 4)
    return (
        found.with_column("stellar_mass", found.mass / 50, unit="Msun/h")
        .with_column("colors", colors)
        .with_column("galaxies", found.size.cpu().numpy().astype(np.int32) // 20)
        .with_column("quenched", found.size > 100, unit="mass")
    )


def assert_follows(catalog):
    torch.testing.assert_close(catalog["stellar_mass"], catalog.mass / 50)
    assert torch.equal(catalog["galaxies"], catalog.size // 20)
    assert torch.equal(catalog["quenched"], catalog.size > 100)
    assert catalog.columns[-4:] == ("stellar_mass", "colors", "galaxies", "quenched")


def test_they_follow_selection_and_every_change(halos, sample):
    chosen = halos[[7, 2, 7]]
    assert chosen["colors"][:, 0].tolist() == [28, 8, 28]
    for catalog in (
        chosen,
        halos[halos.size > 10**6],
        halos.to(torch.float64),
        halos.detach().cpu(),
        torchfof.redshift_space(halos),
        torchfof.measure_halos(halos[:3], sample),
    ):
        assert_follows(catalog)


def test_they_pass_gradients_until_detached(halos):
    scale = torch.tensor(2.0, requires_grad=True, device=halos.size.device)
    marked = halos.with_column("stellar_mass", scale * halos.size)
    assert torch.autograd.grad(marked[:2]["stellar_mass"].sum(), scale)[0] == halos.size[:2].sum()
    assert not marked.detach()["stellar_mass"].requires_grad
    assert_follows(halos)


@pytest.mark.filterwarnings("ignore:.*did not parse as fits unit")
def test_they_are_saved_and_exported(halos, device, tmp_path):
    torchfof.save_catalog(halos, tmp_path / "halos.hdf5")
    loaded = torchfof.load_catalog(tmp_path / "halos.hdf5", device=device)
    assert_follows(loaded)
    assert torch.equal(loaded["colors"], halos["colors"])
    table = loaded.to_table()
    assert str(table["stellar_mass"].unit) == "solMass / littleh"
    assert str(table["quenched"].unit) == "mass"
    for name in ("halos.csv", "halos.fits"):
        torchfof.export_catalog(loaded, tmp_path / name)
        assert Table.read(tmp_path / name)["colors_x3"][:2].tolist() == [3, 7]
    torchfof.export_catalog(loaded, tmp_path / "halos.0.hdf5")
    with h5py.File(tmp_path / "halos.0.hdf5") as file:
        assert file["Group/User_galaxies"][()].tolist() == halos["galaxies"].tolist()


@pytest.mark.parametrize(
    "name", ["mass", "vmax", "labels", "vx", "X", "halo", "colors_x0", "Galaxies", "a/b", "", "2a"]
)
def test_a_name_that_would_hide_or_break_something_is_refused(halos, name):
    with pytest.raises(ValueError, match=r"is taken|cannot name"):
        halos.with_column(name, halos.mass)


def test_values_must_fit_the_rows(halos, tmp_path):
    for values in (halos.mass[1:], halos.mass[0], halos.position[:, :, None]):
        with pytest.raises(ValueError, match="a row for each halo"):
            halos.with_column("age", values)
    cut = {name: halos[name][:2] for name in halos.columns[:-4]}
    with pytest.raises(ValueError, match="stellar_mass has shape"):
        dataclasses.replace(halos, **cut).to_table()
