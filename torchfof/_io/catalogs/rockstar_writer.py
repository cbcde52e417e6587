"""Writes a catalog as ROCKSTAR's out_N.list or halos_N.0.bin."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog
from torchfof._data.definitions import DEFINITIONS
from torchfof._io.catalogs.foreign import Columns
from torchfof._io.catalogs.rockstar import FIELDS, KPC, LISTED, SETTINGS
from torchfof._io.catalogs.rockstar_binary import write_rockstar
from torchfof._io.catalogs.virial import particle_mass, rockstar_definition, virial_columns
from torchfof._io.header import cosmology_header
from torchfof._version import __version__

# These are needed to fill the first 18 columns of a list, which every reader expects.
NEEDED = ("velocity", "mvir", "rvir", "vmax", "scale_radius", "angular_momentum", "spin")
# Format 2 has ROCKSTAR's columns in ROCKSTAR's order. Format 1 left out those that it lacked.
LIST_FORMAT = 2
# consistent-trees and find_parents read by position, so these are all 41 of ROCKSTAR's columns.
ROCKSTAR_COLUMNS = """ID DescID M{0} Vmax Vrms R{0} Rs Np X Y Z VX VY VZ JX JY JZ Spin rs_klypin
M{0}_all M{1} M{2} M{3} M{4} Xoff Voff spin_bullock b_to_a c_to_a A[x] A[y] A[z] b_to_a(500c)
c_to_a(500c) A[x](500c) A[y](500c) A[z](500c) T/|U| M_pe_Behroozi M_pe_Diemer Halfmass_Radius"""
# consistent-trees takes the next twelve for its own, and assumes these values if they are absent.
# A PID right after ROCKSTAR's columns would thus mark haloes as phantoms.
TREE_COLUMNS = {
    "Phantom": 0,
    "MMP": 0,
    "Suspicious?": 0,
    "PID": -1,
    "UPID": -1,
    "Tracked": 0,
    "Tracked_Single_MMP": 0,
    "Num_MMP_Phantoms": 0,
    "Original_ID": -1,
    "Last_mm": 0,
    "Tidal_Force": 0,
    "Tidal_ID": -1,
}
OWN_COLUMNS = ("M_members", "Rvmax")
OTHER_SPHERES = ("200b", "200c", "500c", "2500c")  # by default, beside the main definition
# A line is written if all its values are known. ytree and ROCKSTAR's gen_merger_cfg.pl parse them,
# and the latter is misled by any other line that has "Om", "Particle", "Box size" or "a = " in it.
COMMENTS = """\
a = {a}
Om = {Omega0}; Ol = {OmegaLambda}; h = {HubbleParam}
Baryon density: {OmegaBaryon}
Neutrino density: {OmegaNeutrino}
Dark energy w0: {w0}
Dark energy wa: {wa}
FOF linking length: {b}
Unbound Threshold: {unbound_threshold}; FOF Refinement Threshold: {refinement_threshold}
Particle mass: {particle_mass} Msun/h
Box size: {box} Mpc/h
Force resolution assumed: {force_resolution} Mpc/h
Using Strict Spherical Overdensity Masses{strict_so_masses:.0}
Units: Masses in Msun / h
Units: Positions in Mpc / h (comoving)
Units: Velocities in km / s (physical, peculiar)
Units: Halo Distances, Lengths, and Radii in kpc / h (comoving)
Units: Angular Momenta in (Msun/h) * (Mpc/h) * km/s (physical)
Rockstar Version: {rockstar_version}
Mvir is that of all particles where Mvir_all is not 0, and otherwise M_members.{own_masses:.0}
Spin is Bullock's, and A is a unit vector. What could not be measured is 0.
Not measured: {unmeasured}
Written by torchfof {version}, in list format {list_format}"""


def _host_rows(columns: Columns) -> NDArray[Any]:
    """Returns the PID column. A host that was dropped gets an ID that no row has."""
    rows = np.arange(len(columns["size"]))
    if "host" in columns:
        return np.where(columns["host"] == rows, len(rows), columns["host"])
    if "parent" not in columns:
        return np.full(len(rows), -1)
    # Of the rows of `find_subhalos`, the largest of each parent is the host.
    order = np.lexsort((-columns["size"], columns["parent"]))
    largest = order[columns["parent"][order].searchsorted(columns["parent"])]
    return np.where(largest == rows, -1, largest)


def _header_and_fields(
    catalog: HaloCatalog, tool: str, needed: tuple[str, ...]
) -> tuple[dict[str, Any], Columns]:
    """Returns the header, and the fields under ROCKSTAR's names and in its units.

    `m` and `r` are of the main mass definition: ROCKSTAR's for its own haloes, and else virial.
    """
    if definition := rockstar_definition(catalog):
        needed = tuple(name for name in needed if name not in ("mvir", "rvir"))
    columns = virial_columns(catalog, tool, needed)
    fields: Columns = {
        field: columns[name] * unit for field, (name, unit) in FIELDS.items() if name in columns
    }
    fields |= {"id": np.arange(len(catalog)), "desc": np.full(len(catalog), -1)}
    renamed = {"m": "mass", "spin": "spin", "A": "major_axis", "bulkvel": "velocity"}
    if definition is None:
        renamed["m"] = "mvir"
        fields.pop("r", None)
        if "rvir" in columns:
            fields["r"] = KPC * columns["rvir"]
    fields |= {field: columns[name] for field, name in renamed.items() if name in columns}
    fields["pid"] = _host_rows(columns)
    header = cosmology_header(catalog.scale_factor, catalog.cosmology)
    header.setdefault("OmegaLambda", 1 - header["Omega0"] - header.get("OmegaNeutrino", 0))
    header |= {"a": header["Time"], "box": catalog.box_size}
    header["particle_mass"] = particle_mass(catalog)
    return header, {field: np.nan_to_num(values) for field, values in fields.items()}


def _decimal(value: float) -> str:
    """Formats a number with the point that gen_merger_cfg.pl needs, and six places or more."""
    return np.format_float_positional(float(f"{value:.12g}"), min_digits=6)


def _comments(catalog: HaloCatalog, header: dict[str, Any], unmeasured: list[str]) -> str:
    settings = catalog.settings
    known = {name: settings[name] for name in SETTINGS if name in settings} | header
    if "softening" in settings:
        known.setdefault("force_resolution", settings["softening"])
    if settings.get("method") == "fof6d":  # whose lengths are in a halo's dispersions
        known.pop("b", None)
    texts = {name: v if isinstance(v, str) else _decimal(v) for name, v in known.items()}
    texts["particle_mass"] = f"{header['particle_mass']:.11e}"
    texts |= {"unmeasured": " ".join(unmeasured), "version": __version__}
    texts["list_format"] = str(LIST_FORMAT)
    if rockstar_definition(catalog) is None:
        texts["own_masses"] = ""
    lines = []
    for line in COMMENTS.splitlines():
        with contextlib.suppress(KeyError):
            lines.append(line.format(**texts))
    return "\n".join(lines)


def write_list(catalog: HaloCatalog, path: Path, descendants: NDArray[Any] | None = None) -> None:
    """Writes out_N.list. With `descendants` it is part of a tree, and missing columns hold 0."""
    needed = NEEDED if descendants is None else ()
    header, fields = _header_and_fields(catalog, "ROCKSTAR's list", needed)
    if descendants is not None:
        fields["desc"] = descendants
    main, others = (rockstar_definition(catalog) or "mvir")[1:], list(OTHER_SPHERES)
    if main != "vir" and "mvir" in catalog:
        others[others.index(main) if main in others else -1] = "vir"
    names = [*ROCKSTAR_COLUMNS.format(main, *others).split(), *TREE_COLUMNS, *OWN_COLUMNS]

    table = {name: np.full(len(catalog), value) for name, value in TREE_COLUMNS.items()}
    for name in set(DEFINITIONS) & set(catalog.columns):
        column = f"M{main}_all" if name[1:] == main else name.capitalize()
        table[column] = np.nan_to_num(catalog[name].detach().cpu().numpy())
    table["UPID"] = fields["pid"]
    for field, text in (LISTED | {"m": f"M{main}", "r": f"R{main}", "pid": "PID"}).items():
        if field in fields:
            table.update(zip(text.split(), np.atleast_2d(fields[field].T), strict=True))
    comments = _comments(catalog, header, [name for name in names if name not in table])
    columns = [table.get(name, np.zeros(len(catalog), int)) for name in names]
    formats = ["%d" if values.dtype.kind == "i" else "%.9g" for values in columns]
    first = " ".join(names)
    np.savetxt(path, np.column_stack(columns), formats, header=f"{first}\n{comments}", comments="#")


def write_binary(catalog: HaloCatalog, path: Path, number: int) -> None:
    header, fields = _header_and_fields(catalog, "ROCKSTAR's binary file", (*NEEDED, "member_ids"))
    assert catalog.member_ids is not None
    write_rockstar(path, header | {"snap": number}, fields, catalog.member_ids.cpu().numpy())
