"""Several ranks, and slabs from disk, give what one process gives in memory."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from oracles import clumps

from torchfof._cli.main import main
from torchfof._io.sample import SAMPLE
from torchfof._slabs import from_disk
from torchfof._slabs.plan import Slabs

HERE = Path(__file__).parent


def on_ranks(count, *arguments, folder=None):
    """Each one's output and status. Not by torchrun, which would stop the others itself."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": str(count)}
    shared |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(HERE.parent)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": folder}
    ranks = [
        subprocess.Popen(
            [sys.executable, *arguments], env=os.environ | shared | {"RANK": str(rank)}, **pipes
        )
        for rank in range(count)
    ]
    try:
        return [(rank.communicate(timeout=180)[0], rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def assert_same_file(found, expected):
    with h5py.File(found) as a, h5py.File(expected) as b:
        names = []
        b.visit(names.append)
        assert len(b["Group/GroupLen"]) > 0
        for name in names:
            np.testing.assert_equal(dict(a[name].attrs), dict(b[name].attrs))
            if isinstance(b[name], h5py.Dataset):
                assert a[name].dtype == b[name].dtype
                np.testing.assert_allclose(
                    a[name], b[name], rtol=1e-6 * (b[name].dtype.kind == "f"), err_msg=name
                )


@pytest.mark.slow
def test_the_functions_on_one_to_four_ranks():
    for output, status in on_ranks(4, HERE / "on_each_rank.py"):
        assert (status, "checked" in output) == (0, True), output


def test_torchrun_writes_the_same_catalog(tmp_path):
    find = ["find", str(SAMPLE), "-b", "0.6", "-o"]  # at which one halo winds through the box
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=3", "--standalone"]
    subprocess.run(
        [*torchrun, "--local-addr=127.0.0.1", "-m", "torchfof", *find, tmp_path / "3"], check=True
    )
    assert main([*find, str(tmp_path / "1")]) == 0
    assert_same_file(tmp_path / "3", tmp_path / "1")


DYING = """
import os, signal, sys
from torchfof._cli.main import main
from torchfof._slabs import member_lists
member_lists.MemberWriter.write = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
sys.exit(main(sys.argv[1:]))
"""


def test_when_the_writing_rank_dies_the_others_stop_and_clean_up(tmp_path):
    (tmp_path / "halos").write_text("old")
    first, second = on_ranks(2, "-c", DYING, "find", SAMPLE, "-o", "halos", folder=tmp_path)
    assert (first[1], second[1]) == (-9, 1)
    assert "another may have died" in second[0]
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("halos", "old")]


def test_bad_input_on_one_rank_stops_all(tmp_path):
    np.save(tmp_path / "x.npy", np.concatenate([np.zeros((99, 3)), [[0, np.nan, 0]]]))
    for output, status in on_ranks(
        2, "-m", "torchfof", "find", "x.npy", "--linking-length=1", folder=tmp_path
    ):
        assert (status, "NaN" in output) == (1, True), output
    assert len(list(tmp_path.iterdir())) == 1


def test_slabs_are_balanced_however_clumped_the_particles():
    positions = torch.tensor(clumps(np.random.default_rng(0), 50_000, 3))
    positions[0] = 1e6
    owner = Slabs.balanced(positions[::8], 5, (0.0,) * 3, 0.01).routes(positions).owner
    np.testing.assert_allclose(owner.bincount(), 10_000, rtol=0.07)


@pytest.fixture
def small_memory(monkeypatch):
    """Makes 20 MiB look like room for a few thousand particles."""
    for name, value in {
        "RESERVE": 0,
        "SLAB_PARTICLE": 2500,
        "LARGEST_CHUNK": 5000,
        "_resident_bytes": int,
    }.items():
        monkeypatch.setattr(from_disk, name, value)
    return ["--memory", "20MiB"]


@pytest.mark.parametrize("flags", [[], ["-b", "0.6"], ["--min-members", "1"]])
def test_from_disk(tmp_path, small_memory, flags):
    assert main(["find", str(SAMPLE), *flags, "-o", str(tmp_path / "whole")]) == 0
    assert main(["find", str(SAMPLE), *flags, *small_memory, "-o", str(tmp_path / "slabs")]) == 0
    assert_same_file(tmp_path / "slabs", tmp_path / "whole")
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("box", [[], ["--box-size", "1,open"]])
def test_bare_positions_from_disk(tmp_path, small_memory, box):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((20_000, 2)) * [3, 1] - 1)
    find = [
        "find",
        str(tmp_path / "x.npy"),
        *box,
        "--linking-length",
        "0.008",
        "--min-members",
        "4",
        "-o",
    ]
    assert (
        main([*find, str(tmp_path / "whole")])
        == main([*find, str(tmp_path / "slabs"), *small_memory])
        == 0
    )
    assert_same_file(tmp_path / "slabs", tmp_path / "whole")


def test_a_budget_that_cannot_hold(tmp_path, capsys):
    assert main(["find", str(SAMPLE), "--memory", "50MiB", "-o", str(tmp_path / "a")]) == 1
    assert "give at least" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
