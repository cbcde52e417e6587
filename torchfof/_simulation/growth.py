"""Linear growth in a flat universe of matter and a cosmological constant."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchfof._ops.derivatives import active_transforms, all_true, refuse_derivative, tracked_tensor

Number = float | Tensor


def as_doubles(value: object, name: str, maximum: float = np.inf) -> Tensor:
    """Validates positive numbers, and returns them in float64 with their device and derivatives."""
    if isinstance(value := tracked_tensor(value), Tensor):
        tensor = value.double()
    else:
        for entry in value if isinstance(value, list | tuple) else ():
            refuse_derivative(entry, f"an entry of the list {name}")
        tensor = torch.tensor(np.array(value, dtype=np.float64))
    if not all_true(valid := (tensor > 0) & (tensor <= maximum) & tensor.isfinite()):
        bound = "finite" if maximum == np.inf else f"at most {maximum:g}"
        found = "" if "batch" in active_transforms(tensor) else f", not {tensor[~valid][0].item()}"
        raise ValueError(f"{name} must be positive and {bound}{found}")
    return tensor


def as_double(value: Number, name: str, maximum: float = np.inf) -> Tensor:
    """Validates one positive number, and returns it on the CPU, where scalar work is cheapest."""
    if (tensor := as_doubles(value, name, maximum)).numel() != 1:
        raise ValueError(
            f"{name} must be a single number, not {tensor.numel()}; vmap takes several"
        )
    return tensor.reshape(()).cpu()


@functools.cache
def _quadrature() -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(48)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def expansion_rate(a: Tensor, omega_matter: Tensor) -> Tensor:
    """Returns E(a) = H(a) / H0."""
    return (omega_matter / a**3 + 1 - omega_matter).sqrt()


def _integral(a: Tensor, omega_matter: Tensor) -> Tensor:
    """Integrates da / (a E)^3 from 0, in the variable sqrt(a), in which the integrand is smooth."""
    nodes, weights = torch.tensor(_quadrature(), dtype=a.dtype, device=a.device).unbind()
    earlier = a[..., None] * nodes**2
    rates = expansion_rate(earlier, omega_matter[..., None])
    return 2 * a * (weights * nodes / (earlier * rates) ** 3).sum(-1)


def growth_factor(scale_factor: Number, *, omega_matter: Number) -> Tensor:
    """The linear growth factor of a flat universe, 1 today.

    The arguments broadcast. The result is float64, and on a GPU if either of them is.
    """
    a, omega = as_doubles(scale_factor, "scale_factor"), as_doubles(omega_matter, "omega_matter", 1)
    device = omega.device if a.is_cpu else a.device
    a, omega = a.to(device), omega.to(device)
    return expansion_rate(a, omega) * _integral(a, omega) / _integral(a.new_ones(()), omega)


def growth_rate(a: Tensor, omega_matter: Tensor) -> Tensor:
    """Returns the linear growth rate f = d ln D / d ln a."""
    rate = expansion_rate(a, omega_matter)
    return 1 / (a**2 * rate**3 * _integral(a, omega_matter)) - 1.5 * omega_matter / (a**3 * rate**2)
