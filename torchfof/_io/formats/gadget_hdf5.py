"""HDF5 snapshots of GADGET-2, 3 and 4, AREPO, GIZMO and SWIFT."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from torchfof._data.cosmology import Cosmology
from torchfof._io.contents import Column, Contents, Segment
from torchfof._io.formats.gadget_header import (
    box_of,
    cgs_units,
    check_same_snapshot,
    check_totals,
    gadget_contents,
)
from torchfof._io.formats.hdf5_columns import check_stored, column_of
from torchfof._io.hdf5 import attributes, open_hdf5
from torchfof._io.pieces import all_pieces
from torchfof._io.units import scales_from_cgs, tell

DATASETS = {
    "positions": ("Coordinates", "IntCoordinates", "IntegerCoordinates"),
    "velocities": ("Velocities", "Velocity"),
    "masses": ("Masses", "DynamicalMasses", "Mass"),
    "ids": ("ParticleIDs",),
}


def _header(path: Path, file: Any) -> dict[str, Any]:
    header = attributes(file, "Parameters", "Units", "Cosmology", "Header")
    if "NumPart_ThisFile" not in header or "Ngroups_Total" in header:
        kind = "a halo catalog" if "Group" in file else "HDF5 with no /Header that counts particles"
        raise ValueError(f"{path} is {kind}; give a snapshot of GADGET, AREPO, GIZMO or SWIFT")
    header["swift"] = header.get("Code") == "SWIFT" or "Code" in file
    return header


def _from_integers(column: Column, box: tuple[float, ...]) -> Column:
    step = np.array(box) / 2.0 ** (8 * column.dtype.itemsize)
    return Column(step.dtype, lambda start, stop: column.read(start, stop) * step)


def _segments(path: Path, file: Any, header: dict[str, Any], inputs: list[Path]) -> list[Segment]:
    """Also adds the files behind a virtual one to `inputs`."""
    segments = []
    table = np.atleast_1d(header.get("MassTable", 0))
    for kind, count in enumerate(np.atleast_1d(header["NumPart_ThisFile"]).tolist()):
        group = file.get(f"PartType{kind}", {})
        if header["swift"] and not group:
            continue  # SWIFT counts the types that it was told not to write
        if header.get("Virtual"):
            count = header.get("TotalNumberOfParticles", header["NumPart_ThisFile"])[kind]
        columns = {}
        for field, names in DATASETS.items() if count else ():
            if name := next((name for name in names if name in group), None):
                shape = (count, 3) if field in ("positions", "velocities") else (count,)
                if group[name].shape != shape:
                    raise ValueError(
                        f"{path}: the header claims {count} particles of type {kind}, but {name} "
                        f"has shape {group[name].shape}; the file is damaged or was cut down"
                    )
                inputs += check_stored(path, group[name])
                columns[field] = column_of(path, group[name])
                if name.startswith("Int"):
                    columns[field] = _from_integers(columns[field], box_of(path, header["BoxSize"]))
        if count and "positions" not in columns:
            raise ValueError(
                f"{path}: the header claims {count} particles of type {kind}, but there is no "
                f"PartType{kind}/Coordinates; the file is damaged or was cut down"
            )
        if count:
            mass = float(table[kind]) if kind < len(table) else 0.0
            segments.append(Segment(path, kind, count, columns, mass))
    return segments


def _swift_contents(
    header: dict[str, Any], segments: list[Segment], inputs: list[Path]
) -> Contents:
    if header.get("OutputType") == "SubSampled":
        tell(f"{inputs[0]} is a thinned sample, so its haloes are not those of the full run")
    length, mass, time = (
        header.get(f"Unit {name}", 1.0)
        for name in ("length in cgs (U_L)", "mass in cgs (U_M)", "time in cgs (U_t)")
    )
    contents = Contents(segments, inputs, box_of(inputs[0], header["BoxSize"]))
    if not header.get("Cosmological run"):
        return dataclasses.replace(contents, units=cgs_units(length, length / time, mass))
    matter = header.get("Omega_m") or header["Omega_cdm"] + header["Omega_b"]
    return dataclasses.replace(
        contents,
        scales=scales_from_cgs(length, length / time, mass, h=header["h"]),
        scale_factor=header["Scale-factor"],
        cosmology=Cosmology(matter, header.get("Omega_lambda"), header.get("Omega_b"), header["h"]),
    )


def read_contents(path: Path) -> Contents:
    with open_hdf5(path) as file:
        first = _header(path, file)
    pieces = all_pieces(path, int(first.get("NumFilesPerSnapshot", 1)))
    segments, inputs = [], pieces.copy()
    for piece in pieces:
        with open_hdf5(piece) as file:
            header = _header(piece, file)
            check_same_snapshot(piece, header, first)
            segments += _segments(piece, file, header, inputs)
    check_totals(path, np.atleast_1d(first.get("NumPart_Total", 0)).tolist(), segments)
    describe = _swift_contents if first["swift"] else gadget_contents
    return describe(first, segments, list(dict.fromkeys(inputs)))
