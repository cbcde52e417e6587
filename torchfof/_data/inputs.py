"""Checks what users pass, and brings it into the form that the operators take."""

import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfof._ops.derivatives import (
    active_transforms,
    all_true,
    detached,
    refuse_batch,
    refuse_derivative,
    tracked_tensor,
)
from torchfof._ops.geometry import Box

Array = Tensor | NDArray[Any]
BoxSize = float | Sequence[float | None] | Array | None


def as_tensor(values: object, name: str) -> Tensor:
    if isinstance(values, Tensor):
        return values
    if not isinstance(values, np.ndarray):
        cure = f"pass its `.{name}`" if hasattr(values, name) else "convert it with torch.as_tensor"
        if isinstance(values, str | os.PathLike):
            cure = "read a file with read_snapshot"
        raise TypeError(
            f"{name} must be a tensor or a NumPy array, not {type(values).__name__}; {cure}"
        )
    if type(values) is not np.ndarray and np.ma.is_masked(values):  # np.ma is slow to import
        raise TypeError(f"{name} is a masked array; fill it, and pass its mask as `mask`")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold numbers, not {values.dtype}")
    # Copies only what a tensor cannot share: another byte order, odd strides, read-only memory.
    return torch.from_numpy(
        np.require(np.asarray(values), values.dtype.newbyteorder("="), ["C", "A", "W"])
    )


def as_floats(values: object, name: str) -> Tensor:
    tensor = as_tensor(values, name)
    if tensor.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"{name} must be float32 or float64, not {tensor.dtype}; convert with .double()"
        )
    return tensor


def as_positions(values: object) -> Tensor:
    positions = as_floats(values, "positions")
    if positions.dim() != 2 or not 1 <= positions.shape[1] <= 6:
        raise ValueError(
            "positions must have shape [N, D], a row per particle and 1 to 6 columns, "
            f"not {list(positions.shape)}"
        )
    return positions


def check_per_particle(
    positions: Tensor, tensor: Tensor, name: str, shape: Sequence[int]
) -> Tensor:
    """Checks a tensor that goes with the positions."""
    if tuple(tensor.shape) != tuple(shape):
        raise ValueError(
            f"{name} must have shape {list(shape)} to go with the positions, "
            f"not {list(tensor.shape)}"
        )
    if tensor.device != positions.device:
        raise ValueError(
            f"{name} are on {tensor.device} but positions on {positions.device}; move them with .to"
        )
    return tensor


def as_flags(values: object, name: str, positions: Tensor) -> Tensor:
    flags = as_tensor(values, name)
    if flags.dtype != torch.bool:
        raise TypeError(f"{name} must be boolean, one for each particle, not {flags.dtype}")
    return check_per_particle(positions, flags, name, positions.shape[:1])


def as_positive(value: Any, name: str) -> float:
    """Returns a positive float. It refuses a value with a derivative; see `as_parameter`."""
    refuse_derivative(value, name)
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a single number, not {type(value).__name__}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def as_parameter(value: Any, name: str) -> float | Tensor:
    """Returns a positive float, or a 0-d float64 CPU tensor under a derivative or vmap."""
    if not active_transforms(value := tracked_tensor(value)):
        return as_positive(value, name)
    if value.numel() != 1:
        raise TypeError(f"{name} must be a single number, not {value.numel()}; vmap takes several")
    if not all_true((value > 0) & value.isfinite()):
        raise ValueError(f"{name} must be positive and finite, not {value}")
    number: Tensor = value.reshape(()).double().cpu()
    return number


def as_number(value: float | Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Returns a 0-d tensor on `device` that keeps the value's derivative."""
    return torch.as_tensor(tracked_tensor(value), dtype=dtype, device=device).reshape(())


def as_count(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if not 1 <= int(value) < 2**63:
        raise ValueError(f"{name} must be 1 or more and fit in 64 bits, not {value}")
    return int(value)


def as_axis(value: object, dims: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"axis must be an integer, with 0 for x, not {value!r}")
    if not -dims <= int(value) < dims:
        raise ValueError(f"there is no axis {value} among {dims}; count from 0")
    return int(value) % dims


def as_box(box_size: Any, dims: int) -> Box:
    refuse_derivative(box_size, "box_size")
    if isinstance(box_size, Tensor | np.ndarray):
        box_size = box_size.tolist()
    lengths = box_size if isinstance(box_size, list | tuple) else (box_size,) * dims
    if len(lengths) != dims:
        raise ValueError(
            f"box_size has {len(lengths)} entries for {dims} axes; give one number, "
            "or one entry per axis with None for an open one"
        )
    name = "box_size (None leaves an axis open)"
    return tuple(0.0 if length is None else as_positive(length, name) for length in lengths)


def box_size_of(box: Box) -> float | tuple[float | None, ...] | None:
    """Returns the shortest form of `box_size` that describes this box."""
    lengths = tuple(length or None for length in box)
    return lengths[0] if all(length == box[0] for length in box) else lengths


@dataclass(frozen=True)
class Particles:
    """The checked input of a finder, less the particles that were masked out."""

    positions: Tensor
    velocities: Tensor | None
    masses: Tensor | None
    box: Box
    kept: Tensor | None
    """Each particle's index in the input, if there was a mask."""
    input_count: int

    def refuse_batch(self, user: str) -> None:
        for name in ("positions", "velocities", "masses"):
            refuse_batch(getattr(self, name), f"the {name} of {user}")

    def detach(self) -> "Particles":
        """Drops all derivatives. `torch.no_grad` would not, since forward mode ignores it."""
        return Particles(**{name: detached(value) for name, value in vars(self).items()})


def as_particles(
    positions: object,
    box_size: BoxSize = None,
    velocities: object = None,
    masses: object = None,
    mask: object = None,
) -> Particles:
    x = as_positions(positions)
    count, dims = x.shape
    v = m = kept = None
    if velocities is not None:
        v = check_per_particle(x, as_floats(velocities, "velocities"), "velocities", x.shape)
    if isinstance(masses, numbers.Real):
        masses = x.new_tensor(as_positive(masses, "masses"))
    if masses is not None:
        m = as_floats(masses, "masses")
        m = check_per_particle(x, m if m.dim() else m.expand(count), "masses", [count])
    if mask is not None:
        kept = as_flags(mask, "mask", x).nonzero()[:, 0]
        x = x.index_select(0, kept)
        v = None if v is None else v.index_select(0, kept)
        m = None if m is None else m.index_select(0, kept)
    return Particles(x, v, m, as_box(box_size, dims), kept, count)
