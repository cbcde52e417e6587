"""The shapes and dtypes of every operator's results, for torch.compile and meta tensors.

Each function has the name and the arguments of its operator's schema in csrc/ops, and `library.py`
registers it by that name. The structs in csrc give the numbers of columns.
"""

from typing import Any

import torch
from torch import Tensor

from torchfof._ops.geometry import Box

Tensors = tuple[Tensor, ...]


def _dynamic_size(minimum: int = 0) -> Any:
    return torch.library.get_ctx().new_dynamic_size(min=minimum)


def _empty(like: Tensor, dtype: torch.dtype, *shapes: Any) -> Tensors:
    return tuple(like.new_empty(shape, dtype=dtype) for shape in shapes)


def fof(positions: Tensor, linking_length: float, box: Box, algorithm: str) -> Tensor:
    return positions.new_empty(positions.shape[0], dtype=torch.int64)


def _group(labels: Tensor, min_members: int) -> Tensors:
    return _empty(labels, torch.int64, labels.shape, _dynamic_size(), _dynamic_size(minimum=1))


def _find_indices(queries: Tensor, keys: Tensor) -> Tensor:
    return queries.new_empty(queries.shape)


def _moments(
    values: Tensor, masses: Tensor | None, members: Tensor, offsets: Tensor, box: Box, name: str
) -> Tensors:
    scalar, vector = offsets.shape[0] - 1, (offsets.shape[0] - 1, values.shape[1])
    return _empty(values, torch.float64, scalar, vector, vector, scalar)


def _moments_backward(
    values: Tensor, masses: Tensor | None, members: Tensor, offsets: Tensor, box: Box, mass: Tensor,
    anchor: Tensor, shift: Tensor, variance: Tensor, grad_mass: Tensor, grad_shift: Tensor,
    grad_variance: Tensor,
) -> Tensors:  # fmt: skip
    count = members.shape[0]
    return values.new_empty(count, values.shape[1]), values.new_empty(count, dtype=torch.float64)


def _nearest(
    targets: Tensor, queries: Tensor, box: Box, max_distance: float | None = None
) -> Tensor:
    return queries.new_empty(queries.shape[0], dtype=torch.int64)


def _kernel_sums(own: Tensor, others: Tensor, period: float, kind: str) -> Tensor:
    return own.new_empty(7 if kind.startswith("grad") else 10, own.shape[1])


def _density_sums(positions: Tensor, queries: Tensor, period: float, blocks: int) -> Tensor:
    return queries.new_empty(queries.shape[0], 5, dtype=torch.float32)


def _pairs(positions: Tensor, box: Box, cutoff: float, max_pairs: int) -> Tensors:
    offsets = positions.new_empty(_dynamic_size(), dtype=torch.int64)
    return offsets, positions.new_empty(_dynamic_size(), dtype=torch.int32)


def _sample_links(
    positions: Tensor, offsets: Tensor, partners: Tensor, box: Box, params: list[float], seed: int,
    samples: int, ids: Tensor | None, keep_logits: Tensor | None,
) -> Tensors:  # fmt: skip
    nodes = positions.shape[0] * samples
    return _empty(positions, torch.int32, nodes, nodes)


def _sampled_members(groups: Tensor, labels: Tensor, samples: int) -> Tensor:
    return groups.new_empty(_dynamic_size(), dtype=torch.int64)


def _score_backward(
    positions: Tensor, offsets: Tensor, partners: Tensor, box: Box, params: list[float], seed: int,
    samples: int, ids: Tensor | None, groups: Tensor, weights: Tensor,
) -> Tensor:  # fmt: skip
    return positions.new_empty(positions.shape[0], 4, dtype=torch.float64)


def _pivots(
    positions: Tensor, offsets: Tensor, partners: Tensor, box: Box, params: list[float], seed: int,
    samples: int, ids: Tensor | None, groups: Tensor, sizes: Tensor, min_members: int, links: bool,
    particles: bool,
) -> Tensor:  # fmt: skip
    return positions.new_empty(_dynamic_size(), dtype=torch.int64)


def _pivots_backward(
    positions: Tensor, offsets: Tensor, partners: Tensor, box: Box, params: list[float], seed: int,
    samples: int, ids: Tensor | None, groups: Tensor, keys: Tensor, grad_pivots: Tensor,
) -> Tensor:  # fmt: skip
    return positions.new_empty(positions.shape[0], 4, dtype=torch.float64)


def _paint(
    cells: Tensor, weights: Tensor, shape: list[int], width: int, order: int, gradient: bool
) -> Tensor:
    return cells.new_empty(shape)


