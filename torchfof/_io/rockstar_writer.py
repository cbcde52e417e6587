"""A catalog as ROCKSTAR's out_N.list or halos_N.0.bin."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog
from torchfof._io.catalog_file import cosmology_header
from torchfof._io.foreign import Columns
from torchfof._io.rockstar import FIELDS, KPC
from torchfof._io.rockstar_binary import write_rockstar
from torchfof._io.virial import particle_mass, virial_columns
from torchfof._version import __version__

# For the 18 columns that every reader of a list expects first.
NEEDED = ("velocity", "mvir", "rvir", "vmax", "scale_radius", "angular_momentum", "spin")
# A list's columns, by the field that they hold.
LISTED = {
    "id": "ID",
    "desc": "DescID",
    "m": "Mvir",
    "vmax": "Vmax",
    "vrms": "Vrms",
    "r": "Rvir",
    "rs": "Rs",
    "num_p": "Np",
    "pos": "X Y Z",
    "vel": "VX VY VZ",
    "J": "JX JY JZ",
    "spin": "Spin",
    "mgrav": "M_members",
    "m200b": "M200b",
    "m200c": "M200c",
    "m500c": "M500c",
    "bullock_spin": "spin_bullock",
    "b_to_a": "b_to_a",
    "c_to_a": "c_to_a",
    "A": "A[x] A[y] A[z]",
    "rvmax": "Rvmax",
    "halfmass_radius": "Halfmass_Radius",
    "host": "PID",
}
# ytree parses the lines up to the units, so they are spelled as ROCKSTAR spells them.
COMMENTS = """\
a = {a:.9g}
Om = {Omega0:.9g}; Ol = {OmegaLambda:.9g}; h = {HubbleParam:.9g}
Particle mass: {particle_mass:.5e} Msun/h
Box size: {box:.9g} Mpc/h
Units: Masses in Msun / h
Units: Positions in Mpc / h (comoving)
Units: Velocities in km / s (physical, peculiar)
Units: Halo Distances, Lengths, and Radii in kpc / h (comoving)
Units: Angular Momenta in (Msun/h) * (Mpc/h) * km/s (physical)
Mvir is that of all particles where it was measured, and otherwise M_members.
Spin is Bullock's. What could not be measured is 0.
Written by torchfof {version}"""


def _contents(
    catalog: HaloCatalog, what: str, needed: tuple[str, ...]
) -> tuple[dict[str, Any], Columns]:
    """The header, and the fields under ROCKSTAR's names and in its units."""
    columns = virial_columns(catalog, what, needed)
    fields: Columns = {
        field: columns[name] * unit for field, (name, unit) in FIELDS.items() if name in columns
    }
    fields.pop("r", None)
    fields |= {"id": np.arange(len(catalog)), "desc": np.full(len(catalog), -1)}
    renamed = {"m": "mvir", "spin": "spin", "A": "major_axis", "bulkvel": "velocity"}
    renamed |= {name: name for name in ("m200b", "m200c", "m500c", "host")}
    fields |= {field: columns[name] for field, name in renamed.items() if name in columns}
    if "host" in fields:  # as in a list that was cut, a dropped central's ID is that of no row
        fields["host"] = np.where(fields["host"] == fields["id"], len(catalog), fields["host"])
    if "rvir" in columns:
        fields["r"] = KPC * columns["rvir"]
    header = cosmology_header(catalog.scale_factor, catalog.cosmology)
    header.setdefault("OmegaLambda", 1 - header["Omega0"] - header.get("OmegaNeutrino", 0))
    header |= {"a": header["Time"], "box": catalog.box_size}
    header["particle_mass"] = particle_mass(columns)
    return header, {field: np.nan_to_num(values) for field, values in fields.items()}


def write_list(catalog: HaloCatalog, path: Path, descendants: NDArray[Any] | None = None) -> None:
    """With `descendants` it is part of a tree, which does without the columns that are lacking."""
    header, fields = _contents(catalog, "ROCKSTAR's list", NEEDED if descendants is None else ())
    if descendants is not None:
        fields["desc"] = descendants
    present = [field for field in LISTED if field in fields]
    names = " ".join(LISTED[field] for field in present)
    formats = [
        "%d" if fields[field].dtype.kind == "i" else "%.9g"
        for field in present
        for _ in LISTED[field].split()
    ]
    comments = f"{names}\n{COMMENTS.format(**header, version=__version__)}"
    rows = np.column_stack([fields[field] for field in present])
    np.savetxt(path, rows, formats, header=comments, comments="#")


def write_binary(catalog: HaloCatalog, path: Path, number: int) -> None:
    header, fields = _contents(catalog, "ROCKSTAR's binary file", (*NEEDED, "member_ids"))
    assert catalog.member_ids is not None
    write_rockstar(path, header | {"snap": number}, fields, catalog.member_ids.cpu().numpy())
