"""A user's table of the linear power spectrum."""

import re
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from torchfof._io.formats.tables import numbers_in
from torchfof._io.formats.text import UNIT, bare_name, read_text_table

COLUMNS = {"k": "kh?", "P": "(p|power)(k|lin|linear)?"}


def read_power_table(path: Path) -> tuple[NDArray[Any], NDArray[Any]]:
    """k [h/Mpc] and P [(Mpc/h)^3], by name, or else as the two columns in that order."""
    table, lines = read_text_table(path)
    names = table.meta.get("names", table.colnames)
    places = [
        place
        for pattern in COLUMNS.values()
        for place, name in enumerate(names)
        if re.fullmatch(pattern, bare_name(name))
    ]
    if len(places) != 2:
        if len(names) != 2:
            raise ValueError(f"{path} has {len(names)} columns; name one k and one P, or give two")
        places = [0, 1]
    if (unit := UNIT.search(names[places[0]])) and "h" not in unit[1]:
        raise ValueError(f"{path} has k in {unit[1]}; convert k to h/Mpc and P to (Mpc/h)^3")
    k, power = (
        numbers_in(path, name, table.columns[place], lines)
        for name, place in zip(COLUMNS, places, strict=True)
    )
    return k, power
