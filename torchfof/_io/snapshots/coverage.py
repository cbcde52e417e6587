"""Whether particles are spread over their box as a whole simulation's are."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

BINS = 64  # cells per axis in the occupancy grid
SAMPLED_CELLS = 1 << 18
GOLDEN_RATIO = 0.6180339887498949  # Its multiples, modulo 1, are spread evenly.
# Of the occupied cells one spacing wide, the fraction with a single particle is about 0.6 in whole
# and in thinned boxes, and about 0.1 among the members of haloes.
MIN_SINGLE_FRACTION = 0.3


def is_lattice(count: int, box: tuple[float, ...]) -> bool:
    """Whether so many particles make a simple, body-centered or face-centered lattice."""
    for per_cell in (1, 2, 4):
        cells = np.array(box) * (count / per_cell / math.prod(box)) ** (1 / len(box))
        if np.allclose(cells, cells.round(), 1e-4) and cells.round().prod() * per_cell == count:
            return True
    return False


def _has_gap(occupied: NDArray[np.bool_], lattice: NDArray[Any]) -> bool:
    """Whether a slab is empty that is thicker than the gap between two sheets of the lattice."""
    for axis, sheets in enumerate(lattice):
        filled = np.flatnonzero(np.moveaxis(occupied, axis, 0).reshape(BINS, -1).any(1))
        if np.diff(filled, append=filled[0] + BINS).max() - 1 > max(2, 2 * BINS / sheets):
            return True
    return False


def _has_holes(occupied: NDArray[np.bool_], lattice: NDArray[Any]) -> bool:
    """Whether many cells are empty that should hold 32 particles or more."""
    for axis, cells in enumerate(np.clip(lattice / 32 ** (1 / len(lattice)), 1, 16).astype(int)):
        occupied = np.logical_or.reduceat(occupied, np.arange(cells) * BINS // cells, axis)
    return bool(occupied.mean() < 0.95)


def fills_box(
    blocks: Iterable[NDArray[Any]], box: tuple[float, ...], count: float, voids: bool = False
) -> bool:
    """Whether the positions reach all parts of the box, in memory that does not grow with them.

    Args:
        count: how many independent particles they amount to.
        voids: also demand particles between the haloes. The blocks must then hold every particle.
    """
    lattice = np.array(box) * (count / math.prod(box)) ** (1 / len(box))
    cells = np.maximum(lattice.round(), 1).astype(np.int64)
    occupied, sampled = np.zeros((BINS,) * len(box), bool), []
    for block in blocks:
        fractional = block[np.isfinite(block).all(1)].astype(np.float64) / box % 1
        occupied[tuple(np.minimum((fractional * BINS).astype(int), BINS - 1).T)] = True
        if voids:
            cell = np.ravel_multi_index(tuple((fractional * cells).astype(int).T), cells, "clip")
            sampled.append(cell[cell * GOLDEN_RATIO % 1 < SAMPLED_CELLS / count])
    if not occupied.any():
        return True  # The finders report values that are not finite.
    if _has_gap(occupied, lattice) or _has_holes(occupied, lattice):
        return False
    if not voids or count < 1000:
        return True
    per_cell = np.unique(np.concatenate(sampled), return_counts=True)[1]
    return bool(len(per_cell) and (per_cell == 1).mean() > MIN_SINGLE_FRACTION)
