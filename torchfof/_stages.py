"""How a long search says what it is doing, without knowing whether anyone listens."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

_listeners: list[Callable[[str], object]] = []


def stage(description: str) -> None:
    """Names the work that begins now."""
    for listener in _listeners:
        listener(description)


def in_stages(description: str, parts: Sequence[T]) -> Iterator[T]:
    """Goes through the parts of some work, and names it anew at every tenth."""
    for done, part in enumerate(parts):
        if done % -(-len(parts) // 10) == 0:
            stage(f"{description}: {done / len(parts):.0%}")
        yield part


@contextmanager
def listening(listener: Callable[[str], object]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
