"""Every command writes on a GPU what it writes on the CPU."""

import csv
import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from halo_story import saved, story

import torchfof
from torchfof._cli.main import main
from torchfof._cli.parser import make_parser

pytestmark = pytest.mark.gpu

# These read and write files, and take no device.
ON_THE_HOST = {"export"}
TINY_RUN = (
    "data.train=[{simulate:{particles:16,box_size:12,seeds:[1],steps:6}}] "
    "data.validation=[{simulate:{particles:16,box_size:12,seeds:[3],steps:6}}] "
    "data.crop=12 training.crops_per_epoch=8 training.epochs=1"
)


def catalog():
    return torchfof.load_catalog("out").columns, torchfof.load_catalog("out").labels


def velocities():
    return torchfof.read_snapshot("out").velocities


def scores():
    found = json.loads(Path("out/metrics.json").read_text())["all"]
    return {method: found[method]["particles"]["f1"] for method in found}


def losses():
    rows = csv.DictReader(Path("out/log.csv").read_text().splitlines())
    return [float(row["validation_loss"]) for row in rows]


# A command line, what to read of its output, and the tolerance.
RUNS = [
    ("find ../small.hdf5", catalog, 1e-4),
    ("find ../small.hdf5 --method so", catalog, 1e-4),
    ("find ../small.hdf5 --method soft", catalog, 1e-4),
    ("find ../small.hdf5 --method bound --properties", catalog, 1e-4),
    ("find ../small.hdf5 --method cnn", catalog, 1e-4),
    ("find ../small.hdf5 --memory 1GiB", catalog, 1e-4),
    ("demo", catalog, 1e-4),
    # 41 is the first size for which multiplying by the reciprocal loses a whole cell.
    ("simulate -n 41 --box-size 41 --steps 1 --mesh-factor 1", velocities, 1e-3),
    ("evaluate ../small.hdf5 --labels so", scores, 1e-4),
    ("train quick", losses, 1e-2),
]


def arguments(line, device):
    if line.startswith("train"):
        # YAML wants a space after a colon.
        overrides = [word.replace(":", ": ") for word in TINY_RUN.split()]
        return [*line.split(), *overrides, f"training.accelerator={device.type}", "output=out"]
    return [*line.split(), "--device", str(device), "-o", "out"]


@pytest.mark.parametrize(("line", "read", "tolerance"), RUNS, ids=[run[0] for run in RUNS])
def test_as_on_the_cpu(small, gpu, assert_same, tmp_path, monkeypatch, line, read, tolerance):
    torchfof.save_snapshot(small, tmp_path / "small.hdf5")
    if line.startswith("evaluate"):  # drawing takes far longer, and happens on the host
        monkeypatch.setattr("torchfof.training._evaluation.write_report", lambda *_: None)
    used = torch.device("cuda:0") if line.startswith("train") else gpu
    torch.cuda.reset_peak_memory_stats(used)
    before, results = torch.cuda.memory_allocated(used), []
    for device in (gpu, torch.device("cpu")):
        (tmp_path / device.type).mkdir()
        monkeypatch.chdir(tmp_path / device.type)
        with torch.cuda.device(0):
            assert main(arguments(line, device)) == 0
        results.append(read())
    assert torch.cuda.max_memory_allocated(used) > before, "nothing ran on the GPU"
    assert_same(*results, torch.device("cpu"), tolerance)


def test_trees_as_on_the_cpu(small, gpu, assert_same, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, b, time in (("early", 0.15, 0.9), ("late", 0.2, 1.0)):
        snapshot = dataclasses.replace(small, scale_factor=time)
        torchfof.save_catalog(torchfof.find_halos(snapshot, b=b), name)
    for device in (gpu, torch.device("cpu")):
        assert main(["trees", "early", "late", "--device", str(device), "-o", device.type]) == 0
    assert_same(np.loadtxt("cuda/out_0.list"), np.loadtxt("cpu/out_0.list"), None, 1e-12)


def test_track_as_on_the_cpu(gpu, assert_same, tmp_path):
    paths = [str(path) for path in saved(story()[1:4], tmp_path)]
    for device in (gpu, torch.device("cpu")):
        flags = ["--orphans", "--device", str(device), "-o", str(tmp_path / device.type)]
        assert main(["track", *paths, *flags]) == 0
    trees = [torchfof.load_trees(tmp_path / name) for name in ("cuda", "cpu")]
    assert_same(*trees, torch.device("cpu"))


def test_check_finds_nothing_wrong(gpu):
    assert main(["check", "--device", str(gpu)]) == 0


def choices(parser, name):
    return next(action.choices for action in parser._actions if action.dest == name)


def test_no_command_or_method_is_left_out():
    commands, lines = choices(make_parser(), "command"), [run[0] for run in RUNS]
    assert set(commands) == {line.split()[0] for line in lines} | ON_THE_HOST | {
        "check",
        "trees",
        "track",
    }
    methods = {"fof", *re.findall(r"--method (\w+)", " ".join(lines))}
    assert set(choices(commands["find"], "method")) == methods
