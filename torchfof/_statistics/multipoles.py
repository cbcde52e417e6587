"""The power multipoles of points in a periodic box, as a survey would estimate them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog
from torchfof._data.halo_field import HaloField
from torchfof._data.inputs import (
    Array,
    BoxSize,
    as_axis,
    as_floats,
    as_positions,
    check_per_particle,
)
from torchfof._data.snapshot import Snapshot
from torchfof._ops.derivatives import all_true
from torchfof._ops.geometry import Box
from torchfof._statistics.one_box import require_one_box
from torchfof._statistics.painting import cloud_width, mesh_shape, paint, periodic_box
from torchfof._statistics.spectra import Edges, Shells, cross_power, modes_of

Points = HaloCatalog | HaloField | Snapshot | Array

# For each stencil width, the autocorrelation of the assignment kernel at 0, 1/2, 1, ... cells.
OVERLAPS = {
    2: (2 / 3, 23 / 48, 1 / 6, 1 / 48),
    3: (11 / 20, 841 / 1920, 13 / 60, 79 / 1280, 1 / 120, 1 / 3840),
}


@dataclass(frozen=True, eq=False)
class Multipoles:
    """What `power_multipoles` returns, in float64; bins without a mode are dropped."""

    k: Tensor
    """[B], the mean wavenumber of the bin's modes, in radians per unit of length."""
    value: Tensor
    """[len(orders), B], in units of volume."""
    modes: Tensor
    """int64 [B], the number of modes, counting k and -k as two."""
    shot_noise: Tensor
    """The power of the pairs of a point with itself, whether or not it was subtracted."""


@dataclass(frozen=True)
class _Tracer:
    positions: Tensor
    box: Box
    weight: Tensor
    """float64 [N], each point's weight, normalized to a sum of 1."""
    self_pair_weight: Tensor
    """float64 [N], the weight with which a point pairs with itself in the shot noise."""


def _tracer(points: Points, weights: Array | None, box_size: BoxSize, name: str) -> _Tracer:
    row_weight, is_sampled, field = None, False, None
    if isinstance(points, HaloCatalog | HaloField | Snapshot) and box_size is None:
        box_size = points.box_size
    if isinstance(points, HaloCatalog):
        require_one_box(points)
        row_weight, is_sampled, points = points.weight, points.sample is not None, points.position
    elif isinstance(points, HaloField):
        field, points = points, points.position
        weights = field.expect() if weights is None else weights
    elif isinstance(points, Snapshot):
        weights, points = points.masses if weights is None else weights, points.positions
    positions = as_positions(points)
    if positions.shape[1] != 3:
        raise ValueError("multipoles need three dimensions; use paint and power_spectrum")
    mark = positions.new_ones(len(positions), dtype=torch.float64)
    if weights is not None:
        mark = check_per_particle(positions, as_floats(weights, name), name, mark.shape).double()
    weight = mark if row_weight is None else mark * row_weight
    total = weight.sum()
    if not all_true((total != 0) & total.isfinite()):
        raise ValueError(f"a density contrast needs points, and {name} whose sum is not 0")
    # The rows of `sample_halos` are many draws of one halo, and their weights average over them.
    self_pair = mark if is_sampled else weight
    if field is not None:  # the particles of one host pair as that halo does with itself
        self_pair = field._host_weights(weight)
    return _Tracer(positions, periodic_box(box_size, 3), weight / total, self_pair / total)


def _contrast(
    tracer: _Tracer, shape: Sequence[int], shells: Shells, scheme: str, interlace: bool
) -> Tensor:
    """Returns the Fourier modes of the density over its mean, still multiplied by the window."""
    weights = (tracer.weight * math.prod(shape)).to(tracer.positions.dtype)

    def painted(positions: Tensor) -> Tensor:
        field = paint(positions, shape, box_size=tracer.box, weights=weights, scheme=scheme)
        return modes_of(field)

    modes = painted(tracer.positions)
    if not interlace:
        return modes
    # Half a cell along the diagonal flips the sign of the odd aliases (Sefusatti et al. 2016).
    half = [side / size / 2 for side, size in zip(tracer.box, shape, strict=True)]
    shifted = painted(tracer.positions + tracer.positions.new_tensor(half))
    return (modes + shifted * math.prod((0.5j * phase).exp() for phase in shells.phases)) / 2


