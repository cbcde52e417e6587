"""ROCKSTAR's serial mode as a peer, if a program named `rockstar` is on the PATH."""

import functools
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.inputs import side_of, spacing_of
from benchmarks.measure import Job
from torchfof import Snapshot


def write_gadget2(snapshot: Snapshot, path: Path) -> None:
    """At z = 0, in the one binary format that every build of ROCKSTAR reads."""
    assert snapshot.velocities is not None
    assert snapshot.masses is not None
    assert snapshot.cosmology is not None
    counts = struct.pack("6I", 0, len(snapshot), 0, 0, 0, 0)
    times = struct.pack("8d2i", 0, snapshot.masses[0].item() / 1e10, 0, 0, 0, 0, 1, 0, 0, 0)
    omega = snapshot.cosmology.omega_matter
    box = struct.pack("2i4d", 0, 1, side_of(snapshot), omega, 1 - omega, snapshot.cosmology.h)
    blocks = [
        (counts + times + counts + box).ljust(256, b"\0"),
        snapshot.positions.numpy().tobytes(),
        snapshot.velocities.numpy().tobytes(),
        np.arange(len(snapshot), dtype=np.uint32).tobytes(),
    ]
    with path.open("wb") as file:
        for block in blocks:
            file.writelines([struct.pack("I", len(block)), block, struct.pack("I", len(block))])


def rockstar_job(snapshot: Snapshot, path: Path, **changes: object) -> Job | None:
    """From the file that `write_gadget2` wrote to its M200b catalog."""
    if (program := shutil.which("rockstar")) is None:
        return None
    folder = path.parent
    settings = {
        "FILE_FORMAT": "GADGET2",
        "MASS_DEFINITION": "200b",
        "MIN_HALO_OUTPUT_SIZE": 25,
        "FORCE_RES": spacing_of(snapshot) / 30,
        **changes,
        "PARALLEL_IO": 0,  # one process, which opens no socket
    }
    (folder / "run.cfg").write_text("".join(f"{k} = {v}\n" for k, v in settings.items()))
    command = [program, "-c", "run.cfg", path.name]
    return functools.partial(subprocess.run, command, cwd=folder, capture_output=True, check=True)


def rockstar_halos(snapshot: Snapshot, **settings: object) -> dict[str, NDArray[Any]] | None:
    """The columns of its catalog by their own names, from a run with any further settings."""
    with tempfile.TemporaryDirectory() as name:
        write_gadget2(snapshot, path := Path(name) / "snapshot")
        if (job := rockstar_job(snapshot, path, **settings)) is None:
            return None
        job()
        header, *lines = path.with_name("halos_0.0.ascii").read_text().splitlines()
    names = header.lstrip("#").split()
    rows = [line.split() for line in lines if not line.startswith("#")]
    return dict(zip(names, np.array(rows, float).reshape(-1, len(names)).T, strict=True))
