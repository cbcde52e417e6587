"""Assignment of points to a periodic mesh. Node i lies at i * box / mesh."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.halo_field import HaloField
from torchfof._data.inputs import (
    Array,
    BoxSize,
    as_box,
    as_count,
    as_floats,
    as_positions,
    check_per_particle,
)
from torchfof._ops.clouds import Clouds
from torchfof._ops.derivatives import all_true
from torchfof._ops.geometry import Box
from torchfof._statistics.one_box import require_one_box

STENCIL_WIDTHS = {"cic": 2, "tsc": 3}
"""How many nodes a point touches per axis, which is also the power of sinc in its window."""


def cloud_width(scheme: str) -> int:
    if scheme not in STENCIL_WIDTHS:
        raise ValueError(f"the scheme must be 'cic' or 'tsc', not {scheme!r}")
    return STENCIL_WIDTHS[scheme]


def mesh_shape(mesh: int | Sequence[int], dims: int) -> tuple[int, ...]:
    sizes = mesh if isinstance(mesh, Sequence) else (mesh,) * dims
    if len(sizes) != dims:
        raise ValueError(
            f"mesh has {len(sizes)} entries for {dims} axes; give one, or one per axis"
        )
    return tuple(as_count(size, "mesh") for size in sizes)


def periodic_box(box_size: BoxSize, dims: int) -> Box:
    if not all(box := as_box(box_size, dims)):
        raise ValueError("a mesh needs a periodic box: give box_size a length on every axis")
    return box


def paint(
    points: HaloCatalog | HaloField | Array,
    mesh: int | Sequence[int],
    *,
    box_size: BoxSize = None,
    weights: Array | None = None,
    scheme: str = "cic",
) -> Tensor:
    """The sum of weights at each node of a periodic mesh.

    The result has the same bits on every run and any number of threads. It is differentiable in
    positions and weights, to any order.

    Args:
        points: positions [N, D], a `HaloField`, or a catalog, whose `weight` multiplies
            `weights`. Both supply the default `box_size`, which is in the unit of the positions.
        mesh: the number of nodes along each axis.
        weights: [N], such as `catalog.mass`; 1 by default. For a `HaloField`, one row of its
            `number`, or the result of `expect`; all its haloes by default.
        scheme: "cic" (cloud in cell) shares a point among 2 nodes per axis, and "tsc" (triangular
            shaped cloud) among 3, which aliases less and has a continuous derivative.

    Returns:
        A tensor with `mesh` entries along each of D axes. Node i lies at i * box_size / mesh.

    Raises:
        ValueError: an axis of the box is open, or the scheme is unknown.
    """
    width, total_weight = cloud_width(scheme), None
    if isinstance(points, HaloCatalog):
        require_one_box(points)
        box_size = points.box_size if box_size is None else box_size
        total_weight, points = points.weight, points.position
    elif isinstance(points, HaloField):
        box_size = points.box_size if box_size is None else box_size
        weights, points = points.expect() if weights is None else weights, points.position
    positions = as_positions(points)
    count, dims = positions.shape
    box = periodic_box(box_size, dims)
    shape = mesh_shape(mesh, dims)
    cells_per_length = [size / side for size, side in zip(shape, box, strict=True)]
    cells = positions.T.contiguous() * positions.new_tensor(cells_per_length)[:, None]
    if not all_true(cells.detach().abs() < 2.0**62):  # so that a node's index fits in int64
        raise ValueError(
            "positions contain NaN or infinity, or lie absurdly far outside the box; "
            "remove those particles"
        )
    if weights is not None:
        given = check_per_particle(positions, as_floats(weights, "weights"), "weights", [count])
        total_weight = given if total_weight is None else total_weight * given
    if total_weight is None:
        total_weight = torch.ones(count, dtype=cells.dtype, device=cells.device)
    dtype = torch.promote_types(cells.dtype, total_weight.dtype)
    return Clouds(shape, width).paint(cells.to(dtype), total_weight.to(dtype)[None])
