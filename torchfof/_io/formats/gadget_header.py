"""The meaning of a GADGET header, in HDF5 or binary files and in the codes that copied it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchfof._data.snapshot import Units
from torchfof._io.catalog_file import cosmology_in
from torchfof._io.contents import FILE_UNITS, Contents, Segment
from torchfof._io.units import scales_from_cgs

UNIT_NAMES = ("UnitLength_in_cm", "UnitVelocity_in_cm_per_s", "UnitMass_in_g")


def box_of(path: Path, sides: float | Sequence[float]) -> tuple[float, ...]:
    box = tuple(map(float, sides)) if isinstance(sides, Sequence) else (float(sides),) * 3
    if len(box) != 3 or not all(0 <= side < math.inf for side in box):
        raise ValueError(f"{path} is damaged: its header gives a box of {sides}")
    return box


def cgs_units(length: float, velocity: float, mass: float) -> Units:
    return Units(f"{length:g} cm", f"{velocity:g} cm/s", f"{mass:g} g")


def check_same_snapshot(path: Path, header: dict[str, Any], first: dict[str, Any]) -> None:
    for name in ("Time", "BoxSize", "NumFilesPerSnapshot"):
        if header.get(name) != first.get(name):
            raise ValueError(
                f"{path} belongs to another snapshot than the other pieces: its {name} is "
                f"{header.get(name)}, not {first.get(name)}; copy it again"
            )


def check_totals(path: Path, totals: Sequence[int], segments: list[Segment]) -> None:
    """Compares only the low 32 bits, and only types that are there: codes misuse the rest."""
    for kind in {segment.type for segment in segments}:
        found = sum(segment.count for segment in segments if segment.type == kind)
        if kind < len(totals) and totals[kind] and (found - totals[kind]) % 2**32:
            raise ValueError(
                f"{path}: the header claims {totals[kind]} particles of type {kind}, but its files "
                f"hold {found}; a piece is missing or belongs to another snapshot"
            )


def _is_cosmological(header: dict[str, Any]) -> bool:
    if "ComovingIntegrationOn" in header:
        return bool(header["ComovingIntegrationOn"])
    # Otherwise Time is no scale factor, and Redshift is left at zero.
    expansion = header.get("Time", 0) * (1 + header.get("Redshift", math.nan))
    return bool(abs(expansion - 1) < 1e-3 and header.get("Omega0", 1) > 0)


def gadget_contents(
    header: dict[str, Any], segments: list[Segment], inputs: list[Path]
) -> Contents:
    box = box_of(inputs[0], header.get("BoxSize", 0))
    length, velocity, mass = (header.get(name) for name in UNIT_NAMES)
    if not _is_cosmological(header):
        units = cgs_units(length, velocity, mass) if length and velocity and mass else FILE_UNITS
        return Contents(segments, inputs, box, units=units)
    time = float(header["Time"])
    if not 0 < time < math.inf:
        raise ValueError(f"{inputs[0]} is damaged: its header gives a scale factor of {time}")
    scales = scales_from_cgs(length or None, velocity or 1e5, mass or 1.989e43, boost=time**0.5)
    return Contents(
        segments, inputs, box, scales, scale_factor=time, cosmology=cosmology_in(header)
    )
