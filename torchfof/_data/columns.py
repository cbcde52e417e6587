"""What a catalog's column is, and its form in a flat table with units."""

import re
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import NDArray

from torchfof._extras import require

AS_GIVEN, COUNTED = "as given", "particles"


@dataclass(frozen=True)
class Column:
    dataset: str
    """Its name in the /Group of a catalog file."""
    unit: str = ""
    """The field of `Units` that it is measured in, or else the unit itself."""
    _: KW_ONLY
    axes: str | None = None
    """For a vector, what precedes x, y and z in a flat table. A vector of lengths is a place."""
    own_rows: bool = False
    """Whether it holds rows of the same catalog or -1, which a selection renumbers.

    A row whose target is dropped then names itself.
    """
    since: int = 1
    """The first format version whose readers know it."""


@dataclass(frozen=True)
class FlatColumn:
    name: str
    values: NDArray[Any]
    unit: str
    """Empty for a pure number."""


def flattened(name: str, column: Column, values: NDArray[Any], unit: str) -> list[FlatColumn]:
    if column.axes is None:
        return [FlatColumn(name, values, unit)]
    dims = values.shape[1]
    axes = list("xyz"[:dims]) if dims <= 3 else [f"x{axis}" for axis in range(dims)]
    return [FlatColumn(column.axes + a, v, unit) for a, v in zip(axes, values.T, strict=True)]


def astropy_spelling(unit: str) -> str | None:
    """None for no unit or an unknown one. To Astropy h is the hour, and "as" the attosecond."""
    if not unit or unit.startswith("as "):
        return None
    if unit == COUNTED:
        return "count"
    # Only a length or a mass is divided by the Hubble parameter; km/h is a speed.
    return unit if unit == "km/h" else re.sub(r"\bh\b", "littleh", unit).replace("Msun", "solMass")


def astropy_table(columns: Iterable[FlatColumn], meta: dict[str, Any]) -> Any:
    tables, units, cosmological = (
        require(f"astropy.{module}", "formats", "Making a table")
        for module in ("table", "units", "cosmology.units")
    )
    table = tables.Table(meta=meta)
    with units.add_enabled_units([cosmological.littleh]):
        for column in columns:
            text = astropy_spelling(column.unit)
            unit = text and units.Unit(text, parse_strict="silent")
            table[column.name] = tables.Column(column.values, unit=unit)
    return table
