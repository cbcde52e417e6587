"""Working from disk within a limit on the whole process's memory."""

import math
import resource
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfof._data.snapshot import Snapshot
from torchfof._io.atomic import check_output_path, naming_full_disk
from torchfof._io.snapshots.reader import FIELDS, SnapshotFile
from torchfof._progress import progress_bar

# Bounds on what each thing takes at its peak, in bytes.
CHUNK_PARTICLE, RESERVE = 400, 64 << 20
LARGEST_CHUNK = 1 << 21


def _resident_bytes() -> int:
    if sys.platform == "linux":
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Budget:
    """A snapshot in chunks, the `room` in bytes that is left for the work, and a scratch folder."""

    def __init__(self, source: SnapshotFile, limit: int, folder: Path) -> None:
        self.source, self.limit, self.folder = source, limit, folder
        self.room = limit - _resident_bytes() - RESERVE
        self.require(16 << 20, "Python and PyTorch themselves")
        self.chunk = min(self.room // CHUNK_PARTICLE, LARGEST_CHUNK)

    def require(self, size: float, what: str) -> None:
        if size > self.room:
            enough = math.ceil((self.limit + size - self.room) * 1.1 / 2**20)
            raise ValueError(f"--memory is too small for {what}; give at least {enough}MiB")

    def read(
        self, description: str, fields: tuple[str, ...] = FIELDS
    ) -> Iterator[tuple[int, Snapshot]]:
        with progress_bar(description, self.source.count) as bar:
            for start in range(0, self.source.count, self.chunk):
                stop = min(start + self.chunk, self.source.count)
                yield start, self.source.read(start, stop, fields)
                bar.update(stop - start)

    def sample(self) -> Tensor:
        """Of the positions."""
        only = ("positions",)
        random, share = np.random.default_rng(0), min(1, 200_000 / max(self.source.count, 1))
        drawn = [
            part.positions[random.integers(len(part), size=math.ceil(share * len(part)))]
            for _, part in self.read("Planning", only)
        ]
        return torch.cat([self.source.read(0, 0, only).positions, *drawn])


@contextmanager
def within_budget(source: SnapshotFile, limit: int, output: Path) -> Iterator[Budget]:
    """Scratch files lie beside the output."""
    if source.contents.in_memory:
        raise ValueError(
            f"{source.path} can only be read whole; drop --memory, or convert it to .npy"
        )
    with naming_full_disk(f"scratch files beside {output}"):
        scratch = tempfile.TemporaryDirectory(
            prefix=".torchfof-", dir=check_output_path(output).parent
        )
    with scratch as folder:
        yield Budget(source, limit, Path(folder))
