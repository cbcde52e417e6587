"""Opening HDF5 files, and reading attributes however a code chose to store them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Turns the library's errors, in the block too, into a ValueError that names the file."""
    import h5py

    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the name")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not the HDF5 file expected; copy it again ({error})"
        ) from error


def plain(value: Any) -> Any:
    """An attribute as a Python number, string or list; an array of one becomes its element."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def attributes(file: Any, *groups: str) -> dict[str, Any]:
    """Those of the groups that exist, with the later groups taking precedence."""
    present = [file[group].attrs for group in groups if group in file]
    return {name: plain(value) for group in present for name, value in group.items()}


def check_version(path: Path, header: dict[str, Any], kind: str, newest: int) -> int:
    """The format version of one of torchfof's own files."""
    if header.get("Format") != f"torchfof {kind}":
        raise ValueError(f"{path} is not a torchfof {kind} file; check the name")
    version = int(header["FormatVersion"])
    if not 1 <= version <= newest:
        raise ValueError(
            f"{path} has {kind} format {version}, and this torchfof reads up to {newest}; "
            "upgrade torchfof"
        )
    return version
