"""The catalog file, which docs/files.md describes."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfof._data.catalog import HaloCatalog, with_snapshot
from torchfof._data.cosmology import Cosmology
from torchfof._data.inputs import as_box, box_size_of
from torchfof._data.snapshot import Snapshot, Units
from torchfof._io.atomic import PathLike, check_target, replacing
from torchfof._io.hdf5 import attributes, check_version, open_hdf5
from torchfof._io.pieces import files_beside
from torchfof._ops.lists import Lists, offsets_of
from torchfof._version import __version__

FORMAT_VERSION = 1

# A catalog's field: its dataset, and the field of Units that it is measured in.
COLUMNS = {
    "size": ("Group/GroupLen", None),
    "mass": ("Group/GroupMass", "mass"),
    "position": ("Group/GroupPos", "length"),
    "velocity": ("Group/GroupVel", "velocity"),
    "rms_radius": ("Group/GroupRmsRadius", "length"),
    "velocity_dispersion": ("Group/GroupVelDisp", "velocity"),
    "weight": ("Group/GroupWeight", None),
    "radius": ("Group/GroupRadius", "length"),
    "parent": ("Group/GroupParent", None),
    "sample": ("Group/GroupSample", None),
}
MEMBER_LISTS = {"member_index": "IDs/Index", "member_ids": "IDs/ID"}
COSMOLOGY_NAMES = {
    "omega_matter": "Omega0",
    "omega_lambda": "OmegaLambda",
    "omega_baryon": "OmegaBaryon",
    "h": "HubbleParam",
}


def unit_of(catalog: HaloCatalog, column: str) -> str:
    quantity = COLUMNS[column][1]
    if quantity is None:
        return "1"
    return "as given" if catalog.units is None else getattr(catalog.units, quantity)


def cosmology_header(scale_factor: float | None, cosmology: Cosmology | None) -> dict[str, Any]:
    """Under GADGET's names, without what is unknown."""
    header = {name: getattr(cosmology, field, None) for field, name in COSMOLOGY_NAMES.items()}
    if scale_factor is not None:
        header |= {"Time": scale_factor, "Redshift": 1 / scale_factor - 1}
    return {name: value for name, value in header.items() if value is not None}


def cosmology_in(header: dict[str, Any]) -> Cosmology | None:
    if "Omega0" not in header:
        return None
    known = {field: header[name] for field, name in COSMOLOGY_NAMES.items() if name in header}
    return Cosmology(**{field: float(value) for field, value in known.items()})


def write_rows(file: Any, catalog: HaloCatalog, particle_count: int | None) -> None:
    """Everything but the member lists, which `particle_count` promises unless it is None."""
    box = as_box(catalog.box_size, catalog.position.shape[1])
    size = catalog.size.cpu().numpy()
    header = {
        "Format": "torchfof catalog",
        "FormatVersion": FORMAT_VERSION,
        "TorchfofVersion": __version__,
        "BoxSize": box[0] if len(set(box)) == 1 else box,
        "NumFiles": 1,
        **cosmology_header(catalog.scale_factor, catalog.cosmology),
    }
    for part in ("Total", "ThisFile"):
        header[f"Ngroups_{part}"] = len(catalog)
        header[f"Nids_{part}"] = 0 if particle_count is None else size.sum()
    if particle_count is not None:
        header["NumPart_Total"] = particle_count
        file["Group/GroupOffset"] = size.cumsum() - size
        file["Group/GroupOffset"].attrs["units"] = "1"
    file.create_group("Header").attrs.update(header)
    parameters = file.create_group("Parameters", track_order=True).attrs
    for name, value in catalog.settings.items():
        # A path need not be valid Unicode.
        parameters[name] = (
            value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
        )
    if catalog.units is not None:
        file.create_group("Units").attrs.update(dataclasses.asdict(catalog.units))
    for column, (name, _) in COLUMNS.items():
        if (values := getattr(catalog, column)) is not None:
            file[name] = values.detach().cpu().numpy()
            file[name].attrs["units"] = unit_of(catalog, column)


