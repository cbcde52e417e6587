"""The spacing of zooms, cutouts and samples, all cut from one box whose spacing is known."""

import warnings

import numpy as np
import pytest
from snapshot_writers import UNITS, hdf5_snapshot

import torchfof
from torchfof._cli.main import main
from torchfof._io.snapshots import census, contents, coverage
from torchfof._io.snapshots.reader import SnapshotFile

SAMPLE = torchfof.sample_snapshot()
X, MASS, SPACING = SAMPLE.positions.numpy(), SAMPLE.masses[0].item() / 1e10, 33.5 / 32
OMEGA, BARYONS = SAMPLE.cosmology.omega_matter, 0.16
HEADER = UNITS | {"Time": 1.0, "Redshift": 0.0, "BoxSize": 33.5, "Omega0": OMEGA}
STATED = {"OmegaBaryon": BARYONS * OMEGA}
HALOS = torchfof.find_halos(SAMPLE.positions, 0.2 * SPACING, box_size=33.5)
SITE = np.stack(np.unravel_index(SAMPLE.ids.numpy() - 1, (32,) * 3), 1)
CELL, CORNER = SITE // 2 @ [256, 16, 1], (SITE % 2 == 0).all(1)
FINE = np.isin(CELL, CELL[HALOS.members(0).numpy()])
MOST = CELL % 16 < 14
LOT = np.random.default_rng(0).random(len(X))


def part(rows, mass=1.0):
    return {"Coordinates": X[rows], "Masses": np.full(len(X), MASS * mass, "f4")[rows]}


def joined(*parts):
    return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}


def filling(rows):
    return 33.5 / np.count_nonzero(rows) ** (1 / 3)


