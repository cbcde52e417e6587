"""Interprets SWIFT's header, in snapshots and in initial conditions made for it."""

import dataclasses
from pathlib import Path
from typing import Any

from torchfof._io.snapshots.contents import Contents, Segment
from torchfof._io.snapshots.formats.background import check_expansion, cosmology_of
from torchfof._io.snapshots.formats.gadget_header import box_of, scale_factor_of
from torchfof._io.snapshots.units import cgs_units, named_units, scales_from_cgs, warn

UNIT_NAMES = ("Unit length in cgs (U_L)", "Unit mass in cgs (U_M)", "Unit time in cgs (U_t)")


def _box(path: Path, header: dict[str, Any]) -> tuple[float, ...]:
    periodic = header.get("InitialConditions:periodic", header.get("PeriodicBoundariesOn", 1))
    dims = header.get("Dimension", 3) if periodic else 0
    sides = box_of(path, header.get("BoxSize", 0))
    return tuple(side if axis < dims else 0.0 for axis, side in enumerate(sides))


def swift_contents(header: dict[str, Any], segments: list[Segment], inputs: list[Path]) -> Contents:
    path = inputs[0]
    if header.get("OutputType") == "SubSampled":
        warn(f"{path} is a thinned sample, so its haloes are not those of the full run")
    length, mass, time = (float(header.get(name, 1)) for name in UNIT_NAMES)
    cgs = length, length / time, mass
    contents = Contents(segments, inputs, _box(path, header), units=cgs_units(*cgs))
    # Only initial conditions lack this flag, and their Time is the scale factor.
    is_run = "Cosmological run" in header
    if not header.get("Cosmological run", header.get("Redshift", 0) > 0):
        return contents
    if "Omega_cdm" in header:
        header = header | {"Omega_m": header["Omega_cdm"] + header.get("Omega_b", 0)}
    cosmology = cosmology_of(path, header)
    a = scale_factor_of(path, header, "Scale-factor" if is_run else "Time")
    contents = dataclasses.replace(contents, scale_factor=a, cosmology=cosmology)
    if cosmology is None or cosmology.h is None:
        units = named_units(*cgs)
        warn(f"{path} does not state its cosmology, so it stays in {units.length}, without h")
        return dataclasses.replace(contents, units=units)
    if header.get("H [internal units]") and header.get("H0 [internal units]"):
        check_expansion(contents, header["H [internal units]"] / header["H0 [internal units]"])
    return dataclasses.replace(contents, scales=scales_from_cgs(*cgs, h=cosmology.h))
