"""Smoothing and two-point statistics of fields on a periodic mesh."""

import math
import warnings
from collections.abc import Sequence, Sized
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfof._data.inputs import Array, BoxSize, as_floats, as_number, as_parameter
from torchfof._ops.derivatives import active_transforms, all_true, detached, refuse_batch
from torchfof._ops.geometry import Box
from torchfof._ops.sums import segment_sum
from torchfof._statistics.painting import cloud_width, periodic_box

Edges = Sequence[float] | Array


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What `power_spectrum` and `cross_correlation` return; bins without a mode are dropped."""

    k: Tensor
    """[B], the mean wavenumber of the bin's modes, in radians per unit of length."""
    value: Tensor
    """[B], P(k) in units of volume, or r(k)."""
    modes: Tensor
    """[B], the number of modes, counting k and -k as two."""


def wavenumbers(shape: Sequence[int], box: Box, like: Tensor) -> list[Tensor]:
    """Returns the wavenumbers along each axis, shaped to broadcast over the result of rfftn."""
    result = []
    for axis, (size, side) in enumerate(zip(shape, box, strict=True)):
        frequencies = torch.fft.rfftfreq if axis == len(shape) - 1 else torch.fft.fftfreq
        k = frequencies(size, side / size / (2 * math.pi), dtype=like.dtype, device=like.device)
        result.append(k.view([-1 if other == axis else 1 for other in range(len(shape))]))
    return result


def squared_norm(parts: Sequence[Tensor]) -> Tensor:
    return sum((part.square() for part in parts[1:]), parts[0].square())


def as_edges(edges: Edges, name: str, device: torch.device) -> Tensor:
    if isinstance(edges, list | tuple) and active_transforms(*edges):  # as_tensor would detach them
        edges = torch.stack([as_number(edge, torch.float64, device) for edge in edges])
    values = torch.as_tensor(edges, dtype=torch.float64, device=device)
    if values.dim() != 1 or len(values) < 2 or not all_true((values.diff() > 0) & (values[0] >= 0)):
        raise ValueError(f"{name} must be two or more ascending numbers, none of them negative")
    return values


def _as_field(field: Array, box_size: BoxSize) -> tuple[Tensor, Box]:
    values = as_floats(field, "field")
    per_axis = isinstance(box_size, Sized) and getattr(box_size, "ndim", 1) > 0
    if values.dim() > 3 and not per_axis:
        message = (
            f"a field of shape {list(values.shape)} may be a batch; use torch.vmap for a batch, or "
            f"give box_size a length per axis for a space of {values.dim()} dimensions"
        )
        if len(set(values.shape)) > 1:
            raise ValueError(message)
        warnings.warn(message, stacklevel=3)
    return values, periodic_box(box_size, values.dim())


