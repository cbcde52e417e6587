"""The particle-mesh force."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfof._statistics.painting import Clouds
from torchfof._statistics.spectra import squared_norm, wavenumbers


def _slope(field: Tensor, axis: int) -> Tensor:
    """A fourth-order difference: an exact gradient would ring around each particle."""
    central = field.roll(-1, axis) - field.roll(1, axis)
    return (central.roll(-1, axis) + central.roll(1, axis)).mul_(-1 / 12).add_(central, alpha=2 / 3)


class Gravity:
    """-grad(phi) for laplace(phi) = overdensity, with lengths in cells of a cubic mesh."""

    def __init__(
        self, size: int, count: int, like: Tensor, on_call: Callable[[], object] | None
    ) -> None:
        self.on_call = on_call
        self.shape = (size,) * 3
        k = wavenumbers(self.shape, (float(size),) * 3, like)
        squared = squared_norm([2 * torch.sin(along / 2) for along in k])
        self.green = torch.where(squared > 0, size**3 / count / squared, 0)

    def __call__(self, cells: Tensor) -> Tensor:
        """From positions [3, N] to accelerations [3, N]."""
        if self.on_call is not None:
            self.on_call()
        # Half a cell off, so that a lattice does not start on the kinks of the assignment.
        clouds = Clouds.at(cells + 0.5, self.shape)
        depth = torch.fft.irfftn(torch.fft.rfftn(clouds.paint()) * self.green, self.shape)
        return torch.stack([clouds.read(_slope(depth, axis)) for axis in range(3)])
