"""What a format's reader reports of a snapshot: where its particles are, and in which units."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._data.cosmology import Cosmology
from torchfof._data.snapshot import ParticleMesh, Units

BLOCK_ROWS = 1 << 20
FILE_UNITS = Units("as in the file", "as in the file", "as in the file")


@dataclass(frozen=True)
class Column:
    dtype: np.dtype[Any]
    read: Callable[[int, int], NDArray[Any]]
    """Rows [start, stop), as stored."""
    chunk_rows: int = 1
    """Reading one row costs as much as reading this many, which are compressed together."""


@dataclass(frozen=True)
class Segment:
    """The particles of one type in one file."""

    path: Path
    type: int
    count: int
    columns: Mapping[str, Column]
    """Of positions, and any of velocities, masses, ids and primary."""
    mass: float = 0.0
    """Of every particle, where there is no column of masses; 0 if unknown."""

    def blocks(self, name: str, start: int, stop: int) -> Iterator[NDArray[Any]]:
        for first in range(start, stop, BLOCK_ROWS):
            yield self.columns[name].read(first, min(first + BLOCK_ROWS, stop))

    def typical_mass(self) -> float:
        if "masses" not in self.columns:
            return self.mass
        return float(np.median(self.columns["masses"].read(0, min(self.count, 4096))))

    def total_mass(self) -> float:
        if "masses" not in self.columns:
            return self.mass * self.count
        blocks = self.blocks("masses", 0, self.count)
        return sum(float(block.sum(dtype=np.float64)) for block in blocks)


@dataclass(frozen=True)
class Scales:
    """Factors from the stored values to Mpc/h, peculiar km/s and Msun/h."""

    length: float | None = 1.0
    """None where the file does not state it."""
    velocity: float = 1.0
    mass: float = 1.0


@dataclass(frozen=True)
class Contents:
    segments: list[Segment]
    inputs: list[Path]
    """Every file or folder that belongs to the snapshot."""
    box: tuple[float, ...]
    """Per axis, in the stored unit; 0 for an open axis."""
    scales: Scales | None = None
    """None for input that is not cosmological, and stays in `units`."""
    units: Units = FILE_UNITS
    scale_factor: float | None = None
    cosmology: Cosmology | None = None
    in_memory: bool = False
    """Whether reading a part loads the whole."""
    unread: Mapping[int, Exception] = field(default_factory=dict)
    """The types that are counted but cannot be read, and what to raise if they are asked for."""
    spacing: float | None = None
    """In the stored unit, where the file states it; 0 if it states that there is none."""
    fine_mass_ratio: float = 1.0
    """That of `Origin`, to go with a stated spacing."""
    particle_mesh: ParticleMesh | None = None
