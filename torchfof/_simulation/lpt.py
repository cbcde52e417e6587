"""Second-order Lagrangian perturbation theory on a cubic lattice."""

import torch
from torch import Tensor

from torchfof._simulation.growth import expansion_rate, growth_factor, growth_rate
from torchfof._statistics.spectra import squared_norm


def lpt(modes: Tensor, box_size: float, a: Tensor, omega_matter: Tensor) -> tuple[Tensor, Tensor]:
    """Displacements [Mpc/h] and peculiar velocities [km/s], each [3, n^3] with z fastest.

    `modes` is the fftn of the linear overdensity at z = 0.
    """
    size = len(modes)
    index = torch.arange(size, device=modes.device)
    line = ((index + size // 2) % size - size // 2).to(modes.dtype.to_real()) * (
        2 * torch.pi / box_size
    )
    squared = squared_norm([line[:, None, None], line[:, None], line])
    squared[0, 0, 0] = torch.inf  # the mean moves nothing
    # With the normalization of the inverse transform, which saves it a pass.
    inverse = size**-3 / squared
    # The derivative of a Nyquist mode is not real.
    z = torch.where(2 * index == size, 0, line)
    x, y = z[:, None, None], z[:, None]

    def two_fields(spectrum: Tensor) -> tuple[Tensor, ...]:
        """One complex transform makes two real fields, in less time than a real one takes."""
        return torch.view_as_real(torch.fft.ifftn(spectrum, norm="forward")).unbind(-1)

    depth = modes * inverse
    (xx, xy), (yy, yz), (zz, zx) = (
        two_fields(u * (u + 1j * v) * depth) for u, v in ((x, y), (y, z), (z, x))
    )
    source = xx * (yy + zz) + yy * zz - xy * xy - yz * yz - zx * zx
    second_depth = torch.fft.fftn(source) * inverse
    along_z = two_fields(z * (1j * depth - second_depth))
    first, second = (
        torch.stack([*two_fields((1j * x - y) * potential), last]).view(3, -1)
        for potential, last in zip((depth, second_depth), along_z, strict=True)
    )
    growth, rate = growth_factor(a, omega_matter=omega_matter), expansion_rate(a, omega_matter)
    omega = omega_matter / (a**3 * rate**2)
    # The second-order growth and its rate are the fits of Bouchet et al. 1995.
    growths = torch.stack([growth, 3 / 7 * growth**2 * omega ** (-1 / 143)])
    rates = torch.stack([growth_rate(a, omega_matter), 2 * omega ** (6 / 11)])
    shift, speed = growths.to(squared), (100 * a * rate * rates * growths).to(squared)
    return shift[0] * first + shift[1] * second, speed[0] * first + speed[1] * second
