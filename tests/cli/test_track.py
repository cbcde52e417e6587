"""`torchfof track`, and `load_trees` on its folder and on that of `torchfof trees`."""

import dataclasses
import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from halo_story import TIMES, saved, story, with_gas
from in_parts import assert_same_file, on_ranks, rank_count

import torchfof
from torchfof._cli import track
from torchfof._cli.main import main
from torchfof._tracks import folder

STORED = Path(__file__).parents[1] / "data/tracks_v1"
FLAGS = ["--orphans", "--attach", "4"]


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    """The first outputs have no stars."""
    series = [with_gas(s, step) if step > 1 else s for step, s in enumerate(story()[:5])]
    return saved(series, tmp_path_factory.mktemp("in"))


@pytest.fixture(scope="module")
def whole(paths, tmp_path_factory):
    output = tmp_path_factory.mktemp("out") / "tracks"
    assert main(["track", *map(str, reversed(paths)), *FLAGS, "-o", str(output)]) == 0
    return output


def assert_same_catalogs(found, expected, count):
    for number in range(count):
        assert_same_file(*(folder.catalog_path(Path(x), number) for x in (found, expected)))


@pytest.mark.filterwarnings("ignore:the first output", "ignore:.*only part of a box")
def test_it_writes_what_the_function_yields(paths, whole):
    series = (torchfof.read_snapshot(p, attach=4 if n > 1 else None) for n, p in enumerate(paths))
    for number, expected in enumerate(torchfof.track_halos(series, orphans=True)):
        found = torchfof.load_catalog(folder.catalog_path(whole, number))
        assert found.columns == expected.columns
        for name in (*found.columns, "labels", "member_ids", "member_rank"):
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)
    assert not found.member_primary.all()


@pytest.mark.slow
def test_a_run_that_is_killed_at_any_write_resumes(command, paths, whole, monkeypatch):
    def kill(*_):
        raise KeyboardInterrupt

    writes = [(track, "write_catalog"), (folder, "write_descendants"), (folder, "write_state")]
    command("track", paths[0], *FLAGS)
    for done, (module, name) in enumerate(writes, 1):
        with monkeypatch.context() as patch:
            patch.setattr(module, name, kill)
            command("track", *paths, *FLAGS, status=130)
        if name == "write_descendants":
            with pytest.raises(ValueError, match="resume it"):
                torchfof.load_trees("tracks")
        assert command("track", *paths[: done + 1], *FLAGS).count("haloes, of which") == 1
    assert "holds 5 outputs" in command("track", paths[4], *FLAGS)  # the new output alone
    assert "haloes" not in command("track", *paths, *FLAGS)
    assert_same_catalogs("tracks", whole, 5)
    assert len(list(Path("tracks").iterdir())) == 6


def test_format_1_still_resumes(command, tmp_path):
    shutil.copytree(STORED, "tracks")
    command("track", *saved(story()[3:4], tmp_path))
    trees = torchfof.load_trees("tracks")
    assert trees.scale_factors.tolist() == pytest.approx(TIMES[1:4])
    assert trees.history("infall_scale_factor")[1, 1:].tolist() == pytest.approx([TIMES[2]] * 2)
    with h5py.File("tracks/state.h5", "r+") as file:
        file["Header"].attrs["FormatVersion"] = 99
    assert "upgrade torchfof" in command("track", "none.hdf5", status=1)


def test_mistakes_are_named_and_change_nothing(command, paths, whole, tmp_path):
    shutil.copytree(whole, "tracks")
    last = story()[4]
    moved = dataclasses.replace(last, positions=last.positions + 1)
    later = dataclasses.replace(last, scale_factor=1.0)
    others = {
        "without": moved,
        "only later outputs": dataclasses.replace(last, scale_factor=0.5),
        "box or Omega_m": dataclasses.replace(later, box_size=30.0),
        "keep only 0%": dataclasses.replace(later, ids=-later.ids),
        "scale_factor": dataclasses.replace(last, scale_factor=None),
    }
    for message, snapshot in others.items():
        torchfof.save_snapshot(snapshot, "other.hdf5")
        assert message in command("track", "other.hdf5", *FLAGS, status=1)
    assert "begun with orphans = True" in command("track", *paths, status=1)
    assert "of one time" in command("track", paths[0], paths[0], *FLAGS, status=1)
    assert "lost.hdf5" in command("track", *paths, "lost.hdf5", *FLAGS, status=1)
    assert_same_catalogs("tracks", whole, 5)
    Path("tracks/state.h5").unlink()
    for output in ("tracks", "other.hdf5"):
        assert "another folder" in command("track", *paths, "-o", output, status=1)
    assert "type 0 to attach" in command("track", paths[0], "--attach", "0", "-o", "new")


