"""What ROCKSTAR's text and binary catalogs share: their columns, and their chunks."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog
from torchfof._data.snapshot import Units
from torchfof._io.catalogs.foreign import Columns, build_catalog, zero_to_nan
from torchfof._io.catalogs.rockstar_hosts import find_parents, parents_by_id, top_hosts
from torchfof._io.snapshots.formats.background import cosmology_of
from torchfof._io.snapshots.units import warn

KPC = 1000.0  # per Mpc
# Maps each field of ROCKSTAR's `struct halo` to our column, and its units per unit of ours.
FIELDS = {
    "num_p": ("size", 1),
    "mgrav": ("mass", 1),
    "pos": ("center", 1),
    "vel": ("velocity", 1),
    "vrms": ("velocity_dispersion", 1),
    "r": ("radius", KPC),
    "vmax": ("vmax", 1),
    "rvmax": ("rmax", KPC),
    "rs": ("scale_radius", KPC),
    "halfmass_radius": ("half_mass_radius", KPC),
    "J": ("angular_momentum", 1),
    "bullock_spin": ("spin", 1),
    "b_to_a": ("b_to_a", 1),
    "c_to_a": ("c_to_a", 1),
}
ALWAYS_KNOWN = ("size", "mass", "center", "velocity", "angular_momentum")
# A list's columns, by the field that they hold. The spheres' are named after their definitions.
LISTED = {
    "id": "ID",
    "desc": "DescID",
    "vmax": "Vmax",
    "vrms": "Vrms",
    "rs": "Rs",
    "num_p": "Np",
    "pos": "X Y Z",
    "vel": "VX VY VZ",
    "J": "JX JY JZ",
    "spin": "Spin",
    "mgrav": "M_members",
    "bullock_spin": "spin_bullock",
    "b_to_a": "b_to_a",
    "c_to_a": "c_to_a",
    "A": "A[x] A[y] A[z]",
    "rvmax": "Rvmax",
    "halfmass_radius": "Halfmass_Radius",
}
# The entries of a header that a catalog keeps in its settings.
SETTINGS = (
    "definition",
    "b",
    "unbound_threshold",
    "refinement_threshold",
    "particle_mass",
    "force_resolution",
    "strict_so_masses",
    "rockstar_version",
)


def _hosts(path: Path, fields: Columns, position: NDArray[Any], box: float) -> NDArray[Any] | None:
    """Returns the `host` column, from the file's `pid` or else by ROCKSTAR's rule."""
    ids = fields["id"]
    if "pid" in fields:
        return top_hosts(path, parents_by_id(path, ids, fields["pid"]))
    if "r" not in fields:
        warn(
            f"{path} has neither PID nor the haloes' radii, so its subhaloes cannot be told from "
            "hosts; keep the columns that ROCKSTAR wrote"
        )
        return None
    # ROCKSTAR numbers the haloes of an output from 0, without gaps.
    if ids.max(initial=-1) >= len(ids):
        warn(
            f"{path} has no PID, and its IDs show that haloes were cut from it, so a subhalo whose "
            "host is among those will pass for a host; run ROCKSTAR's find_parents before the cut"
        )
    radius = fields["r"].astype(float) / KPC
    return top_hosts(path, find_parents(position, radius, fields.get("vmax", radius), box))


def catalog_from_fields(
    path: Path, fields: Columns, header: dict[str, Any], **masses: Any
) -> HaloCatalog:
    """Builds a catalog from the `fields` of ROCKSTAR's `struct halo` and further `masses`.

    `header` has `a`, `box`, the cosmology under GADGET's names, and any of `SETTINGS`.
    """
    if not (0 < header["a"] < math.inf and 0 <= header["box"] < math.inf):
        raise ValueError(f"{path} is damaged: its header gives no valid scale factor or box")
    columns = {}
    with np.errstate(all="ignore"):  # `build_catalog` checks what must be finite.
        for field, (name, unit) in FIELDS.items():
            if field in fields:
                values = fields[field] if name == "size" else (fields[field] / unit).astype("f4")
                columns[name] = values if name in ALWAYS_KNOWN else zero_to_nan(values)
        if "J" in fields:
            columns["angular_momentum"][~fields["J"].any(1)] = np.nan
        if "A" in fields:
            axis = fields["A"].astype("f4")
            columns["major_axis"] = axis / zero_to_nan(np.linalg.norm(axis, axis=1, keepdims=True))
        columns |= {name: zero_to_nan(values.astype("f4")) for name, values in masses.items()}
    settings = {"method": "rockstar"} | {name: header[name] for name in SETTINGS if name in header}
    if not 0 < header.get("particle_mass", 0) < math.inf:
        settings.pop("particle_mass", None)
    columns["position"] = columns["center"]
    box, a, cosmology = (header["box"],) * 3, header["a"], cosmology_of(path, header)
    catalog = build_catalog(
        path, settings, columns, box, scale_factor=a, cosmology=cosmology, units=Units()
    )
    with np.errstate(all="ignore"):
        host = _hosts(path, fields, catalog.position.numpy(), header["box"])
    return dataclasses.replace(catalog, host=None if host is None else torch.from_numpy(host))


def chunks_of(path: Path) -> list[Path]:
    """Returns all chunks, given any NAME.C.bin or NAME.C.ascii, or the folder of one output."""
    if path.is_dir():
        stems = {file.name.rsplit(".", 2)[0] for file in path.glob("halos_*.*.bin")}
        if len(stems) != 1:
            raise ValueError(
                f"{path} holds {len(stems)} outputs of ROCKSTAR; name one halos_S.0.bin"
            )
        path /= f"{stems.pop()}.0.bin"
    if (name := re.fullmatch(r"(.+\.)\d+(\.bin|\.ascii)", path.name)) is None:
        return [path]
    pattern = re.compile(rf"{re.escape(name[1])}\d+{re.escape(name[2])}")
    count = sum(pattern.fullmatch(file.name) is not None for file in path.parent.iterdir())
    files = [path.with_name(f"{name[1]}{chunk}{name[2]}") for chunk in range(max(count, 1))]
    for file in files:
        if not file.is_file():
            raise FileNotFoundError(f"{file} is missing; copy all of ROCKSTAR's chunks")
    return files


def check_chunks(files: list[Path], headers: list[dict[str, Any]], bounds: NDArray[Any]) -> None:
    """Raises unless the chunks agree and fill the box, since no header says how many there are."""
    for file, header in zip(files[1:], headers[1:], strict=True):
        if header != headers[0]:
            raise ValueError(f"{file} is of another box or time than {files[0].name}; remove it")
    with np.errstate(all="ignore"):
        low, high = np.hsplit(bounds.astype(float) / headers[0]["box"], 2)
        covered = (high - low).prod(1).sum()
    # A serial run writes one file, with the bounds of its haloes, not a corner of the box.
    if len(files) == 1 and not ((low == 0) | np.isclose(high, 1, 1e-6)).all():
        return
    if 0 < covered < 1 - 1e-5:
        raise FileNotFoundError(
            f"{files[0]} and its fellows cover {covered:.1%} of the box, so the chunks from number "
            f"{len(files)} on are missing; copy all of ROCKSTAR's chunks"
        )
