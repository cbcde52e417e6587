"""The background universe."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

CRITICAL_DENSITY = 2.77536627e11
"""Today's, in (Msun/h) / (Mpc/h)^3."""


@dataclass(frozen=True)
class Cosmology:
    """Today's density parameters and h = H0 / (100 km/s/Mpc); None where unknown.

    Attributes:
        omega_matter: cold dark matter and baryons, without neutrinos.
        omega_lambda: dark energy; by default what makes the universe flat.
        w0, wa: its equation of state, w(a) = w0 + wa (1 - a).
        omega_neutrino: massive neutrinos, which expand as matter and do not count in haloes.
    """

    omega_matter: float
    omega_lambda: float | None = None
    omega_baryon: float | None = None
    h: float | None = None
    _: dataclasses.KW_ONLY
    w0: float = -1.0
    wa: float = 0.0
    omega_neutrino: float = 0.0

    def __post_init__(self) -> None:
        for name in ("omega_matter", "omega_neutrino"):
            if not 0 <= (value := getattr(self, name)) < math.inf:
                raise ValueError(f"{name} must be finite and not negative: {value}")
        if not abs(self.w0) + abs(self.wa) < math.inf:
            raise ValueError(f"w0 and wa must be finite, not {self.w0} and {self.wa}")

    def expansion_rate(self, scale_factor: float) -> float:
        """H / H0, without radiation. The universe is flat unless `omega_lambda` says otherwise."""
        a, matter = scale_factor, self.omega_matter + self.omega_neutrino
        dark = 1 - matter if self.omega_lambda is None else self.omega_lambda
        evolution = a ** (-3 * (1 + self.w0 + self.wa)) * math.e ** (3 * self.wa * (a - 1))
        # Operators alone, so that parameters may be tensors.
        rate: float = (matter / a**3 + (1 - matter - dark) / a**2 + dark * evolution) ** 0.5
        return rate


def extensions(cosmology: Cosmology) -> dict[str, Any]:
    """The parameters in which it differs from matter with a cosmological constant."""
    return {
        field.name: value
        for field in dataclasses.fields(cosmology)
        if field.kw_only and (value := getattr(cosmology, field.name)) != field.default
    }


def refuse_extensions(cosmology: Cosmology, what: str, cure: str) -> None:
    if found := extensions(cosmology):
        names = ", ".join(f"{name} = {value:g}" for name, value in found.items())
        raise ValueError(f"{what} cannot use {names}; {cure}")
