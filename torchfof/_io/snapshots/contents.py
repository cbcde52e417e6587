"""The contract that every snapshot format implements.

A format is one function, `read_contents(path) -> Contents`, which `formats/detect.py` calls. It
checks the headers, raises ValueError for a damaged file, and reads no particle if it can avoid it.
`SnapshotFile` then selects types, reads in blocks and converts units, alike for all formats.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._data.cosmology import Cosmology
from torchfof._data.snapshot import ParticleMesh, Units

BLOCK_ROWS = 1 << 20
FILE_UNITS = Units("as in the file", "as in the file", "as in the file")


@dataclass(frozen=True)
class ColumnReader:
    """Reads any range of one field of a `Segment`, with a row for each particle."""

    dtype: np.dtype[Any]
    read: Callable[[int, int], NDArray[Any]]
    """Returns rows [start, stop) in the file's units. It may be called again, in any order."""
    chunk_rows: int = 1
    """The number of rows that are compressed together, and so cost no more to read than one."""


@dataclass(frozen=True)
class Segment:
    """The particles of one type in one file."""

    path: Path
    type: int
    """GADGET's number for the type: 0 is gas, 1 dark matter, 4 stars and 5 black holes."""
    count: int
    columns: Mapping[str, ColumnReader]
    """Has "positions" [N, D], and any of "velocities" [N, D], "masses", "ids" and "primary" [N]."""
    mass: float = 0.0
    """The mass of each particle in the file's unit, if there are no "masses"; 0 if unknown."""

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
    """Factors from the stored values to comoving Mpc/h, peculiar km/s and Msun/h."""

    length: float | None = 1.0
    """None if the file states no length unit, which is then inferred from the masses."""
    velocity: float = 1.0
    mass: float = 1.0


@dataclass(frozen=True)
class Contents:
    """Where a snapshot's particles are stored, and what its header says about them."""

    segments: list[Segment]
    """Within a type, the order of the segments is the order of the particles."""
    inputs: list[Path]
    """Every file or folder of the snapshot, the main one first. No output may replace them."""
    box: tuple[float, ...]
    """The D sides of the periodic box in the file's length unit, with 0 for an open axis."""
    scales: Scales | None = None
    """None for input that is not cosmological, and stays in `units`."""
    units: Units = FILE_UNITS
    scale_factor: float | None = None
    cosmology: Cosmology | None = None
    in_memory: bool = False
    """Whether reading part of a column loads all of it."""
    unreadable: Mapping[int, Exception] = field(default_factory=dict)
    """For each type that the header counts but that cannot be read, the error to raise on use."""
    spacing: float | None = None
    """The mean spacing in the file's unit; None to estimate it, or 0 if there is none."""
    fine_mass_ratio: float = 1.0
    """Accompanies a stated `spacing`; see `Origin.fine_mass_ratio`."""
    particle_mesh: ParticleMesh | None = None
    sigma8: float | None = None

    def with_unreadable(self, errors: Mapping[int, Exception]) -> "Contents":
        segments = [segment for segment in self.segments if segment.type not in errors]
        return replace(self, segments=segments, unreadable=errors)

    def unconverted(self) -> "Contents":
        """Returns a copy whose values stay as they are stored, for `length_unit="as-is"`."""
        units = self.units if self.scales is None else FILE_UNITS
        return replace(self, scales=None, units=units, cosmology=None)
