"""`so`, `bound`, `--properties` and `--attach` in parts write what one process writes."""

import dataclasses
import json

import h5py
import numpy as np
import pytest
import torch
from in_parts import assert_same_file, on_ranks, rank_count

import torchfof
from torchfof._cli.main import main
from torchfof._domains import regions, stores
from torchfof._domains.grid import Grid
from torchfof._io.snapshots.sample import SAMPLE
from torchfof._ops.geometry import minimum_image

SEARCHES = {
    "so": ["--method", "so", "--definition", "mvir", "--properties"],
    "bound": ["--method", "bound", "--properties"],
    "fof": ["--properties", "--min-members", "5"],
    "attach": ["--attach", "0"],
    "all": ["--method", "bound", "--properties", "--attach", "0"],
    "far": ["--types", "4", "--attach", "0,1", "--linking-length", "0.3"],
}


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    """The largest halo lies on the box's corner, and the faces of the first cuts go through it.

    Masses differ. There is gas, some of it anywhere, and there are stars in a few haloes.
    """
    sample, rng = torchfof.sample_snapshot(), np.random.default_rng(0)
    halos, path = torchfof.find_halos(sample), tmp_path_factory.mktemp("in") / "snapshot.hdf5"
    x = (sample.positions - halos.position[0]).numpy()
    stars = halos[1:6].member_index[::5].numpy()
    gas = rng.permutation(len(x))[:6000]
    scatter = np.where(np.arange(len(gas)) < 1000, 30, 0.2)[:, None]
    kinds = {0: (gas, scatter, 0.2), 1: (np.arange(len(x)), 0, 1), 4: (stars, 0.01, 0.1)}
    counts = [len(kinds[kind][0]) if kind in kinds else 0 for kind in range(6)]
    with h5py.File(path, "w") as file, h5py.File(next(SAMPLE.glob("*.0.hdf5"))) as model:
        for group in ("Header", "Parameters"):
            model.copy(group, file)
        mass = file["Header"].attrs["MassTable"][1]
        file["Header"].attrs.update(
            NumPart_ThisFile=counts, NumPart_Total=counts, MassTable=[0.0] * 6
        )
        file["Header"].attrs["NumFilesPerSnapshot"] = 1
        for kind, (rows, spread, share) in kinds.items():
            moved = (x[rows] + spread * rng.normal(size=(len(rows), 3))) % sample.box_size
            part = file.create_group(f"PartType{kind}")
            part["Coordinates"] = moved.astype("f4")
            part["Velocities"] = sample.velocities.numpy()[rows]
            part["Masses"] = (mass * share * rng.lognormal(0, 0.3, len(rows))).astype("f4")
            part["ParticleIDs"] = kind * 10**6 + rng.permutation(len(rows))
    return path


def find(snapshot, flags, output):
    assert main(["find", str(snapshot), *map(str, flags), "-o", str(output)]) == 0


@pytest.fixture
def margins(monkeypatch):
    """Those of all regions."""
    seen, make = [], regions.Region
    monkeypatch.setattr(regions, "Region", lambda *given: seen.append(given[2]) or make(*given))
    return seen


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "all")) for name in SEARCHES]
)
def test_from_disk(tmp_path, snapshot, small_memory, margins, device, capsys, name):
    flags = [*SEARCHES[name], "--device", device]
    find(snapshot, flags, tmp_path / "a")
    expected = capsys.readouterr()
    (tmp_path / "a").rename(tmp_path / "whole")
    find(snapshot, [*flags, "--memory", "48MiB" if name == "far" else "20MiB"], tmp_path / "a")
    assert_same_file(tmp_path / "a", tmp_path / "whole", tolerance=0)
    found = capsys.readouterr()
    assert found.out == expected.out
    assert [line for line in found.err.splitlines() if "note:" in line] == expected.err.splitlines()
    assert name == "far" or (margins.count(1) > 1 and max(margins) > 1)
    assert len(list(tmp_path.iterdir())) == 2


EACH = """
import json, sys
import torch.distributed as dist
from torchfof._cli.main import main
from torchfof._domains import stores
stores.MIN_BLOCK_PARTICLES = 5000
start = dist.init_process_group
dist.init_process_group = lambda backend: dist.is_initialized() or start(backend)
dist.destroy_process_group = lambda: None
sys.exit(max(main(arguments) for arguments in json.loads(sys.argv[1])))
"""


