"""The background universe."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchfof._ops.derivatives import (
    all_true,
    as_tracked_float,
    detached,
    refuse_batch,
    refuse_derivative,
    tracked_tensor,
)

CRITICAL_DENSITY = 2.77536627e11
"""Today's critical density, in (Msun/h) / (Mpc/h)^3."""


@dataclass(frozen=True)
class Cosmology:
    """Today's density parameters and h = H0 / (100 km/s/Mpc); None where unknown.

    A parameter may be a tensor of one element, to differentiate by. Those of a snapshot from
    `simulate` are floats, which still hand their derivatives on to torchfof's own functions.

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
            value = getattr(self, name)
            if not all_true((value >= 0) & (value < math.inf)):
                raise ValueError(f"{name} must be finite and not negative: {value}")
        if not all_true(abs(self.w0) + abs(self.wa) < math.inf):
            raise ValueError(f"w0 and wa must be finite, not {self.w0} and {self.wa}")

    def expansion_rate(self, scale_factor: float | Tensor) -> float:
        """H / H0, without radiation. The universe is flat unless `omega_lambda` says otherwise."""
        c, a = with_tensors(self), tracked_tensor(scale_factor)
        matter = c.omega_matter + c.omega_neutrino
        omega_de = 1 - matter if c.omega_lambda is None else c.omega_lambda
        evolution = a ** (-3 * (1 + c.w0 + c.wa)) * math.e ** (3 * c.wa * (a - 1))
        # Only arithmetic operators are used, so that the parameters may be tensors.
        rate: float = (matter / a**3 + (1 - matter - omega_de) / a**2 + omega_de * evolution) ** 0.5
        given = scale_factor, *vars(self).values()
        return rate if any(isinstance(value, Tensor) for value in given) else as_tracked_float(rate)


def with_tensors(cosmology: Cosmology) -> Cosmology:
    """Returns a copy in which each parameter that carries a derivative is a tensor."""
    return Cosmology(**{name: tracked_tensor(value) for name, value in vars(cosmology).items()})


def with_floats(cosmology: Cosmology) -> Cosmology:
    """Returns a copy in plain floats, without derivatives."""
    known = {name: value for name, value in vars(cosmology).items() if value is not None}
    for name, value in known.items():
        refuse_batch(value, name)
    return Cosmology(**{name: float(detached(value)) for name, value in known.items()})


def beyond_lcdm(cosmology: Cosmology) -> dict[str, Any]:
    """Returns the parameters in which a cosmology differs from Lambda-CDM."""
    return {
        field.name: value
        for field in dataclasses.fields(cosmology)
        if field.kw_only
        and not all_true((value := getattr(cosmology, field.name)) == field.default)
    }


def require_lcdm(cosmology: Cosmology, what: str, cure: str) -> None:
    for field in dataclasses.fields(cosmology):
        if field.kw_only:
            refuse_derivative(getattr(cosmology, field.name), field.name)
    if found := beyond_lcdm(cosmology):
        names = ", ".join(f"{name} = {float(value):g}" for name, value in found.items())
        raise ValueError(f"{what} cannot use {names}; {cure}")
