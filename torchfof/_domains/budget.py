"""A limit on the whole process's memory, under which a snapshot is read in chunks."""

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

CHUNK_PARTICLE_BYTES = 400  # an upper bound on the peak memory for each particle of a chunk
RESERVED_BYTES, MIN_FREE_BYTES = 64 << 20, 16 << 20
LARGEST_CHUNK, SAMPLE_SIZE = 1 << 21, 200_000  # in particles


def _resident_bytes() -> int:
    if sys.platform == "linux":
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Budget:
    """The bytes that are left for the work, the size of a chunk, and a scratch folder."""

    def __init__(self, source: SnapshotFile, limit: int, folder: Path) -> None:
        self.source, self.limit, self.folder = source, limit, folder
        self.free_bytes = limit - _resident_bytes() - RESERVED_BYTES
        self.require(MIN_FREE_BYTES, "Python and PyTorch themselves")
        self.chunk = min(self.free_bytes // CHUNK_PARTICLE_BYTES, LARGEST_CHUNK)

    def require(self, size: float, what: str) -> None:
        if size > self.free_bytes:
            enough = math.ceil((self.limit + size - self.free_bytes) * 1.1 / 2**20)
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
        """Returns a random sample of the positions, from which to balance the domains."""
        fields = ("positions",)
        random, share = np.random.default_rng(0), min(1, SAMPLE_SIZE / max(self.source.count, 1))
        drawn = [
            chunk.positions[random.integers(len(chunk), size=math.ceil(share * len(chunk)))]
            for _, chunk in self.read("Planning", fields)
        ]
        return torch.cat([self.source.read(0, 0, fields).positions, *drawn])


@contextmanager
def within_budget(source: SnapshotFile, limit: int, output: Path) -> Iterator[Budget]:
    """Opens a budget of `limit` bytes, whose scratch folder lies beside the output."""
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
