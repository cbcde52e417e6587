"""The HDF5 catalogs of GADGET-4 and AREPO: FoF groups, and SUBFIND's subhaloes."""

import contextlib
import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from torchfof._data.catalog import HaloCatalog, Setting
from torchfof._data.snapshot import Units
from torchfof._io.catalogs.foreign import IN_PYTHON, Columns, build_catalog, zero_to_nan
from torchfof._io.catalogs.snapshot_check import check_box_and_time
from torchfof._io.catalogs.subfind_members import with_members
from torchfof._io.catalogs.subfind_tables import SubfindTables
from torchfof._io.pieces import first_file
from torchfof._io.snapshots.contents import Contents, Scales
from torchfof._io.snapshots.formats.background import cosmology_entries
from torchfof._io.snapshots.formats.gadget_header import gadget_contents
from torchfof._io.snapshots.reader import DARK_MATTER, SnapshotFile
from torchfof._io.snapshots.units import named_length, warn

SPHERES = {"200b": "Mean200", "vir": "TopHat200", "200c": "Crit200", "500c": "Crit500"}


def _snapshot_beside(tables: SubfindTables) -> Path | None:
    if (number := re.search(r"_(\d+)(\.\d+)?\.\w+$", tables.path.name)) is None:
        return None
    here, stated = tables.path.absolute().parent, tables.header.get("SnapshotFileBase", "snap")
    for folder in (here, here.parent) if here.name == f"groups_{number[1]}" else (here,):
        for candidate in (folder, folder / f"snapdir_{number[1]}"):
            for base in (Path(str(stated)).name, "snapshot", "snap"):
                with contextlib.suppress(FileNotFoundError):
                    return first_file(candidate / f"{base}_{number[1]}")
    return None


def _spheres(tables: SubfindTables, scales: Scales) -> Columns:
    """Returns all overdensity masses and radii, as NaN where the file lacks a definition."""
    assert scales.length is not None
    columns, zeros = {}, np.zeros(sum(tables.counts["Group"]), np.float32)
    for ours, theirs in SPHERES.items():
        for kind, scale in (("m", scales.mass), ("r", scales.length)):
            name = f"_{kind.upper()}_{theirs}"
            stored = tables.read("Group", name) if f"Group{name}" in tables.names else zeros
            columns[kind + ours] = zero_to_nan(stored * scale)
    return columns


def _group_columns(tables: SubfindTables, scales: Scales, a: float) -> Columns:
    centered = "CM" if "GroupCM" in tables.names else "Pos"
    columns = {
        "size": tables.read("Group", "Len"),
        "mass": tables.read("Group", "Mass") * scales.mass,
        "position": tables.read("Group", centered) * scales.length,
        "velocity": tables.read("Group", "Vel") * (scales.velocity / a),
    }
    if tables.has_subhalos:
        columns["center"] = tables.read("Group", "Pos") * scales.length
        columns |= _spheres(tables, scales)
    return columns


def _subhalo_columns(tables: SubfindTables, scales: Scales, a: float) -> Columns:
    assert scales.length is not None
    # GADGET-4 leaves these radii physical.
    radius = scales.length if tables.is_arepo else scales.length / a
    factors = {
        "size": ("Len", 1),
        "mass": ("Mass", scales.mass),
        "position": ("CM", scales.length),
        "center": ("Pos", scales.length),
        "velocity": ("Vel", scales.velocity),
        "velocity_dispersion": ("VelDisp", 3**0.5 * scales.velocity),
        "vmax": ("Vmax", scales.velocity),
        "rmax": ("VmaxRad", radius),
        "half_mass_radius": ("HalfmassRad", radius),
        "angular_momentum": ("Spin", scales.length * scales.velocity),
    }
    columns = {ours: tables.read("Subhalo", name) * unit for ours, (name, unit) in factors.items()}
    columns["angular_momentum"] *= columns["mass"][:, None]
    group, central = tables.groups_of_subhalos()
    is_central = central == np.arange(len(group))
    columns["host"] = np.where(is_central, -1, central)
    spheres = _spheres(tables, scales).items()
    return columns | {name: zero_to_nan(values[group] * is_central) for name, values in spheres}


