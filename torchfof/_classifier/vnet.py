"""The periodic three-dimensional V-Net."""

import torch
from torch import Tensor, nn

from torchfof._classifier.architecture import Architecture
from torchfof._ops.derivatives import active_transforms


def _pad_periodically(x: Tensor, before: int, after: int) -> Tensor:
    """As circular `pad`, but with the channels last and a backward pass that zeroes nothing."""
    x = x.movedim(1, -1)
    for axis, size in enumerate(x.shape[1:4], 1):
        parts = x.split([1, size - 2, 1], axis) if size > 1 else (x,)
        x = torch.cat([*parts[-1:] * before, *parts, *parts[:1] * after], axis)
    return x.movedim(-1, 1)


def _convolve(layer: nn.Conv3d, x: Tensor) -> Tensor:
    # For a single small volume, PyTorch would choose a kernel ten times slower than oneDNN's.
    is_cpu_float32 = x.is_cpu and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    # oneDNN's own operator has no rule for forward mode or vmap.
    is_plain = active_transforms(x, layer.weight) <= {"reverse"}
    if is_cpu_float32 and is_plain and torch.backends.mkldnn.is_available():
        return torch.mkldnn_convolution(
            x, layer.weight, layer.bias, (0,) * 3, layer.stride, (1,) * 3, 1
        )
    result: Tensor = layer(x)
    return result


def _upsample(layer: nn.ConvTranspose3d, x: Tensor) -> Tensor:
    if layer.kernel_size[0] == 3:
        padded: Tensor = layer(_pad_periodically(x, 0, 1))
        return padded[..., 1:-2, 1:-2, 1:-2]
    # Kernels of two do not overlap, so this is one product of matrices.
    assert layer.bias is not None
    weight = layer.weight.permute(2, 3, 4, 1, 0).flatten(0, 3)
    octants = nn.functional.linear(x.movedim(1, -1), weight, layer.bias.repeat(8))
    interleaved: Tensor = octants.unflatten(-1, (2, 2, -1)).permute(0, 1, 4, 2, 5, 3, 6)
    return interleaved.reshape(len(x), *(2 * size for size in x.shape[2:]), -1).movedim(-1, 1)


class _Layer(nn.Module):
    def __init__(self, convolution: nn.Conv3d | nn.ConvTranspose3d, shape: Architecture) -> None:
        super().__init__()
        self.convolution = convolution
        self.norm = nn.BatchNorm3d(convolution.out_channels) if shape.batch_norm else nn.Identity()
        self.activation = nn.SiLU() if shape.is_continuous else nn.ReLU(inplace=True)

    def forward(self, x: Tensor) -> Tensor:
        layer = self.convolution
        if isinstance(layer, nn.ConvTranspose3d):
            x = _upsample(layer, x)
        elif layer.kernel_size[0] == 3:
            x = _convolve(layer, _pad_periodically(x, 1, 2 - layer.stride[0]))
        else:
            x = _convolve(layer, x)
        result: Tensor = self.activation(self.norm(x))
        return result


class VNet(nn.Module):
    """[B, inputs, X, Y, Z] to [B, width, X, Y, Z]; each side is a multiple of `stride`.

    Attributes:
        reach: at most how many voxels away an input can still change an output.
    """

    def __init__(self, inputs: int, shape: Architecture) -> None:
        super().__init__()
        width, levels, convolutions = shape.width, shape.levels, shape.convolutions
        self.stride: int = 2 ** (levels - 1)
        per_level = 2 * convolutions + shape.step_kernel - 1
        self.reach = per_level * (self.stride - 1) + convolutions * self.stride

        def block(first: int, channels: int) -> list[nn.Module]:
            sources = [first] + [channels] * (convolutions - 1)
            return [_Layer(nn.Conv3d(source, channels, 3), shape) for source in sources]

        self.encoder = nn.ModuleList([nn.Sequential(*block(inputs, width))])
        self.ups, self.decoder = nn.ModuleList(), nn.ModuleList()
        for upper in (width * 2**level for level in range(levels - 1)):
            down = _Layer(nn.Conv3d(upper, 2 * upper, shape.step_kernel, 2), shape)
            self.encoder.append(nn.Sequential(down, *block(2 * upper, 2 * upper)))
            up = nn.ConvTranspose3d(2 * upper, upper, shape.step_kernel, 2)
            self.ups.insert(0, _Layer(up, shape))
            self.decoder.insert(0, nn.Sequential(*block(2 * upper, upper)))

    def forward(self, x: Tensor) -> Tensor:
        skips = []
        for stage in self.encoder:
            skips.append(x := stage(x))
        skips.pop()
        for up, stage in zip(self.ups, self.decoder, strict=True):
            both = [part.movedim(1, -1) for part in (skips.pop(), up(x))]
            x = stage(torch.cat(both, -1).movedim(-1, 1))
        return x
