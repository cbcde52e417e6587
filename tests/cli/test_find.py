"""`torchfof find` and `torchfof demo`."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfof
from torchfof._finders.bound import find_halos_bound
from torchfof._finders.soft import find_halos_soft
from torchfof._io.snapshots.sample import SAMPLE


def test_find_writes_the_catalog_of_the_library(command, sample, device):
    printed = command("find", SAMPLE, "-b", 0.25, "--min-members", 30, "--device", device)
    catalog = torchfof.load_catalog("snapshot_001_halos.hdf5", device=device)
    length = 0.25 * sample.spacing
    expected = torchfof.find_halos(sample.positions, length, box_size=33.5, min_members=30)
    assert torch.equal(catalog.labels, expected.labels)
    assert catalog.settings.items() >= {"b": 0.25, "min_members": 30, "method": "fof"}.items()
    assert f"{len(expected)} haloes" in printed
    assert "Msun/h" in printed


@pytest.mark.parametrize(
    ("flags", "b"),
    [
        ([], 0.2),
        (["--linking-length", 0.25 * 33.5 / 32], 0.25),
        (["--memory", "64GiB", "-b", 0.15], 0.15),
        (["--method", "so", "--definition", "m200m"], 0.28),
        (["--method", "cnn", "--weights", "M200m"], 0.17),
    ],
)
def test_the_linking_length_is_printed_and_stored(command, flags, b):
    printed, spacing = command("find", SAMPLE, *flags, "-o", "a"), 33.5 / 32
    settings = torchfof.load_catalog("a").settings
    expected = {"b": b, "linking_length": b * spacing, "spacing": spacing}
    assert {name: settings[name] for name in expected} == pytest.approx(expected)
    assert f"b = {b}, a length of {b * spacing:.6g} Mpc/h" in printed
    assert f"{spacing:.6g} Mpc/h is from {settings['spacing_from']}" in printed
    assert settings.get("definition", "m200b") == "m200b"


def test_open_space_has_no_b(command):
    np.save("x.npy", np.zeros((30, 3)))
    assert "no spacing, and no b" in command("find", "x.npy", "--linking-length", 1)


def test_demo(command, tmp_path):
    printed = command("demo")
    assert f"{len(torchfof.load_catalog('demo_halos.hdf5'))} haloes" in printed
    assert (tmp_path / "demo_halos.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["nothing.hdf5"], 1, "does not exist"),
        ([SAMPLE, "-o", "no/folder.hdf5"], 1, "create the folder"),
        ([SAMPLE, "-b", "-1"], 2, "must be positive"),
        ([SAMPLE, "--method", "so", "--definition", "m300"], 2, "one of m200b"),
        ([SAMPLE, "--device", "gpu"], 1, "cpu, cuda or cuda:N"),
        ([SAMPLE, "--plot", "picture.doc"], 1, ".png"),
    ],
)
def test_mistakes_get_one_line(command, tmp_path, arguments, status, message):
    assert message in command("find", *arguments, status=status).splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_the_output_never_replaces_an_input(command, tmp_path):
    piece = shutil.copytree(SAMPLE, tmp_path / "run") / "snapshot_001.1.hdf5"
    before = piece.read_bytes()
    (tmp_path / "link").symlink_to(piece)
    for output in (piece, "link"):
        assert "part of the input" in command("find", "run", "-o", output, status=1)
    assert piece.read_bytes() == before


def imported_by(*arguments):
    run = [sys.executable, "-X", "importtime", *arguments]
    report = subprocess.run(run, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in report.splitlines()}


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_does_not_wait_for_pytorch(flag):
    root = Path(__file__).parents[2]
    entry = re.search(r'^torchfof = "(.+):(.+)"', (root / "pyproject.toml").read_text(), re.M)
    script = f"import sys; sys.path.append({str(root)!r}); import {entry[1]} as m; m.{entry[2]}()"
    imported = imported_by("-c", script, flag)
    assert "torchfof._cli.parser" in imported
    assert "torch" not in imported


def test_importing_the_package_loads_the_operators_and_no_extra_whatever_the_program():
    heavy = {"matplotlib", "h5py", "lightning", "astropy", "pynbody", "scipy", "torch._dynamo"}
    script = "import sys; sys.argv = ['torchfof']; import torchfof, torch; torch.ops.torchfof.fof"
    assert not heavy & imported_by("-c", script)


def test_overdensity_haloes(command, sample):
    command("find", SAMPLE, "--method", "so", "--definition", "M200c", "-o", "so.hdf5")
    catalog, expected = (
        torchfof.load_catalog("so.hdf5"),
        torchfof.find_halos_so(sample, definition="m200c"),
    )
    torch.testing.assert_close(catalog.radius, expected.radius.cpu())
    assert catalog.settings["definition"] == "m200c"
    assert "--method so" in command("find", SAMPLE, "--definition", "mvir", status=1)


def test_soft_haloes(command, sample, device):
    flags = ["--method", "soft", "--definition", "M200c", "--device", device]
    printed = command("find", SAMPLE, *flags, "-o", "a")
    catalog = torchfof.load_catalog("a", device=device)
    expected = find_halos_soft(sample, definition="m200c")
    torch.testing.assert_close(catalog.weight, expected.weight)
    assert f"add up to {expected.weight.sum():.1f}" in printed
    assert f"b = {expected.settings['b']:.6g}" in printed


def test_bound_haloes(command, sample, device):
    flags = ["--method", "bound", "-b", 0.18, "--softening", 0.05, "--device", device]
    printed = command("find", SAMPLE, *flags, "-o", "a")
    expected = find_halos_bound(sample, b=0.18, softening=0.05)
    assert torch.equal(torchfof.load_catalog("a", device=device).labels, expected.labels)
    assert f"{int((expected.host >= 0).sum())} of them are satellites" in printed
    assert "b = 0.18," in printed


@pytest.mark.parametrize("method", ["cnn", "soft"])
def test_some_methods_cannot_go_in_parts(command, monkeypatch, method):
    find = ["find", SAMPLE, "--method", method]
    assert "run fof, so and bound" in command(*find, "--memory", "64GiB", status=1)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "run fof, so and bound" in command(*find, status=1)
