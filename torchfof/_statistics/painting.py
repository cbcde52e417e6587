"""Cloud-in-cell assignment to a periodic mesh, and back. Node i lies at i * box / mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.inputs import (
    Array,
    BoxSize,
    as_box,
    as_count,
    as_floats,
    as_positions,
    beside,
)
from torchfof._ops.geometry import Box


def periodic_box(box_size: BoxSize, dims: int) -> Box:
    if not all(box := as_box(box_size, dims)):
        raise ValueError("a mesh needs a periodic box: give box_size a length on every axis")
    return box


@dataclass(frozen=True)
class Clouds:
    """The 2^D nodes around each of N points, and its share in each; both [2^D, N]."""

    nodes: Tensor
    shares: Tensor
    shape: tuple[int, ...]

    @staticmethod
    def at(cells: Tensor, shape: tuple[int, ...], scheme: str = "cic") -> "Clouds":
        """`cells` is [D, N], in units of the mesh's cells."""
        cells = cells if scheme == "cic" else cells - 0.5
        below = cells.detach().floor()
        nodes, shares = below.new_zeros(1, 1, dtype=torch.int64), below.new_ones(1, 1)
        for low, t, size in zip(below, cells - below, shape, strict=True):
            parts = [1 - t, t] if scheme == "cic" else [(1 - t) ** 2 / 2, 0.5 + t - t**2, t**2 / 2]
            reached = torch.stack([low.long() + step for step in range(len(parts))]) % size
            nodes = (size * nodes[:, None] + reached).flatten(0, 1)
            shares = (shares[:, None] * torch.stack(parts)).flatten(0, 1)
        return Clouds(nodes, shares, shape)

    def paint(self, weights: Tensor | None = None) -> Tensor:
        parts = (self.shares if weights is None else self.shares * weights).flatten()
        empty = parts.new_zeros(math.prod(self.shape))
        return empty.index_add(0, self.nodes.flatten(), parts).view(self.shape)

    def read(self, field: Tensor) -> Tensor:
        at_nodes = field.flatten().index_select(0, self.nodes.flatten()).view_as(self.shares)
        return (at_nodes * self.shares).sum(0)


def paint(
    points: HaloCatalog | Array,
    mesh: int | Sequence[int],
    *,
    box_size: BoxSize = None,
    weights: Array | None = None,
    scheme: str = "cic",
) -> Tensor:
    """The sum of weights at each node of a periodic mesh.

    Args:
        points: positions [N, D], or a catalog, whose `weight` and `box_size` then count too.
        mesh: the number of nodes along each axis.
        weights: [N], such as `catalog.mass`; 1 by default.
        scheme: "cic" (cloud in cell) shares a point among 2 nodes per axis, and "tsc" (triangular
            shaped cloud) among 3, which aliases less and has a continuous derivative.
    """
    if scheme not in ("cic", "tsc"):
        raise ValueError(f"scheme must be 'cic' or 'tsc', not {scheme!r}")
    scale = None
    if isinstance(points, HaloCatalog):
        box_size = points.box_size if box_size is None else box_size
        scale, points = points.weight, points.position
    positions = as_positions(points)
    count, dims = positions.shape
    box = periodic_box(box_size, dims)
    sizes = mesh if isinstance(mesh, Sequence) else (mesh,) * dims
    if len(shape := tuple(as_count(size, "mesh") for size in sizes)) != dims:
        raise ValueError(
            f"mesh has {len(shape)} entries for {dims} axes; give one, or one per axis"
        )
    if not positions.isfinite().all():
        raise ValueError("positions contain NaN or infinity; remove those particles")
    if weights is not None:
        given = beside(positions, as_floats(weights, "weights"), "weights", [count])
        scale = given if scale is None else scale * given
    per_length = positions.new_tensor([size / side for size, side in zip(shape, box, strict=True)])
    return Clouds.at((positions * per_length).T.contiguous(), shape, scheme).paint(scale)
