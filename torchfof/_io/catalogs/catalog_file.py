"""The catalog file, which docs/catalogues.md describes."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfof._data.catalog import (
    COLUMNS,
    MEMBER_COLUMNS,
    HaloCatalog,
    check_members,
    check_rows,
    unit_of,
    with_checked_snapshot,
)
from torchfof._data.columns import COUNTED, USER_PREFIX
from torchfof._data.cosmology import beyond_lcdm
from torchfof._data.inputs import as_box, box_size_of
from torchfof._data.snapshot import Snapshot, Units
from torchfof._io.atomic import PathLike, check_output_path
from torchfof._io.hdf5 import attributes, check_version, create_hdf5, open_hdf5
from torchfof._io.header import cosmology_header, read_cosmology, write_settings
from torchfof._io.pieces import sibling_pieces
from torchfof._ops.ragged import RaggedLists, offsets_of
from torchfof._version import __version__

# Version 2 adds the columns from `batch` on, the ranks of members, and w0, wa and neutrinos.
# Version 3 adds which members are primary, and a user's own columns.
FORMAT_VERSION = 3

REQUIRED = {
    field.name for field in dataclasses.fields(HaloCatalog) if field.default is dataclasses.MISSING
}


def _version_for(catalog: HaloCatalog) -> int:
    """Returns the oldest format version that can hold everything in the catalog."""
    extended = catalog.cosmology is not None and beyond_lcdm(catalog.cosmology)
    only_ids = catalog.member_ids is not None and catalog.member_index is None
    return max(
        3 if catalog.member_primary is not None else 1,
        2 if extended or only_ids or catalog.member_rank is not None else 1,
        *(catalog._column(name).since for name in catalog.columns),
    )


def write_column(file: Any, catalog: HaloCatalog, name: str) -> None:
    values = catalog[name].detach().cpu().numpy()
    dataset = file.create_dataset(f"Group/{catalog._column(name).dataset}", data=values)
    dataset.attrs["units"] = unit_of(catalog, name) or "1"


def write_rows(file: Any, catalog: HaloCatalog, particle_count: int | None) -> None:
    """Writes all but the member lists. `particle_count` is None if no lists will follow."""
    box = as_box(catalog.box_size, catalog.position.shape[1])
    size = catalog.size.cpu().numpy()
    header = {
        "Format": "torchfof catalog",
        "FormatVersion": _version_for(catalog),
        "TorchfofVersion": __version__,
        "BoxSize": box[0] if len(set(box)) == 1 else box,
        "NumFiles": 1,
        "MassIsCount": int(catalog._counted),
        **cosmology_header(catalog.scale_factor, catalog.cosmology),
    }
    for scope in ("Total", "ThisFile"):
        header[f"Ngroups_{scope}"] = len(catalog)
        header[f"Nids_{scope}"] = 0 if particle_count is None else size.sum()
    if particle_count is not None:
        header["NumPart_Total"] = particle_count
        file["Group/GroupOffset"] = size.cumsum() - size
        file["Group/GroupOffset"].attrs["units"] = "1"
    if catalog._user_columns:
        header["UserColumns"] = " ".join(catalog._user_columns)
    file.create_group("Header").attrs.update(header)
    write_settings(file, catalog.settings)
    if catalog.units is not None:
        file.create_group("Units").attrs.update(dataclasses.asdict(catalog.units))
    for name in catalog.columns:
        write_column(file, catalog, name)


def _snapshot_files(catalog: HaloCatalog) -> list[Path]:
    """Returns the files in which the haloes were found, which no output may replace."""
    snapshot = catalog.settings.get("snapshot")
    return [] if snapshot is None else sibling_pieces(Path(str(snapshot)))


def check_catalog_name(path: PathLike) -> None:
    if Path(path).suffix.lower() in (".csv", ".fits", ".grp", ".txt"):
        raise ValueError(
            f"a catalog is an HDF5 file, so {path} would mislead; end the name in .hdf5, and then "
            "convert it with `torchfof export` or export_catalog"
        )


def prepare_to_write(
    catalog: HaloCatalog, path: PathLike, snapshot: Snapshot | None, *, members: bool = True
) -> HaloCatalog:
    """Checks the arguments of a writer, and adds what the snapshot knows.

    `members` says whether labels or member lists will be written.
    """
    if not isinstance(catalog, HaloCatalog):
        raise TypeError(
            f"give the catalog first, not a {type(catalog).__name__}; load_catalog reads a file"
        )
    check_rows(catalog)
    if members:
        check_members(catalog)
    if snapshot is not None:
        catalog = with_checked_snapshot(catalog, snapshot)
    check_output_path(path, _snapshot_files(catalog))
    return catalog


def save_catalog(catalog: HaloCatalog, path: PathLike, *, snapshot: Snapshot | None = None) -> None:
    """Writes an HDF5 file, or leaves an old one as it was if that fails.

    With the `snapshot` in which the haloes were found, the file also gets their members' IDs, the
    units, the time and the cosmology. A catalog from `find_halos(snapshot)` has those already.

    Raises:
        ValueError: the catalog's columns, labels and member lists disagree.
    """
    catalog = prepare_to_write(catalog, path, snapshot)
    check_catalog_name(path)
    write_catalog(catalog, path)


def write_catalog(catalog: HaloCatalog, path: PathLike) -> None:
    """Writes a catalog that comes straight from a finder, without the checks of `save_catalog`."""
    labels = None if catalog.member_index is None else catalog.labels
    with create_hdf5(path) as file:
        write_rows(file, catalog, None if labels is None else len(labels))
        for column, name in MEMBER_COLUMNS.items():
            if (values := getattr(catalog, column)) is not None:
                file[name] = values.cpu().numpy()
                file[name].attrs["units"] = "1"


def _read_members(path: Path, file: Any, size: torch.Tensor, count: int | None) -> dict[str, Any]:
    """Reads the member lists. If the particle `count` is None, the file has only their IDs."""
    lists = {
        column: torch.from_numpy(file[name][()])
        for column, name in MEMBER_COLUMNS.items()
        if name in file
    }
    offsets = offsets_of(size)
    complete = all(len(values) == offsets[-1] for values in lists.values())
    if count is None and complete and (size >= 0).all():
        return {**lists, "member_offset": offsets}
    index, count = lists["member_index"], count or 0
    if not complete or (size < 1).any() or ((index < 0) | (index >= count)).any():
        raise ValueError(f"{path} is damaged: its member lists do not fit its haloes")
    return {**lists, "member_offset": offsets, "labels": RaggedLists(index, offsets).labels(count)}


def _is_counted(header: dict[str, Any], columns: dict[str, Any], units: Units | None) -> bool:
    if "MassIsCount" in header:
        return bool(header["MassIsCount"])
    # The first release recorded this only along with a snapshot's units.
    if units is not None:
        return units.mass == COUNTED
    return len(columns["size"]) > 0 and bool((columns["mass"] == columns["size"]).all())


def read_catalog(path: Path, members: bool) -> HaloCatalog:
    """Reads a file that `save_catalog` or `torchfof find` wrote, in any release."""
    with open_hdf5(path) as file:
        header = attributes(file, "Header")
        check_version(path, header, "catalog", FORMAT_VERSION)
        fields: dict[str, Any] = {}
        for name, column in COLUMNS.items():
            if (dataset := f"Group/{column.dataset}") in file or name in REQUIRED:
                fields[name] = torch.from_numpy(file[dataset][()])
                if len(fields[name]) != header["Ngroups_Total"]:
                    raise ValueError(f"{path} is damaged: {dataset} does not have a row per halo")
        if members and ("NumPart_Total" in header or "IDs" in file):
            fields |= _read_members(path, file, fields["size"], header.get("NumPart_Total"))
        box = np.broadcast_to(header["BoxSize"], fields["position"].shape[1])
        units = Units(**attributes(file, "Units")) if "Units" in file else None
        catalog = HaloCatalog(
            **fields,
            box_size=box_size_of(tuple(box.tolist())),
            scale_factor=header.get("Time"),
            cosmology=read_cosmology(header),
            units=units,
            _counted=_is_counted(header, fields, units),
            settings=attributes(file, "Parameters"),
        )
        for name in header.get("UserColumns", "").split():
            dataset = f"Group/{USER_PREFIX}{name}"
            unit = attributes(file, dataset)["units"]
            catalog = catalog.with_column(name, file[dataset][()], unit="" if unit == "1" else unit)
        return catalog
