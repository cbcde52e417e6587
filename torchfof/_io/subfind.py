"""The HDF5 catalogs of GADGET-4 and AREPO: FoF groups, and SUBFIND's subhaloes."""

import contextlib
import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchfof._data.catalog import HaloCatalog
from torchfof._data.snapshot import Units
from torchfof._io.contents import Scales
from torchfof._io.foreign import Columns, catalog_from, ids_in, looked_up, or_nan, with_index
from torchfof._io.formats.gadget_hdf5 import whole_header
from torchfof._io.formats.gadget_header import gadget_contents
from torchfof._io.formats.hdf5_columns import check_stored, column_of
from torchfof._io.hdf5 import attributes, open_hdf5
from torchfof._io.pieces import all_pieces, first_file
from torchfof._io.snapshot_file import DARK_MATTER, SnapshotFile
from torchfof._io.units import tell
from torchfof._ops.lists import offsets_of, pick

SPHERES = {"200b": "Mean200", "vir": "TopHat200", "200c": "Crit200", "500c": "Crit500"}
VECTORS = ("Pos", "CM", "Vel", "Spin")


class _Tables:
    """The datasets of all pieces. A piece leaves out a table of which it has no rows."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_hdf5(path) as file:
            self.header = first = whole_header(path, file)
            self.is_arepo = "Nsubhalos_Total" not in first
            self.pieces = all_pieces(path, int(first["NumFiles"]))
        tables = {"Group": "Ngroups", "Subhalo": "Nsubgroups" if self.is_arepo else "Nsubhalos"}
        self.counts: dict[str, list[int]] = {"Group": [], "Subhalo": [], "IDs": []}
        self.names: set[str] = set()
        for piece in self.pieces:
            with open_hdf5(piece) as file:
                header = attributes(file, "Header")
                if any(header[key] != first[key] for key in ("Time", "BoxSize", "Ngroups_Total")):
                    raise ValueError(f"{piece} belongs to another catalog than {path.name}")
                for table, counted in tables.items():
                    self.counts[table].append(int(header.get(f"{counted}_ThisFile", 0)))
                    self.names |= set(file.get(table, ()))
                self.counts["IDs"].append(len(file.get("IDs/ID", ())))
        for table, counted in tables.items():
            if (found := sum(self.counts[table])) != (total := first.get(f"{counted}_Total", 0)):
                raise ValueError(
                    f"{path}: the header claims {total} rows of {table}, but its files hold "
                    f"{found}; copy them again"
                )
        named = "subhalo" in path.name or "SUBFIND" in first["Config"]
        self.has_subhalos = "GroupNsubs" in self.names or (named and not self.names)

    def read(self, table: str, name: str) -> NDArray[Any]:
        parts = []
        for piece, count in zip(self.pieces, self.counts[table], strict=True):
            if count:
                with open_hdf5(piece) as file:
                    dataset = file[table][name if table == "IDs" else table + name]
                    if len(dataset) != count or (name in VECTORS and dataset.shape[1:] != (3,)):
                        raise ValueError(f"{piece} is damaged: {dataset.name} has the wrong shape")
                    check_stored(piece, dataset)
                    parts.append(column_of(piece, dataset).read(0, count))
        if parts:
            values = np.concatenate(parts)
            return values.astype(np.int64) if values.dtype.kind in "iu" else values
        shape = (0, 3) if name in VECTORS else (0, 2) if name == "LenType" else (0,)
        return np.zeros(shape, np.int64 if name in ("Len", "LenType", "Nsubs") else np.float32)

    def groups_of_subhalos(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each subhalo's group, and the first subhalo of that."""
        counts = self.read("Group", "Nsubs")
        if (counts < 0).any() or counts.sum() != sum(self.counts["Subhalo"]):
            raise ValueError(f"{self.path} is damaged: GroupNsubs does not count its subhaloes")
        return np.arange(len(counts)).repeat(counts), _starts(counts).repeat(counts)


def _starts(sizes: NDArray[Any], axis: int = 0) -> NDArray[Any]:
    starts: NDArray[Any] = sizes.cumsum(axis) - sizes
    return starts


def _snapshot_beside(tables: _Tables) -> Path | None:
    if (number := re.search(r"_(\d+)(\.\d+)?\.\w+$", tables.path.name)) is None:
        return None
    here, stated = tables.path.absolute().parent, tables.header.get("SnapshotFileBase", "snap")
    for folder in (here, here.parent) if here.name == f"groups_{number[1]}" else (here,):
        for place in (folder, folder / f"snapdir_{number[1]}"):
            for base in (Path(str(stated)).name, "snapshot", "snap"):
                with contextlib.suppress(FileNotFoundError):
                    return first_file(place / f"{base}_{number[1]}")
    return None


def _spheres(tables: _Tables, scales: Scales) -> Columns:
    columns = {}
    for ours, theirs in SPHERES.items():
        if f"Group_M_{theirs}" in tables.names or not tables.names:
            columns[f"m{ours}"] = or_nan(tables.read("Group", f"_M_{theirs}") * scales.mass)
            columns[f"r{ours}"] = or_nan(tables.read("Group", f"_R_{theirs}") * scales.length)
    return columns


def _group_columns(tables: _Tables, scales: Scales, a: float) -> Columns:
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


