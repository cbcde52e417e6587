"""Recognizes a catalog's format by its content."""

from pathlib import Path

import torch

from torchfof._data.catalog import HaloCatalog
from torchfof._io import rockstar_binary, rockstar_text
from torchfof._io.atomic import PathLike
from torchfof._io.catalog_file import read_catalog
from torchfof._io.hdf5 import attributes, open_hdf5
from torchfof._io.pieces import PIECE
from torchfof._io.subfind import read_subfind


def _file_in(folder: Path) -> Path:
    files = [*folder.glob("*.0.hdf5")] or [*folder.glob("halos_*.0.bin")]
    if len(files) != 1 or not (files[0].suffix == ".bin" or PIECE.fullmatch(files[0].name)):
        raise IsADirectoryError(f"{folder} holds no single split catalog; name one of its files")
    return files[0]


def _kind_of(path: Path) -> str:
    import h5py

    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the name")
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(rockstar_binary.MAGIC.to_bytes(8, "little")):
        return "binary"
    if rockstar_text.is_rockstar_text(start):
        return "text"
    if not (start.startswith(b"\x89HDF") or h5py.is_hdf5(path)):
        raise ValueError(
            f"{path} is damaged, or no catalog that torchfof reads; give its own, GADGET-4's or "
            "AREPO's in HDF5, or ROCKSTAR's out_N.list or halos_N.0.bin as it was written"
        )
    with open_hdf5(path) as file:
        header = attributes(file, "Header")
    return "subfind" if "Ngroups_Total" in header and "Format" not in header else "own"


def load_catalog(
    path: PathLike,
    *,
    device: torch.device | str | None = None,
    members: bool = True,
    groups: bool = False,
    snapshot: PathLike | None = None,
) -> HaloCatalog:
    """Reads a catalog of any release of torchfof, or of GADGET-4, AREPO or ROCKSTAR.

    Another code's comes in torchfof's units, with its own values and its own order of rows.

    Args:
        path: a file, or any piece or the folder of a split catalog.
        members: False skips the labels and member lists, which take far more memory than the rows.
        groups: gives the FoF groups of a SUBFIND catalog, in place of its subhaloes.
        snapshot: the path of the one in which another code found the haloes, for their members.
            That of GADGET-4 or AREPO is looked for beside the catalog.

    Raises:
        FileNotFoundError: the catalog or one of its pieces is missing.
        ValueError: a file is damaged, or the snapshot is not the catalog's.
    """
    source = Path(path).expanduser()
    source = _file_in(source) if source.is_dir() else source
    particles, kind = None if snapshot is None else Path(snapshot).expanduser(), _kind_of(source)
    if groups and kind != "subfind":
        raise ValueError(f"{path} is not GADGET-4's or AREPO's, so it has one table; drop `groups`")
    if particles is not None and kind in ("own", "text"):
        why = "needs none" if kind == "own" else "lists no members, as halos_N.0.bin does"
        raise ValueError(f"{path} {why}; drop `snapshot`")
    if kind == "subfind":
        catalog = read_subfind(source, members, groups, particles)
    elif kind == "binary":
        catalog = rockstar_binary.read_catalog(source, members, particles)
    else:
        catalog = (
            rockstar_text.read_catalog(source) if kind == "text" else read_catalog(source, members)
        )
    return catalog if device is None else catalog.to(device)
