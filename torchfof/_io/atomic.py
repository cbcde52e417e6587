"""Writes that leave either the old file or the whole new one."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_target(path: PathLike, inputs: Iterable[Path] = ()) -> Path:
    """Raises now what writing to `path` would raise after the work is done."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file to write")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file; give the name of a file to write")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {target.parent} first")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: no permission for {target.parent}")
    for source in inputs:
        if source.resolve() in target.parents or (target.exists() and target.samefile(source)):
            raise ValueError(f"{path} is part of the input; choose another name for the output")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a temporary name, and renames that file to `path` if the block succeeds."""
    target = check_target(path)
    temporary = target.with_name(f".{target.stem[:64]}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
