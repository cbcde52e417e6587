"""Looks over a snapshot's masses and positions without holding them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._io.snapshots.contents import ColumnReader, Segment

LEVEL_STEP = 1.12
"""The least ratio of two levels' masses; one level with and without its baryons is just above."""
RUN_ROWS = 64


@dataclass(frozen=True)
class Level:
    """The lightest particles of a zoom, or all of them where the masses come in no steps."""

    count: int
    mass: float
    """Their mean, as stored; 0 if unknown."""
    limit: float = math.inf
    """The others are heavier than this."""


def count_of(segments: list[Segment]) -> int:
    return sum(segment.count for segment in segments)


def _runs(column: ColumnReader, starts: range) -> Iterator[NDArray[Any]]:
    """Unpacks each chunk once."""
    for _, group in itertools.groupby(starts, lambda start: start // column.chunk_rows):
        near = list(group)
        rows = column.read(near[0], min(near[-1] + RUN_ROWS, starts.stop))
        yield from (rows[start - near[0] :][:RUN_ROWS].copy() for start in near)


def probe(segments: list[Segment], field: str, runs: int) -> NDArray[Any]:
    """A few short runs of rows, from all over the segments."""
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
    """Blocks of masses, and how many particles each entry stands for."""
    for segment in segments:
        if "masses" not in segment.columns:
            yield np.full(1, segment.mass), segment.count
        else:
            for block in segment.blocks("masses", 0, segment.count):
                yield block.astype(np.float64), 1


def finest_level(segments: list[Segment]) -> tuple[Level, float, float]:
    """The finest level, and the total and the largest of all masses."""
    extremes = [(m.min(), m.max(), m.sum() * n) for m, n in _masses(segments)]
    least, most = np.min(extremes, 0)[0], np.max(extremes, 0)[1]
    count, total = count_of(segments), float(np.sum(extremes, 0)[2])
    if not 0 < least <= most < math.inf:
        return Level(count, 0.0), 0.0, 0.0
    limit = least * LEVEL_STEP
    if most > limit:
        sums = [
            (n * (m < least * 1.01).sum(), n * (m <= limit).sum(), n * m[m <= limit].sum())
            for m, n in _masses(segments)
        ]
        alike, fine, mass = np.sum(sums, 0)
        if alike == fine >= 8:
            return Level(int(fine), mass / fine, limit), total, most
    return Level(count, total / count), total, most


def positions_of(segments: list[Segment], limit: float = math.inf) -> Iterator[NDArray[Any]]:
    """Of the particles up to a mass."""
    for segment in segments:
        blocks = segment.blocks("positions", 0, segment.count)
        if limit < math.inf and "masses" in segment.columns:
            masses = segment.blocks("masses", 0, segment.count)
            yield from (x[m <= limit] for x, m in zip(blocks, masses, strict=True))
        elif segment.mass <= limit:
            yield from blocks
