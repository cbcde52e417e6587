"""The particle-mesh force."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfof._ops.clouds import Clouds
from torchfof._ops.derivatives import vmap_in_loop
from torchfof._ops.library import native


class _Poisson(torch.autograd.Function):
    """Solves -laplace(psi) = scale * (mesh - its mean) for psi, which is minus the potential."""

    @staticmethod
    def forward(mesh: Tensor, scale: float) -> Tensor:
        size = len(mesh)
        angles = torch.arange(size, dtype=torch.float64, device=mesh.device) * (math.pi / size)
        k_squared = (2 * angles.sin()).square().to(mesh.dtype)
        if size % 2:
            laplacian = k_squared[:, None, None] + k_squared[:, None] + k_squared[: size // 2 + 1]
            green = torch.where(laplacian > 0, scale / laplacian, 0)
            psi: Tensor = torch.fft.irfftn(torch.fft.rfftn(mesh) * green, mesh.shape)
            return psi
        # The mesh is transformed as a complex field of half the size; see csrc/mesh/poisson.h.
        packed = torch.view_as_complex(mesh.contiguous().view(size, size, -1, 2))
        modes = torch.view_as_real(torch.fft.fftn(packed))
        sines = (2 * angles[None, : size // 2]).sin().to(k_squared)
        halves = torch.cat([k_squared.view(2, -1), sines])
        tables = torch.cat([k_squared[None], halves.repeat_interleave(2, 1)])
        modes = native._packed_poisson(modes, tables, 2 * scale / size**3)
        packed = torch.fft.ifftn(torch.view_as_complex(modes), norm="forward")
        return torch.view_as_real(packed).reshape(mesh.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.scale = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad_psi: Tensor) -> tuple[Tensor, None]:
        return _Poisson.apply(grad_psi, ctx.scale), None  # the solve is linear and symmetric

    @staticmethod
    def jvp(ctx: Any, d_mesh: Tensor, _: None) -> Any:
        return _Poisson.apply(d_mesh, ctx.scale)

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Any, int]:
        return vmap_in_loop(_Poisson.apply, info, dims, *arguments)


class Gravity:
    """The force -grad(phi), where laplace(phi) = overdensity and lengths are in mesh cells."""

    def __init__(self, size: int, on_call: Callable[[], object] | None) -> None:
        self.on_call = on_call
        self.shape = (size,) * 3

    def __call__(self, cells: Tensor) -> Tensor:
        """Returns the accelerations [3, N] at positions [3, N]."""
        if self.on_call is not None:
            self.on_call()
        count = cells.shape[1]
        ones = torch.ones(1, count, dtype=cells.dtype, device=cells.device)
        psi = _Poisson.apply(Clouds(self.shape).paint(cells, ones), math.prod(self.shape) / count)
        return Clouds(self.shape, gradient=True).read(cells, psi)
