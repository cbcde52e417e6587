"""Second-order Lagrangian perturbation theory on a cubic lattice."""

import torch
from torch import Tensor

from torchfof._simulation.growth import expansion_rate, growth_factor, growth_rate
from torchfof._statistics.spectra import squared_norm


def lpt(modes: Tensor, box_size: float, a: Tensor, omega_matter: Tensor) -> tuple[Tensor, Tensor]:
    """Returns displacements [Mpc/h] and peculiar velocities [km/s], each [3, n^3], z fastest.

    `modes` is the fftn of the linear overdensity at z = 0.
    """
    size = len(modes)
    index = torch.arange(size, device=modes.device)
    signed_index = (index + size // 2) % size - size // 2
    k = signed_index.to(modes.dtype.to_real()) * (2 * torch.pi / box_size)
    k_squared = squared_norm([k[:, None, None], k[:, None], k])
    k_squared[0, 0, 0] = torch.inf  # the mean moves nothing
    # The Green's function includes the inverse FFT's normalization, which saves a pass.
    green = size**-3 / k_squared
    # The derivative of a Nyquist mode is not real.
    z = torch.where(2 * index == size, 0, k)
    x, y = z[:, None, None], z[:, None]

    def two_fields(spectrum: Tensor) -> tuple[Tensor, ...]:
        """One complex transform makes two real fields, in less time than a real one takes."""
        return torch.view_as_real(torch.fft.ifftn(spectrum, norm="forward")).unbind(-1)

    psi1 = modes * green  # minus the first-order potential
    (xx, xy), (yy, yz), (zz, zx) = (
        two_fields(u * (u + 1j * v) * psi1) for u, v in ((x, y), (y, z), (z, x))
    )
    source = xx * (yy + zz) + yy * zz - xy * xy - yz * yz - zx * zx
    psi2 = torch.fft.fftn(source) * green
    along_z = two_fields(z * (1j * psi1 - psi2))
    first, second = (
        torch.stack([*two_fields((1j * x - y) * psi), last]).view(3, -1)
        for psi, last in zip((psi1, psi2), along_z, strict=True)
    )
    growth, rate = growth_factor(a, omega_matter=omega_matter), expansion_rate(a, omega_matter)
    omega = omega_matter / (a**3 * rate**2)
    # The second-order growth and its rate are the fits of Bouchet et al. 1995.
    growths = torch.stack([growth, 3 / 7 * growth**2 * omega ** (-1 / 143)])
    rates = torch.stack([growth_rate(a, omega_matter), 2 * omega ** (6 / 11)])
    shift, speed = growths.to(k_squared), (100 * a * rate * rates * growths).to(k_squared)
    return shift[0] * first + shift[1] * second, speed[0] * first + speed[1] * second
