"""The snapshot that ships with the package."""

from pathlib import Path

import torch

from torchfof._data.snapshot import Snapshot
from torchfof._io.snapshots.reader import read_snapshot

DATA = Path(__file__).parents[2] / "data"
SAMPLE = DATA / "snapdir_001"


def sample_snapshot(*, device: torch.device | str | None = None) -> Snapshot:
    """A GADGET-4 run at z = 0: 32^3 dark matter particles in a box of 33.5 Mpc/h."""
    return read_snapshot(SAMPLE, device=device)
