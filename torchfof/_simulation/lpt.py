"""Second-order Lagrangian perturbation theory on a cubic lattice."""

import itertools

import torch
from torch import Tensor

from torchfof._simulation.growth import expansion_rate, growth_factor, growth_rate
from torchfof._statistics.spectra import squared_norm, wavenumbers


def lpt(modes: Tensor, box_size: float, a: Tensor, omega_matter: Tensor) -> tuple[Tensor, Tensor]:
    """Displacements [Mpc/h] and peculiar velocities [km/s], each [n^3, 3] with z fastest.

    `modes` is the rfftn of the linear overdensity at z = 0.
    """
    shape = (len(modes),) * 3
    k = wavenumbers(shape, (box_size,) * 3, modes.real)
    squared = squared_norm(k)
    inverse = torch.where(squared > 0, 1 / squared, 0)
    # The derivative of a Nyquist mode is not real.
    k = [torch.where(along.abs() * box_size / torch.pi > shape[0] - 0.5, 0, along) for along in k]

    def displacement(source: Tensor) -> Tensor:
        parts = [torch.fft.irfftn(1j * along * inverse * source, shape) for along in k]
        return torch.stack(parts, -1).view(-1, 3)

    def tide(i: int, j: int) -> Tensor:
        result: Tensor = torch.fft.irfftn(k[i] * k[j] * inverse * modes, shape)
        return result

    diagonal = [tide(i, i) for i in range(3)]
    pairs = itertools.combinations(range(3), 2)
    source = sum(diagonal[i] * diagonal[j] - tide(i, j) ** 2 for i, j in pairs)
    growth, rate = growth_factor(a, omega_matter=omega_matter), expansion_rate(a, omega_matter)
    omega = omega_matter / (a**3 * rate**2)
    # The second-order growth and its rate are the fits of Bouchet et al. 1995.
    growths = torch.stack([growth, 3 / 7 * growth**2 * omega ** (-1 / 143)])
    rates = torch.stack([growth_rate(a, omega_matter), 2 * omega ** (6 / 11)])
    shift, speed = growths.to(squared), (100 * a * rate * rates * growths).to(squared)
    first, second = displacement(modes), displacement(torch.fft.rfftn(source))
    return shift[0] * first + shift[1] * second, speed[0] * first + speed[1] * second
