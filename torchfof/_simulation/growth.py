"""Linear growth in a flat universe of matter and a cosmological constant."""

import functools

import numpy as np
import torch
from torch import Tensor

Number = float | Tensor


def as_double(value: Number, name: str, most: float = np.inf) -> Tensor:
    """On the CPU, where the few numbers of the background are cheapest; gradients pass."""
    tensor = (
        value.double().cpu()
        if isinstance(value, Tensor)
        else torch.tensor(value, dtype=torch.float64)
    )
    if not ((tensor > 0) & (tensor <= most) & tensor.isfinite()).all():
        bound = "finite" if most == np.inf else f"at most {most:g}"
        raise ValueError(f"{name} must be positive and {bound}, not {tensor.tolist()}")
    return tensor


@functools.cache
def _quadrature() -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(48)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def expansion_rate(a: Tensor, omega_matter: Tensor) -> Tensor:
    return (omega_matter / a**3 + 1 - omega_matter).sqrt()


def _integral(a: Tensor, omega_matter: Tensor) -> Tensor:
    """Of da / (a E)^3, in the variable sqrt(a), in which the integrand is smooth."""
    nodes, weights = (a.new_tensor(values) for values in _quadrature())
    earlier = a[..., None] * nodes**2
    return (
        2 * a * (weights * nodes / (earlier * expansion_rate(earlier, omega_matter)) ** 3).sum(-1)
    )


def growth_factor(scale_factor: Number, *, omega_matter: Number) -> Tensor:
    """The linear growth factor of a flat universe, 1 today; float64, on the CPU."""
    a, omega = as_double(scale_factor, "scale_factor"), as_double(omega_matter, "omega_matter", 1)
    return expansion_rate(a, omega) * _integral(a, omega) / _integral(a.new_ones(()), omega)


def growth_rate(a: Tensor, omega_matter: Tensor) -> Tensor:
    """d ln D / d ln a."""
    rate = expansion_rate(a, omega_matter)
    return 1 / (a**2 * rate**3 * _integral(a, omega_matter)) - 1.5 * omega_matter / (a**3 * rate**2)
