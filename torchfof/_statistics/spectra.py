"""Smoothing and two-point statistics of fields on a periodic mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.inputs import Array, BoxSize, as_floats, as_positive
from torchfof._ops.geometry import Box
from torchfof._statistics.painting import periodic_box

Edges = Sequence[float] | Array


@dataclass(frozen=True, eq=False)
class Spectrum:
    """An entry per bin of wavenumber that holds a mode."""

    k: Tensor
    """The mean wavenumber of the bin's modes, in radians per unit of length."""
    value: Tensor
    modes: Tensor
    """Their number, counting k and -k as two."""


def wavenumbers(shape: Sequence[int], box: Box, like: Tensor) -> list[Tensor]:
    """Per axis, shaped to broadcast over the result of rfftn."""
    result = []
    for axis, (size, side) in enumerate(zip(shape, box, strict=True)):
        frequencies = torch.fft.rfftfreq if axis == len(shape) - 1 else torch.fft.fftfreq
        k = frequencies(size, side / size / (2 * math.pi), dtype=like.dtype, device=like.device)
        result.append(k.view([-1 if other == axis else 1 for other in range(len(shape))]))
    return result


def squared_norm(parts: Sequence[Tensor]) -> Tensor:
    return sum((part.square() for part in parts[1:]), parts[0].square())


def as_edges(edges: Edges, name: str, device: torch.device) -> Tensor:
    values = torch.as_tensor(edges, dtype=torch.float64, device=device)
    if values.dim() != 1 or len(values) < 2 or not (values.diff() > 0).all() or values[0] < 0:
        raise ValueError(f"{name} must be two or more ascending numbers, none of them negative")
    return values


def smooth(field: Array, scale: float, *, box_size: BoxSize) -> Tensor:
    """Convolves a periodic field with a Gaussian whose standard deviation is the length `scale`."""
    values = as_floats(field, "field")
    k = wavenumbers(values.shape, periodic_box(box_size, values.dim()), values)
    width = 0 if scale == 0 else as_positive(scale, "scale")
    kernel = (-0.5 * width**2 * squared_norm(k)).exp()
    result: Tensor = torch.fft.irfftn(torch.fft.rfftn(values) * kernel, values.shape)
    return result


def power_spectrum(
    field: Array,
    other: Array | None = None,
    *,
    box_size: BoxSize,
    edges: Edges | None = None,
    deconvolve: bool = False,
) -> Spectrum:
    """The power of a periodic field, such as `mesh / mesh.mean() - 1`, in units of volume.

    The mean is left out, and shot noise is not subtracted.

    Args:
        other: a second field on the same mesh, for their cross spectrum.
        edges: of the bins; by default one fundamental wide, up to the Nyquist wavenumber.
        deconvolve: divides out the window of cloud-in-cell painting.
    """
    values = as_floats(field, "field")
    second = values if other is None else as_floats(other, "other")
    if second.shape != values.shape:
        raise ValueError(f"the fields have shapes {list(values.shape)} and {list(second.shape)}")
    shape, box = values.shape, periodic_box(box_size, values.dim())
    cells = [side / size for side, size in zip(box, shape, strict=True)]
    if edges is None:
        count = max(int(min(box) / max(cells) / 2 + 1e-6), 1)
        edges = 2 * math.pi / min(box) * (torch.arange(count + 1.0) + 0.5)
    bounds = as_edges(edges, "edges", values.device)

    # In float64, where the power of a field in solar masses does not overflow.
    first = torch.fft.rfftn(values.double(), norm="forward")
    conjugate = (
        first if other is None else torch.fft.rfftn(second.double(), norm="forward")
    ).conj()
    power = (first * conjugate).real * math.prod(box)
    axes = wavenumbers(shape, box, power)
    if deconvolve:
        for along, cell in zip(axes, cells, strict=True):
            power = power / torch.sinc(along * cell / (2 * math.pi)) ** 4
    k = squared_norm(axes).sqrt()
    last = torch.arange(k.shape[-1], device=k.device)
    copies = torch.where((last == 0) | (2 * last == shape[-1]), 1, 2) * (k > 0)
    bins = torch.bucketize(k, bounds, right=True).flatten()

    def binned(per_mode: Tensor) -> Tensor:
        return power.new_zeros(len(bounds) + 1).index_add(0, bins, per_mode.flatten())[1:-1]

    modes = binned(copies.double())
    filled = modes.nonzero()[:, 0]
    modes = modes[filled]
    return Spectrum(
        binned(copies * k)[filled] / modes, binned(copies * power)[filled] / modes, modes.long()
    )


def cross_correlation(
    field: Array, other: Array, *, box_size: BoxSize, edges: Edges | None = None
) -> Spectrum:
    """r(k) = P_ab / sqrt(P_aa P_bb), binned as in `power_spectrum`; 0 where either has no power."""
    cross, first, second = (
        power_spectrum(a, b, box_size=box_size, edges=edges)
        for a, b in ((field, other), (field, None), (other, None))
    )
    norm = first.value * second.value
    return Spectrum(cross.k, cross.value * torch.where(norm > 0, norm, 1).rsqrt(), cross.modes)
