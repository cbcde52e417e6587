"""`torchfof trees`, whose files ytree opens."""

import dataclasses
import warnings
import weakref

import numpy as np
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
    assert (merged["Vmax"] > 0) == measured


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
        ({"weight": torch.full((1,), 0.5)}, "counts every row once"),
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


def linked(folder, *series):
    """Each output is a list of its haloes' IDs, with any changes to its catalog."""
    template = catalog_at(1.0)
    for number, (lists, changes) in enumerate(series):
        size = torch.tensor([len(ids) for ids in lists])
        halos = dataclasses.replace(
            template[[0] * len(lists)],
            size=size,
            mass=1e11 * size,
            labels=None,
            member_index=None,
            member_ids=torch.tensor([id_ for ids in lists for id_ in ids]),
            member_offset=torch.cat([size.new_zeros(1), size.cumsum(0)]),
            scale_factor=0.5 + 0.1 * number,
        )
        torchfof.save_catalog(dataclasses.replace(halos, **changes), folder / f"{number}.hdf5")
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        return main(["trees", *map(str, folder.glob("*.hdf5")), "-o", str(folder)])


def main_branch(folder):
    import ytree

    arbor = ytree.load(str(folder / "out_0.list"))
    return arbor[0]["prog", "Np"].tolist()


def test_a_main_branch_survives_the_loss_of_its_core(tmp_path, capsys):
    early = [range(1000), range(1000, 1020)], {"member_rank": torch.arange(1020) % 1000}
    assert linked(tmp_path, early, ([range(210, 1500), range(210)], {})) == 0
    assert main_branch(tmp_path) == [1290, 1000]
    said = capsys.readouterr().out
    assert "factor of 1.3: halo 0 at a = 0.6 has 1290 members, and its main progenitor" in said
    assert "1 appear without a progenitor, and 0 end" in said


@pytest.mark.parametrize(
    ("measured", "listed"), [((900, 1100), 900), ((0, 20), 1000), ((0, 1100), 1000)]
)
def test_mvir_does_not_lead_a_main_branch_astray(tmp_path, capsys, measured, listed):
    early = [range(1000), range(1000, 1020)], {"mvir": 1e11 * torch.tensor(measured)}
    assert linked(tmp_path, early, ([range(1020)], {"mvir": torch.tensor([1e14])})) == 0
    assert main_branch(tmp_path) == [1020, 1000]
    assert np.loadtxt(tmp_path / "out_0.list")[0, 2] == pytest.approx(1e11 * listed)
    assert "Mvir is the mass of the members for" in capsys.readouterr().err


def test_soft_haloes_are_followed_while_they_fade(tmp_path, capsys):
    series = [
        ([range(300)], {"weight": torch.tensor([weight]), "settings": {"method": "soft"}})
        for weight in (0.9, 0.2, 0.6)
    ]
    assert linked(tmp_path, *series) == 0
    assert main_branch(tmp_path) == [300] * 3
    assert "without its weight" in capsys.readouterr().err


def test_unrelated_runs_are_refused(tmp_path, capsys):
    ids = torch.arange(900)
    assert linked(tmp_path, (ids.view(9, 100).tolist(), {}), (ids.view(100, 9).T.tolist(), {})) == 1
    assert "1.hdf5: the catalogs are not of one run" in capsys.readouterr().err
    assert not list(tmp_path.glob("*.list"))
