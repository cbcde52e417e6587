"""Opening and creating HDF5 files, and reading attributes however a code chose to store them."""

import errno
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchfof._io.atomic import PathLike, atomic_path
from torchfof._io.pieces import leading_bytes


def is_hdf5(path: Path) -> bool:
    """Whether the file has HDF5's signature, even if it is too damaged to open."""
    import h5py

    return leading_bytes(path).startswith(b"\x89HDF") or bool(h5py.is_hdf5(path))


def _open_to_read(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno == errno.EAGAIN or "already open for write" in str(error):
            raise BlockingIOError(
                f"{path} is locked by a program that has it open for writing; close it there, "
                "or wait until it is written"
            ) from error
        if "unable to lock" not in str(error).lower():
            raise
    return h5py.File(path, "r", locking=False)  # Many cluster file systems have no locks.


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Turns the library's errors, in the block too, into a ValueError that names the file."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the name")
    try:
        with _open_to_read(path) as file:
            yield file
    except (FileNotFoundError, PermissionError, BlockingIOError):
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not the HDF5 file expected; copy it again ({error})"
        ) from error


class _DeferredErrorFile(io.FileIO):
    """Hides write errors from HDF5, which crashes on closing a file that it cannot write.

    Attributes:
        failure: the first error or interrupt. Nothing is written after it.
    """

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        try:
            remaining = memoryview(data)
            while remaining and self.failure is None:
                remaining = remaining[super().write(remaining) :]
        except BaseException as error:
            self.failure = error.with_traceback(None)  # Its frames point into HDF5's buffer.
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except BaseException as error:
            self.failure = self.failure or error
        return size or 0


@contextmanager
def create_hdf5(path: PathLike, token: str | None = None) -> Iterator[Any]:
    """Yields an h5py file that becomes `path` if the block succeeds; see `atomic_path`."""
    import h5py

    with atomic_path(path, token) as temporary, _DeferredErrorFile(temporary, "w+") as stream:
        try:
            with h5py.File(stream, "w") as file:
                yield file
        finally:
            if stream.failure is not None:
                raise stream.failure


def to_python(value: Any) -> Any:
    """Converts an attribute to a Python number, string or list, unwrapping an array of one."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def attributes(file: Any, *groups: str) -> dict[str, Any]:
    """Returns the attributes of those `groups` that exist; later groups take precedence."""
    present = [file[group].attrs for group in groups if group in file]
    return {name: to_python(value) for group in present for name, value in group.items()}


def check_version(path: Path, header: dict[str, Any], kind: str, newest: int) -> int:
    """Returns the format version of one of torchfof's own files, or raises if it is too new."""
    if header.get("Format") != f"torchfof {kind}":
        raise ValueError(f"{path} is not a torchfof {kind} file; check the name")
    version = int(header["FormatVersion"])
    if not 1 <= version <= newest:
        raise ValueError(
            f"{path} has {kind} format {version}, and this torchfof reads up to {newest}; "
            "upgrade torchfof"
        )
    return version
