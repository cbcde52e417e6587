"""Recognizes a catalog's format by its content."""

from collections.abc import Callable
from pathlib import Path

import torch

from torchfof._data.catalog import HaloCatalog
from torchfof._data.cosmology import Cosmology
from torchfof._data.inputs import BoxSize
from torchfof._io.atomic import PathLike
from torchfof._io.catalogs import quijote, rockstar_binary, rockstar_text
from torchfof._io.catalogs.catalog_file import read_catalog
from torchfof._io.catalogs.rockstar_hosts import with_rockstar_hosts
from torchfof._io.catalogs.subfind import read_subfind
from torchfof._io.hdf5 import attributes, is_hdf5, open_hdf5
from torchfof._io.pieces import PIECE, leading_bytes

SIMULATION_ARGUMENTS = ("box_size", "scale_factor", "cosmology")
# Each format's reader, and the arguments of `load_catalog` that it takes after path and members.
READERS: dict[str, tuple[Callable[..., HaloCatalog], tuple[str, ...]]] = {
    "torchfof": (lambda path, members: with_rockstar_hosts(read_catalog(path, members)), ()),
    "rockstar text": (lambda path, _: rockstar_text.read_catalog(path), ()),
    "rockstar binary": (rockstar_binary.read_catalog, ("snapshot", "length_unit")),
    "subfind": (read_subfind, ("groups", "snapshot", "length_unit")),
    "quijote": (quijote.read_quijote, ("groups", "snapshot", "length_unit", *SIMULATION_ARGUMENTS)),
}


def _first_file_in(folder: Path) -> Path:
    tables = [file for file in folder.glob("group_tab_*") if quijote.NAME.fullmatch(file.name)]
    files = [*folder.glob("*.0.hdf5")] or [*folder.glob("halos_*.0.bin")]
    if not files and len({file.stem for file in tables}) == 1:
        return min(tables)
    if len(files) != 1 or not (files[0].suffix == ".bin" or PIECE.fullmatch(files[0].name)):
        raise IsADirectoryError(f"{folder} holds no single split catalog; name one of its files")
    return files[0]


def _format_of(path: Path) -> str:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the name")
    if quijote.NAME.fullmatch(path.name):  # these files have no signature
        return "quijote"
    start = leading_bytes(path)
    if start.startswith(rockstar_binary.MAGIC.to_bytes(8, "little")):
        return "rockstar binary"
    if rockstar_text.is_rockstar_text(start):
        return "rockstar text"
    if not is_hdf5(path):
        raise ValueError(
            f"{path} is damaged, or no catalog that torchfof reads; give its own, GADGET-4's or "
            "AREPO's in HDF5, Quijote's group_tab_NNN.0, or ROCKSTAR's out_N.list or halos_N.0.bin "
            "as it was written"
        )
    with open_hdf5(path) as file:
        header = attributes(file, "Header")
    return "subfind" if "Ngroups_Total" in header and "Format" not in header else "torchfof"


def load_catalog(
    path: PathLike,
    *,
    device: torch.device | str | None = None,
    members: bool = True,
    groups: bool = False,
    snapshot: PathLike | None = None,
    length_unit: str | None = None,
    box_size: BoxSize = None,
    scale_factor: float | None = None,
    cosmology: Cosmology | None = None,
) -> HaloCatalog:
    """Reads a catalog of any release of torchfof, or of GADGET-4, AREPO, Quijote or ROCKSTAR.

    Another code's comes in torchfof's units, with its own values and its own order of rows.

    Args:
        path: a file, or any piece or the folder of a split catalog.
        members: False skips the labels and member lists, which take far more memory than the rows.
        groups: gives the FoF groups of a SUBFIND catalog, in place of its subhaloes.
        snapshot: the path of the one in which another code found the haloes, for their members.
            That of GADGET-4 or AREPO is looked for beside the catalog. It also gives what the
            catalog does not state: the units, and for Quijote's the box, time and cosmology.
        length_unit: "Mpc/h", "kpc/h", "Mpc" or "kpc", for files that do not state their own; or
            "as-is" to convert nothing. Quijote's is kpc/h. Masses and velocities whose units are
            stated nowhere are in GADGET's, 10^10 Msun/h and km/s.
        box_size: of a Quijote catalog, in the file's length unit: 1e6 for 1 Gpc/h.
        scale_factor: of a Quijote catalog, whose velocities depend on it.
        cosmology: of a Quijote catalog.

    Raises:
        FileNotFoundError: the catalog or one of its pieces is missing.
        ValueError: a file is damaged, the snapshot is not the catalog's, or the units, box or time
            are stated nowhere.
    """
    source = Path(path).expanduser()
    source = _first_file_in(source) if source.is_dir() else source
    file_format = _format_of(source)
    read, accepted = READERS[file_format]
    if groups and "groups" not in accepted:
        raise ValueError(f"{path} is not GADGET-4's or AREPO's, so it has one table; drop `groups`")
    if snapshot is not None and "snapshot" not in accepted:
        is_own = file_format == "torchfof"
        why = "needs none" if is_own else "lists no members, as halos_N.0.bin does"
        raise ValueError(f"{path} {why}; drop `snapshot`")
    given = {
        "snapshot": None if snapshot is None else Path(snapshot).expanduser(),
        "box_size": box_size,
        "scale_factor": scale_factor,
        "cosmology": cosmology,
        "length_unit": length_unit,
    }
    if needless := [name for name in given if given[name] is not None and name not in accepted]:
        raise ValueError(f"the format of {path} states its own {needless[0]}; drop that argument")
    arguments = {"groups": groups, **given}
    catalog = read(source, members, **{name: arguments[name] for name in accepted})
    return catalog if device is None else catalog.to(device)
