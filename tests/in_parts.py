"""Starts ranks, and compares what they write."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch


def rank_count(device, most):
    if device.type == "cuda" and torch.cuda.device_count() < 2:
        pytest.skip("NCCL needs a GPU for each of two ranks")
    return min(most, torch.cuda.device_count()) if device.type == "cuda" else most


def on_ranks(count, *arguments, folder=None, first_folder=None):
    """Each one's output and status. Not by torchrun, which would stop the others itself."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": str(count)}
    shared |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(__file__).parent)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    ranks = [
        subprocess.Popen(
            [sys.executable, *arguments],
            env=os.environ | shared | {"RANK": str(rank)},
            cwd=first_folder if first_folder and rank == 0 else folder,
            **pipes,
        )
        for rank in range(count)
    ]
    try:
        return [(rank.communicate(timeout=180)[0], rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def assert_same_file(found, expected, tolerance=1e-6):
    with h5py.File(found) as a, h5py.File(expected) as b:
        names, expected_names = [], []
        a.visit(names.append)
        b.visit(expected_names.append)
        assert names == expected_names
        assert len(b["Group/GroupLen"]) > 0
        for name in names:
            np.testing.assert_equal(dict(a[name].attrs), dict(b[name].attrs))
            if isinstance(b[name], h5py.Dataset):
                assert a[name].dtype == b[name].dtype
                # PyTorch rounds a power differently at the end of a tensor.
                rtol = max(tolerance, 2e-7 * (name == "Group/GroupRadius"))
                np.testing.assert_allclose(
                    a[name], b[name], rtol=rtol * (b[name].dtype.kind == "f"), err_msg=name
                )