class Shells:
    """The modes of a mesh, laid out as by rfftn, in bins of wavenumber. All is in float64."""

    def __init__(
        self, shape: Sequence[int], box: Box, edges: Edges | None, device: torch.device
    ) -> None:
        waves = []
        for axis, size in enumerate(shape):
            index = torch.arange(size // 2 + 1 if axis == len(shape) - 1 else size, device=device)
            signed = torch.where(2 * index > size, index - size, index).double()
            waves.append(signed.view([-1 if other == axis else 1 for other in range(len(shape))]))
        self.phases = [wave * (2 * math.pi / size) for wave, size in zip(waves, shape, strict=True)]
        """For each axis, the wavenumber times the cell size, in radians."""
        self.k_axes = [wave * (min(box) / side) for wave, side in zip(waves, box, strict=True)]
        """For each axis, the wavenumber in units of the fundamental: whole numbers in a cube."""
        self.k_squared = squared_norm(self.k_axes)
        fundamental = 2 * math.pi / min(box)
        if edges is None:
            nyquist = min(size * min(box) / side for size, side in zip(shape, box, strict=True)) / 2
            bounds = torch.arange(max(int(nyquist + 1e-6), 1) + 1, device=device).double() + 0.5
        else:
            bounds = _lowered_edges(edges, device) / fundamental
        self._bins = torch.bucketize(self.k_squared, bounds.square(), right=True).flatten()
        self._count = len(bounds) + 1
        # rfftn leaves out the conjugates, so a mode counts twice unless its own is also stored.
        counts_once = (waves[-1] == 0) | (2 * waves[-1] == shape[-1])
        self._multiplicity = torch.where(counts_once, 1, 2) * (self.k_squared > 0)
        modes = self._sum(self.k_squared.new_ones(()))
        self._filled = modes.nonzero()[:, 0]
        self.modes = modes[self._filled].long()
        self.k = fundamental * self.mean(self.k_squared.sqrt())

    def _sum(self, per_mode: Tensor) -> Tensor:
        return segment_sum((self._multiplicity * per_mode).flatten(), self._bins, self._count)[1:-1]

    def mean(self, per_mode: Tensor) -> Tensor:
        """Averages over the modes of each bin that holds any."""
        return self._sum(per_mode)[self._filled] / self.modes

    def window(self, scheme: str) -> Tensor:
        """Returns the factor by which painting multiplies each mode's power."""
        per_axis = (torch.sinc(phase / (2 * math.pi)) for phase in self.phases)
        return math.prod(part ** (2 * cloud_width(scheme)) for part in per_axis)  # type: ignore[return-value]


def _lowered_edges(edges: Edges, device: torch.device) -> Tensor:
    """Lowers the edges by their rounding error, so that modes on an edge go to the bin above."""
    bounds = as_edges(detached(edges), "edges", device)
    refuse_batch(bounds, "edges, which set the number of bins")
    dtype = torch.float32 if (bounds.float() == bounds).all() else torch.float64
    return bounds * (1 - 4 * torch.finfo(dtype).eps - 1e-13)


def smooth(field: Array, scale: float | Tensor, *, box_size: BoxSize) -> Tensor:
    """Convolves a periodic field with a Gaussian whose standard deviation is the length `scale`.

    Every axis is one of space, as in `power_spectrum`.
    """
    values, box = _as_field(field, box_size)
    # The kernel is even in the scale, so zero needs no care.
    width = scale if all_true(scale == 0) else as_parameter(scale, "scale")
    k = wavenumbers(values.shape, box, values)
    kernel = (-0.5 * as_number(width, values.dtype, values.device) ** 2 * squared_norm(k)).exp()
    result: Tensor = torch.fft.irfftn(torch.fft.rfftn(values) * kernel, values.shape)
    return result


def modes_of(field: Tensor) -> Tensor:
    """Returns the Fourier modes in float64, where the power of solar masses does not overflow."""
    modes: Tensor = torch.fft.rfftn(field.double(), norm="forward")
    return modes


def power_spectrum(
    field: Array,
    other: Array | None = None,
    *,
    box_size: BoxSize,
    edges: Edges | None = None,
    deconvolve: bool | str = False,
) -> Spectrum:
    """The power of a periodic field, such as `mesh / mesh.mean() - 1`, in units of volume.

    The mean is left out, and shot noise is not subtracted; `power_multipoles` does that. Bins that
    hold no mode are dropped, so there may be fewer than `edges` gives. Every axis is one of space:
    for a batch of fields, use `torch.vmap`.

    Args:
        field: values on a mesh, such as [n, n, n].
        box_size: the period, or one per axis. In Mpc/h, it gives k in h/Mpc and P in (Mpc/h)^3.
        other: a second field on the same mesh, for their cross spectrum.
        edges: of the bins; by default one fundamental wide, up to the Nyquist wavenumber. Modes
            that lie on an edge, to within its rounding, belong to the bin above.
        deconvolve: divides out the window of painting: "cic" (or True), or "tsc".

    Returns:
        A `Spectrum`.

    Raises:
        ValueError: an axis is open, the two fields differ in shape, or the edges do not ascend.
    """
    values, box = _as_field(field, box_size)
    second = values if other is None else as_floats(other, "other")
    if second.shape != values.shape:
        raise ValueError(f"the fields have shapes {list(values.shape)} and {list(second.shape)}")
    shells, first = Shells(values.shape, box, edges, values.device), modes_of(values)
    power = cross_power(first, first if other is None else modes_of(second)) * math.prod(box)
    if deconvolve:
        power = power / shells.window(deconvolve if isinstance(deconvolve, str) else "cic")
    return Spectrum(shells.k, shells.mean(power), shells.modes)


def cross_power(first: Tensor, second: Tensor) -> Tensor:
    return first.real * second.real + first.imag * second.imag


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
