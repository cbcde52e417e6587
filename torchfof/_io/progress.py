"""Progress bars and stages, which show only for work that takes a while."""

import sys
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from tqdm import tqdm

from torchfof._stages import listening

# Below this many particles, a search is over before its stages could be read.
LARGE = 10**6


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
    """On a terminal, a line with the time so far for each stage of a large search."""
    if particles < LARGE or not sys.stderr.isatty():
        return nullcontext()
    start = time.monotonic()
    return listening(
        lambda name: tqdm.write(f"{time.monotonic() - start:7.1f} s  {name}", sys.stderr)
    )
