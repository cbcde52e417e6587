"""Finds the line that names a text table's columns, and which name goes with which column."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

BRACKET = r"\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)(?:\^?-?\d)?"
# A name, with an argument and a unit in brackets that may hold spaces.
NAME = re.compile(rf"[^\s\[(]+(?:\s*(?:{BRACKET}))*")
UNIT = re.compile(r"\s*[\[(](.*)[\])]\s*$")
# Matched against a name in lower case, without its unit or anything but letters and digits.
NAMES = {
    "positions": r"(?:pos|position|coord|coordinates?|r)?([xyz])(?:pos|position|coord)?",
    "velocities": r"(?:v|vel|velocity)([xyz])",
    "masses": r"(?:m|mass|masses)()",
    "ids": r"(?:id|ids|pid|iord|particleids?)()",
}
# Matches what precedes the names in a line such as "# Columns: x y z".
LABEL = re.compile(r"^[#%!/\s]*(?:[A-Za-z][A-Za-z ]{3,}[:=]\s*)?")


def bare_name(name: str) -> str:
    """Reduces a name to lowercase letters and digits, without its unit or CLASS's prefix (1:k)."""
    return re.sub(r"^\d+:|[\[(].*|[^a-z0-9]", "", name.lower())


def axis_of(name: str) -> str | None:
    match = re.fullmatch(NAMES["positions"], bare_name(name))
    return match and match[1]


def particle_role(name: str) -> str | None:
    fields = (field for field, pattern in NAMES.items() if re.fullmatch(pattern, bare_name(name)))
    return axis_of(name) or next(fields, None)


def is_row_index(column: Any) -> bool:
    """Whether a column could be the row index of pandas or R."""
    values = np.asarray(column)
    return bool(values.dtype.kind in "iu" and len(set(values.tolist())) == len(values))


def column_names(
    path: Path,
    candidates: Sequence[list[str]],
    table: Any,
    role: Callable[[str], str | None],
    needed: set[str],
) -> list[str] | None:
    """Returns a name for each column, chosen from the lines above the numbers, nearest first.

    Titles, units and comments may stand around the names, so the line with the `needed` roles is
    preferred, and words around the names are dropped if there is one way to do so.
    """
    width = len(table.columns)
    named = [names for names in candidates if needed <= set(map(role, names))]
    for names in named:
        known = [index for index, name in enumerate(names) if role(name)]
        starts = range(max(known[-1] + 1 - width, 0), min(known[0], len(names) - width) + 1)
        if len(starts) == 1:
            return names[starts[0] :][:width]
        if len(names) == width - 1 and is_row_index(table.columns[0]):
            return ["", *names]
    if named:
        raise ValueError(
            f"{path} has {width} columns under the {len(named[0])} names "
            f"{' '.join(named[0]):.200}; give each column one name, and nothing else on that line"
        )
    return next((names for names in candidates[:1] if len(names) == width), None)
