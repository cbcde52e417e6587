"""`torchfof trees`, whose files ytree opens."""

import dataclasses
import weakref

import pytest
import torch

import torchfof
from torchfof._cli import trees
from torchfof._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore")
# Where three clumps of 50, 30 and 20 particles are at each time. None is dispersed.
HISTORY = {0.2: (None, None, None), 0.4: (1, 4, 7), 0.7: (2, 5, None), 1.0: (3, 3, None)}


def catalog_at(a, measured=False):
    clumps = [
        10 * torch.rand(size, 3) if x is None else x + 0.02 * torch.randn(size, 3)
        for x, size in zip(HISTORY[a], (50, 30, 20), strict=True)
    ]
    ids, cosmology = torch.randperm(100), torchfof.Cosmology(0.3, h=0.7)
    columns = torch.cat(clumps)[ids], torch.randn(100, 3), torch.full((100,), 1e11), ids
    snapshot = torchfof.Snapshot(*columns, 10.0, a, cosmology, spacing=1.0)
    halos = torchfof.find_halos(snapshot)
    return torchfof.measure_halos(halos, snapshot) if measured else halos


def saved(folder, measured=False):
    for a in HISTORY:
        torchfof.save_catalog(catalog_at(a, measured), folder / f"{a}.hdf5")
    return [str(folder / f"{a}.hdf5") for a in (0.7, 1.0, 0.2, 0.4)]


@pytest.mark.parametrize("measured", [False, True])
def test_a_merger(tmp_path, capsys, device, measured):
    import ytree

    options = ["-o", str(tmp_path / "trees"), "--device", str(device)]
    assert main(["trees", *saved(tmp_path, measured), *options]) == 0
    said = capsys.readouterr()
    assert "6 haloes at 4 times into 2 trees, of which 1 reach" in said.out
    arbor = ytree.load(str(tmp_path / "trees/out_0.list"))
    merged, dispersed = arbor
    assert sorted(merged["tree", "Np"]) == [30, 30, 50, 50, 80]
    assert merged["prog", "Np"].tolist() == [80, 50, 50]
    assert merged["prog", "scale_factor"].tolist() == pytest.approx([1, 0.7, 0.4])
    assert merged["prog", "position_x"].to("Mpc/h").d == pytest.approx([3, 2, 1], abs=0.1)
    assert dispersed["tree", "mass"].to("Msun/h").d == pytest.approx([2e12])
    assert ("Vmax" in arbor.field_list) == measured


def test_two_catalogs_are_held_at_a_time(tmp_path, monkeypatch):
    alive, most = weakref.WeakSet(), []

    def load(*arguments, **options):
        alive.add(catalog := torchfof.load_catalog(*arguments, **options))
        most.append(len(alive))
        return catalog

    monkeypatch.setattr(trees, "load_catalog", load)
    assert main(["trees", *saved(tmp_path), "-o", str(tmp_path)]) == 0
    assert max(most) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scale_factor": 0.7}, "both at a = 0.7"),
        ({"scale_factor": None}, "1.0.hdf5: a tree needs what the catalog lacks: its scale factor"),
        ({"box_size": 20.0}, "differ in their box"),
        ({"vmax": torch.ones(1)}, "has vmax"),
        ({"member_ids": None}, "1.0.hdf5 has no IDs"),
    ],
)
def test_a_bad_series_leaves_old_trees_alone(tmp_path, capsys, changes, message):
    paths, folder = saved(tmp_path), tmp_path / "trees"
    torchfof.save_catalog(dataclasses.replace(catalog_at(1.0), **changes), paths[1])
    folder.mkdir()
    (folder / "out_0.list").write_text("old")
    assert main(["trees", *paths, "-o", str(folder)]) == 1
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in folder.iterdir()] == ["old"]


def test_files_of_a_longer_series_are_not_joined(tmp_path, capsys):
    (tmp_path / "out_4.list").touch()
    assert main(["trees", *saved(tmp_path), "-o", str(tmp_path)]) == 1
    assert "out_4.list for a part of these trees" in capsys.readouterr().err
