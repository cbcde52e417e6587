"""How a long search says what it is doing, without knowing whether anyone listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[str], object]] = []


def stage(description: str) -> None:
    """Names the work that begins now."""
    for listener in _listeners:
        listener(description)


@contextmanager
def listening(listener: Callable[[str], object]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