def _snapshot_files(catalog: HaloCatalog) -> list[Path]:
    """Those that the haloes were found in, if known; no output may replace one."""
    return (
        files_beside(Path(str(catalog.settings["snapshot"])))
        if "snapshot" in catalog.settings
        else []
    )


def check_catalog_name(path: PathLike) -> None:
    if Path(path).suffix.lower() in (".csv", ".fits", ".grp", ".txt"):
        raise ValueError(
            f"a catalog is an HDF5 file, so {path} would mislead; end the name in .hdf5, and then "
            "convert it with `torchfof export` or export_catalog"
        )


def for_writing(catalog: HaloCatalog, path: PathLike, snapshot: Snapshot | None) -> HaloCatalog:
    """Checks the arguments of a writer, and adds what the snapshot knows."""
    if not isinstance(catalog, HaloCatalog):
        raise TypeError(
            f"give the catalog first, not a {type(catalog).__name__}; load_catalog reads a file"
        )
    if snapshot is not None:
        catalog = with_snapshot(catalog, snapshot)
    check_target(path, _snapshot_files(catalog))
    return catalog


def save_catalog(catalog: HaloCatalog, path: PathLike, *, snapshot: Snapshot | None = None) -> None:
    """Writes an HDF5 file, or leaves an old one as it was if that fails.

    With the `snapshot` in which the haloes were found, the file also gets their members' IDs, the
    units, the time and the cosmology.
    """
    import h5py

    catalog = for_writing(catalog, path, snapshot)
    check_catalog_name(path)
    labels = None if catalog.member_index is None else catalog.labels
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        write_rows(file, catalog, None if labels is None else len(labels))
        for column, name in MEMBER_LISTS.items():
            if (values := getattr(catalog, column)) is not None:
                file[name] = values.cpu().numpy()
                file[name].attrs["units"] = "1"


def _read_members(path: Path, file: Any, size: torch.Tensor, count: int) -> dict[str, Any]:
    lists = {
        column: torch.from_numpy(file[name][()])
        for column, name in MEMBER_LISTS.items()
        if name in file
    }
    offsets = offsets_of(size)
    index = lists["member_index"]
    whole = all(len(values) == offsets[-1] for values in lists.values())
    if not whole or (size < 1).any() or ((index < 0) | (index >= count)).any():
        raise ValueError(f"{path} is damaged: its member lists do not fit its haloes")
    return {**lists, "member_offset": offsets, "labels": Lists(index, offsets).labels(count)}


def load_catalog(
    path: PathLike, *, device: torch.device | str | None = None, members: bool = True
) -> HaloCatalog:
    """Reads what `save_catalog` or `torchfof find` wrote, in any release.

    `members=False` skips the labels and member lists, which take far more memory than the rows.
    """
    source = Path(path).expanduser()
    with open_hdf5(source) as file:
        header = attributes(file, "Header")
        check_version(source, header, "catalog", FORMAT_VERSION)
        fields: dict[str, Any] = {"velocity": None, "velocity_dispersion": None}
        for column, (name, _) in COLUMNS.items():
            if name in file or column in ("size", "mass", "position", "rms_radius", "weight"):
                fields[column] = torch.from_numpy(file[name][()])
                if len(fields[column]) != header["Ngroups_Total"]:
                    raise ValueError(f"{path} is damaged: {name} does not have a row per halo")
        if members and "NumPart_Total" in header:
            fields |= _read_members(source, file, fields["size"], header["NumPart_Total"])
        box = np.broadcast_to(header["BoxSize"], fields["position"].shape[1])
        catalog = HaloCatalog(
            **fields,
            box_size=box_size_of(tuple(box.tolist())),
            scale_factor=header.get("Time"),
            cosmology=cosmology_in(header),
            units=Units(**attributes(file, "Units")) if "Units" in file else None,
            settings=attributes(file, "Parameters"),
        )
    return catalog if device is None else catalog.to(device)
