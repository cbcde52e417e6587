"""Writes that leave either the old file or the whole new one."""

import errno
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

# NumPy and Astropy report a short write without a number.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)


def _behind_links(path: PathLike) -> Path:
    # Path.resolve raises a RuntimeError on a loop of links, before Python 3.13.
    return Path(os.path.realpath(Path(path).expanduser()))


def check_output_path(path: PathLike, inputs: Iterable[Path] = ()) -> Path:
    """Raises now what writing to `path` would raise after the work is done.

    Returns the file that is written, which for a symbolic link is the one that it points to.
    """
    target = _behind_links(path)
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
        if same or _behind_links(source) in target.parents:
            raise ValueError(f"{path} is part of the input; choose another name for the output")
    return target


def temporary_name(path: PathLike, token: str) -> Path:
    """Beside the file that is written, and with the ending of `path`, which names the format."""
    target = _behind_links(path)
    return target.with_name(f".{target.stem[:48]}.{token}.part{Path(path).suffix}")


@contextmanager
def naming_full_disk(what: object) -> Iterator[None]:
    """Says what could not be written, if the block runs out of room."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        reason = os.strerror(error.errno) if error.errno else str(error).partition(". ")[0]
        message = f"cannot write {what}: {reason}; free some space, or write to another disk"
        raise OSError(error.errno or errno.ENOSPC, message) from error


def _copy_access(old: Path, new: Path) -> None:
    # Some file systems have no modes, and only a member may give a file to a group.
    with suppress(OSError):
        before = old.stat()
        with suppress(OSError):
            os.chown(new, -1, before.st_gid)
        new.chmod(stat.S_IMODE(before.st_mode))


@contextmanager
def atomic_path(path: PathLike, token: str | None = None) -> Iterator[Path]:
    """Yields a temporary name, and renames that file to `path` if the block succeeds.

    A file that is replaced hands on its mode and group.
    """
    target = check_output_path(path)
    temporary = temporary_name(path, token or secrets.token_hex(4))
    try:
        with naming_full_disk(path):
            yield temporary
            with temporary.open("rb") as written:
                os.fsync(written.fileno())
            _copy_access(target, temporary)
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
