"""Snapshots that torchfof wrote, whose headers leave nothing to be worked out."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from torchfof._data.snapshot import ParticleMesh, Units, lpt_scale_factor
from torchfof._io.hdf5 import attributes, check_version, open_hdf5
from torchfof._io.header import read_cosmology
from torchfof._io.snapshots.contents import ColumnReader, Contents, Segment
from torchfof._io.snapshots.formats import gadget_hdf5
from torchfof._io.snapshots.formats.hdf5_columns import check_stored, hdf5_column
from torchfof._io.snapshots.writer import DATASETS, FORMAT_VERSION, UNIT_ATTRIBUTES, stored_scales


def is_saved(path: Path) -> bool:
    with open_hdf5(path) as file:
        stated = "Header" in file and "Format" in file["Header"].attrs
        return stated and attributes(file, "Header")["Format"] == "torchfof snapshot"


def _particle_mesh(stated: dict[str, Any]) -> ParticleMesh | None:
    if not {"steps", "mesh_factor"} <= stated.keys():
        return None
    # Version 1 does not state the start.
    start = stated.get("start", lpt_scale_factor(stated["steps"], stated.get("Time", 1.0)))
    return ParticleMesh(stated["steps"], stated["mesh_factor"], start, bool(stated.get("uneven")))


def _column(path: Path, dataset: Any, shape: tuple[int, ...]) -> ColumnReader:
    if dataset.shape != shape:
        raise ValueError(
            f"{path}: the header claims {shape[0]} particles, but {dataset.name} has shape "
            f"{dataset.shape}; the file is damaged or was cut down"
        )
    check_stored(path, dataset)
    return hdf5_column(path, dataset)


def read_contents(path: Path) -> Contents:
    with open_hdf5(path) as file:
        header = attributes(file, "Header")
        parameters = attributes(file, "Parameters")
        run: dict[str, Any] = {
            "particle_mesh": _particle_mesh(parameters),
            "sigma8": parameters.get("sigma8"),
        }
        if check_version(path, header, "snapshot", FORMAT_VERSION) == 1:  # plain GADGET-4
            return dataclasses.replace(gadget_hdf5.read_contents(path), **run)
        count, group = header["NumPart_ThisFile"][1], file["PartType1"]
        box = tuple(np.broadcast_to(header["BoxSize"], header["Dimension"]).tolist())
        columns = {}
        for field, name in DATASETS.items():
            if name in group or field == "positions":
                row_shape = (len(box),) if field in ("positions", "velocities") else ()
                columns[field] = _column(path, group[name], (count, *row_shape))
        units = Units(**{kind: header[name] for kind, name in UNIT_ATTRIBUTES.items()})
        mass = header["MassTable"][1]
    if flags := columns.get("primary"):
        columns["primary"] = ColumnReader(np.dtype(bool), lambda *rows: flags.read(*rows) > 0)
    return Contents(
        [Segment(path, 1, count, columns, mass)],
        [path],
        box,
        scales=stored_scales(units, header.get("Time")),
        units=units,
        scale_factor=header.get("Time"),
        cosmology=read_cosmology(header),
        spacing=header.get("Spacing", 0.0),
        fine_mass_ratio=header.get("FineMassRatio", 1.0),
        **run,
    )
