"""Converts a file's units to torchfof's."""

import math
import warnings
from pathlib import Path

from torchfof._data.cosmology import CRITICAL_DENSITY, Cosmology
from torchfof._data.snapshot import Units
from torchfof._io.snapshots.contents import Contents, Scales

MEGAPARSEC_CM = 3.0856775814913673e24
SOLAR_MASS_G = 1.98841e33
LENGTH_UNITS = {"Mpc/h": 1.0, "kpc/h": 1e-3, "Mpc": 1.0, "kpc": 1e-3}


def warn(message: str) -> None:
    """Warns of something that was assumed or inferred about a file."""
    warnings.warn(message, stacklevel=2)


def round_factor(factor: float) -> float:
    """Snaps a factor to a power of ten within 0.1%, since codes round their constants."""
    if not 0 < factor < math.inf:
        raise ValueError(f"a unit of {factor} is not positive and finite")
    power = 10.0 ** round(math.log10(factor))
    return power if abs(factor / power - 1) < 1e-3 else factor


def scales_from_cgs(
    length: float | None, velocity: float, mass: float, *, boost: float = 1.0, h: float = 1.0
) -> Scales:
    """Converts cgs units. `boost` makes velocities peculiar; give `h` for units that lack it."""
    return Scales(
        None if length is None else round_factor(length / MEGAPARSEC_CM) * h,
        round_factor(velocity / 1e5) * boost,
        round_factor(mass / SOLAR_MASS_G) * h,
    )


def cgs_units(length: float, velocity: float, mass: float) -> Units:
    return Units(f"{length:g} cm", f"{velocity:g} cm/s", f"{mass:g} g")


def named_units(length: float, velocity: float, mass: float) -> Units:
    """Names cgs units as multiples of Mpc, km/s and Msun."""
    scales = scales_from_cgs(length, velocity, mass)
    multiples = {"Mpc": scales.length, "km/s": scales.velocity, "Msun": scales.mass}
    return Units(*(name if n == 1 else f"{n:g} {name}" for name, n in multiples.items()))


def named_length(
    path: Path, unit: str, cosmology: Cosmology | None, stated: float | None = None
) -> float:
    """Returns the user's `unit` in Mpc/h, with a warning if the file has `stated` another."""
    if unit not in LENGTH_UNITS:
        raise ValueError(
            f"length_unit must be one of {', '.join(LENGTH_UNITS)} or as-is, not {unit!r}"
        )
    h = 1.0 if unit.endswith("/h") else cosmology and cosmology.h
    if not h:
        raise ValueError(
            f"{path} does not state h, so {unit} cannot become Mpc/h; use as-is to keep its unit"
        )
    length = LENGTH_UNITS[unit] * h
    if stated and not math.isclose(stated, length, rel_tol=1e-3):
        warn(f"{path} states a unit of {stated:g} Mpc/h; using {unit} instead")
    return length


def inferred_length(path: Path, contents: Contents, total_mass: float) -> float:
    """Returns the unit, in Mpc/h, in which `total_mass` [Msun/h] gives a plausible density."""
    cosmology = contents.cosmology
    # A file may hold only some types, or only halo members. The two units differ by 10^9 here.
    min_omega = 0.01 * cosmology.omega_matter if cosmology else 0.05
    for unit in ("Mpc/h", "kpc/h"):
        critical = CRITICAL_DENSITY * math.prod(side * LENGTH_UNITS[unit] for side in contents.box)
        if critical > 0 and min_omega <= total_mass / critical <= 1.5:
            warn(
                f"{path} does not state its length unit; reading it as {unit}, in which its "
                f"particles give the box {total_mass / critical:.4f} of the critical density"
            )
            return LENGTH_UNITS[unit]
    raise ValueError(
        f"{path} does not state its length unit, and its particle masses, Omega_m and box do not "
        "give it away; pass length_unit (--length-unit) as 'kpc/h', 'Mpc/h', or 'as-is' to convert "
        "nothing"
    )