def _read(
    cells: Tensor, field: Tensor, shape: list[int], width: int, order: int, gradient: bool
) -> Tensor:
    return cells.new_empty(len(shape) ** order * (3 if gradient else 1), cells.shape[1])


def _packed_poisson(modes: Tensor, tables: Tensor, scale: float) -> Tensor:
    return modes.new_empty(modes.shape)


def _bodies(
    positions: Tensor, masses: Tensor | None, members: Tensor, offsets: Tensor, centers: Tensor,
    box: Box, length_unit: float, mass_unit: float,
) -> Tensors:  # fmt: skip
    return members.new_empty(members.shape[0], 4, dtype=torch.float32), torch.empty_like(members)


def _potentials(bodies: Tensor, offsets: Tensor) -> Tensor:
    return bodies.new_empty(bodies.shape[0], dtype=torch.float32)


def _denser_neighbors(bodies: Tensor, offsets: Tensor) -> Tensors:
    return _empty(bodies, torch.int32, bodies.shape[0], (bodies.shape[0], 2))


def _candidates(order: Tensor, links: Tensor, offsets: Tensor, min_members: int) -> Tensor:
    return order.new_empty(3, order.shape[0])


def _unbind(
    bodies: Tensor, velocities: Tensor, members: Tensor, candidates: Tensor, velocity_scale: float,
    hubble_rate: float, min_members: int,
) -> Tensors:  # fmt: skip
    count = velocities.shape[0]
    narrow = _empty(members, torch.int32, count, count, bodies.shape[0])
    return members.new_empty(count, dtype=torch.int64), *narrow


def _sort_by_radius(
    positions: Tensor, masses: Tensor, members: Tensor, offsets: Tensor, centers: Tensor, box: Box
) -> Tensors:
    count = members.shape[0]
    floats = _empty(members, torch.float64, (count, 3), count, count)
    return torch.empty_like(members), torch.empty_like(members), *floats


def _orbit_sums(
    points: Tensor, masses: Tensor, velocities: Tensor | None, members: Tensor, offsets: Tensor,
    last: Tensor,
) -> Tensor:  # fmt: skip
    return points.new_empty(last.shape[0], 2, 11)


def _ellipsoids(
    points: Tensor, masses: Tensor, members: Tensor, offsets: Tensor, radii: Tensor,
    min_members: int,
) -> Tensor:  # fmt: skip
    return points.new_empty(radii.shape[0], 7, 3)


def _within(points: Tensor, spheres: Tensor, box: Box, cell_size: float) -> Tensors:
    count = _dynamic_size()
    lists = _empty(points, torch.int64, count, spheres.shape[0] + 1)
    return *lists, points.new_empty(count, dtype=torch.float64)


def _soft_spheres(
    positions: Tensor, masses: Tensor, seeds: Tensor, box: Box, unit_mass: float,
    regularizing_mass: float, min_count: float, hiding_distance: float, firm_margin: float,
    cell_size: float,
) -> Tensors:  # fmt: skip
    spheres = positions.new_empty(_dynamic_size(), 4, dtype=torch.float64)
    return spheres, *_within(positions, spheres, box, cell_size)


def _soft_sums(
    positions: Tensor, masses: Tensor, velocities: Tensor | None, spheres: Tensor, members: Tensor,
    offsets: Tensor, box: Box,
) -> Tensors:  # fmt: skip
    return _empty(spheres, torch.float64, (spheres.shape[0], 16), (spheres.shape[0], 14))


def _soft_tangent(
    positions: Tensor, masses: Tensor, velocities: Tensor | None, spheres: Tensor, members: Tensor,
    offsets: Tensor, box: Box, residuals: Tensor, regularizing_mass: float, d_positions: Tensor,
    d_masses: Tensor, d_velocities: Tensor | None, d_log_unit_mass: Tensor,
) -> Tensors:  # fmt: skip
    return _empty(spheres, torch.float64, spheres.shape, (spheres.shape[0], 16))


def _soft_backward(
    positions: Tensor, masses: Tensor, velocities: Tensor | None, spheres: Tensor, members: Tensor,
    offsets: Tensor, box: Box, residuals: Tensor, regularizing_mass: float, grad_spheres: Tensor,
    grad_moments: Tensor,
) -> Tensors:  # fmt: skip
    fields = positions, masses, positions[:0].float() if velocities is None else velocities
    grads = (field.new_empty(field.shape) for field in fields)
    return *grads, spheres.new_empty(spheres.shape[0], dtype=torch.float64)
