"""HDF5 snapshots of GADGET-2, 3 and 4, AREPO, GIZMO and SWIFT."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from torchfof._io.hdf5 import attributes, open_hdf5
from torchfof._io.pieces import all_pieces
from torchfof._io.snapshots.contents import ColumnReader, Contents, Segment
from torchfof._io.snapshots.formats import swift_header
from torchfof._io.snapshots.formats.gadget_header import (
    UNIT_NAMES,
    box_of,
    check_same_snapshot,
    count_errors,
    gadget_contents,
)
from torchfof._io.snapshots.formats.hdf5_columns import check_stored, hdf5_column
from torchfof._io.snapshots.formats.text import NUMBER
from torchfof._io.snapshots.units import warn

DATASETS = {
    "positions": ("Coordinates", "IntCoordinates", "IntegerCoordinates"),
    "velocities": ("Velocities", "Velocity"),
    "masses": ("Masses", "DynamicalMasses", "Mass"),
    "ids": ("ParticleIDs",),
}
# Codes write these entries both in /Header and in /Parameters.
REPEATED = ("BoxSize", "Omega0", "OmegaLambda", "OmegaBaryon", "HubbleParam", *UNIT_NAMES)


def _values(file: Any, *groups: str) -> dict[str, Any]:
    """Returns the groups' attributes, converting numbers that were stored as text."""
    return {
        name: float(value.lower().replace("d", "e"))
        if isinstance(value, str) and NUMBER.fullmatch(value) and "," not in value
        else value
        for name, value in attributes(file, *groups).items()
    }


def _header(path: Path, file: Any) -> dict[str, Any]:
    header = _values(file, "Header")
    is_catalog = "Ngroups_Total" in header or header.get("OutputType") in ("FOF", "SOAP")
    if is_catalog or "NumPart_ThisFile" not in header:
        is_catalog = is_catalog or "Group" in file
        kind = "a halo catalog" if is_catalog else "HDF5 with no /Header that counts particles"
        kind += ", for load_catalog" if "Ngroups_Total" in header else ""
        raise ValueError(f"{path} is {kind}; give a snapshot of GADGET, AREPO, GIZMO or SWIFT")
    return header


def merged_header(path: Path, file: Any) -> dict[str, Any]:
    """Merges the header of a snapshot or group catalog with its parameters and build options."""
    own, others = _values(file, "Header"), _values(file, "RuntimePars", "Parameters", "Units")
    for name in REPEATED:
        first, second = own.get(name), others.get(name)
        numbers = isinstance(first, int | float) and isinstance(second, int | float)
        if numbers and not math.isclose(own[name], others[name], rel_tol=1e-3):
            warn(f"{path} states {name} as {first:g} in /Header, which is used, and as {second:g}")
    header = _stated_by_datasets(file) | others | _values(file, "Cosmology") | own
    in_swift_units = swift_header.UNIT_NAMES[0] in header and UNIT_NAMES[0] not in header
    return header | {
        "swift": header.get("Code") == "SWIFT" or "Code" in file or in_swift_units,
        "gadget4": "Hubble" in header or "Omega0" not in own,
        "Config": _values(file, "Config"),
    }


def _stated_by_datasets(file: Any) -> dict[str, Any]:
    """Returns the units on AREPO's and GADGET-4's datasets, which survive a rewritten header."""
    datasets = (f"PartType1/{name}" for name in ("Coordinates", "Velocities", "Masses"))
    factors = (_values(file, dataset).get("to_cgs") for dataset in datasets)
    return {name: factor for name, factor in zip(UNIT_NAMES, factors, strict=True) if factor}


def _from_integers(column: ColumnReader, box: tuple[float, ...]) -> ColumnReader:
    step = np.array(box) / 2.0 ** (8 * column.dtype.itemsize)
    return ColumnReader(step.dtype, lambda *rows: column.read(*rows) * step, column.chunk_rows)


def _columns(
    path: Path, group: Any, ptype: int, count: int, header: dict[str, Any], inputs: list[Path]
) -> dict[str, ColumnReader]:
    """Returns the readers of one particle type, and adds any virtual sources to `inputs`."""
    columns = {}
    for field, names in DATASETS.items():
        if name := next((name for name in names if name in group), None):
            shape = (count, 3) if field in ("positions", "velocities") else (count,)
            if group[name].shape != shape:
                raise ValueError(
                    f"{path}: the header claims {count} particles of type {ptype}, but {name} "
                    f"has shape {group[name].shape}; the file is damaged or was cut down"
                )
            inputs += check_stored(path, group[name])
            columns[field] = hdf5_column(path, group[name])
            if name.startswith("Int"):
                columns[field] = _from_integers(columns[field], box_of(path, header["BoxSize"]))
    if "positions" not in columns:
        tracers = "ParentID" in group or "TracerID" in group
        cause = "they are tracers" if tracers else "they were left out, or the file is damaged"
        raise ValueError(
            f"{path}: the header claims {count} particles of type {ptype}, but there is no "
            f"PartType{ptype}/Coordinates: {cause}; choose others with `types` (--types)"
        )
    return columns


def _counts(path: Path, header: dict[str, Any]) -> list[int]:
    counts = header["NumPart_ThisFile"]
    if header.get("Virtual"):
        counts = header.get("TotalNumberOfParticles", counts)
    values = np.atleast_1d(counts)
    if values.dtype.kind not in "iuf" or not ((values >= 0) & (values < 2**63)).all():
        raise ValueError(f"{path} is damaged: its header counts {counts} particles")
    return [int(count) for count in values]


def read_contents(path: Path) -> Contents:
    with open_hdf5(path) as file:
        first, merged = _header(path, file), merged_header(path, file)
    pieces = all_pieces(path, int(first.get("NumFilesPerSnapshot", 1)))
    segments, inputs = [], pieces.copy()
    unreadable: dict[int, Exception] = {}
    for piece in pieces:
        with open_hdf5(piece) as file:
            header = first if piece == path else _header(piece, file)
            check_same_snapshot(piece, header, first)
            mass_table = dict(enumerate(np.atleast_1d(header.get("MassTable", 0))))
            for ptype, count in enumerate(_counts(piece, header)):
                # SWIFT counts the types that it was told not to write. Gas bears on the spacing.
                left_out = merged["swift"] and ptype > 0 and f"PartType{ptype}" not in file
                try:
                    if count and not left_out:
                        group = file.get(f"PartType{ptype}", {})
                        columns = _columns(piece, group, ptype, count, merged, inputs)
                        mass = float(mass_table.get(ptype, 0))
                        segments.append(Segment(piece, ptype, count, columns, mass))
                except (ValueError, FileNotFoundError, ImportError) as error:
                    unreadable.setdefault(ptype, error)
    totals = np.atleast_1d(first.get("NumPart_Total", 0)).tolist()
    describe = swift_header.swift_contents if merged["swift"] else gadget_contents
    contents = describe(merged, segments, list(dict.fromkeys(inputs)))
    if merged.get("ReNormalizeInputSpectrum"):  # GADGET-4 made the initial conditions itself
        contents = dataclasses.replace(contents, sigma8=merged.get("Sigma8"))
    return contents.with_unreadable(count_errors(path, totals, segments) | unreadable)