def _subhalo_columns(tables: _Tables, scales: Scales, a: float) -> Columns:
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
    columns = {ours: tables.read("Subhalo", name) * by for ours, (name, by) in factors.items()}
    columns["angular_momentum"] *= columns["mass"][:, None]
    group, central = tables.groups_of_subhalos()
    is_central = central == np.arange(len(group))
    columns["host"] = np.where(is_central, -1, central)
    spheres = _spheres(tables, scales).items()
    return columns | {name: or_nan(values[group] * is_central) for name, values in spheres}


def _runs(starts: NDArray[Any], sizes: NDArray[Any]) -> torch.Tensor:
    """start, start + 1 and so on, `size` of them for each entry in turn."""
    sizes = sizes.ravel()
    shifts = (starts.ravel() - _starts(sizes)).repeat(sizes)
    return torch.from_numpy(shifts + np.arange(len(shifts)))


def _with_members(
    catalog: HaloCatalog, tables: _Tables, subhalos: bool, snapshot: Path | None
) -> HaloCatalog:
    """Particles lie group by group and subhalo by subhalo, the most bound first.

    A snapshot has such a sequence for each type, and AREPO's list of IDs one for all.
    """
    of_groups = tables.read("Group", "LenType")
    sizes = tables.read("Subhalo", "LenType") if subhalos else of_groups
    if (sizes < 0).any() or not np.array_equal(sizes.sum(1), catalog.size.numpy()):
        raise ValueError(f"{tables.path} is damaged: its counts by type miss its haloes' sizes")
    starts, rank = _starts(of_groups), None
    if subhalos:
        group, central = tables.groups_of_subhalos()
        starts = starts[group] + _starts(sizes) - _starts(sizes)[central]
        # No file orders one type against another, so dark matter goes first.
        before = _starts(sizes, 1)
        before[:, 0], before[:, DARK_MATTER] = sizes[:, DARK_MATTER], 0
        rank = _runs(before, sizes)
    types = np.flatnonzero(of_groups.sum(0)).tolist() or None
    source = None if snapshot is None else SnapshotFile(snapshot, types)
    catalog = dataclasses.replace(catalog, member_offset=offsets_of(catalog.size), member_rank=rank)

    if sum(tables.counts["IDs"]) or source is None:
        ids = torch.from_numpy(tables.read("IDs", "ID")).long()
        if len(ids) != of_groups.sum():
            raise ValueError(f"{tables.path} is damaged: it has not one ID for each member")
        places = _runs(starts.sum(1), sizes.sum(1))
        catalog = dataclasses.replace(catalog, member_ids=pick(ids, places))
        return catalog if source is None else looked_up(catalog, source)

    counts = np.array([*source.type_counts, *[0] * sizes.shape[1]])[: sizes.shape[1]]
    ids, fits = ids_in(source, catalog), (starts + sizes <= counts).all()
    if fits:
        index = _runs(starts + _starts(counts * (of_groups.sum(0) > 0)), sizes)
        ids = pick(ids, index)
    if fits and subhalos:
        marks = tables.read("Subhalo", "IDMostbound").repeat(sizes.sum(1))
        fits = (marks == ids.numpy()).sum() >= len(catalog)
    if not fits:
        raise ValueError(
            f"{snapshot} is not ordered by the groups of {tables.path.name}; give the snapshot "
            "that was written with it as `snapshot`, or load it with members=False"
        )
    return with_index(dataclasses.replace(catalog, member_ids=ids), index, source)


def read_subfind(path: Path, members: bool, groups: bool, snapshot: Path | None) -> HaloCatalog:
    """Subhaloes, unless `groups` is set or there are only groups."""
    tables = _Tables(path)
    if "GroupLen" in tables.names and "GroupLenType" not in tables.names:
        raise ValueError(
            f"{path} has no GroupLenType, so neither GADGET-4 nor AREPO wrote it; if it is an "
            "export for yt, load the catalog that it came from"
        )
    snapshot = snapshot or _snapshot_beside(tables)
    contents = gadget_contents(tables.header, [], [path])
    a, scales = contents.scale_factor or 1.0, contents.scales or Scales()
    if scales.length is None:
        if snapshot is None:
            raise ValueError(f"{path} does not state its units; give its snapshot as `snapshot`")
        source = SnapshotFile(snapshot)
        scales = dataclasses.replace(source.scales, length=source.length)
    assert scales.length is not None
    box = tuple(side * scales.length for side in contents.box)
    scales = dataclasses.replace(scales, velocity=scales.velocity / a**0.5)  # that of particles
    subhalos = tables.has_subhalos and not groups
    columns = (_subhalo_columns if subhalos else _group_columns)(tables, scales, a)
    if contents.scales is None:  # torchfof has these in cosmological units only
        dropped = {"angular_momentum", *(kind + name for kind in "mr" for name in SPHERES)}
        columns = {name: values for name, values in columns.items() if name not in dropped}
    catalog = catalog_from(
        path,
        "subfind" if subhalos else "fof",
        columns,
        box,
        scale_factor=contents.scale_factor,
        cosmology=contents.cosmology,
        units=contents.units if contents.scales is None else Units(),
    )
    if members and snapshot is None and tables.names and not sum(tables.counts["IDs"]):
        tell(f"there is no snapshot beside {path}, so it has no members; give one as `snapshot`")
        return catalog
    return _with_members(catalog, tables, subhalos, snapshot) if members else catalog