def test_properties_and_exports(command, paths):
    command("track", *paths[1:4], *FLAGS, "--properties")
    names = ["a.csv", "a.fits", "a.0.hdf5", "a.grp", "out_0.list", "halos_0.0.bin"]
    command("export", "tracks/halos_002.hdf5", *names)
    halos = torchfof.load_catalog("tracks/halos_002.hdf5")
    assert "peak_vmax [km/s]" in Path("a.csv").read_text()
    for name in names[-2:]:
        assert torchfof.load_catalog(name).size.tolist() == halos.size.tolist()
    assert halos.m200c[0] > halos.mass[0] / 2
    columns = torchfof.halotools_columns(halos[:2])
    assert columns["halo_mpeak"][1] == halos.peak_mass[1]


def test_trees_of_tracks(whole):
    trees = torchfof.load_trees(whole)
    catalogs, rows = trees.catalogs, trees.main_branches(2)
    for output, halos in enumerate(catalogs):
        row_of = {number: row for row, number in enumerate(halos.track.tolist())}
        expected = [row_of.get(number, -1) for number in catalogs[2].track.tolist()]
        assert rows[:, output].tolist() == expected
        there = rows[:, output] >= 0
        centers = trees.history("center", 2)[:, output]
        assert torch.equal(centers[there], halos.center[rows[there, output]])
        assert centers[~there].isnan().all()
    assert (rows < 0).sum() == 1  # the sinker, at the end
    assert (trees.history("size", 2) < 0).sum() == 1
    flagged = torchfof.MergerTrees(halos.with_column("lit", halos.size > 0) for halos in catalogs)
    assert torch.equal(flagged.history("lit", 2), rows >= 0)
    assert trees.progenitors(0).tolist() == [0, 2]
    assert (trees.progenitors(0, 0).tolist(), trees.progenitors(1, 3).tolist()) == ([], [1])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_trees_of_lists_are_those_of_ytree(command, paths):
    import ytree

    names = [f"{number}.hdf5" for number in range(4)]
    for path, name in zip(paths, names, strict=False):
        torchfof.save_catalog(torchfof.find_halos(torchfof.read_snapshot(path)), name)
    command("trees", *names)
    trees, arbor = torchfof.load_trees("trees"), ytree.load("trees/out_0.list")
    roots = [root for root in arbor if root["scale_factor"] > TIMES[3] - 1e-3]
    sizes = [[size for size in row[::-1] if size > 0] for row in trees.history("size").tolist()]
    assert sizes == [root["prog", "Np"].tolist() for root in roots]
    (before,) = roots[0].ancestors
    merging = trees.catalogs[1].size[trees.progenitors(0, 2)].tolist()
    assert merging == sorted((int(node["Np"]) for node in before.ancestors), reverse=True)
    assert len(merging) == 4
    Path("trees/out_1.list").unlink()
    with pytest.raises(FileNotFoundError, match="lacks output 1"):
        torchfof.load_trees("trees")
    with pytest.raises(FileNotFoundError, match="torchfof track"):
        torchfof.load_trees("nowhere")


EACH = """
import json, sys
import torch.distributed as dist
from torchfof._cli.main import main
start = dist.init_process_group
dist.init_process_group = lambda backend: dist.is_initialized() or start(backend)
dist.destroy_process_group = lambda: None
sys.exit(max(main(arguments) for arguments in json.loads(sys.argv[1])))
"""


@pytest.mark.slow
def test_ranks_write_what_one_process_writes(command, paths, device, tmp_path, monkeypatch):
    """In the middle of a run that one process begins and ends."""
    for backend in ("GLOO", "NCCL"):
        monkeypatch.setenv(f"{backend}_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    noise = torch.randn(24, 24, 24, generator=torch.Generator().manual_seed(1))
    times = [0.4, 0.47, 0.55, 0.64, 0.75, 0.87, 1.0]
    run = [torchfof.simulate(noise, 14.0, scale_factor=times[0], steps=4, mesh_factor=4)]
    for time in times[1:]:
        run.append(torchfof.evolve(run[-1], time, steps=2, mesh_factor=4))
    runs, commands = {"story": paths, "box": saved(run, tmp_path)}, []
    flags = ["--orphans", "--attach", "4", "--properties", "--device", device.type]
    for name, files in runs.items():
        command("track", *files, *flags, "-o", f"{name}_alone")
        command("track", files[0], *flags, "-o", name)
        commands.append(["track", *map(str, files[:-1]), *flags, "-o", name])
    ranks = on_ranks(rank_count(device, 3), "-c", EACH, json.dumps(commands), folder=tmp_path)
    assert [status for _, status in ranks] == [0] * len(ranks), ranks
    for name, files in runs.items():
        assert command("track", *files, *flags, "-o", name).count("haloes, of which") == 1
        assert_same_catalogs(name, f"{name}_alone", len(files))
    assert (torchfof.load_trees("box").catalogs[-2].host >= 0).sum() > 5
