"""Writes that leave either the old file or the whole new one."""

import errno
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

# The errors of a full disk. NumPy and Astropy report a short write with no errno.
DISK_FULL_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)


def _resolve_links(path: PathLike) -> Path:
    # Path.resolve raises a RuntimeError on a loop of links, before Python 3.13.
    return Path(os.path.realpath(Path(path).expanduser()))


def check_output_path(path: PathLike, inputs: Iterable[Path] = ()) -> Path:
    """Raises now what writing to `path` would raise after the work is done.

    Returns the file that is written, which for a symbolic link is the one that it points to.
    """
    target = _resolve_links(path)
    if target.is_symlink():
        raise ValueError(f"{path} is a loop of symbolic links; remove it, or choose another name")
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file to write")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file; give the name of a file to write")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {target.parent} first")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: no permission for {target.parent}")
    for source in inputs:
        same = target.exists() and source.exists() and target.samefile(source)
        if same or _resolve_links(source) in target.parents:
            raise ValueError(f"{path} is part of the input; choose another name for the output")
    return target


def temporary_name(path: PathLike, token: str) -> Path:
    """Returns a hidden name beside the output, with the same ending, which names the format."""
    target = _resolve_links(path)
    return target.with_name(f".{target.stem[:48]}.{token}.part{Path(path).suffix}")


@contextmanager
def naming_full_disk(what: object) -> Iterator[None]:
    """Rewords an error from a full disk so that it names `what` was being written."""
    try:
        yield
    except OSError as error:
        if error.errno not in DISK_FULL_ERRORS:
            raise
        reason = os.strerror(error.errno) if error.errno else str(error).partition(". ")[0]
        message = f"cannot write {what}: {reason}; free some space, or write to another disk"
        raise OSError(error.errno or errno.ENOSPC, message) from error


def _copy_permissions(old: Path, new: Path) -> None:
    # Some file systems have no modes, and only a group's member may assign a file to it.
    with suppress(OSError):
        before = old.stat()
        with suppress(OSError):
            os.chown(new, -1, before.st_gid)
        new.chmod(stat.S_IMODE(before.st_mode))


@contextmanager
def atomic_path(path: PathLike, token: str | None = None) -> Iterator[Path]:
    """Yields a temporary name, and renames that file to `path` if the block succeeds.

    The new file keeps the permissions and group of the file that it replaces.
    """
    target = check_output_path(path)
    temporary = temporary_name(path, token or secrets.token_hex(4))
    try:
        with naming_full_disk(path):
            yield temporary
            with temporary.open("rb") as written:
                os.fsync(written.fileno())
            _copy_permissions(target, temporary)
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