ALL, COARSE = LOT < 1, part(~FINE & CORNER, 8)
ZOOM = {1: part(FINE), 2: COARSE}
ONE_TYPE = {1: joined(COARSE, part(FINE))}
HYDRO = {0: part(FINE, BARYONS), 1: part(FINE, 1 - BARYONS), 2: COARSE}
STARS = {4: part(FINE & (LOT < 0.05), 0.01), 5: part(FINE & (LOT < 0.001), 3)}
BOX = {0: part(ALL, BARYONS), 1: part(ALL, 1 - BARYONS)} | STARS
SPHERE = np.linalg.norm(X - 16.75, axis=1) < 16
# The types in the file, changes to the header, the linked types, the spacing, and the note.
CASES = {
    "whole": ({1: part(ALL)}, STATED, 1, SPACING, None),
    "hydro": (BOX, {}, 1, SPACING, None),
    "hydro, gas": (BOX, {}, 0, SPACING, None),
    "hydro, both": (BOX, {}, (0, 1), SPACING / 2 ** (1 / 3), None),
    "hydro, stars": (BOX, {}, 4, SPACING, "that of the dark matter"),
    "hydro, gas left out": ({1: BOX[1]}, STATED, 1, SPACING, None),
    "neutrinos": ({1: part(ALL, 0.96), 2: part(ALL, 0.04)}, {}, 1, SPACING, None),
    "two species": ({1: joined(part(ALL, 0.3), part(ALL, 0.7))}, {}, 1, 0.830906, "several"),
    "low Omega": ({1: part(ALL, 3)}, {}, 1, SPACING, "3 times the matter"),
    "high Omega": ({1: part(ALL, 0.3)}, {}, 1, SPACING, "0.3 times the matter"),
    "thinned": ({1: part(LOT < 0.2)}, {}, 1, filling(LOT < 0.2), "thinned sample"),
    "thinned, heavier": ({1: part(CORNER, 8)}, {}, 1, 2 * SPACING, None),
    "zoom": (ZOOM, STATED, 1, SPACING, None),
    "zoom, coarse type": (ZOOM, {}, 2, 2 * SPACING, None),
    "zoom, both types": (ZOOM, {}, (1, 2), SPACING, "lightest"),
    "zoom, large": ({1: part(MOST), 2: part(~MOST & CORNER, 8)}, {}, 1, SPACING, None),
    "zoom, type 4": ({1: part(FINE), 4: COARSE}, STATED, 1, SPACING, None),
    "zoom, one type": (ONE_TYPE, {}, 1, SPACING, "lightest"),
    "zoom, wrong Omega": (ZOOM, {"Omega0": 0.9}, 1, SPACING, "own density"),
    "zoom, no cosmology": (ZOOM, {"ComovingIntegrationOn": 0}, 1, SPACING, None),
    "zoom, fine only": ({1: part(FINE)}, {}, 1, SPACING, "part of a box"),
    "hydro zoom": (HYDRO | STARS, STATED, 1, SPACING, None),
    "hydro zoom, type 5": ({0: HYDRO[0], 1: HYDRO[1], 5: COARSE}, STATED, 1, SPACING, None),
    "hydro zoom, no Omega_b": (HYDRO, {}, 1, SPACING, "16.0% of matter"),
    "hydro zoom, gas left out": ({1: HYDRO[1], 2: COARSE}, STATED, 1, SPACING, "leave room"),
    "hydro zoom, gas": (HYDRO, STATED, 0, SPACING, "that of the dark matter"),
    "hydro zoom, both": (HYDRO, STATED, (0, 1), SPACING / 2 ** (1 / 3), None),
    "slab": ({1: part(X[:, 2] < 28)}, {}, 1, SPACING, "part of a box"),
    "sphere": ({1: part(SPHERE)}, STATED, 1, SPACING, "had no gas"),
    "members": ({1: part(HALOS.labels.numpy() >= 0)}, {}, 1, SPACING, "part of a box"),
    "open cutout": ({1: part(SPHERE)}, {"BoxSize": 0}, 1, SPACING, "part of a box"),
    "no masses": ({1: {"Coordinates": X[SPHERE]}}, {}, 1, filling(SPHERE), "as if they filled"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_spacing_is_right_and_what_it_assumes_is_told(tmp_path, monkeypatch, name):
    monkeypatch.setattr(contents, "BLOCK_ROWS", 15000)
    monkeypatch.setattr(coverage, "SAMPLED_CELLS", 4000)
    types, changes, linked, spacing, note = CASES[name]
    path = hdf5_snapshot(tmp_path / "run", types, Header=HEADER | changes)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        assert torchfof.read_snapshot(path, types=linked).spacing == pytest.approx(spacing, 1e-3)
    told = [note in str(each.message) and "--linking-length" in str(each.message) for each in notes]
    assert told == ([True] if note else [])


def test_a_whole_box_is_known_from_a_few_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(census, "RUN_ROWS", 4)
    monkeypatch.delattr(contents.Segment, "blocks")
    for changes in (STATED, {"ComovingIntegrationOn": 0}):
        path = hdf5_snapshot(tmp_path / "run", BOX, Header=HEADER | changes)
        assert SnapshotFile(path).spacing == SPACING


@pytest.mark.filterwarnings("ignore:.*lightest")
@pytest.mark.parametrize("flags", [[], ["--memory", "64GiB"]])
def test_find_recovers_the_halo_of_a_zoom(tmp_path, flags):
    path, output = hdf5_snapshot(tmp_path / "run", ONE_TYPE, Header=HEADER), tmp_path / "out.hdf5"
    main(["find", str(path), "-o", str(output), *flags])
    assert torchfof.load_catalog(output).size[0] == HALOS.size[0]


@pytest.mark.filterwarnings("ignore:.*lightest")
def test_the_overdensity_mass_in_a_zoom_of_one_type(tmp_path):
    zoom = torchfof.read_snapshot(hdf5_snapshot(tmp_path / "run", ONE_TYPE, Header=HEADER))
    halos = torchfof.find_halos_so(zoom, unbind=False)
    density = halos.mass[0] / (4 / 3 * np.pi * halos.radius[0] ** 3)
    assert density.item() == pytest.approx(200 * OMEGA * 2.77536627e11, 0.01)


@pytest.mark.filterwarnings("ignore")
def test_the_zoom_of_genetic(reference):
    path = reference("samples/genetIC/test_10i_gadget_zoom_ptype_autopad")
    assert torchfof.read_snapshot(path, types=2).spacing == pytest.approx(50 / 64, 1e-3)