def _settings(
    tables: SubfindTables, subhalos: bool, scales: Scales, a: float
) -> dict[str, Setting]:
    """Returns the finder's settings from the header, under the names that torchfof uses."""
    header, options = tables.header, tables.header["Config"]
    settings: dict[str, Setting] = {"method": "subfind" if subhalos else "fof"}
    if isinstance(b := options.get("FOF_LINKLENGTH"), int | float):
        settings["b"] = float(b)
    min_members = header.get("DesLinkNgb") if subhalos else options.get("FOF_GROUP_MIN_LEN")
    if isinstance(min_members, int | float):
        settings["min_members"] = int(min_members)
    masses = np.atleast_1d(header.get("MassTable", 0))
    if len(masses) > DARK_MATTER and masses[DARK_MATTER] > 0:
        settings["particle_mass"] = float(masses[DARK_MATTER]) * scales.mass
    word = "Type" if tables.is_arepo else "Class"
    number = int(header.get(f"Softening{word}OfPartType{DARK_MATTER}", -1))
    if comoving := header.get(f"SofteningComoving{word}{number}"):
        largest = header.get(f"SofteningMaxPhys{word}{number}", math.inf) / a
        limited = header.get("ComovingIntegrationOn", True)
        settings["softening"] = (min(comoving, largest) if limited else comoving) * scales.length
    return settings


def _interpret_header(
    tables: SubfindTables, snapshot: Path | None, length_unit: str | None
) -> tuple[Contents, SnapshotFile | None]:
    """Returns the header's box, units and cosmology, and the snapshot if it supplied units."""
    path, source = tables.path, None
    contents = gadget_contents(tables.header, [], [path])
    if (scales := contents.scales) is None:
        if length_unit not in (None, "as-is"):
            raise ValueError(f"{path} is not cosmological, and keeps its units; drop `length_unit`")
        return contents, None
    if length_unit == "as-is":
        return contents.unconverted(), None
    cosmology = contents.cosmology
    if scales.length is None and snapshot is not None:
        source = SnapshotFile(snapshot, length_unit=length_unit)
        scales = dataclasses.replace(source.scales, length=source.length)
        if (of_snapshot := source.contents.cosmology) is not None:
            # The snapshot supplies only the parameters that the catalog does not state.
            own = {
                name: getattr(cosmology, name, None) for name in cosmology_entries(tables.header)
            }
            stated = {name: value for name, value in own.items() if value is not None}
            cosmology = dataclasses.replace(of_snapshot, **stated)
    elif length_unit is not None:
        length = named_length(path, length_unit, cosmology, stated=scales.length)
        scales = dataclasses.replace(scales, length=length)
    elif scales.length is None:
        raise ValueError(
            f"{path} does not state its units; give load_catalog its `length_unit`, such as "
            f"'kpc/h' for IllustrisTNG, or its `snapshot`. {IN_PYTHON}"
        )
    return dataclasses.replace(contents, scales=scales, cosmology=cosmology), source


def read_subfind(
    path: Path, members: bool, groups: bool, snapshot: Path | None, length_unit: str | None
) -> HaloCatalog:
    """Reads the subhaloes, or the FoF groups if `groups` is set or SUBFIND did not run."""
    tables = SubfindTables(path)
    if "GroupLen" in tables.names and "GroupLenType" not in tables.names:
        raise ValueError(
            f"{path} has no GroupLenType, so neither GADGET-4 nor AREPO wrote it; if it is an "
            "export for yt, load the catalog that it came from"
        )
    snapshot = snapshot or _snapshot_beside(tables)
    contents, source = _interpret_header(tables, snapshot, length_unit)
    a, scales = (contents.scales and contents.scale_factor) or 1.0, contents.scales or Scales()
    assert scales.length is not None
    box = tuple(side * scales.length for side in contents.box)
    # Only particles' velocities are stored divided by sqrt(a), so that factor is taken out.
    scales = dataclasses.replace(scales, velocity=scales.velocity / a**0.5)
    subhalos = tables.has_subhalos and not groups
    columns = (_subhalo_columns if subhalos else _group_columns)(tables, scales, a)
    settings = _settings(tables, subhalos, scales, contents.scale_factor or 1.0)
    if contents.scales is None:  # torchfof has these in cosmological units only
        dropped = {"angular_momentum", *(kind + name for kind in "mr" for name in SPHERES)}
        columns = {name: values for name, values in columns.items() if name not in dropped}
        settings.pop("particle_mass", None)
    catalog = build_catalog(
        path,
        settings,
        columns,
        box,
        scale_factor=contents.scale_factor,
        cosmology=contents.cosmology,
        units=contents.units if contents.scales is None else Units(),
    )
    if source is not None:
        check_box_and_time(source, catalog)
    if members and snapshot is None and len(catalog) and not sum(tables.counts["IDs"]):
        warn(f"there is no snapshot beside {path}, so it has no members; give one as `snapshot`")
        return catalog
    return with_members(catalog, tables, subhalos, snapshot, length_unit) if members else catalog
