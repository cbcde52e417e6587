"""The description of a catalog's column, and its form in a flat table with units."""

import re
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import NDArray

from torchfof._extras import import_extra

AS_GIVEN, COUNTED = "as given", "particles"
USER_PREFIX = "User_"
"""Precedes the name of a user's own column in a catalog file."""


@dataclass(frozen=True)
class Column:
    dataset: str
    """The name of its dataset in the /Group of a catalog file."""
    unit: str = ""
    """The field of `Units` that it is measured in, or else the unit itself."""
    _: KW_ONLY
    axes: str | None = None
    """For a vector, the prefix of x, y and z in a flat table; None for a scalar."""
    in_box: bool = False
    """Whether it is a position in the box, which wraps, and moves with its halo."""
    own_rows: bool = False
    """Whether it holds rows of the same catalog or -1, which a selection renumbers.

    A row whose target is dropped then names itself.
    """
    since: int = 1
    """The first format version whose readers know it."""


@dataclass(frozen=True)
class Property(Column):
    """A column that `measure_halos` computes. It raises unless it computes exactly these."""

    _: KW_ONLY
    needs_velocities: bool = False
    """Whether the column is None for a snapshot without velocities."""


@dataclass(frozen=True)
class FlatColumn:
    name: str
    values: NDArray[Any]
    unit: str
    """The unit, which is empty for a pure number."""


def flat_names(name: str, column: Column, dims: int) -> list[str]:
    """The names of a column in a flat table, where a vector has one for each of `dims` axes."""
    if column.axes is None:
        return [name]
    axes = list("xyz"[:dims]) if dims <= 3 else [f"x{axis}" for axis in range(dims)]
    return [column.axes + axis for axis in axes]


def astropy_spelling(unit: str) -> str | None:
    """Spells a unit for Astropy, to which h is the hour; None for no unit or an unknown one."""
    if not unit or unit.startswith("as "):
        return None
    if unit == COUNTED:
        return "count"
    # Only a length or a mass is divided by the Hubble parameter; km/h is a speed.
    return unit if unit == "km/h" else re.sub(r"\bh\b", "littleh", unit).replace("Msun", "solMass")


def astropy_table(columns: Iterable[FlatColumn], meta: dict[str, Any]) -> Any:
    tables, units, cosmological = (
        import_extra(f"astropy.{module}", "formats", "Making a table")
        for module in ("table", "units", "cosmology.units")
    )
    table = tables.Table(meta=meta)
    with units.add_enabled_units([cosmological.littleh]):
        for column in columns:
            text = astropy_spelling(column.unit)
            unit = text and units.Unit(text, parse_strict="silent")
            table[column.name] = tables.Column(column.values, unit=unit)
    return table