@pytest.mark.slow
def test_on_ranks(tmp_path, snapshot, device):
    searches = {name: SEARCHES[name] for name in ("so", "all", "far")}
    searches |= {"plain": ["--plot", "a.png"], "none": ["--method=bound", "-b", "0.001"]}
    flags = {name: [*given, "--device", device.type] for name, given in searches.items()}
    commands = [["find", str(snapshot), *flags[name], "-o", name] for name in flags]
    ranks = on_ranks(rank_count(device, 3), "-c", EACH, json.dumps(commands), folder=tmp_path)
    assert [status for _, status in ranks] == [0] * len(ranks), ranks
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert len(torchfof.load_catalog(tmp_path / "none")) == 0
    for name in ("so", "all", "far", "plain"):
        find(snapshot, [*SEARCHES.get(name, []), "--device", device], tmp_path / "whole")
        assert_same_file(tmp_path / name, tmp_path / "whole", tolerance=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "flags"),
    [
        ({"box_size": None, "spacing": None}, ["--linking-length", 0.2, "--properties"]),
        ({"box_size": (33.5, None, 33.5)}, ["--method", "bound", "--min-members", 40]),
        ({"cosmology": torchfof.Cosmology(0.3, w0=-0.9)}, ["--method=so", "--properties"]),
        ({"primary": torch.arange(32**3) % 4 > 0}, ["--method", "so", "--no-unbind"]),
    ],
)
def test_other_snapshots_from_disk(tmp_path, small_memory, capsys, change, flags):
    changed = dataclasses.replace(torchfof.sample_snapshot(), **change)
    torchfof.save_snapshot(changed, path := tmp_path / "s.hdf5")
    find(path, flags, tmp_path / "whole")
    find(path, [*flags, *small_memory], tmp_path / "parts")
    assert_same_file(tmp_path / "parts", tmp_path / "whole", tolerance=0)


@pytest.mark.slow
def test_the_same_picture_from_disk_and_one_note(tmp_path, small_memory, margins, capsys):
    noise = torch.randn(32, 32, 32)
    torchfof.save_snapshot(torchfof.simulate(noise, 64.0, steps=5), path := tmp_path / "s.hdf5")
    for name, flags in {"a.png": [], "b.png": small_memory}.items():
        find(path, ["--method", "so", "--plot", tmp_path / name, *flags], tmp_path / "halos")
        assert capsys.readouterr().err.count("note:") == 1
    assert len(margins) > 1
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


def test_particles_attach_from_the_other_half_of_the_box(tmp_path, small_memory, monkeypatch):
    monkeypatch.setattr(
        stores.DiskStore, "blocks", lambda self, cells, _: self.grid.halves(cells, self.counts, 0.5)
    )
    positions = torch.rand(1200, 2)
    snapshot = torchfof.Snapshot(positions, box_size=1.0, primary=positions[:, 0] < 0.5)
    torchfof.save_snapshot(snapshot, path := tmp_path / "s.hdf5")
    flags = ["--linking-length", 0.015, "--min-members", 3]
    find(path, flags, tmp_path / "whole")
    find(path, [*flags, *small_memory], tmp_path / "parts")
    assert_same_file(tmp_path / "parts", tmp_path / "whole", tolerance=0)


def test_a_group_that_cannot_fit(tmp_path, small_memory, capsys):
    flags = ["--properties", "-b", "0.8", *small_memory, "-o", str(tmp_path / "a")]
    assert main(["find", str(SAMPLE), *flags]) == 1
    assert "too small for a group with its surroundings" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("box", [(1.0, 1.0, 1.0), (0.0, 1.0, 0.0), (1.0, 0.0)])
def test_a_ball_touches_the_cells_of_its_points(box):
    points = torch.randn(1500, len(box)).square() / 3 - 0.5
    grid = Grid(points, len(points), box, 0.01)
    cells = grid.cells(points)
    mask = grid.mask(cells[:4])
    radii = torch.rand(len(points)).pow(4).index_fill(0, torch.tensor([9]), torch.inf)
    apart = minimum_image(points[:, None] - points[mask[cells]], box).norm(dim=2).amin(1)
    touches = grid.touches(mask, points, radii)
    assert touches[apart <= radii].all()
    assert torch.equal(grid.touches(mask, points, 0 * cells), mask[cells])
