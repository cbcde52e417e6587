"""Progress bars that show only once work has taken a while."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(description: str, total: int, unit: str = "particles", shown: bool = True) -> Any:
    # A batch job's log gets a line now and then, not ten a second.
    interval = 0.2 if sys.stderr.isatty() else 15
    options: dict[str, Any] = {"delay": 2, "mininterval": interval, "unit_scale": total > 9999}
    return tqdm(desc=description, total=total, unit=f" {unit}", disable=not shown, **options)
