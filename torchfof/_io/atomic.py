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
        same = target.exists() and source.exists() and target.samefile(source)
        if same or source.resolve() in target.parents:
            raise ValueError(f"{path} is part of the input; choose another name for the output")
    return target


def temporary_name(path: PathLike, token: str) -> Path:
    target = Path(path).expanduser().resolve()
    return target.with_name(f".{target.stem[:48]}.{token}.part{target.suffix}")


@contextmanager
def replacing(path: PathLike, token: str | None = None) -> Iterator[Path]:
    """Yields a temporary name, and renames that file to `path` if the block succeeds."""
    target = check_target(path)
    temporary = temporary_name(target, token or secrets.token_hex(4))
    try:
        yield temporary
        with temporary.open("rb") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
