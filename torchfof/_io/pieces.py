"""The files of a snapshot that was written in pieces: NAME.K or NAME.K.hdf5."""

import re
from pathlib import Path

PIECE = re.compile(r"(?P<base>.+)\.(?P<number>0|[1-9]\d*)(?P<suffix>\.hdf5|\.h5)?")


def leading_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)  # enough to recognize any format


def first_file(path: Path) -> Path:
    """Returns one file of the snapshot, given a file, a base name or a folder."""
    if path.is_file():
        return path
    if path.is_dir():
        return _first_in_folder(path)
    base = re.sub(r"\.(hdf5|h5)$", "", path.name)
    for ending in (".hdf5", ".h5", ".0.hdf5", ".0.h5", ".0"):
        if (candidate := path.with_name(base + ending)).is_file():
            return candidate
    raise FileNotFoundError(
        f"{path} does not exist, whole or in pieces; give a snapshot's file, base name or folder"
    )


def _first_in_folder(folder: Path) -> Path:
    files = sorted(file for file in folder.iterdir() if file.is_file() and file.name[0] != ".")
    pieces = ((PIECE.fullmatch(file.name), file) for file in reversed(files))
    first_pieces = {piece["base"]: file for piece, file in pieces if piece}
    found = sorted(first_pieces.values()) or files
    if len(found) != 1:
        inside = found + [path for path in folder.iterdir() if path.is_dir()]
        names = sorted((path.name for path in inside), key=lambda name: ("snap" not in name, name))
        listed = ", ".join(names[:4]) + (", ..." if len(names) > 4 else "")
        held = f"no single snapshot ({listed})" if names else "no snapshot"
        raise ValueError(f"{folder} holds {held}; name the snapshot's own file or folder")
    return found[0]


def all_pieces(path: Path, count: int) -> list[Path]:
    """Returns all pieces in order, given any one and the `count` that its header states."""
    if count <= 1:
        return [path]
    if path.is_symlink():
        target = path.resolve()
        if len(sibling_pieces(path)) < min(count, len(sibling_pieces(target))):
            path = target  # Only some of the pieces were linked to.
    piece = PIECE.fullmatch(path.name)
    if piece is None or int(piece["number"]) >= count:
        raise ValueError(
            f"{path} says that it is one of {count} pieces, but is not named like one; "
            f"name them NAME.0 to NAME.{count - 1}, with .hdf5 after that for HDF5"
        )
    pieces = []
    for number in range(count):
        pieces.append(path.with_name(f"{piece['base']}.{number}{piece['suffix'] or ''}"))
        if not pieces[-1].is_file():
            raise FileNotFoundError(
                f"{pieces[-1]} is missing: {path.name} is one of {count} pieces; copy them all"
            )
    return pieces


def sibling_pieces(path: Path) -> list[Path]:
    """Returns the existing pieces that share the base name of `path`, or `path` if it is whole."""
    if (piece := PIECE.fullmatch(path.name)) is None or not path.parent.is_dir():
        return [path]
    suffix = re.escape(piece["suffix"] or "")
    siblings = re.compile(rf"{re.escape(piece['base'])}\.(0|[1-9]\d*){suffix}")
    return [file for file in path.parent.iterdir() if siblings.fullmatch(file.name)]
