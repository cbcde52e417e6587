"""Interprets a GADGET header, in HDF5 or binary files and in the codes that copied it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchfof._io.snapshots.contents import FILE_UNITS, Contents, Segment
from torchfof._io.snapshots.formats.background import cosmology_entries, cosmology_of
from torchfof._io.snapshots.units import (
    MEGAPARSEC_CM,
    cgs_units,
    round_factor,
    scales_from_cgs,
    warn,
)

UNIT_NAMES = ("UnitLength_in_cm", "UnitVelocity_in_cm_per_s", "UnitMass_in_g")
GIZMO_UNIT_NAMES = ("UnitLength_In_CGS", "UnitVelocity_In_CGS", "UnitMass_In_CGS")
DEFAULT_MASS_G = 1.989e43  # GADGET's 10^10 Msun


def box_of(path: Path, sides: float | Sequence[float]) -> tuple[float, ...]:
    box = tuple(map(float, sides)) if isinstance(sides, Sequence) else (float(sides),) * 3
    if len(box) != 3 or not all(0 <= side < math.inf for side in box):
        raise ValueError(f"{path} is damaged: its header gives a box of {sides}")
    return box


def check_same_snapshot(path: Path, header: dict[str, Any], first: dict[str, Any]) -> None:
    for name in ("Time", "BoxSize", "NumFilesPerSnapshot"):
        if header.get(name) != first.get(name):
            raise ValueError(
                f"{path} belongs to another snapshot than the other pieces: its {name} is "
                f"{header.get(name)}, not {first.get(name)}; copy it again"
            )


def count_errors(
    path: Path, totals: Sequence[int], segments: list[Segment]
) -> dict[int, Exception]:
    """Returns an error for each type present whose count misses the header's low 32 bits."""
    # Codes misuse the high bits, and the totals of types that are absent.
    errors: dict[int, Exception] = {}
    for ptype in {segment.type for segment in segments}:
        found = sum(segment.count for segment in segments if segment.type == ptype)
        if ptype < len(totals) and totals[ptype] and (found - int(totals[ptype])) % 2**32:
            errors[ptype] = ValueError(
                f"{path}: the header claims {totals[ptype]} particles of type {ptype}, but its "
                f"files hold {found}; a piece is missing or belongs to another snapshot"
            )
    return errors


def scale_factor_of(path: Path, header: dict[str, Any], name: str = "Time") -> float:
    """Returns the scale factor of a cosmological run. Initial conditions may state only z."""
    redshift = header.get("Redshift", math.nan)
    a = float(header.get(name) or (1 / (1 + redshift) if redshift > -1 else 0))
    if not 0 < a < math.inf:
        raise ValueError(f"{path} is damaged: its header gives a scale factor of {a}")
    if abs(a * (1 + redshift) - 1) > 1e-3:
        warn(f"{path} states a = {a:g} but a redshift of {redshift:g}; using the first")
    return a


def _is_cosmological(path: Path, header: dict[str, Any]) -> bool:
    if "ComovingIntegrationOn" in header:
        return bool(header["ComovingIntegrationOn"])
    if not cosmology_entries(header).get("omega_matter", 1) > 0:
        return False
    # Otherwise Time is no scale factor, and Redshift is left at zero.
    time, redshift = header.get("Time", 0), header.get("Redshift", math.nan)
    if abs(time * (1 + redshift) - 1) < 1e-3 or (redshift > 0 and not time):
        return True
    if redshift > 0 or (math.isnan(redshift) and "omega_matter" in cosmology_entries(header)):
        stated = "no redshift" if math.isnan(redshift) else f"a redshift of {redshift:g}"
        warn(
            f"{path} states a time of {time:g} and {stated}, so it is not read as cosmological and "
            "keeps its own units; mend its header if it is"
        )
    return False


def _box(path: Path, header: dict[str, Any]) -> tuple[float, ...]:
    """Returns the box, whose axes the build options of GADGET and AREPO may stretch or open."""
    options = header.get("Config", {})
    # AREPO is periodic unless it is told otherwise, and has its cosmology in /Header.
    periodic = any(name == "PERIODIC" or name.startswith("LONG_") for name in options)
    is_open = options and header.get("gadget4") and not periodic
    if is_open or "GRAVITY_NOT_PERIODIC" in options or not header.get("PeriodicBoundariesOn", 1):
        return (0.0,) * 3
    flat = "YZ" if "ONEDIMS" in options else "Z" if "TWODIMS" in options else ""
    return tuple(
        0.0
        if axis in flat or f"REFLECTIVE_{axis}" in options
        else side * options.get(f"LONG_{axis}", 1) / 2.0 ** options.get(f"LONG_{axis}_BITS", 0)
        for axis, side in zip("XYZ", box_of(path, header.get("BoxSize", 0)), strict=True)
    )


def _units(header: dict[str, Any], h: float) -> tuple[Any, ...]:
    """Returns the cgs units of length, velocity and mass before division by `h`, or Nones."""
    if all(header.get(name) for name in GIZMO_UNIT_NAMES):
        length, velocity, mass = (header[name] for name in GIZMO_UNIT_NAMES)
        return length * h, velocity, mass * h
    return tuple(header.get(name) or None for name in UNIT_NAMES)


def gadget_contents(
    header: dict[str, Any], segments: list[Segment], inputs: list[Path]
) -> Contents:
    path, box = inputs[0], _box(inputs[0], header)
    h = header.get("HubbleParam") or 1.0
    length, velocity, mass = _units(header, h)
    if not _is_cosmological(path, header):
        stated = length and velocity and mass
        units = cgs_units(length / h, velocity, mass / h) if stated else FILE_UNITS
        return Contents(segments, inputs, box, units=units)
    time, velocity, extra_h = scale_factor_of(path, header), velocity or 1e5, 1.0
    if header.get("Hubble") and length:
        # GADGET-4 may leave h out of its units, wholly or in part, and put it into Hubble.
        extra_h = round_factor(header["Hubble"] * velocity / 1e7 * MEGAPARSEC_CM / length)
        header = header | {"HubbleParam": h * extra_h}
    scales = scales_from_cgs(length, velocity, mass or DEFAULT_MASS_G, boost=time**0.5, h=extra_h)
    cosmology = cosmology_of(path, header)
    return Contents(segments, inputs, box, scales, scale_factor=time, cosmology=cosmology)
