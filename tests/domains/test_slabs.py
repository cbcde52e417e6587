"""Several ranks, and slabs from disk, give what one process gives in memory."""

import functools
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from in_parts import assert_same_file, on_ranks, rank_count
from oracles import clumps
from torch.overrides import TorchFunctionMode

import torchfof
from torchfof._cli.main import main
from torchfof._domains.communicator import Communicator
from torchfof._domains.slabs import Slabs
from torchfof._io.snapshots.sample import SAMPLE


@pytest.mark.slow
def test_the_functions_on_one_to_four_ranks(device):
    for output, status in on_ranks(
        rank_count(device, 4), Path(__file__).with_name("on_each_rank.py"), device.type
    ):
        assert (status, "checked" in output) == (0, True), output


@pytest.mark.slow
def test_torchrun_writes_the_same_catalog(tmp_path, device, capsys):
    # At this b one halo winds through the box.
    find = ["find", str(SAMPLE), "--device", device.type, "-b", "0.6", "-o"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--local-addr=127.0.0.1"]
    torchrun += [f"--nproc-per-node={rank_count(device, 3)}", "--standalone"]
    printed = subprocess.check_output(
        [*torchrun, "-m", "torchfof", *find, tmp_path / "3"], text=True
    )
    assert main([*find, str(tmp_path / "1")]) == 0
    assert_same_file(tmp_path / "3", tmp_path / "1")
    assert printed.count(capsys.readouterr().out.splitlines()[0]) == 1  # the linking length


@pytest.mark.slow
def test_only_the_first_rank_needs_the_folder_of_the_output(tmp_path):
    (tmp_path / "node/out").mkdir(parents=True)
    find = ["-m", "torchfof", "find", SAMPLE, "-o", "out/halos"]
    for output, status in on_ranks(2, *find, folder=tmp_path, first_folder=tmp_path / "node"):
        assert status == 0, output
    assert len(torchfof.load_catalog(tmp_path / "node/out/halos")) > 0


@pytest.fixture
def one_rank(device):
    """With PyTorch's default backend, unless that is NCCL and there is none."""
    backend = "gloo" if torch.cuda.is_available() and not dist.is_nccl_available() else None
    dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


class NoAtomicSums(TorchFunctionMode):
    """Fails on what a GPU would add up in any order."""

    def __torch_function__(self, operator, types, arguments=(), options=None):
        if re.search("index_add|scatter_add", str(operator)) and arguments[0].is_floating_point():
            assert len(arguments[2].unique()) == len(arguments[2])
        return operator(*arguments, **options or {})


def test_one_rank_sums_in_a_fixed_order(one_rank, sample):
    x = sample.positions.detach().double().requires_grad_()
    length = torch.tensor(0.2, requires_grad=True)  # on which no column depends between jumps
    given = {"box_size": sample.box_size, "velocities": sample.velocities, "masses": sample.masses}
    with NoAtomicSums():
        found = torchfof.distributed.find_halos(x, sample.ids, length, **given)
    expected = torchfof.find_halos(x, length.item(), **given)
    radii = [catalog.rms_radius.sort().values for catalog in (found, expected)]
    torch.testing.assert_close(*radii, rtol=1e-12, atol=0)
    torch.testing.assert_close(*(torch.autograd.grad(radius.sum(), x) for radius in radii))


@pytest.mark.parametrize("gather", [True, False])
def test_one_rank_under_torch_func(one_rank, device, gather):
    x, ids = torch.rand(60, 3, device=device), torch.arange(60, device=device)
    found = torch.func.grad(
        lambda x: torchfof.distributed.find_halos(x, ids, 0.5, gather=gather).rms_radius.sum()
    )
    expected = torch.func.grad(lambda x: torchfof.find_halos(x, 0.5).rms_radius.sum())
    torch.testing.assert_close(found(x), expected(x))


@pytest.mark.parametrize(
    ("backend", "particles", "expected"),
    [
        ("gloo", "cuda:1", "cpu"),
        ("mpi", "cuda:1", "cpu"),
        ("nccl", "cuda:1", "cuda:1"),
        ("nccl", "cpu", "cuda"),
        ("cuda:gloo", "cuda:1", "cuda:1"),
        ("cpu:gloo", "cuda:1", "cpu"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cuda:1"),
        ("cuda:nccl,cpu:gloo", "cpu", "cpu"),
    ],
)
def test_ranks_send_from_the_device_of_their_particles(
    one_rank, monkeypatch, backend, particles, expected
):
    reported = str(dist.BackendConfig(backend))
    monkeypatch.setattr(dist, "get_backend_config", lambda _: reported)
    assert Communicator(device=torch.device(particles)).device == torch.device(expected)


DYING = """
import os, signal, sys
from torchfof._cli.main import main
from torchfof._domains import writer
writer.Writer.write = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_when_the_writing_rank_dies_the_others_stop_and_clean_up(tmp_path):
    (tmp_path / "halos").write_text("old")
    first, second = on_ranks(2, "-c", DYING, "find", SAMPLE, "-o", "halos", folder=tmp_path)
    assert (first[1], second[1]) == (-9, 1)
    assert "another may have died" in second[0]
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("halos", "old")]


def test_a_rank_out_of_memory_blames_no_other(monkeypatch, capsys, tmp_path):
    start = functools.partial(dist.init_process_group, store=dist.HashStore(), rank=0, world_size=1)
    monkeypatch.setattr(dist, "init_process_group", start)
    for name, value in {"MASTER_ADDR": "127.0.0.1", "WORLD_SIZE": "2", "RANK": "0"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(Slabs, "balanced", lambda *_: torch.empty(2**58))
    assert main(["find", str(SAMPLE), "-o", str(tmp_path / "a")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchfof: error: out of memory")
    assert "another" not in line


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
    owner = Slabs.balanced(positions[::8], 5, (0.0,) * 3, 0.01).assign(positions).owner
    np.testing.assert_allclose(owner.bincount(), 10_000, rtol=0.07)


@pytest.mark.parametrize("flags", [[], ["-b", "0.6"], ["--min-members", "1"]])
def test_from_disk(tmp_path, small_memory, device, flags):
    flags = [*flags, "--device", str(device)]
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
