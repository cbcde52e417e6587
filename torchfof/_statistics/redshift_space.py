"""Positions as a distant observer infers them from redshifts."""

from typing import TypeVar

import torch
from torch import Tensor

from torchfof._data.catalog import HaloCatalog, translated
from torchfof._data.cosmology import Cosmology
from torchfof._data.halo_field import HaloField
from torchfof._data.inputs import as_axis, as_box, as_number, as_parameter
from torchfof._data.snapshot import Snapshot, Units
from torchfof._ops.geometry import wrap

Points = TypeVar("Points", HaloCatalog, HaloField, Snapshot)


def redshift_space(
    points: Points,
    *,
    axis: int = 2,
    cosmology: Cosmology | None = None,
    scale_factor: float | Tensor | None = None,
) -> Points:
    """The same catalog, field or snapshot, moved by v / (a H) along the line of sight.

    Lengths are comoving Mpc/h, and velocities peculiar km/s. A periodic axis is wrapped. A
    catalog's `center` moves with its `position`, and `displacement` records the step.

    Args:
        axis: the line of sight, which is the same for all points.
        cosmology, scale_factor: for H(a); by default those of `points`.

    Raises:
        ValueError: velocities, the cosmology or the scale factor are missing, or the units differ.
    """
    if isinstance(points, HaloCatalog | HaloField):
        position, velocity = points.position, points.velocity
    elif isinstance(points, Snapshot):
        position, velocity = points.positions, points.velocities
    else:
        raise TypeError(
            f"redshift_space takes a catalog, a field or a Snapshot, not {type(points).__name__}; "
            "make one with Snapshot(positions, velocities, box_size=...)"
        )
    cosmology = points.cosmology if cosmology is None else cosmology
    scale_factor = points.scale_factor if scale_factor is None else scale_factor
    if velocity is None:
        raise ValueError("redshift space needs velocities; give them to the finder or the Snapshot")
    if cosmology is None or scale_factor is None:
        raise ValueError("redshift space needs H(a); pass `cosmology` and `scale_factor`")
    units = points.units or Units()
    if (units.length, units.velocity) != (Units.length, Units.velocity):
        raise ValueError(f"redshift space needs Mpc/h and km/s, not {units}; convert them")

    dims = position.shape[1]
    axis, a = as_axis(axis, dims), as_parameter(scale_factor, "scale_factor")
    rate = as_parameter(cosmology.expansion_rate(a), "the cosmology's expansion rate")
    hubble_flow = 100 * a * rate  # a H in km/s per Mpc/h
    shift = velocity[:, axis, None] / as_number(hubble_flow, velocity.dtype, velocity.device)
    if isinstance(points, HaloCatalog):
        step = torch.nn.functional.pad(shift, (axis, dims - 1 - axis))
        total = step if points.displacement is None else points.displacement + step
        settings = {**points.settings, "line_of_sight": axis}
        changes = {"displacement": total.to(position.dtype), "settings": settings}
        return translated(points, step)._with(changes)  # type: ignore[return-value]
    columns = list(position.split(1, 1))
    side = as_box(points.box_size, dims)[axis]
    columns[axis] = wrap(columns[axis] + shift, (side,), position.dtype)
    name = "positions" if isinstance(points, Snapshot) else "position"
    return points._with({name: torch.cat(columns, 1)})
