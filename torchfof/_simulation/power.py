"""The linear matter power spectrum of Eisenstein & Hu 1998, or of a table."""

import math

import torch
from torch import Tensor

from torchfof._data.inputs import Array
from torchfof._ops.derivatives import all_true
from torchfof._simulation.growth import Number, as_double, as_doubles

THETA = 2.7255 / 2.7
"""The temperature of the microwave background, in the paper's unit."""


def _no_wiggle_transfer(k: Tensor, matter: Tensor, baryon: Tensor) -> Tensor:
    """Evaluates their eqs 26 and 28 to 31, for k in 1/Mpc and densities as Omega h^2."""
    f_b = baryon / matter
    horizon = 44.5 * torch.log(9.83 / matter) / torch.sqrt(1 + 10 * baryon**0.75)
    alpha = 1 - 0.328 * torch.log(431 * matter) * f_b + 0.38 * torch.log(22.3 * matter) * f_b**2
    q = k * THETA**2 / (matter * (alpha + (1 - alpha) / (1 + (0.43 * k * horizon) ** 4)))
    log = torch.log(2 * math.e + 1.8 * q)
    return log / (log + (14.2 + 731 / (1 + 62.5 * q)) * q**2)


def _acoustic_transfer(k: Tensor, matter: Tensor, baryon: Tensor) -> Tensor:
    """Evaluates their eqs 2 to 24, for k in 1/Mpc and densities as Omega h^2."""
    f_b = baryon / matter
    z_equality, k_equality = 2.5e4 * matter / THETA**4, 7.46e-2 * matter / THETA**2
    b1, b2 = 0.313 * matter**-0.419 * (1 + 0.607 * matter**0.674), 0.238 * matter**0.223
    z_drag = 1291 * matter**0.251 / (1 + 0.659 * matter**0.828) * (1 + b1 * baryon**b2)
    r_drag, r_equality = (31.5e3 * baryon / THETA**4 / z for z in (z_drag, z_equality))
    span = (torch.sqrt(1 + r_drag) + torch.sqrt(r_drag + r_equality)) / (1 + torch.sqrt(r_equality))
    ks = k * 2 / (3 * k_equality) * torch.sqrt(6 / r_equality) * torch.log(span)
    q = k / (13.41 * k_equality)

    def pressureless(alpha: Number, beta: Number) -> Tensor:
        log = torch.log(math.e + 1.8 * beta * q)
        return log / (log + (14.2 / alpha + 386 / (1 + 69.9 * q**1.08)) * q**2)

    a1 = (46.9 * matter) ** 0.670 * (1 + (32.1 * matter) ** -0.532)
    a2 = (12.0 * matter) ** 0.424 * (1 + (45.0 * matter) ** -0.582)
    alpha_cold = a1**-f_b * a2 ** -(f_b**3)
    c1, c2 = 0.944 / (1 + (458 * matter) ** -0.708), (0.395 * matter) ** -0.0266
    beta_cold = 1 / (1 + c1 * ((1 - f_b) ** c2 - 1))
    blend = 1 / (1 + (ks / 5.4) ** 4)
    cold = blend * pressureless(1, beta_cold) + (1 - blend) * pressureless(alpha_cold, beta_cold)

    y = (1 + z_equality) / (1 + z_drag)
    root = torch.sqrt(1 + y)
    suppression = y * (-6 * root + (2 + 3 * y) * torch.log((root + 1) / (root - 1)))
    alpha = 2.07 * k_equality * ks / k * (1 + r_drag) ** -0.75 * suppression
    beta = 0.5 + f_b + (3 - 2 * f_b) * torch.sqrt((17.2 * matter) ** 2 + 1)
    k_silk = 1.6 * baryon**0.52 * matter**0.73 * (1 + (10.4 * matter) ** -0.95)
    damped = alpha / (1 + (beta / ks) ** 3) * torch.exp(-((k / k_silk) ** 1.4))
    phase = ks / (1 + (8.41 * matter**0.435 / ks) ** 3) ** (1 / 3)
    baryons = (pressureless(1, 1) / (1 + (ks / 5.2) ** 2) + damped) * torch.sin(phase) / phase
    return f_b * baryons + (1 - f_b) * cold


def _sigma8_squared(k: Tensor, power: Tensor) -> Tensor:
    x = 8 * k
    window = 3 * (x.sin() - x * x.cos()) / x**3
    return torch.trapezoid(k**3 * power * window**2, k.log()) / (2 * math.pi**2)


def linear_power(
    k: Array,
    *,
    sigma8: Number = 0.8,
    omega_matter: Number = 0.3,
    omega_baryon: Number = 0.05,
    h: Number = 0.7,
    n_s: Number = 0.96,
    wiggles: bool = True,
) -> Tensor:
    """Eisenstein & Hu's P(k) at z = 0 in (Mpc/h)^3, for k in h/Mpc; float64, on its device.

    It differentiates in every argument. `wiggles=False` gives their fit without the baryon
    oscillations.
    """
    hubble, tilt = as_double(h, "h", 2), as_double(n_s, "n_s")
    matter = as_double(omega_matter, "omega_matter", 1) * hubble**2
    baryon = as_double(omega_baryon, "omega_baryon") * hubble**2
    if not all_true(baryon < matter):
        raise ValueError("omega_baryon is part of omega_matter, so it must be smaller")
    transfer = _acoustic_transfer if wiggles else _no_wiggle_transfer

    def unscaled(at: Tensor) -> Tensor:
        slope, per_mpc, *densities = (part.to(at.device) for part in (tilt, hubble, matter, baryon))
        return at**slope * transfer(at * per_mpc, *densities) ** 2

    grid = torch.logspace(-4, 2, 2000, dtype=torch.float64)
    scale = as_doubles(sigma8, "sigma8").cpu() ** 2 / _sigma8_squared(grid, unscaled(grid))
    power = unscaled(as_doubles(k, "k"))
    return scale.to(power.device) * power


def tabulated_power(k: Tensor, table: tuple[Array, Array], sigma8: Number | None) -> Tensor:
    """Interpolates a table (k, P) in log-log, and rescales it to `sigma8` if that is given."""
    table_k, power = (as_doubles(column, "each value in `power`").cpu() for column in table)
    if table_k.dim() != 1 or table_k.shape != power.shape or not all_true(table_k.diff() > 0):
        raise ValueError("power must be (k, P): two columns of one length, with k ascending")
    required = [k.min().item(), k.max().item(), *([] if sigma8 is None else [0.01, 2.0])]
    if len(table_k) < 2 or not all_true(
        (table_k[0] <= min(required)) & (table_k[-1] >= max(required))
    ):
        raise ValueError(
            f"the power table must cover k from {min(required):.3g} to {max(required):.3g} h/Mpc"
        )

    def interpolated(at: Tensor) -> Tensor:
        upper = torch.searchsorted(table_k.contiguous(), at).clamp(1, len(table_k) - 1)
        part = (at / table_k[upper - 1]).log() / (table_k[upper] / table_k[upper - 1]).log()
        return torch.lerp(power[upper - 1].log(), power[upper].log(), part).exp()

    if sigma8 is None:
        return interpolated(k)
    grid = table_k[0] * (table_k[-1] / table_k[0]) ** torch.linspace(0, 1, 2000, dtype=k.dtype)
    table_variance = _sigma8_squared(grid, interpolated(grid))
    return interpolated(k) * as_double(sigma8, "sigma8") ** 2 / table_variance
