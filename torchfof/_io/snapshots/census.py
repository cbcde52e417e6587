"""Statistics of a snapshot's masses and positions, computed without loading them whole."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._io.snapshots.contents import ColumnReader, Segment

# Masses of two levels differ by at least this. Removing the baryons from one changes it by more.
LEVEL_STEP = 1.12
SAME_MASS = 1.01  # Masses within this ratio count as equal.
RUN_ROWS = 64


@dataclass(frozen=True)
class MassLevel:
    """The lightest particles of a zoom, or all particles if the masses form no distinct levels."""

    count: int
    mass: float
    """The mean particle mass in the file's unit; 0 if unknown."""
    limit: float = math.inf
    """The particles of all other levels are heavier than this."""


def count_of(segments: list[Segment]) -> int:
    return sum(segment.count for segment in segments)


def _runs(column: ColumnReader, starts: range) -> Iterator[NDArray[Any]]:
    """Yields RUN_ROWS rows from each start, decompressing each chunk only once."""
    for _, group in itertools.groupby(starts, lambda start: start // column.chunk_rows):
        in_chunk = list(group)
        rows = column.read(in_chunk[0], min(in_chunk[-1] + RUN_ROWS, starts.stop))
        yield from (rows[start - in_chunk[0] :][:RUN_ROWS].copy() for start in in_chunk)


def sample_rows(segments: list[Segment], field: str, runs: int) -> NDArray[Any]:
    """Returns `runs` short runs of a field from all over the segments, or all of a small field."""
    count, found = count_of(segments), []
    step, first = max(count // runs, RUN_ROWS), 0
    for segment in segments:
        if field not in segment.columns:
            found.append(np.full(1, segment.mass))
        elif count <= 16 * runs * RUN_ROWS:
            found.append(segment.columns[field].read(0, segment.count))
        else:
            starts = range(-first % step, segment.count, step)
            found += _runs(segment.columns[field], starts)
        first += segment.count
    return np.concatenate(found).astype(np.float64)


def _masses(segments: list[Segment]) -> Iterator[tuple[NDArray[Any], int]]:
    """Yields blocks of masses, each with the number of particles that one entry stands for."""
    for segment in segments:
        if "masses" not in segment.columns:
            yield np.full(1, segment.mass), segment.count
        else:
            for block in segment.blocks("masses", 0, segment.count):
                yield block.astype(np.float64), 1


def finest_level(segments: list[Segment]) -> tuple[MassLevel, float, float]:
    """Returns the finest level, the total mass and the largest mass, in the file's unit."""
    extremes = [(m.min(), m.max(), m.sum() * n) for m, n in _masses(segments)]
    lightest, heaviest = np.min(extremes, 0)[0], np.max(extremes, 0)[1]
    count, total = count_of(segments), float(np.sum(extremes, 0)[2])
    if not 0 < lightest <= heaviest < math.inf:
        return MassLevel(count, 0.0), 0.0, 0.0
    limit = lightest * LEVEL_STEP
    if heaviest > limit:
        sums = [
            (n * (m < lightest * SAME_MASS).sum(), n * (m <= limit).sum(), n * m[m <= limit].sum())
            for m, n in _masses(segments)
        ]
        equal_count, fine_count, mass = np.sum(sums, 0)
        if equal_count == fine_count >= 8:
            return MassLevel(int(fine_count), mass / fine_count, limit), total, heaviest
    return MassLevel(count, total / count), total, heaviest


def positions_of(segments: list[Segment], limit: float = math.inf) -> Iterator[NDArray[Any]]:
    """Yields blocks of the positions of the particles whose mass is at most `limit`."""
    for segment in segments:
        blocks = segment.blocks("positions", 0, segment.count)
        if limit < math.inf and "masses" in segment.columns:
            masses = segment.blocks("masses", 0, segment.count)
            yield from (x[m <= limit] for x, m in zip(blocks, masses, strict=True))
        elif segment.mass <= limit:
            yield from blocks
