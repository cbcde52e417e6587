"""A user's table of the linear power spectrum."""

import re
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from torchfof._io.snapshots.formats.column_names import bare_name
from torchfof._io.snapshots.formats.tables import finite_values
from torchfof._io.snapshots.formats.text import read_text_table

COLUMNS = {"k": "kh?(1?h?mpc.*)?", "P": "(p|power)(m|mm|matter)?k?(lin|linear)?"}
OTHER_QUANTITIES = re.compile(r"log|ln|delta|k3|t$|tk$|transfer|xi$|r$")
# Units are matched in text from which spaces, brackets and signs of powers were removed.
SIMPLIFY = str.maketrans("\u00b9\u00b3\u207b", "13-", " \t^*{}()[]$\\_.")
WITH_H = re.compile(r"1/mpc/h|h/mpc|hmpc-1|mpc-1h|mpc3?/h3|h-[13]mpc3|mpc3h-3|mpch-13|s-1mpc-1")
WITHOUT_H = re.compile(r"(?<!s)/[mkg]?pc|[mkg]pc(/h)?(-1|3)")


def _role(name: str) -> str | None:
    roles = (role for role, pattern in COLUMNS.items() if re.fullmatch(pattern, bare_name(name)))
    return next(roles, None)


def _check_units(path: Path, table: Any) -> None:
    """Raises if the table states other units, beside or beneath the names or in a comment."""
    stated = [str(column.unit) for column in table.itercols() if column.unit]
    for line in stated + table.meta.get("above", []):
        # A setting, such as a pivot of 0.05 /Mpc, says nothing of the columns.
        text = re.sub(r"[=:]\s*\d*\.\d[^,;]*", "", line.lower().replace("littleh", "h"))
        if WITHOUT_H.search(WITH_H.sub(" ", text.replace("mathrm", "").translate(SIMPLIFY))):
            raise ValueError(
                f"{path} states other units ({line.strip('# '):.100}); convert k to h/Mpc and P to "
                "(Mpc/h)^3, and say so there"
            )


def read_power_table(path: Path) -> tuple[NDArray[Any], NDArray[Any]]:
    """Reads k [h/Mpc] and P [(Mpc/h)^3], by name, or else as the two columns in that order."""
    table, lines = read_text_table(path, _role, set(COLUMNS))
    _check_units(path, table)
    names = table.meta.get("names", table.colnames)
    roles = [_role(name) for name in names]
    if any(roles.count(role) != 1 for role in COLUMNS):
        if len(names) != 2:
            raise ValueError(f"{path} has {len(names)} columns; name one k and one P, or give two")
        if any(OTHER_QUANTITIES.match(bare_name(name)) for name in names):
            raise ValueError(f"{path} has {' and '.join(names)}; give k and P(k) themselves")
        roles = ["P", "k"] if roles[0] == "P" or roles[1] == "k" else ["k", "P"]
    k, power = (table.columns[roles.index(role)] for role in COLUMNS)
    return finite_values(path, "k", k, lines), finite_values(path, "P", power, lines)