def _painted_noise(shells: Shells, scheme: str, interlace: bool) -> Tensor:
    """Returns the power of painted white noise: the window, summed over the remaining aliases.

    By Poisson's formula, that is the transform of the kernel's autocorrelation (Jing 2005). Pairs
    between two interlaced meshes are half a cell apart.
    """
    overlaps = OVERLAPS[cloud_width(scheme)]

    def along(phase: Tensor, first: int) -> Tensor:
        steps = range(first, len(overlaps), 2)
        terms = [(2 if n else 1) * overlaps[n] * (n / 2 * phase).cos() for n in steps]
        return torch.stack(terms).sum(0)

    def transform(first: int) -> Tensor:
        x, y, z = (along(phase, first) for phase in shells.phases)
        return x * y * z

    return (transform(0) + transform(1)) / 2 if interlace else transform(0)


def _legendre(order: int, squared: Tensor) -> Tensor:
    """Evaluates a Legendre polynomial of even order, given the square of its argument."""
    result = torch.zeros_like(squared)
    for coefficient in np.polynomial.legendre.leg2poly([0] * order + [1])[::-2].tolist():
        result = result * squared + coefficient
    return result


def power_multipoles(
    points: Points,
    mesh: int | Sequence[int],
    *,
    other: Points | None = None,
    weights: Array | None = None,
    other_weights: Array | None = None,
    box_size: BoxSize = None,
    edges: Edges | None = None,
    orders: Sequence[int] = (0, 2, 4),
    axis: int = 2,
    scheme: str = "tsc",
    interlace: bool = True,
    subtract_shot_noise: bool = True,
) -> Multipoles:
    """P_l(k) = (2l + 1) <P(k, mu) L_l(mu)> of the points' density contrast, in a periodic box.

    The window of the painting is divided out. See `redshift_space` for the distortions.

    Args:
        points: a catalog, whose `weight` counts; a snapshot; or positions [N, 3].
        mesh: the number of nodes along each axis.
        other: other points in the same box, for the cross power. The two share no shot noise,
            unless `other` is the very object `points`.
        weights: [N], such as `catalog.mass`, of any sign. By default a snapshot's masses, and
            otherwise 1.
        other_weights: those of `other`. Without it, a second set of weights for `points`.
        box_size: by default that of the catalog or snapshot.
        edges: as in `power_spectrum`. Bins that hold no mode are dropped.
        orders: the even l that make the rows of `value`.
        axis: the line of sight.
        scheme: "tsc" or "cic", as in `paint`.
        interlace: paints twice, half a cell apart, which cancels most of the aliasing.
        subtract_shot_noise: removes the pairs of a point with itself, V sum(w^2) / sum(w)^2, along
            with their aliases.

    Returns:
        `Multipoles`. For a box in Mpc/h, k is in h/Mpc and the power in (Mpc/h)^3.

    Raises:
        ValueError: the box is not periodic in three dimensions, there are no points, or an order
            is odd or above 16.
    """
    first = second = _tracer(points, weights, box_size, "weights")
    if other is not None or other_weights is not None:
        if box_size is None and getattr(other, "box_size", None) is None:
            box_size = first.box
        given = points if other is None else other
        second = _tracer(given, other_weights, box_size, "other_weights")
        if (second.box, second.positions.device) != (first.box, first.positions.device):
            raise ValueError("`other` must be in the same box as `points`, and on the same device")
    shape = mesh_shape(mesh, 3)
    if not isinstance(orders, Sequence) or not orders or set(orders) - set(range(0, 17, 2)):
        raise ValueError(f"orders must list even numbers up to 16, such as (0, 2), not {orders}")
    shells, volume = Shells(shape, first.box, edges, first.positions.device), math.prod(first.box)
    k_parallel = shells.k_axes[as_axis(axis, 3)]
    mu_squared = k_parallel.square() / shells.k_squared.clamp(min=1e-300)
    window = shells.window(scheme)

    modes = _contrast(first, shape, shells, scheme, interlace)
    others = modes if second is first else _contrast(second, shape, shells, scheme, interlace)
    power, noise = volume * cross_power(modes, others), window.new_zeros(())
    if other is None or other is points:
        noise = volume * (first.weight * second.self_pair_weight).sum()
    if subtract_shot_noise:
        power = power - noise * _painted_noise(shells, scheme, interlace)
    power = power / window
    multipoles = [(2 * n + 1) * shells.mean(power * _legendre(int(n), mu_squared)) for n in orders]
    return Multipoles(shells.k, torch.stack(multipoles), shells.modes, noise)
