"""Progress bars and stages, which show only for work that takes a while."""

import sys
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from tqdm import tqdm

from torchfof._stages import listening

# Below this many particles, a search is over before its stages could be read.
LARGE = 10**6


def progress_bar(description: str, total: int, unit: str = "particles", shown: bool = True) -> Any:
    # A batch job's log gets a line now and then, not ten a second.
    interval = 0.2 if sys.stderr.isatty() else 15
    options: dict[str, Any] = {"delay": 2, "mininterval": interval, "unit_scale": total > 9999}
    return tqdm(desc=description, total=total, unit=f" {unit}", disable=not shown, **options)


def stages_shown(particles: int) -> AbstractContextManager[None]:
    """On a terminal, a line with the time so far for each stage of a large search."""
    if particles < LARGE or not sys.stderr.isatty():
        return nullcontext()
    start = time.monotonic()
    return listening(
        lambda name: tqdm.write(f"{time.monotonic() - start:7.1f} s  {name}", sys.stderr)
    )
