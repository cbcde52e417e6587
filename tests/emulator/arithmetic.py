"""Where PyTorch's CUDA kernels give other results than its CPU kernels, these give CUDA's."""

import math

import torch
from torch import Tensor

aten = torch.ops.aten
_order = torch.Generator().manual_seed(0)
_library = torch.library.Library("aten", "IMPL")


def _on_host(operator, *arguments, **options):
    """The CPU's kernel, for tensors that must share a device. It counts as no wait."""
    devices = {argument.device for argument in arguments if isinstance(argument, Tensor)}
    if len(devices) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device, but found {devices}")

    def moved(value, device):
        if not isinstance(value, Tensor):
            return value
        return torch.empty_like(value, device=device).copy_(value, non_blocking=True)

    (device,) = devices
    result = operator(*(moved(argument, "cpu") for argument in arguments), **options)
    if isinstance(result, tuple):
        return tuple(moved(part, device) for part in result)
    return moved(result, device)


def _divide(a, b, *, out=None):
    """A divisor on the host is inverted once, so that x / x can be below 1."""
    dtype = torch.result_type(a, b)
    if not (dtype.is_floating_point or dtype.is_complex):
        dtype = torch.get_default_dtype()
    if isinstance(b, Tensor) and (b.is_cuda or b.dim() > 0):
        device = b.device if b.is_cuda else a.device
        return torch.div(
            a, b, out=torch.empty(0, dtype=dtype, device=device) if out is None else out
        )
    b = b.item() if isinstance(b, Tensor) else b
    return torch.mul(a.to(dtype), 1 / b if b else math.copysign(math.inf, b), out=out)


def _shuffled(count):
    if torch.are_deterministic_algorithms_enabled():
        return torch.arange(count)
    return torch.randperm(count, generator=_order)


def _index_add(target, dim, index, source, *, alpha=1):
    if index.dim() > 0 and source.dim() > 0:
        order = _shuffled(len(index))
        index, source = index[order], source.index_select(dim, order)
    return target.index_add(dim, index, source, alpha=alpha)


def _scatter(operator):
    def shuffled(target, dim, index, source, *rest, **options):
        if index.dim() > 0:
            order = _shuffled(index.shape[dim])
            index, source = index.index_select(dim, order), source.index_select(dim, order)
        return operator(target, dim, index, source, *rest, **options)

    return shuffled


def _into_out(operator):
    return lambda *arguments, out, **options: out.copy_(_on_host(operator, *arguments, **options))


def _bincount(bins, weights=None, minlength=0):
    if weights is not None:
        if torch.are_deterministic_algorithms_enabled():
            raise RuntimeError("_bincount_cuda does not have a deterministic implementation")
        order = _shuffled(len(bins))
        bins, weights = bins[order], weights[order]
    return bins.bincount(weights, minlength)


def _waiting_bincount(bins, *rest):
    if len(bins) > 0:
        bins.max().item()
    return _on_host(_bincount, bins, *rest)


def _tf32(values, flags):
    """Rounded to 10 bits after the point, if PyTorch's flags allow tensor cores to do that."""
    if values.dtype != torch.float32 or flags.fp32_precision != "tf32":
        return values
    return (values.view(torch.int32) + (1 << 12) >> 13 << 13).view(torch.float32)


def _convolving(operator):
    def rounded(*arguments):
        # The bias is added in float32.
        factors = [isinstance(value, Tensor) and value.dim() > 1 for value in arguments]
        return operator(
            *(
                _tf32(value, torch.backends.cudnn.conv) if is_factor else value
                for value, is_factor in zip(arguments, factors, strict=True)
            )
        )

    return lambda *arguments: _on_host(rounded, *arguments)


def _multiplying(operator):
    def rounded(*arguments, **options):
        *addend, left, right = arguments
        if not (left.is_floating_point() or left.is_complex()):
            raise NotImplementedError(f"CUDA multiplies no matrices of {left.dtype}")
        flags = torch.backends.cuda.matmul
        return operator(*addend, _tf32(left, flags), _tf32(right, flags), **options)

    return _into_out(rounded)


def install() -> None:
    kernels = {
        "div.Tensor": _divide,
        "div_.Tensor": lambda a, b: _divide(a, b, out=a),
        # Atomic sums, whose terms come in any order.
        "index_add.out": _into_out(_index_add),
        "scatter_add.out": _into_out(_scatter(torch.scatter_add)),
        "scatter_reduce.two_out": _into_out(_scatter(torch.scatter_reduce)),
        "bincount": _waiting_bincount,
        "convolution": _convolving(aten.convolution),
        "convolution_backward": _convolving(aten.convolution_backward),
        "mm.out": _multiplying(torch.mm),
        "bmm.out": _multiplying(torch.bmm),
        "addmm.out": _multiplying(torch.addmm),
    }
    for name, kernel in kernels.items():
        _library.impl(name, kernel, "CUDA")
