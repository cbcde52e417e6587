"""Progress bars, and the stages of a long search. Both show only for work that takes a while."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

from tqdm import tqdm

# Below this many particles, a search is over before its stages could be read.
MIN_PARTICLES_FOR_STAGES = 10**6

T = TypeVar("T")

_listeners: list[Callable[[str], object]] = []


def stage(description: str) -> None:
    """Tells the listeners which stage of the work begins now."""
    for listener in _listeners:
        listener(description)


def in_stages(description: str, parts: Sequence[T]) -> Iterator[T]:
    """Yields the parts of some work, and announces a stage at every tenth of them."""
    for done, part in enumerate(parts):
        if done % math.ceil(len(parts) / 10) == 0:
            stage(f"{description}: {done / len(parts):.0%}")
        yield part


@contextmanager
def listening(listener: Callable[[str], object]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


class _LoggedBar(tqdm):  # type: ignore[type-arg]
    """Prints whole lines, for a file in which the cursor cannot be moved."""

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        print(self, file=sys.stderr, flush=True)


def progress_bar(description: str, total: int, unit: str = "particles", shown: bool = True) -> Any:
    options: dict[str, Any] = {"desc": description, "total": total, "unit": f" {unit}"}
    options |= {"delay": 2, "unit_scale": total > 9999, "disable": not shown}
    if sys.stderr.isatty():
        return tqdm(mininterval=0.2, **options)
    # A batch job's log gets a line now and then, not ten a second.
    return _LoggedBar(mininterval=15, leave=False, ncols=0, **options)


def stages_shown(particles: int) -> AbstractContextManager[None]:
    """On a terminal, prints each stage of a large search with the time so far."""
    if particles < MIN_PARTICLES_FOR_STAGES or not sys.stderr.isatty():
        return nullcontext()
    start = time.monotonic()
    return listening(
        lambda name: tqdm.write(f"{time.monotonic() - start:7.1f} s  {name}", sys.stderr)
    )
