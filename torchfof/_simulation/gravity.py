"""The particle-mesh force."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfof._ops.clouds import Clouds
from torchfof._ops.derivatives import vmap_in_loop
from torchfof._ops.library import native


class _Depth(torch.autograd.Function):
    """Solves -laplace(depth) = scale * (mesh - its mean), which is linear and symmetric."""

    @staticmethod
    def forward(mesh: Tensor, scale: float) -> Tensor:
        size = len(mesh)
        angles = torch.arange(size, dtype=torch.float64, device=mesh.device) * (math.pi / size)
        squares = (2 * angles.sin()).square().to(mesh.dtype)
        if size % 2:
            square = squares[:, None, None] + squares[:, None] + squares[: size // 2 + 1]
            green = torch.where(square > 0, scale / square, 0)
            depth: Tensor = torch.fft.irfftn(torch.fft.rfftn(mesh) * green, mesh.shape)
            return depth
        # As a complex field of half the size; csrc/mesh/poisson.h says why and how.
        packed = torch.view_as_complex(mesh.contiguous().view(size, size, -1, 2))
        modes = torch.view_as_real(torch.fft.fftn(packed))
        halves = torch.cat([squares.view(2, -1), (2 * angles[None, : size // 2]).sin().to(squares)])
        tables = torch.cat([squares[None], halves.repeat_interleave(2, 1)])
        modes = native._packed_poisson(modes, tables, 2 * scale / size**3)
        packed = torch.fft.ifftn(torch.view_as_complex(modes), norm="forward")
        return torch.view_as_real(packed).reshape(mesh.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.scale = inputs[1]

    @staticmethod
    def backward(ctx: Any, by_depth: Tensor) -> tuple[Tensor, None]:
        return _Depth.apply(by_depth, ctx.scale), None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None) -> Any:
        return _Depth.apply(change, ctx.scale)

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Any, int]:
        return vmap_in_loop(_Depth.apply, info, dims, *arguments)


class Gravity:
    """-grad(phi) for laplace(phi) = overdensity, with lengths in cells of a cubic mesh."""

    def __init__(self, size: int, on_call: Callable[[], object] | None) -> None:
        self.on_call = on_call
        self.shape = (size,) * 3

    def __call__(self, cells: Tensor) -> Tensor:
        """From positions [3, N] to accelerations [3, N]."""
        if self.on_call is not None:
            self.on_call()
        count = cells.shape[1]
        ones = torch.ones(1, count, dtype=cells.dtype, device=cells.device)
        depth = _Depth.apply(Clouds(self.shape).paint(cells, ones), math.prod(self.shape) / count)
        return Clouds(self.shape, slopes=True).read(cells, depth)
